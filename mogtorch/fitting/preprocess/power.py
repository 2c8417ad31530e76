"""Which variables can take a power, and the search for the power of equation 9."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.backends.interface import Backend
from mogtorch.distributions.transform import PowerTransform
from mogtorch.fitting.options import AUTO_POWERS, Options
from mogtorch.sources.points import Points, mean_and_std

# The largest |power * log x| allowed: its exponential can still be squared.
MAX_EXPONENT = 300.0
# Logarithms that span less than this are mostly rounding, and no power would bend them.
MIN_LOG_SPAN = 1e-11
# A practical bound lies this share of a variable's range below its least value.
PRACTICAL_MARGIN = 0.25
SIMPLE_POWERS = (-2, -1, -1 / 2, -1 / 3, 0, 1 / 4, 1 / 3, 1 / 2, 1, 2, 3)
# A power that is not the best one is a multiple of this, so that it does not move with the data.
POWER_STEP = 0.05
# Lighter powers lie these shares of the way to 1.
LIGHTER_SHARES = (0.04, 0.09, 0.2, 0.4)
# The pole of a negative power lies at least this many stds of log x from the centre.
POLE_DISTANCE = 10.0
# Signed values take a power if their skewness is this many standard errors, and this large.
SKEW_EVIDENCE, LEAST_SKEW = 2.5, 0.3
START = 0.3
MAX_STEPS = 60
FIRST_STEP = 0.05
# Secant steps converge faster than linearly, so the error after such a step is far smaller.
STEP_TOLERANCE = 1e-7


class PowerRange(NamedTuple):
    """Each variable's bounds, and the powers that it may take: none unless `low <= high`.

    `origin` is the lower bound under a power, which a variable with no bounds is given. If that is
    infinite too the power is Yeo and Johnson's: of x itself, or if `scaled` of x over its mean
    size.
    """

    lower: Tensor
    upper: Tensor
    origin: Tensor
    low: Tensor
    high: Tensor
    scaled: Tensor

    def take(self, rows: Tensor) -> "PowerRange":
        return PowerRange(*(table[rows] for table in self))

    def put(self, rows: Tensor, other: "PowerRange") -> None:
        for table, own in zip(self, other, strict=True):
            table[rows] = own

    def fixed_at(self, power: Tensor) -> "PowerRange":
        """The nearest allowed power alone, for those variables that can take any."""
        power = power.clamp(self.low, self.high).where(self.low <= self.high, math.nan)
        return self._replace(low=power, high=power.clone())


def practical_bound(least: Tensor, most: Tensor) -> Tensor:
    return least - PRACTICAL_MARGIN * (most - least)


def power_range(ends: Tensor, lower: Tensor, upper: Tensor, options: Options) -> PowerRange:
    """The powers that data with these least and greatest values can take.

    It must lie strictly within its bounds. Without any, it takes Yeo-Johnson if that was asked
    for; or the bound 0 if it is positive; or, if a power was asked for, a practical bound.
    """
    origin = torch.zeros_like(lower)
    if options.family == "yeo-johnson":
        origin = lower
    elif options.power != "auto":
        origin = origin.where(ends[:, 0] > 0, practical_bound(*ends.unbind(1)))
    origin = origin.where(lower.isinf() & upper.isinf(), lower)

    logs, signed = logarithm(ends, origin, upper)
    span = torch.where(signed[:, 0], logs.abs().amax(1), logs.diff(dim=1).squeeze(1).abs())
    largest = torch.where(span.isfinite() & (span > MIN_LOG_SPAN), MAX_EXPONENT / span, math.nan)
    low, high = options.power_limits or (math.inf, -math.inf)
    least = 2 * signed[:, 0] - largest
    return PowerRange(
        lower, upper, origin, least.clamp(min=low), largest.clamp(max=high), lower.isnan()
    )


def widened(allowed: PowerRange, points: Points) -> PowerRange:
    """With the further powers that samples may take under `power="auto"`.

    A negative power p has a pole at `-1 / p`, and the moments are finite only while that is out of
    every component's reach. A skewed variable that can take no Box-Cox power takes Yeo-Johnson's.
    """
    values, weights = points.values, points.weights / points.totals.unsqueeze(1)
    can, low, high = allowed.low <= allowed.high, allowed.low, allowed.high
    log_x = logarithm(values, allowed.origin, allowed.upper)[0] * (
        1 - 2 * allowed.origin.isinf().unsqueeze(1)
    )
    least = (
        -(1 / (POLE_DISTANCE * mean_and_std(log_x, weights)[1] * POWER_STEP)).floor() * POWER_STEP
    )
    shifted = can & (allowed.origin.isinf() | allowed.upper.isinf()) & (low == 0) & least.isfinite()
    low = least.maximum(-high).where(shifted, low)
    signed = ~can & allowed.lower.isinf() & allowed.upper.isinf()
    if bool(signed.any()):
        mean, std = (own.unsqueeze(1) for own in mean_and_std(values, weights))
        skewness = (weights * ((values - mean) / std) ** 3).sum(1).abs()
        signed &= skewness > (SKEW_EVIDENCE * (6 / points.totals).sqrt()).clamp(min=LEAST_SKEW)
    first, last = AUTO_POWERS["yeo-johnson"]
    origin = allowed.origin.masked_fill(signed, -math.inf)
    limits = low.masked_fill(signed, first), high.masked_fill(signed, last)
    return PowerRange(allowed.lower, allowed.upper, origin, *limits, signed)


def lighter_powers(power: Tensor) -> Tensor:
    """Powers between each of these and 1, whose tails are lighter: `(variables, 4)`."""
    power = power.unsqueeze(1)
    steps = ((1 - power).abs() * power.new_tensor(LIGHTER_SHARES) / POWER_STEP).ceil()
    return ((power / POWER_STEP).round() + steps * (1 - power).sign()) * POWER_STEP


def fit_transform(
    backend: Backend, values: Tensor, weights: Tensor, allowed: PowerRange
) -> PowerTransform:
    """The transform that brings each row of weighted points, `(rows, n)`, closest to one Gaussian.

    Its power minimises equation 9, `log Var[t(X)] / 2 - (power - 1) E[log X]`, within `allowed`.
    """
    unit = (weights * values.abs()).sum(1).where(allowed.scaled, 1.0)
    log_x, signed = logarithm(values / unit.unsqueeze(1), allowed.origin, allowed.upper)
    log_scale = (weights * log_x).sum(1, keepdim=True) * ~signed
    log_x = log_x - log_scale

    def gradient(power: Tensor, rows: Tensor) -> Tensor:
        return backend.power_slope(log_x, weights, signed[:, 0], rows, power)

    power = allowed.low
    if not bool((allowed.low == allowed.high).all()):
        curvature = 1.5 * (weights * log_x**2).sum(1)  # exact at the optimum, for a lognormal
        start = torch.full_like(power, START).masked_fill(signed[:, 0], 1.0)
        # Far from 0, a wide variable's loss is nearly linear, and tells little of the optimum.
        start = start.where(signed[:, 0], start / curvature.sqrt().clamp(min=1))
        power = line_search(gradient, start, curvature, allowed.low, allowed.high)
    return PowerTransform(power, log_scale.squeeze(1).exp() * unit, allowed.origin, allowed.upper)


def logarithm(values: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm that the power acts on, and whether it is Yeo-Johnson's signed one."""
    ones = torch.ones_like(lower).unsqueeze(1)
    transform = PowerTransform(ones, ones, lower.unsqueeze(1), upper.unsqueeze(1))
    return transform.log_ratio(values)[0] * transform.direction, transform.is_signed


