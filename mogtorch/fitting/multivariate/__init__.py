"""One mixture over several variables. Start at `method.fit_groups`."""
