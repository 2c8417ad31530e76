"""A mixture for each variable. Start at `method.fit_block`."""
