"""A Gaussian copula over finished fits."""
