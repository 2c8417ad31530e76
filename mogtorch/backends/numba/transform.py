"""`PowerTransform`, for one row and a vector of its values."""

import math

import numpy as np

from mogtorch.backends.numba.arithmetic import any_log, exp, expm1, log1p
from mogtorch.backends.numba.compiling import inline, inner
from mogtorch.backends.numba.simd import Vector, filled, if_below, larger

# What the power acts on: nothing, the distance from a lower or an upper bound, the odds between
# both, or a signed value.
IDENTITY, ABOVE, BELOW, ODDS, SIGNED = range(5)
# A power this small gives the logarithm to every digit.
NEARLY_ZERO = 1e-150

# The kind; the exponents for a positive and a negative logarithm; the scale and its logarithm; and
# the bounds.
Transform = tuple[int, float, float, float, float, float, float]


@inner
def transform_of(power: float, scale: float, lower: float, upper: float) -> Transform:
    kind = ABOVE * math.isfinite(lower) + BELOW * math.isfinite(upper) or SIGNED
    right = -power if kind == BELOW else power
    left = right - 2 * (kind == SIGNED)
    right, left = right if right else NEARLY_ZERO, left if left else NEARLY_ZERO
    return kind * (power == power), right, left, scale, math.log(scale), lower, upper


@inline
def read_transform(table: np.ndarray, row: int) -> Transform:
    return transform_of(table[0, row], table[1, row], table[2, row], table[3, row])


@inner
def log_ratio(own: Transform, x: Vector) -> tuple[Vector, Vector]:
    """And the log of its slope. Not for the identity."""
    kind, _, _, scale, log_scale, lower, upper = own
    if kind == SIGNED:
        size = log1p(larger(x, 0.0 - x) / scale)
        return if_below(x, 0.0, 0.0 - size, size), -log_scale - size
    near = any_log((upper - x if kind == BELOW else x - lower) / scale)
    if kind != ODDS:
        return 0.0 - near if kind == BELOW else near, -log_scale - near
    far = any_log(upper - x)
    return near - far, math.log(upper - lower) - log_scale - near - far


@inner
def forward(own: Transform, x: Vector) -> tuple[Vector, Vector, Vector]:
    """The transformed values, the log of the slope, and the log of `log_ratio`'s slope."""
    if own[0] == IDENTITY:
        return x, filled(0.0), filled(-np.inf)
    logs, log_slope = log_ratio(own, x)
    y, product = raised(own, logs)
    return y, log_slope + product, log_slope


@inline
def raised(own: Transform, logs: Vector) -> tuple[Vector, Vector]:
    """The transformed values from their `log_ratio`, and the log of that step's slope."""
    product = logs * if_below(logs, 0.0, own[2], own[1])
    return expm1(product) * if_below(logs, 0.0, 1 / own[2], 1 / own[1]), product


@inner
def inverse(own: Transform, y: Vector) -> Vector:
    kind, right, left, scale, log_scale, lower, upper = own
    if kind == IDENTITY:
        return y
    exponent = if_below(y, 0.0, left, right)
    logs = log1p(larger(y * exponent, -1.0)) / exponent
    if kind == SIGNED:
        sign = if_below(y, 0.0, -1.0, 1.0)
        return sign * scale * expm1(logs * sign)
    if kind != ODDS:
        return upper - scale * exp(0.0 - logs) if kind == BELOW else lower + scale * exp(logs)
    log_odds = logs + log_scale
    gap = (upper - lower) / (1.0 + exp(larger(log_odds, 0.0 - log_odds)))
    return if_below(log_odds, 0.0, lower + gap, upper - gap)


@inner
def range_of(own: Transform) -> tuple[float, float, float]:
    """The ends of the transformed scale, and the `exponent` that gives them."""
    kind, right, left, _, _, lower, upper = own
    if kind == IDENTITY:
        return lower, upper, 0.0
    exponent = min(right, 0.0) + max(left, 0.0) if kind == SIGNED else right
    exponent *= abs(exponent) > NEARLY_ZERO
    end = -1 / exponent
    return end if exponent > 0 else -np.inf, end if exponent < 0 else np.inf, exponent
