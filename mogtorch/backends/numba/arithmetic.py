"""exp and log on SIMD vectors. A library call would take them one at a time."""

import math
from collections.abc import Callable

from numpy.polynomial import Chebyshev, Polynomial

from mogtorch.backends.numba.compiling import inline
from mogtorch.backends.numba.simd import Vector, fraction_and_exponent, power_of_two

_LOG_2 = math.log(2)


def _economised(
    term: Callable[[int], float], low: float, high: float, terms: int
) -> tuple[float, ...]:
    """A power series cut to fewer terms than it needs, by spreading the error over a range."""
    series = Polynomial([term(k) for k in range(20)])
    short = series.convert([low, high], Chebyshev).truncate(terms)
    return tuple(map(float, short.convert(kind=Polynomial).coef))


# (expm1(x) - x) / x**2, and (2 atanh(x) - 2 x) / x**3 in x**2. Both leave errors below 1e-15.
_EXP_SERIES = _economised(lambda k: 1 / math.factorial(k + 2), -_LOG_2 / 2, _LOG_2 / 2, 9)
_ATANH_SERIES = _economised(lambda k: 2 / (2 * k + 3), 0, (3 - math.sqrt(8)) ** 2, 7)
# Adding this to a double rounds it to an integer, which lands in the low bits.
_ROUNDER = 1.5 * 2.0**52


@inline
def exp_less(x: Vector, one: float) -> Vector:
    """`exp(x) - one` for x within 700 of 0: `exp` if that is 0, and `expm1` if it is 1."""
    rounded = x * (1 / _LOG_2) + _ROUNDER
    rest = x - (rounded - _ROUNDER) * _LOG_2
    scale, square, c = power_of_two(rounded), rest * rest, _EXP_SERIES
    even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * c[8])))
    odd = c[1] + square * (c[3] + square * (c[5] + square * c[7]))
    return scale * (rest + square * (even + rest * odd)) + (scale - one)


@inline
def log(x: Vector) -> Vector:
    """Of a positive normal number or NaN, from 2 atanh((f - 1) / (f + 1)) with f near 1."""
    fraction, exponent = fraction_and_exponent(x)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    square, c = ratio * ratio, _ATANH_SERIES
    series = c[3] + square * (c[4] + square * (c[5] + square * c[6]))
    series = 2.0 + square * (c[0] + square * (c[1] + square * (c[2] + square * series)))
    return series * ratio + (exponent * _LOG_2 + 0.0 * x)
