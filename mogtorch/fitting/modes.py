"""The peaks of a fitted density that its data supports, and the lowest points between them.

The fit proposes peaks, and the data's own CDF tests each valley: there must be more values per unit
of x around both peaks than between them, by a binomial likelihood ratio. The weakest valley goes
until all that are left pass.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.distributions.gaussians import Gaussians, safe_log
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.status import Outcome
from mogtorch.sources.points import compact, pack

# A valley must lie this many standard errors below both peaks, and at most this share as high.
VALLEY_EVIDENCE, DEPTH = 3.0, 0.95
# Two Gaussians have less freedom to follow chance, so this is enough for their one valley.
PAIR_EVIDENCE = 2.3
# An empty stretch counts as at most this many times a peak's width, so that a few outliers make
# no peak.
WIDEST_VALLEY = 2.0
# A distribution counts as a sample this large.
CERTAIN_COUNT = 1e6
# An atom is a bump whose std is half a step of rounded data, and at least this share of the
# middle 80% of the other values.
ATOM_WIDTH = 0.01
# A gap between atoms is a hole, and no step, if it is this many times a gap beside it.
HOLE = 2.5
# A smaller atom among the other values is a heap from rounding, and no peak.
HEAP = 0.1
# The places, in stds, where each bump is looked at; and the rounds of a search, each 4 times finer.
GAUSSIAN_PLACES, ATOM_PLACES = np.linspace(-4, 4, 25), np.linspace(-3, 3, 9)
ZOOMS = 6
# Variables times components and atoms that are worked on at a time.
BUMPS_AT_ONCE = 4096


def with_modes(found: Estimates) -> Estimates:
    """With `modes` and `thresholds`, NaN where unused. Those that a file gave are kept."""
    found = found.map(Tensor.detach)
    wanted = (found.outcome < Outcome.EMPTY) & ~found.modes.isfinite().any(1)
    # Variables that are alike go together, so that little is padding.
    kinds = (
        100 * (found.atom_probs > 0).sum(1).add(1).log2().ceil() + found.size.add(1).log2().ceil()
    )
    parts = [(wanted[:0].long(), found.modes[:0], found.thresholds[:0])]
    for kind in kinds[wanted].unique().tolist():
        rows = (wanted & (kinds == kind)).nonzero().squeeze(1)
        for some in rows.split(
            max(1, int(BUMPS_AT_ONCE / (2 ** (kind // 100) + 2 ** (kind % 100))))
        ):
            parts.append((some, *_modes(_Density(found.take(some).trimmed()))))
    width = max(1, found.modes.shape[1], *(modes.shape[1] for _, modes, _ in parts))

    def padded(table: Tensor, columns: int) -> Tensor:
        return pad(table, (0, columns - table.shape[1]), value=math.nan)

    modes, thresholds = padded(found.modes, width), padded(found.thresholds, width - 1)
    for rows, own, between in parts:
        modes[rows], thresholds[rows] = padded(own, width), padded(between, width - 1)
    used = max(1, int(modes.isfinite().any(0).sum()))
    return found._replace(modes=modes[:, :used], thresholds=thresholds[:, : used - 1])


class _Density:
    """Fits with their atoms as narrow bumps. Values are `(variables, points)`."""

    def __init__(self, found: Estimates) -> None:
        self.found, self.smooth = found, (found.size > 0).unsqueeze(1)
        self.share = (1 - found.atom_probs.sum(1, keepdim=True)).clamp(min=0) * self.smooth
        own = found._replace(weights=found.weights.where(self.smooth, 1 / found.weights.shape[1]))
        own = own._replace(
            lower=own.lower.where(own.size > 0, -math.inf),
            upper=own.upper.where(own.size > 0, math.inf),
        )
        self.continuous, self.components = own.without_atoms().distribution(), own.components
        self.count = found.count.where(found.count > 1.5, CERTAIN_COUNT).view(-1, 1, 1)
        self.values, self.probs = (
            pad(table, (0, 1)) for table in (found.atom_values, found.atom_probs)
        )
        self.width = torch.ones_like(self.values)
        if found.atom_probs.shape[1]:
            self.width = self._widths_beside_others().where(self.smooth, self._step_widths())
            self.probs = self._without_heaps()
        # The data's CDF runs straight through its sketch, and is the fit's beyond that.
        known = (found.sketch_values + found.sketch_probs).isfinite()
        self.knots = [
            table.where(known, -math.inf).cummax(1).values
            for table in (found.sketch_values, found.sketch_probs)
        ]

    def _step_widths(self) -> Tensor:
        """Half of each atom's step: the wider gap beside it that is no hole among the others."""
        gaps = pad(self.found.atom_values.diff(dim=1), (2, 3))
        gaps = gaps.where(gaps > 0, math.inf)
        ordered = gaps.sort(1).values
        usual = ordered.gather(1, ordered.isfinite().sum(1, keepdim=True) // 4)
        inner, beside = gaps[:, 1:-1], gaps[:, 2:].minimum(gaps[:, :-2])
        steps = inner.where((inner <= HOLE * beside) & inner.isfinite(), 0.0)
        step = steps[:, 1:].maximum(steps[:, :-1]).maximum(usual).nan_to_num(posinf=1.0)
        # Two values alone are off and on, and no steps of one hill.
        return step.where((self.probs > 0).sum(1, keepdim=True) > 2, step / 10) / 2

    def _widths_beside_others(self) -> Tensor:
        """Half the others' rounding step. An atom one step below them has half of that gap."""
        sketch = pad(self.found.sketch_values, (0, 1), value=math.nan)
        low, high = self.continuous.icdf([[0.1], [0.9]]).unsqueeze(2)
        gaps = pad(sketch.diff(dim=1), (0, 1))
        rounding = gaps.where(gaps > 0, math.inf).amin(1, keepdim=True).nan_to_num(posinf=0.0)
        first = gaps.gather(1, (gaps > 0).byte().argmax(1, keepdim=True)).nan_to_num(0.0)
        gap = sketch[:, :1] - first / 2 - self.values
        repeats = pad(self.found.sketch_probs, (0, 1))[:, :1] * self.share * self.count[:, 0] > 3
        own = gap.where(repeats & (gap > 0) & (gap <= HOLE * first), 0.0).maximum(rounding)
        return (own / 2).maximum(ATOM_WIDTH * (high - low))

    def _without_heaps(self) -> Tensor:
        ranks = self.components.cdf(self.values)
        among = self.smooth & (ranks > 1e-3) & (ranks < 1 - 1e-3)
        return self.probs * ~(among & (self.probs < HEAP))

    def grid(self) -> tuple[Tensor, Tensor]:
        """Increasing places that show every bump, and how many each variable has."""
        found, steps = self.found, self.values.new_tensor
        y = found.means.unsqueeze(2) + found.stds.unsqueeze(2) * steps(GAUSSIAN_PLACES)
        x = found.transform.inv(y.flatten(1).T).T.clamp(found.lower[:, None], found.upper[:, None])
        near = self.values.unsqueeze(2) + self.width.unsqueeze(2) * steps(ATOM_PLACES)
        near = near.where((self.probs > 0).unsqueeze(2), math.inf).flatten(1)
        x = torch.cat([x.where(self.smooth & x.isfinite(), math.inf), near], 1).sort(1).values
        fresh = x.isfinite() & pad(x.diff(dim=1) > 1e-14 * x[:, 1:].abs(), (1, 0), value=True)
        return compact(x, x, fresh)[::2]

    def log_density(self, x: Tensor) -> Tensor:
        logs = self.continuous.log_prob(x.T).T + safe_log(self.share)
        if not self.found.atom_probs.shape[1]:
            return logs
        return logs.logaddexp(self._bumps.log_joint(x).logsumexp(2))

    def onto_atoms(self, modes: Tensor) -> Tensor:
        """A peak within an atom's bump is exactly at the atom, if that is the higher of the two."""
        z = self._bumps.standardize(modes)
        near = (self.probs.unsqueeze(1) * torch.exp(-z * z / 2)).where(
            z.abs() < ATOM_PLACES[-1], 0.0
        )
        pull, atom = near.max(2)
        height = self.probs.gather(1, atom) / (2 * self.width.gather(1, atom))
        higher = height > self.continuous.log_prob(modes.T).T.exp() * self.share
        return self.values.gather(1, atom).where((pull > 0) & higher, modes)

    def data_cdf(self, x: Tensor) -> Tensor:
        (values, probs), fitted = self.knots, self.components.cdf(x).nan_to_num(0.0)
        if values.shape[1] > 1:
            after = torch.searchsorted(values, x.contiguous()).clamp(1, values.shape[1] - 1)
            (x0, p0), (x1, p1) = (
                (values.gather(1, k), probs.gather(1, k)) for k in (after - 1, after)
            )
            first, last = self.components.cdf(values[:, [0, -1]]).unsqueeze(2).unbind(1)
            own = p0.lerp(p1, (x - x0) / (x1 - x0))
            own = own.where(x > values[:, :1], fitted / first * probs[:, :1])
            own = own.where(
                x <= values[:, -1:], 1 - (1 - fitted) / (1 - last) * (1 - probs[:, -1:])
            )
            fitted = own.where(own.isfinite(), fitted)
        return self.share * fitted + self._bumps.below(x)

    @property
    def _bumps(self) -> Gaussians:
        return Gaussians(*(x.unsqueeze(1) for x in (self.probs, self.values, self.width)))


def _modes(density: _Density) -> tuple[Tensor, Tensor]:
    x, lengths = density.grid()
    places = torch.arange(x.shape[1], device=x.device)
    logs = density.log_density(x).where(places < lengths.unsqueeze(1), -math.inf)
    around = pad(logs, (1, 1), value=-math.inf)
    peaks = (logs > around[:, :-2]) & (logs >= around[:, 2:])
    rows = (peaks.sum(1) > 1).nonzero().squeeze(1)
    if len(rows):
        counts = density.count * density.data_cdf(x).diff(dim=1).clamp(min=0).unsqueeze(1)
    pair = (density.found.size == 2) & (density.probs == 0).all(1)
    needed = torch.where(pair, PAIR_EVIDENCE, VALLEY_EVIDENCE)
    while len(rows):
        at, valleys, real = _valleys(peaks[rows], logs[rows])
        evidence = _evidence(x[rows], logs[rows], counts[rows], at, valleys, real)
        weakest, place = evidence.where(real.unsqueeze(2), math.inf).flatten(1).min(1)
        failed = (weakest < needed[rows]).nonzero().squeeze(1)
        peaks[rows[failed], at[failed, (place[failed] + 1) // 2]] = False
        rows = rows[failed][peaks[rows[failed]].sum(1) > 1]

    at, valleys, real = _valleys(peaks, logs)
    modes, thresholds = (
        _refined(density, x, lengths, at, 1),
        _refined(density, x, lengths, valleys, -1),
    )
    moved, edges = (
        density.onto_atoms(modes),
        pad(thresholds.where(real, math.nan), (1, 1), value=math.nan),
    )
    modes = modes.where((moved <= edges[:, :-1]) | (moved >= edges[:, 1:]), moved)
    modes = modes.clamp(*(end.unsqueeze(1) for end in density.found.distribution().ends))
    return modes.where(pad(real, (1, 0), value=True), math.nan), thresholds.where(real, math.nan)


def _valleys(peaks: Tensor, logs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The places of the peaks, `(variables, k)`, and of the lows between; and which lows exist."""
    places = torch.arange(peaks.shape[1], device=peaks.device)
    count, (at,) = pack(peaks, places.expand_as(peaks))
    inside = (places > at[:, :-1, None]) & (places < at[:, 1:, None])
    valleys = logs.unsqueeze(1).where(inside, math.inf).argmin(2)
    return at, valleys, places[1 : at.shape[1]] < count.unsqueeze(1)


def _evidence(
    x: Tensor, logs: Tensor, counts: Tensor, at: Tensor, valleys: Tensor, real: Tensor
) -> Tensor:
    """For each valley, how many standard errors it lies below its two peaks: `(variables, k, 2)`.

    The cells above half of the lower peak's rise are the peaks', and the others the valley's.
    """
    cells, widths = torch.arange(x.shape[1] - 1, device=x.device), x.diff(dim=1).unsqueeze(1)
    tops = logs.gather(1, at)
    level = (
        tops[:, :-1].minimum(tops[:, 1:]).logaddexp(logs.gather(1, valleys)) - math.log(2)
    ).unsqueeze(2)
    high = (logs[:, :-1].logaddexp(logs[:, 1:]) - math.log(2)).unsqueeze(1) >= level
    edges = pad(pad(valleys.where(real, len(cells)), (1, 0)), (0, 1), value=len(cells)).unsqueeze(2)

    def totals(start: Tensor, stop: Tensor, kind: Tensor) -> tuple[Tensor, Tensor]:
        chosen = (cells >= start) & (cells < stop) & kind
        return (counts * chosen).sum(2), (widths * chosen).sum(2)

    low_count, low_width = totals(at[:, :-1, None], at[:, 1:, None], ~high)
    sides = []
    for count, width in (
        totals(edges[:, :-2], edges[:, 1:-1], high),
        totals(edges[:, 1:-1], edges[:, 2:], high),
    ):
        scale = (WIDEST_VALLEY * width / low_width).clamp(max=1)
        seen = torch.stack([count, low_count * scale])
        due = torch.stack([width, low_width * scale])
        due = due * seen.sum(0) / due.sum(0)
        deviance = 2 * torch.xlogy(seen, seen / due).sum(0).clamp(min=0)
        depth = (low_count / low_width) / (count / width)
        sides.append(deviance.sqrt().where(depth < DEPTH, -depth).nan_to_num(-math.inf))
    return torch.stack(sides, 2)


def _refined(density: _Density, x: Tensor, lengths: Tensor, at: Tensor, sign: int) -> Tensor:
    """The highest or lowest point between the neighbours of each place."""
    if not at.shape[1]:
        return x[:, :0]
    low, high = (x.gather(1, (at + k).clamp(min=0).minimum(lengths[:, None] - 1)) for k in (-1, 1))
    steps = torch.linspace(0, 1, 9, dtype=x.dtype, device=x.device)
    for _ in range(ZOOMS):
        tried = low.unsqueeze(2).lerp(high.unsqueeze(2), steps)
        # Where the density is 0 all along, the middle is taken.
        heights = sign * density.log_density(tried.flatten(1)).view_as(tried).clamp(min=-1e9)
        best = (heights - 1e-6 * (steps - 0.5).abs() * (heights.abs() == 1e9)).argmax(
            2, keepdim=True
        )
        low, high = (tried.gather(2, (best + k).clamp(0, 8)).squeeze(2) for k in (-1, 1))
    return tried.gather(2, best).squeeze(2)
