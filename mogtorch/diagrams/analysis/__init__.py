"""What a user gets back: posteriors, solutions, policies, risk profiles and sensitivities."""
