"""The method, for one block of variables: summarise, transform, fit each size, choose, check."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from mogtorch.fitting import checks, estimates
from mogtorch.fitting.estimates import Estimates, Outcome
from mogtorch.fitting.growth import carry_over
from mogtorch.fitting.intake import Intake
from mogtorch.fitting.options import Options
from mogtorch.fitting.power import power_range
from mogtorch.fitting.scales import Scales, make_scales
from mogtorch.fitting.sizes import Choice, choose
from mogtorch.kernels.interface import HotPass
from mogtorch.sources.points import Points, stack
from mogtorch.sources.summary import Summary, concatenate, summarize

# A summary has this many points, times a power of FINER.
COARSEST = 128
FINER = 4
# Up to this many values, a variable starts from the coarsest. From there, the summary grows with
# the square root of their number, since more observations can tell smaller differences apart.
COARSEST_UP_TO = 16_384
# Data is heaped if it has atoms and its other values, too, occur this often on average.
HEAPED = 1.1
# The most points iterated on at a time, which bounds the memory of the search.
CPU_POINTS = 1 << 19
GPU_POINTS = 1 << 23
# When a power's tail is too heavy, the next try has at least twice that power, and at least this.
LIGHTER_POWER = 0.05


class Block:
    """Variables that are fitted together, with their sorted data in tiles."""

    def __init__(self, hot_pass: HotPass, tiles: Sequence[Intake], options: Options) -> None:
        self.hot_pass, self.options = hot_pass, options
        self.data = [tile.points for tile in tiles]
        self.result = result = estimates.concatenate([tile.estimates for tile in tiles])
        self.lengths = torch.cat([points.lengths for points in self.data])
        self.share = torch.cat([points.totals for points in self.data]) / result.count
        # The atoms take their part of the loss, and leave the rest less than all the mass.
        self.discrete_loss = result.cross_entropy - torch.xlogy(self.share, self.share)
        ends = torch.cat([points.values[:, [0, -1]] for points in self.data])
        bounds = result.lower.clone(), result.upper.clone()
        self.allowed = power_range(ends, *bounds, options.power_limits)

    def fit(self) -> Estimates:
        """Fit each continuous part, and again wherever a check asks for it."""
        levels = (self.lengths.double() / COARSEST_UP_TO).log2() / (2 * math.log2(FINER))
        resolution = COARSEST * FINER ** levels.ceil().clamp(min=0).long()
        pending = self.lengths > 0
        while bool(pending.any()):
            rows = self._next_rows(pending, resolution)
            level = int(resolution[rows[0]])
            summary = self._summary(rows, level)
            resolution[rows[summary.crowded]] *= FINER
            ready = (~summary.crowded).nonzero().squeeze(1)
            if len(ready) == 0:
                continue
            rows = rows[ready]
            coarse, heavy = self._attempt(rows, summary.take(ready), level)
            resolution[rows[coarse]] *= FINER
            self._lighten(rows[heavy & ~coarse])
            pending[rows] = coarse | heavy
        return self.result

    def _attempt(self, rows: Tensor, summary: Summary, resolution: int) -> tuple[Tensor, Tensor]:
        """Fit `rows`. Say which need a finer summary, and which a lighter tail."""
        allowed, auto = self.allowed.take(rows), self.options.power == "auto"
        scales = make_scales(summary, allowed, both=auto)
        choice = choose(self.hot_pass, scales, self.share[rows], self.options)
        error = self._record(rows, scales, choice)
        heaped = (self.share[rows] < 1) & (summary.points.totals > HEAPED * self.lengths[rows])
        summarised = self.lengths[rows] > resolution
        coarse = checks.too_coarse(choice, error, heaped) & summarised

        if self.options.exact and bool((summarised & ~coarse).any()):
            whole = make_scales(self._summary(rows, int(self.lengths.max())), allowed, both=auto)
            starts = [carry_over(rung, scales, whole) for rung in choice.ladder]
            choice = choose(self.hot_pass, whole, self.share[rows], self.options, starts)
            self._record(rows, whole, choice)
        if not auto:
            return coarse, torch.zeros_like(coarse)
        return coarse, checks.mean_is_off(self.result.take(rows), summary.points)

    def _next_rows(self, pending: Tensor, resolution: Tensor) -> Tensor:
        """Waiting variables that have the same resolution, as many as memory allows."""
        rows = (pending & (resolution == resolution[pending].min())).nonzero().squeeze(1)
        widths = self.lengths if self.options.exact else self.lengths.minimum(resolution)
        padded = widths[rows].cummax(0).values * torch.arange(1, len(rows) + 1, device=rows.device)
        budget = CPU_POINTS if rows.device.type == "cpu" else GPU_POINTS
        return rows[: max(1, int((padded <= budget).sum()))]

    def _lighten(self, rows: Tensor) -> None:
        """Rule out the powers that these variables had. From 1 up, that rules out all."""
        least = (2 * self.result.power[rows]).clamp(min=LIGHTER_POWER)
        self.allowed.low[rows] = torch.where(least < 1, least, math.inf)

    def _summary(self, rows: Tensor, resolution: int) -> Summary:
        powered = self.options.power is not None
        return concatenate([summarize(part, resolution, powered) for part, _ in self._parts(rows)])

    def _parts(self, rows: Tensor) -> Iterator[tuple[Points, slice]]:
        """The data of `rows`, tile by tile, with the stretch of `rows` that each part covers."""
        firsts = rows.new_tensor([0, *(len(points.values) for points in self.data)]).cumsum(0)
        edges = torch.searchsorted(rows, firsts).tolist()
        parts = (
            (points.take(rows[start:stop] - first), slice(start, stop))
            for points, first, start, stop in zip(self.data, firsts, edges, edges[1:], strict=False)
            if start < stop
        )
        tile = max(points.values.numel() for points in self.data)
        if len(self.data) == 1 or len(rows) * int(self.lengths[rows].max()) > tile:
            return parts
        # A few scattered variables cost less as one tile.
        return iter([(stack([points for points, _ in parts]), slice(None))])

    def _record(self, rows: Tensor, scales: Scales, choice: Choice) -> Tensor:
        """Store a choice with its loss on all the data, and return how far off its own loss was."""
        found = self._store_mixtures(rows, scales, choice)
        parts = self._parts(rows)
        loss = torch.cat([checks.loss_on(self.hot_pass, p, found.take(at)) for p, at in parts])
        chosen = (choice.size - 1).unsqueeze(1)
        error = loss.unsqueeze(1) - choice.path.gather(1, chosen)
        share, discrete = self.share[rows].unsqueeze(1), self.discrete_loss[rows].unsqueeze(1)
        self.result.path[rows] = path = discrete + share * (choice.path + error)
        self.result.cross_entropy[rows] = path.gather(1, chosen).squeeze(1)
        return error.squeeze(1)

    def _store_mixtures(self, rows: Tensor, scales: Scales, choice: Choice) -> Estimates:
        """Record the chosen mixtures, on the transformed scale and sorted by mean."""
        result, width = self.result, choice.parameters.shape[2]
        unused = torch.arange(width, device=rows.device) >= choice.size.unsqueeze(1)
        order = choice.parameters[1].masked_fill(unused, math.inf).argsort(dim=1, stable=True)
        log_weights, means, log_stds = choice.parameters.gather(2, order.expand(3, -1, -1))
        centre, spread = (part[choice.row].unsqueeze(1) for part in (scales.centre, scales.spread))
        result.weights[rows, :width] = log_weights.masked_fill(unused, -math.inf).softmax(1)
        result.means[rows, :width] = centre + spread * means
        result.stds[rows, :width] = spread * log_stds.exp()
        result.size[rows] = choice.size
        result.outcome[rows] = torch.where(choice.converged, Outcome.OK, Outcome.NOT_CONVERGED)
        targets = (result.power, result.scale, result.lower, result.upper)
        for target, part in zip(targets, scales.transform.parameters, strict=True):
            target[rows] = part[choice.row]
        return result.take(rows)
