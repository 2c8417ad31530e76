"""The scales on which a variable can be fitted: its own, and a power's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.backends.interface import Backend, Grid
from mogtorch.backends.reference.censoring import Incomplete
from mogtorch.distributions.transform import PowerTransform
from mogtorch.fitting.components import Components
from mogtorch.fitting.preprocess.coreset import Coreset
from mogtorch.fitting.preprocess.likelihood import Observed, images
from mogtorch.fitting.preprocess.power import PowerRange, fit_transform, lighter_powers
from mogtorch.sources.points import mean_and_std

# The smallest std, in units of the local spacing of the values. Any lower, and a component can
# sit on one value of rounded data; any higher costs accuracy.
FLOOR = 0.5
# A bin's probability cannot grow without end as a density can, so it has this share of that floor.
BIN_FLOOR = 0.25
# Nor is a std below this share of its mean, where a double runs out of digits.
MIN_RELATIVE_STD = 1e-15
# Nor below this share of the variable's std, where fourth powers would overflow.
MIN_STD = 1e-60


class TransformedData(NamedTuple):
    """A row for each pair of a variable and a scale to try: its own, or a power's.

    The grid is standardised by `centre` and `spread`, and its weights sum to 1. Adding `offset` to
    a loss on it gives the loss in original units. `cells` is the stretch of the axis that each
    point stands for, and `lumped` marks the points that stand for several values.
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
    count: Tensor  # type: ignore[assignment]  # hides tuple.count
    incomplete: Incomplete | None = None


def transform_data(
    backend: Backend,
    coreset: Coreset,
    allowed: PowerRange,
    both: bool,
    strict: Tensor | None = None,
) -> TransformedData:
    """Rows for the variables' own scales, then rows for their best powers: equations 6 to 9.

    A variable that can take a power gets its own scale too only if `both`, and lighter powers
    if it is marked `strict`.
    """
    (values, counts, lengths), widths = coreset[:2]
    count = counts.sum(1)
    weights = counts / count.unsqueeze(1)
    can = allowed.low <= allowed.high
    powered, plain = can.nonzero().squeeze(1), (~can | both).nonzero().squeeze(1)
    power = fit_transform(backend, values[powered], weights[powered], allowed.take(powered))
    if strict is not None and len(again := strict[powered].nonzero().squeeze(1)):
        lighter = lighter_powers(power.power[again]).clamp(
            *(x[powered[again], None] for x in allowed[3:5])
        )
        rows = torch.cat(
            [
                torch.arange(len(powered), device=again.device),
                again.repeat_interleave(lighter.shape[1]),
            ]
        )
        powers = torch.cat([power.power, lighter.flatten()])
        powered, power = powered[rows], power.take(rows).with_power(powers)
    variable = torch.cat([plain, powered])
    identity = (count + math.nan, torch.ones_like(count), allowed.lower, allowed.upper)
    pairs = zip(identity, power.parameters, strict=True)
    transform = PowerTransform(*(torch.cat([own[plain], other]) for own, other in pairs))
    columns = power.map(lambda part: part.unsqueeze(1))
    y, log_slope = columns.with_log_slope(values[powered])
    steps, stretch = _spacing(values, counts, lengths), log_slope.exp()
    # Under a power, no step spans more than a unit of log x: near a bound the slope overstates it,
    # and a wider component on a lone outlier would inflate the mean.
    unit = columns.log_ratio(values[powered])[1].neg().exp()
    steps = torch.cat([steps[plain], steps[powered].minimum(unit) * stretch])
    widths = torch.cat([widths[plain], widths[powered] * stretch])
    log_slope = pad((weights[powered] * log_slope).sum(1), (len(plain), 0))

    weights, lengths = weights[variable], lengths[variable]
    y, cumulative = torch.cat([values[plain], y]), weights.cumsum(1)
    # The centre is the median: about the mean, one huge outlier would leave the rest no digits.
    centre = y.gather(1, torch.searchsorted(cumulative, cumulative[:, -1:] * 0.49)).squeeze(1)
    spread = mean_and_std(y, weights)[1]
    z = (y - centre.unsqueeze(1)).div_(spread.unsqueeze(1))
    widths /= spread.unsqueeze(1)
    rounding = (y / spread.unsqueeze(1)).abs_().mul_(MIN_RELATIVE_STD).clamp_(min=MIN_STD)
    floors = (FLOOR * steps / spread.unsqueeze(1)).maximum(widths).maximum(rounding)
    gaps = pad(z.diff(dim=1), (1, 1))
    data = TransformedData(
        variable=variable,
        transform=transform,
        grid=Grid(z, weights, floors.log_(), lengths),
        cells=torch.where(widths > 0, widths, (gaps[:, 1:] + gaps[:, :-1]) / 2),
        lumped=widths > 0,
        cumulative=cumulative,
        centre=centre,
        spread=spread,
        offset=spread.log() - log_slope,
        count=count[variable],
    )
    return data if coreset.observed is None else _with_observed(data, coreset.observed)


