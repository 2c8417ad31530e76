"""Several variables with one selector: a power for each, and EM on all together."""
