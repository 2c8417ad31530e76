"""A block's data, as the engine reads it: summaries on demand, and a finer truth to check them."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.fitting import estimates
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.intake import Intake
from mogtorch.sources import bins
from mogtorch.sources.law import Curve
from mogtorch.sources.panels import Panels
from mogtorch.sources.points import Points, compact, stack
from mogtorch.sources.summary import Summary, concatenate, summarize

# A summary has about this many points, times a power of FINER.
COARSEST = 128
FINER = 4
# Up to this many values, a variable starts from the coarsest. From there, the summary grows with
# the square root of their number, since more observations can tell smaller differences apart.
COARSEST_UP_TO = 16_384
# Data is heaped if it has atoms and its other values, too, occur this often on average.
HEAPED = 1.1
# A distribution's panels are cut into at most this many parts.
MAX_SPLIT = 64
# Nodes that add less than this to both mass and variance are left out.
NEGLIGIBLE = 1e-16


class Data(Protocol):
    """Each tensor has a row per variable. `rows` are always in increasing order."""

    # What is known before any Gaussian is fitted.
    estimates: Estimates
    # The probability outside the atoms, and the least and greatest value there.
    share: Tensor
    ends: Tensor
    # The resolution to start from, and the one at which a summary is the data itself; 0 if the
    # variable has no continuous part.
    first_resolution: Tensor
    full_resolution: Tensor
    # Rounded data with favourite values.
    heaped: Tensor
    # The lowest loss that any model can have, or -inf if unknown.
    least_loss: Tensor
    # The most that a summary may misjudge a loss. What the fit loses by that is smaller still.
    tolerance: float

    def widths(self, resolution: Tensor) -> Tensor:
        """About how many points the summaries have."""

    def summary(self, rows: Tensor, resolution: int, logarithmic: bool) -> Summary: ...

    def truth(self, rows: Tensor, resolution: int) -> Iterator[tuple[Points, slice]]:
        """Points to check a summary with, in parts, each with the stretch of `rows` it covers."""

    def curve(self, points: int) -> Curve:
        """About that many points on the CDF of each continuous part."""


class SampleData:
    """Sorted values with their counts, in tiles."""

    tolerance = 1e-4

    def __init__(self, tiles: Sequence[Intake], scans: bins.Scans = bins.PLAIN) -> None:
        self.tiles, self.scans = [tile.points for tile in tiles], scans
        self.estimates = estimates.concatenate([tile.estimates for tile in tiles])
        self.full_resolution = lengths = torch.cat([points.lengths for points in self.tiles])
        totals = torch.cat([points.totals for points in self.tiles])
        self.share = totals / self.estimates.count
        self.ends = torch.cat([points.values[:, [0, -1]] for points in self.tiles])
        levels = (lengths.double() / COARSEST_UP_TO).log2() / (2 * math.log2(FINER))
        self.first_resolution = COARSEST * FINER ** levels.ceil().clamp(min=0).long()
        self.heaped = (self.share < 1) & (totals > HEAPED * lengths)
        self.least_loss = torch.full_like(totals, -math.inf)

    def widths(self, resolution: Tensor) -> Tensor:
        return self.full_resolution.minimum(resolution)

    def summary(self, rows: Tensor, resolution: int, logarithmic: bool) -> Summary:
        parts = self.truth(rows, resolution)
        return concatenate(
            [summarize(part, resolution, logarithmic, scans=self.scans) for part, _ in parts]
        )

    def truth(self, rows: Tensor, resolution: int) -> Iterator[tuple[Points, slice]]:
        firsts = rows.new_tensor([0, *(len(points.values) for points in self.tiles)]).cumsum(0)
        edges = torch.searchsorted(rows, firsts).tolist()
        parts = (
            (points.take(rows[start:stop] - first), slice(start, stop))
            for points, first, start, stop in zip(
                self.tiles, firsts, edges, edges[1:], strict=False
            )
            if start < stop
        )
        tile = max(points.values.numel() for points in self.tiles)
        if len(self.tiles) == 1 or len(rows) * int(self.full_resolution[rows].max()) > tile:
            return parts
        # A few scattered variables cost less as one tile.
        return iter([(stack([points for points, _ in parts]), slice(None))])

    def curve(self, points: int) -> Curve:
        """Halfway between adjacent values, where the steps of rounded data meet a smooth CDF."""
        parts = []
        for values, weights, lengths in self.tiles:
            cumulative = weights.cumsum(1) / weights.sum(1, keepdim=True)
            steps = torch.arange(points, dtype=values.dtype, device=values.device) + 0.5
            ranks = torch.sin(steps * (math.pi / 2 / points)).square().repeat(len(cumulative), 1)
            index = (
                torch.searchsorted(cumulative, ranks).minimum(lengths.unsqueeze(1) - 2).clamp(min=0)
            )
            after = (index + 1).clamp(max=values.shape[1] - 1)
            middles = (values.gather(1, index) + values.gather(1, after)) / 2
            parts.append((middles, cumulative.expand_as(values).gather(1, index)))
        return Curve(*map(torch.cat, zip(*parts, strict=True)))


class PanelData:
    """Continuous distributions. `before` has their atoms, and the count that they stand for."""

    tolerance = 3e-7

    def __init__(self, panels: Panels, entropy: Tensor, share: Tensor, before: Estimates) -> None:
        self.panels, self.least_loss, self.share, self.estimates = panels, entropy, share, before
        self.first_resolution = torch.full_like(before.size, COARSEST)
        self.full_resolution = self.first_resolution * MAX_SPLIT * (share > 0)
        self.heaped = share < 0
        # A refined panel has nodes nearer its ends than it has now.
        self.ends = panels.chart.to_x(panels.extent())

    def widths(self, resolution: Tensor) -> Tensor:
        return self.panels.u[0].numel() * (resolution // COARSEST)

    def summary(self, rows: Tensor, resolution: int, logarithmic: bool) -> Summary:
        points = self._points(rows, resolution // COARSEST)
        gaps = pad(points.values.diff(dim=1), (1, 1))
        return Summary(points, (gaps[:, 1:] + gaps[:, :-1]) / 2, rows < 0)

    def truth(self, rows: Tensor, resolution: int) -> Iterator[tuple[Points, slice]]:
        yield self._points(rows, 2 * resolution // COARSEST), slice(None)

    def curve(self, points: int) -> Curve:
        return Curve(*self.panels.curve(max(1, points // 16)))

    def _points(self, rows: Tensor, split: int) -> Points:
        values, masses = self.panels.take(rows).nodes(split)
        centre = values.gather(1, masses.argmax(1, keepdim=True))
        squares = masses * (values - centre) ** 2
        keep = (masses > NEGLIGIBLE) | (squares > NEGLIGIBLE * squares.sum(1, keepdim=True))
        count = (self.estimates.count * self.share)[rows].unsqueeze(1)
        return compact(values, masses * count, keep)
