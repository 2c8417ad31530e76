"""What users call and hold. Their `save` and `plot` call down to `io/` and `plot/`."""
