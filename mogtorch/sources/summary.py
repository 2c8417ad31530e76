"""A few weighted points that stand for many.

The sorted values are cut into bins, and each bin becomes the two points of its Gauss rule: they
have the bin's weight, mean, variance and skewness. An average of any smooth function is then
right to the fourth order in the bins' width, on the original scale and on any transformed one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.sources import bins
from mogtorch.sources.points import Points, compact, pack, stack


class Summary(NamedTuple):
    """Points, and the width of the stretch that each stands for: 0 for an observed value.

    `crowded` marks the variables with more narrow clusters than a summary this size can show.
    """

    points: Points
    widths: Tensor
    crowded: Tensor

    def take(self, rows: Tensor) -> "Summary":
        points = self.points.take(rows)
        return Summary(points, self.widths[rows, : points.values.shape[1]], self.crowded[rows])


def summarize(
    points: Points,
    size: int,
    logarithmic: bool = False,
    refine: bool = True,
    scans: bins.Scans = bins.PLAIN,
) -> Summary:
    """About `size` points for each variable. One that has no more than that keeps its own.

    With `logarithmic`, a positive variable is resolved on that scale too. With `refine`, points
    are added at narrow clusters.
    """
    rows, width = points.values.shape
    long = (points.lengths > size).nonzero().squeeze(1)
    crowded = torch.zeros_like(points.lengths, dtype=torch.bool)
    if len(long) == 0:
        return Summary(points, torch.zeros_like(points.values), crowded)
    part = points.take(long)
    cuts, crowded[long] = bins.cut(part, size // 2, logarithmic, refine, scans)
    tables = _gauss_rule(part, cuts, scans.moments(part, cuts))
    if len(long) < rows:
        missing = max(0, tables[0].shape[1] - size)
        own = (points.values, points.weights.expand(rows, width), torch.zeros_like(points.values))
        tables = [
            pad(table[:, :size], (0, missing)).index_copy_(0, long, summarised)
            for table, summarised in zip(own, tables, strict=True)
        ]
    values, weights, widths = tables
    return Summary(compact(values, weights, weights > 0), pack(weights > 0, widths)[1][0], crowded)


def concatenate(parts: Sequence[Summary]) -> Summary:
    """The rows of all the parts, padded to one width."""
    points = stack([part.points for part in parts])
    widths = [
        pad(part.widths, (0, points.values.shape[1] - part.widths.shape[1])) for part in parts
    ]
    return Summary(points, torch.cat(widths), torch.cat([part.crowded for part in parts]))


def _gauss_rule(points: Points, cuts: Tensor, sums: Tensor) -> list[Tensor]:
    """The values, weights and widths of two points a bin."""
    values, _, lengths = points
    first, last = (values.gather(1, end) for end in bins.ends(cuts, values.shape[1]))
    unit, mass = values[:, -1:] - values[:, :1], sums[0]
    mean, square, cube = sums[1:] / mass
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
    return [nodes.flatten(1), weights, widths]
