"""Which variables can take a power, and the search for the power of equation 9."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.distributions.transform import PowerTransform
from mogtorch.fitting.losses import power_loss

# The largest |power * log x| allowed: its exponential can still be squared.
MAX_EXPONENT = 300.0
# Logarithms that span less than this are mostly rounding, and no power would bend them.
MIN_LOG_SPAN = 1e-11
MAX_STEPS = 60
# Secant steps converge faster than linearly, so the error after such a step is far smaller.
STEP_TOLERANCE = 1e-7


class PowerRange(NamedTuple):
    """Each variable's bounds, and the powers that it may take: none unless `low <= high`."""

    lower: Tensor
    upper: Tensor
    low: Tensor
    high: Tensor

    def take(self, rows: Tensor) -> "PowerRange":
        return PowerRange(*(table[rows] for table in self))


def power_range(
    ends: Tensor, lower: Tensor, upper: Tensor, limits: tuple[float, float] | None
) -> PowerRange:
    """The powers within `limits` that data with these least and greatest values can take.

    It must lie strictly within its bounds or, if it has none, be positive.
    """
    low, high = limits or (math.inf, -math.inf)
    span = _logarithm(ends, lower, upper).diff(dim=1).squeeze(1).abs()
    largest = torch.where(span.isfinite() & (span > MIN_LOG_SPAN), MAX_EXPONENT / span, math.nan)
    return PowerRange(lower, upper, (-largest).clamp(min=low), largest.clamp(max=high))


def fit_transform(values: Tensor, weights: Tensor, allowed: PowerRange) -> PowerTransform:
    """The transform that brings each row of weighted points closest to one Gaussian."""
    log_x = _logarithm(values, allowed.lower, allowed.upper)
    log_scale = (weights * log_x).sum(1)
    power = search_power(log_x - log_scale.unsqueeze(1), weights, allowed.low, allowed.high)
    return PowerTransform(power, log_scale.exp(), _or_zero(*allowed[:2]), allowed.upper)


def _or_zero(lower: Tensor, upper: Tensor) -> Tensor:
    return torch.where(lower.isinf() & upper.isinf(), 0.0, lower)


def _logarithm(values: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The log of the positive quantity that the bounds make of each value."""
    lower, upper = _or_zero(lower, upper).unsqueeze(1), upper.unsqueeze(1)
    ones = torch.ones_like(lower)
    rising = PowerTransform(ones, ones, lower, upper).log_ratio(values)[0]
    return rising * torch.where(lower.isinf(), -ones, ones)


def search_power(log_x: Tensor, weights: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The power from `low` to `high` that minimises `power_loss`, for each row.

    A quasi-Newton descent on the loss's gradient, kept inside a shrinking bracket. `log_x` is
    centred, `(rows, points)`.
    """
    if bool((low == high).all()):
        return low
    variance = (weights * log_x**2).sum(1)
    power = torch.zeros_like(low).clamp(low, high)
    gradient = _gradient(power, log_x, weights)
    curvature = 1.5 * variance  # exact at the optimum, for a lognormal
    untried_low = untried_high = torch.ones_like(power, dtype=torch.bool)
    result = power.clone()
    index = torch.arange(len(power), device=power.device)
    for _ in range(MAX_STEPS):
        rising = gradient > 0
        low, high = torch.where(rising, low, power), torch.where(rising, power, high)
        untried_low, untried_high = untried_low & rising, untried_high & ~rising
        target = (power - gradient / curvature).clamp(low, high)
        tried = ((target == low) & ~untried_low) | ((target == high) & ~untried_high)
        target = torch.where((tried & (target != power)) | target.isnan(), (low + high) / 2, target)
        result[index] = target
        going = ((target - power).abs() > STEP_TOLERANCE).nonzero().squeeze(1)
        if len(going) == 0:
            break
        index, log_x, weights, low, high = (t[going] for t in (index, log_x, weights, low, high))
        untried_low, untried_high = untried_low[going], untried_high[going]
        power, gradient, target = power[going], gradient[going], target[going]
        new_gradient = _gradient(target, log_x, weights)
        curvature = ((new_gradient - gradient) / (target - power)).abs()
        power, gradient = target, new_gradient
    return result


def _gradient(power: Tensor, log_x: Tensor, weights: Tensor) -> Tensor:
    with torch.enable_grad():
        power = power.detach().requires_grad_()
        return torch.autograd.grad(power_loss(power, log_x, weights).sum(), power)[0]
