"""exp, log and erfc on SIMD vectors. A library call would take them one at a time."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from mogtorch.backends.numba.compiling import inline, inner
from mogtorch.backends.numba.simd import (
    LANES,
    Vector,
    filled,
    fraction_and_exponent,
    if_below,
    lanes,
    larger,
    power_of_two,
    smaller,
)

LOG_2 = math.log(2)


def _economised(
    term: Callable[[int], float], low: float, high: float, terms: int
) -> tuple[float, ...]:
    """A power series cut to fewer terms than it needs, by spreading the error over a range."""
    series = Polynomial([term(k) for k in range(20)])
    short = series.convert([low, high], Chebyshev).truncate(terms)
    return tuple(map(float, short.convert(kind=Polynomial).coef))


# (expm1(x) - x) / x**2, (2**x - 1) / x, and (2 atanh(x) - 2 x) / x**3 in x**2. They leave errors
# of about 1e-15, and the short ones 2e-7.
_EXP_SERIES = _economised(lambda k: 1 / math.factorial(k + 2), -LOG_2 / 2, LOG_2 / 2, 9)
_EXP2_SERIES, _EXP2_SHORT = (
    _economised(lambda k: LOG_2 ** (k + 1) / math.factorial(k + 1), -0.5, 0.5, n) for n in (10, 5)
)
_ATANH_SERIES, _ATANH_SHORT = (
    _economised(lambda k: 2 / (2 * k + 3), 0, (3 - math.sqrt(8)) ** 2, n) for n in (7, 3)
)
# Adding these to a double or a single rounds it to an integer. That lands in the low bits, with
# an exponent's bias.
_ROUNDER, _SINGLE_ROUNDER = 1.5 * 2.0**52 + 1023, 1.5 * 2.0**23 + 127
# An exponent that a double can hold.
_WIDEST = 708.0
# `erfc(x) exp(x**2) / t`, as a polynomial in `t = 4 / (4 + x)` less a half, up to this x.
_LAST_ERFC = 26.0
_ERFC_SERIES = tuple(
    Chebyshev.interpolate(
        np.vectorize(lambda t: math.erfc(4 / t - 4) * math.exp((4 / t - 4) ** 2) / t),
        20,
        [4 / (4 + _LAST_ERFC), 1],
    )
    .convert([0, 1], Polynomial, [-0.5, 0.5])
    .coef[::-1]
    .tolist()
)


@inline
def exp2(x: Vector) -> Vector:
    """Of doubles or singles, where the result is a normal number."""
    rounder = _ROUNDER if lanes(x) == LANES else _SINGLE_ROUNDER
    rounded = x + rounder
    rest = x - (rounded - rounder)
    if lanes(x) == LANES:
        c, square = _EXP2_SERIES, rest * rest
        even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * c[8])))
        odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * c[9])))
        series = even + rest * odd
    else:
        d = _EXP2_SHORT
        series = d[0] + rest * (d[1] + rest * (d[2] + rest * (d[3] + rest * d[4])))
    return power_of_two(rounded) * (1.0 + rest * series)


@inline
def exp_less(x: Vector, one: float) -> Vector:
    """`exp(x) - one` for doubles within 700 of 0: `exp` if that is 0, and `expm1` if it is 1."""
    rounded = x * (1 / LOG_2) + _ROUNDER
    rest = x - (rounded - _ROUNDER) * LOG_2
    scale, square, c = power_of_two(rounded), rest * rest, _EXP_SERIES
    even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * c[8])))
    odd = c[1] + square * (c[3] + square * (c[5] + square * c[7]))
    return scale * (rest + square * (even + rest * odd)) + (scale - one)


@inner
def expm1(x: Vector) -> Vector:
    """Of any doubles."""
    return if_below(_WIDEST, x, np.inf, exp_less(smaller(larger(x, -_WIDEST), _WIDEST), 1.0))


@inner
def exp(x: Vector) -> Vector:
    """Of any doubles."""
    root = exp_less(smaller(larger(x * 0.5, -_WIDEST), _WIDEST), 0.0)
    return root * root


@inline
def log(x: Vector) -> Vector:
    """Of a positive normal number or NaN, from 2 atanh((f - 1) / (f + 1)) with f near 1."""
    fraction, exponent = fraction_and_exponent(x)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    square, c, d = ratio * ratio, _ATANH_SERIES, _ATANH_SHORT
    if lanes(x) == LANES:
        series = c[3] + square * (c[4] + square * (c[5] + square * c[6]))
        series = c[0] + square * (c[1] + square * (c[2] + square * series))
    else:
        series = d[0] + square * (d[1] + square * d[2])
    return (2.0 + square * series) * ratio + (exponent * LOG_2 + 0.0 * x)


@inner
def any_log(x: Vector) -> Vector:
    """Of any doubles, but with -inf for negative ones."""
    found = log(x * if_below(x, 1e-300, 2.0**64, 1.0)) - if_below(x, 1e-300, 64 * LOG_2, 0.0)
    return if_below(x, 5e-324, -np.inf, if_below(x, np.inf, found, x))


@inner
def log1p(x: Vector) -> Vector:
    """The second term restores what the sum rounded away."""
    whole = x + 1.0
    lost = if_below(x * x, 0.25, (x - (whole - 1.0)) / whole, 0.0)
    return any_log(whole) + lost


@inner
def erfc(x: Vector) -> Vector:
    """Of any doubles, to about 1e-13 of itself."""
    size = larger(x, 0.0 - x)
    t, series = 4.0 / (4.0 + size), filled(0.0)
    for coefficient in _ERFC_SERIES:
        series = series * (t - 0.5) + coefficient
    tail = if_below(_LAST_ERFC, size, 0.0, t * series * exp_less(0.0 - size * size, 0.0))
    return if_below(x, 0.0, 2.0 - tail, tail)