def line_search(
    gradient_at: Callable[[Tensor, Tensor], Tensor],
    start: Tensor,
    curvature: Tensor | None,
    low: Tensor,
    high: Tensor,
) -> Tensor:
    """A minimum from `low` to `high` for each row, given the gradient at some powers and rows.

    A quasi-Newton descent, kept inside a shrinking bracket.
    """
    power = start.clamp(low, high)
    index = torch.arange(len(power), device=power.device)
    gradient = gradient_at(power, index)
    curvature = gradient.abs().clamp(min=1e-300) / FIRST_STEP if curvature is None else curvature
    untried_low = untried_high = index >= 0
    result = power.clone()
    for _ in range(MAX_STEPS):
        rising = gradient > 0
        low, high = torch.where(rising, low, power), torch.where(rising, power, high)
        untried_low, untried_high = untried_low & rising, untried_high & ~rising
        target = (power - gradient / curvature).clamp(low, high)
        tried = ((target == low) & ~untried_low) | ((target == high) & ~untried_high)
        target = torch.where((tried & (target != power)) | target.isnan(), (low + high) / 2, target)
        result.index_copy_(0, index, target)
        going = ((target - power).abs() > STEP_TOLERANCE).nonzero().squeeze(1)
        if len(going) == 0:
            break
        index, low, high = index[going], low[going], high[going]
        untried_low, untried_high = untried_low[going], untried_high[going]
        power, gradient, target = power[going], gradient[going], target[going]
        new_gradient = gradient_at(target, index)
        curvature = ((new_gradient - gradient) / (target - power)).abs()
        power, gradient = target, new_gradient
    return result
