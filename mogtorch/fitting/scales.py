"""The scales on which a variable can be fitted: its own, and a power's."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.distributions.transform import PowerTransform
from mogtorch.fitting.power import PowerRange, fit_transform
from mogtorch.kernels.interface import Grid
from mogtorch.sources.summary import Summary

# The smallest std, in units of the local spacing of the values. Any lower, and a component can
# sit on one value of rounded data; any higher costs accuracy.
FLOOR = 0.5
# Values this close, in stds of the variable, differ by rounding alone.
MIN_SPACING = 1e-15


class Scales(NamedTuple):
    """A row for each pair of a variable and a scale to try.

    The grid is standardised by `centre` and `spread`, its weights sum to 1, and its marks are the
    logs of the floors. Adding `offset` to a loss on it gives the loss in original units. `cells`
    is the stretch of the axis that each point stands for, and `lumped` marks the points that
    stand for several values.
    """

    variable: Tensor
    transform: PowerTransform
    grid: Grid
    cells: Tensor
    lumped: Tensor
    cumulative: Tensor
    centre: Tensor
    spread: Tensor
    offset: Tensor
    count: Tensor


def make_scales(summary: Summary, allowed: PowerRange, both: bool) -> Scales:
    """Rows for the variables' own scales, then rows for their powers.

    A variable that can take a power gets its own scale too only if `both`.
    """
    (values, counts, lengths), widths = summary
    count = counts.sum(1)
    weights = counts / count.unsqueeze(1)
    can = allowed.low <= allowed.high
    powered, plain = can.nonzero().squeeze(1), (~can | both).nonzero().squeeze(1)
    variable = torch.cat([plain, powered])

    power = fit_transform(values[powered], weights[powered], allowed.take(powered))
    identity = (count + math.nan, torch.ones_like(count), allowed.lower, allowed.upper)
    pairs = zip(identity, power.parameters, strict=True)
    transform = PowerTransform(*(torch.cat([own[plain], other]) for own, other in pairs))
    y, log_slope = power.map(lambda part: part.unsqueeze(1)).with_log_slope(values[powered])
    widths = torch.cat([widths[plain], widths[powered] * log_slope.exp()])
    log_slope = pad((weights[powered] * log_slope).sum(1), (len(plain), 0))

    weights, lengths = weights[variable], lengths[variable]
    z, centre, spread = standardize(torch.cat([values[plain], y]), weights)
    widths /= spread.unsqueeze(1)
    floors = (FLOOR * _spacing(z, counts[variable], lengths)).maximum(widths)
    gaps = pad(z.diff(dim=1), (1, 1))
    return Scales(
        variable=variable,
        transform=transform,
        grid=Grid(z, weights, floors.log_(), lengths),
        cells=torch.where(widths > 0, widths, (gaps[:, 1:] + gaps[:, :-1]) / 2),
        lumped=widths > 0,
        cumulative=weights.cumsum(1),
        centre=centre,
        spread=spread,
        offset=spread.log() - log_slope,
        count=count[variable],
    )


def standardize(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rows of increasing values with mean 0 and std 1, and the mean and std that they had."""
    # Measure from the middle and in units of the span, so that nothing cancels or overflows.
    middle = values.gather(1, weights.argmax(1, keepdim=True))
    span = values[:, -1:] - values[:, :1]
    z = (values - middle).div_(span)
    mean = (weights * z).sum(1, keepdim=True)
    z -= mean
    std = (weights * z * z).sum(1, keepdim=True).sqrt()
    return z.div_(std), (middle + mean * span).squeeze(1), (std * span).squeeze(1)


def _spacing(values: Tensor, counts: Tensor, lengths: Tensor) -> Tensor:
    """The local step between values: half the tightest span of three in a row that holds each.

    That is the rounding step of rounded data, whatever the transform did to it. It ignores the
    gap between two clusters, and a chance pair of close values does not shrink it.
    """
    used = torch.arange(values.shape[1], device=values.device) < lengths.unsqueeze(1)
    half_span = torch.where(used[:, 2:], (values[:, 2:] - values[:, :-2]) / 2, math.inf)
    spans = pad(half_span, (2, 2), value=math.inf)
    spacing = torch.minimum(torch.minimum(spans[:, 2:], spans[:, 1:-1]), spans[:, :-2])
    spacing = torch.minimum(spacing, values[:, -1:] - values[:, :1])
    # A lone outlier earns a wide component, but a far value that keeps repeating is a narrow one.
    beside = pad(spacing * used, (1, 1))
    beside = torch.maximum(beside[:, 2:], beside[:, :-2])
    spacing = torch.minimum(spacing, torch.maximum(beside, spacing / counts.clamp(min=1) ** 2))
    return spacing.clamp_(min=MIN_SPACING)
