"""From sources to estimates. `batching` cuts the work, and `univariate.method` is the method."""
