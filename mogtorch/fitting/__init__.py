"""From weighted points to a `Fit`: losses, power search, EM, starts and size rules."""
