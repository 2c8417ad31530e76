"""Which powers each variable can take."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.backends.reference.power import logarithm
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
    if len(some := signed.nonzero().squeeze(1)):
        x, shares = values[some], weights.expand_as(values)[some]
        mean, std = (own.unsqueeze(1) for own in mean_and_std(x, shares))
        skewness = (shares * ((x - mean) / std) ** 3).sum(1).abs()
        chance = SKEW_EVIDENCE * (6 / points.totals[some]).sqrt()
        signed[some] = skewness > chance.clamp(min=LEAST_SKEW)
    first, last = AUTO_POWERS["yeo-johnson"]
    origin = allowed.origin.masked_fill(signed, -math.inf)
    limits = low.masked_fill(signed, first), high.masked_fill(signed, last)
    return PowerRange(allowed.lower, allowed.upper, origin, *limits, signed)


def lighter_powers(power: Tensor) -> Tensor:
    """Powers between each of these and 1, whose tails are lighter: `(variables, 4)`."""
    power = power.unsqueeze(1)
    steps = ((1 - power).abs() * power.new_tensor(LIGHTER_SHARES) / POWER_STEP).ceil()
    return ((power / POWER_STEP).round() + steps * (1 - power).sign()) * POWER_STEP