def _with_observed(data: TransformedData, observed: Observed) -> TransformedData:
    """On each row's scale. Every value takes the floor of the nearest point of the grid."""
    (values, weights, lengths), *others = observed
    values, weights, lengths, low, high, counts, window = (
        x[data.variable] for x in (values, weights.expand_as(values), lengths, *others)
    )
    centre, spread, count = (x.unsqueeze(1) for x in (data.centre, data.spread, data.count))
    transform = data.transform.map(lambda part: part.unsqueeze(1))
    y, log_slope = transform.with_log_slope(values)
    z, weights = ((y - centre) / spread).where(lengths.unsqueeze(1) > 0, 0.0), weights / count
    low, high, window = ((x - centre) / spread for x in images(transform, low, high, window))

    def floors(at: Tensor) -> Tensor:
        place = torch.searchsorted(data.grid.values, at.contiguous())
        return data.grid.log_min_std.gather(1, place.minimum(data.grid.lengths.unsqueeze(1) - 1))

    incomplete = Incomplete(
        Grid(z, weights, floors(z), lengths),
        low,
        high,
        counts / count,
        floors(low.where(low.isfinite(), high)) + math.log(BIN_FLOOR) * (high - low).isfinite(),
        window if bool(window.isfinite().any()) else None,
    )
    offset = (weights * (spread.log() - log_slope).where(weights > 0, 0.0)).sum(1)
    return data._replace(offset=offset, incomplete=incomplete)


def components_of(data: TransformedData, rows: Tensor, parameters: Tensor) -> Components:
    """Mixtures on some rows' grids, as distributions in original units."""
    log_weights, means, log_stds = parameters
    centre, spread = data.centre[rows].unsqueeze(1), data.spread[rows].unsqueeze(1)
    means, stds = centre + spread * means, spread * log_stds.exp()
    return Components(log_weights.softmax(1), means, stds, data.transform.take(rows))


def _spacing(values: Tensor, counts: Tensor, lengths: Tensor) -> Tensor:
    """The local step between values: the gap in the tightest run of three that holds each.

    That is the rounding step of rounded data. It ignores the gap between two clusters, and a few
    values that are close by chance do not shrink it.
    """
    used = torch.arange(values.shape[1], device=values.device) < lengths.unsqueeze(1)
    gaps = values.diff(dim=1)
    left, right = gaps[:, :-1], gaps[:, 1:]
    mean, wider = (
        _sliding(pad(gap.where(used[:, 2:], math.inf), (2, 2), value=math.inf), 3, torch.minimum)
        for gap in ((left + right) / 2, torch.maximum(left, right))
    )
    # A repeated value is rounded, and the narrower gap may only lead to its floating-point twin.
    spacing = torch.where(counts > 1.5, wider, mean).minimum(values[:, -1:] - values[:, :1])
    spacing = spacing.where(used, 0.0)
    # One odd value among rounded ones makes a dip three values long. Fill it.
    spacing = _sliding(_sliding(pad(spacing, (3, 3)), 4, torch.maximum), 4, torch.minimum)
    # A lone outlier earns a wide component, but a far value that keeps repeating is a narrow one.
    beside = pad(spacing, (1, 1))
    beside = torch.maximum(beside[:, 2:], beside[:, :-2])
    return torch.minimum(spacing, torch.maximum(beside, spacing / counts.clamp(min=1) ** 2))


def _sliding(table: Tensor, span: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The least or greatest of each run of `span` entries along the rows."""
    for _ in range(span - 1):
        table = combine(table[:, 1:], table[:, :-1])
    return table
