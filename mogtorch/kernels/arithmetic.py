"""exp and log on lanes. A library call would take them one at a time."""

import math

from mogtorch.kernels.compiling import inline
from mogtorch.kernels.lanes import Lanes, fraction_and_exponent, power_of_two

_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(1, 13))
_ATANH_SERIES = tuple(2 / k for k in range(1, 24, 2))
# Adding this to a double rounds it to an integer, which lands in the low bits.
_ROUNDER = 1.5 * 2.0**52


@inline
def _polynomial(x: Lanes, c: tuple[float, ...]) -> Lanes:
    """Twelve terms by Estrin's scheme, whose products do not wait for each other."""
    square = x * x
    fourth = square * square
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * fourth) * fourth


@inline
def exp_less(x: Lanes, one: float) -> Lanes:
    """`exp(x) - one` for x within 700 of 0: `exp` if that is 0, and `expm1` if it is 1."""
    rounded = x * (1 / _LOG_2) + _ROUNDER
    rest = x - (rounded - _ROUNDER) * _LOG_2
    scale = power_of_two(rounded)
    return scale * rest * _polynomial(rest, _EXP_SERIES) + (scale - one)


@inline
def log(x: Lanes) -> Lanes:
    """Of a positive normal number or NaN, from 2 atanh((f - 1) / (f + 1)) with f near 1."""
    fraction, exponent = fraction_and_exponent(x)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    return _polynomial(ratio * ratio, _ATANH_SERIES) * ratio + (exponent * _LOG_2 + 0.0 * x)
