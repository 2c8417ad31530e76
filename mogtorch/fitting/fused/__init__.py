"""Numba forms of the stages that take the time, a row at a time while its points are in the cache.

Each module is named after the one that holds its plain form. That form is the reference and has the
reasons; `tests/kernels` holds the two together.
"""
