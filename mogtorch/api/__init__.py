"""The public functions and results. A result's `save` and `plot` call down to `io/` and `plot/`."""
