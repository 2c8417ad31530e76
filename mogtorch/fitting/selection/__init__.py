"""Model selection: which size to try next, and which wins."""
