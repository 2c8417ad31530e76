"""A few weighted points that stand for many.

The sorted values are cut into bins, and each bin becomes the two points of its Gauss rule: they
have the bin's weight, mean, variance and skewness. An average of any smooth function is then
right to the fourth order in the bins' width, on the original scale and on any transformed one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.sources.points import Points, compact, pack

# A stretch gets bins in proportion to mass**MASS_EXPONENT * width**(1 - MASS_EXPONENT). The error
# of the rule alone would ask for 1/5; a little more favours dense parts, where components narrow.
MASS_EXPONENT = 0.3
# Relative to the median stretch, the fewest bins that a dense one gets, and the most for a sparse
# one. Without limits, one outlier would take them all.
FEWEST = 0.4
MOST = 5.0
# This many stretches at each end count in full: a logarithm may pull them wide.
END_STRETCHES = 4
# An irrational offset keeps cuts off rounded data, where the units would decide a value's side.
OFFSET = (math.sqrt(2) - 1) / 8


class Summary(NamedTuple):
    """Points, and the width of the stretch that each stands for: 0 for an observed value."""

    points: Points
    widths: Tensor


def summarize(points: Points, size: int) -> Summary:
    """At most `size` points for each variable. One that has no more than that keeps its own."""
    rows, width = points.values.shape
    if width <= size:
        return Summary(points, torch.zeros_like(points.values))
    values, weights, widths = _gauss_rule(points, _cuts(points, size // 2))
    short = (points.lengths <= size).unsqueeze(1)
    values = torch.where(short, points.values[:, :size], values)
    weights = torch.where(short, points.weights[:, :size].expand(rows, -1), weights)
    _, (widths,) = pack(weights > 0, torch.where(short, 0.0, widths))
    return Summary(compact(values, weights, weights > 0), widths)


def concatenate(parts: Sequence[Summary]) -> Summary:
    """The rows of all the parts, padded to one width."""
    width = max(part.widths.shape[1] for part in parts)
    padded = []
    for (values, weights, lengths), widths in parts:
        rows, missing = len(values), width - values.shape[1]
        values = torch.cat([values, values[:, -1:].expand(rows, missing)], 1)
        weights, widths = (pad(table.expand(rows, -1), (0, missing)) for table in (weights, widths))
        padded.append((values, weights, lengths, widths))
    values, weights, lengths, widths = map(torch.cat, zip(*padded, strict=True))
    return Summary(Points(values, weights, lengths), widths)


def _cuts(points: Points, bins: int) -> Tensor:
    """Where each bin starts, and the end of the last: `(variables, bins + 1)` indices."""
    values, weights, _ = points
    rows, width = values.shape
    steps = torch.arange(bins + 1, dtype=values.dtype, device=values.device)

    # Survey the data in stretches between ranks that are closer in the tails.
    ranks = torch.sin((steps + OFFSET) * (math.pi / 2 / bins)) ** 2
    ranks[0], ranks[-1] = 0.0, 1.0
    cumulative = weights.cumsum(1)
    index = torch.searchsorted(cumulative, cumulative[:, -1:] * ranks).clamp_(max=width - 1)
    posts = values.gather(1, index.expand(rows, -1))
    posts[:, -1] = values[:, -1]
    need = ranks.diff() ** MASS_EXPONENT * posts.diff(dim=1) ** (1 - MASS_EXPONENT)
    need = need / torch.where(need > 0, need, math.nan).nanmedian(1, keepdim=True).values
    at_end = (steps[:-1] < END_STRETCHES) | (steps[:-1] >= bins - END_STRETCHES)
    need = need.nan_to_num(1.0).clamp(max=MOST).maximum(FEWEST + at_end * (1 - FEWEST))

    # Give each bin an equal part of the need, which is spread evenly over a stretch's values.
    need_to = pad(need.cumsum(1), (1, 0))
    wanted = need_to[:, -1:] * ((steps[1:-1] + OFFSET) / bins)
    stretch = torch.searchsorted(need_to, wanted) - 1
    along = (wanted - need_to.gather(1, stretch)) / need.gather(1, stretch)
    start, stop = posts.gather(1, stretch), posts.gather(1, stretch + 1)
    cuts = torch.searchsorted(values, start + along * (stop - start)).cummax(1).values
    return pad(pad(cuts, (1, 0)), (0, 1), value=values.shape[1])


def _gauss_rule(points: Points, cuts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values, weights and widths of two points a bin."""
    values, weights, lengths = points
    rows, width = values.shape
    sizes = cuts.diff(dim=1)
    first = values.gather(1, cuts[:, :-1].clamp(max=width - 1))
    last = values.gather(1, (cuts[:, 1:] - 1).clamp(min=0))
    span = values[:, -1:] - values[:, :1]
    unit = torch.where(span > 0, span, 1.0)

    # Moments about each bin's first value, so that no digits cancel.
    offsets = _spread(first, sizes, width).sub_(values).mul_(-1 / unit)
    term = weights.expand(rows, width).clone()
    mass = _bin_sums(term, sizes)
    mean, square, cube = (_bin_sums(term.mul_(offsets), sizes) / mass for _ in range(3))

    variance = square - mean**2
    spread = variance > 0  # false for an empty bin's NaN
    lean = torch.where(spread, (cube - mean * (3 * variance + mean**2)) / (2 * variance), 0.0)
    reach = torch.where(spread, (variance + lean**2).sqrt(), 0.0)
    nodes = torch.stack([mean + lean - reach, mean + lean + reach], 2) * unit.unsqueeze(2)
    nodes = (first.unsqueeze(2) + nodes).clamp(first.unsqueeze(2), last.unsqueeze(2))
    left = torch.where(nodes[..., 0] < nodes[..., 1], 0.5 + 0.5 * lean / reach, 1.0)
    shares = torch.stack([left, 1 - left], 2)
    # A bin of one or two values gets those values back. The others are taken to be evenly filled.
    lumped = spread & (cuts.minimum(lengths.unsqueeze(1)).diff(dim=1) > 2)
    filled = torch.where(lumped, (12 * variance).sqrt() * unit, 0.0)
    weights, widths = ((whole.unsqueeze(2) * shares).flatten(1) for whole in (mass, filled))
    return nodes.flatten(1), weights, widths


def _spread(per_bin: Tensor, sizes: Tensor, width: int) -> Tensor:
    """Each bin's number, once for every value in the bin."""
    if per_bin.device.type == "cpu":  # NumPy is four times as fast, here and in `_bin_sums`
        flat = torch.from_numpy(np.repeat(per_bin.numpy().ravel(), sizes.numpy().ravel()))
    else:
        flat = per_bin.repeat_interleave(sizes.flatten(), output_size=len(sizes) * width)
    return flat.view(-1, width)


def _bin_sums(table: Tensor, sizes: Tensor) -> Tensor:
    if table.device.type != "cpu":
        return torch.segment_reduce(table.flatten(), "sum", lengths=sizes.flatten()).view_as(sizes)
    counts = sizes.numpy().ravel()
    sums, filled = np.zeros(len(counts)), counts > 0
    sums[filled] = np.add.reduceat(table.numpy().ravel(), (counts.cumsum() - counts)[filled])
    return torch.from_numpy(sums).view_as(sizes)
