"""From what users pass to weighted points."""
