"""Samples: each variable's status, its atoms, and the sorted points that remain."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.backends.interface import Backend
from mogtorch.backends.reference import REFERENCE
from mogtorch.distributions.mixed import Atoms
from mogtorch.fitting.estimates import Estimates, without_components
from mogtorch.fitting.notes import Flag
from mogtorch.fitting.options import Options, or_infinite
from mogtorch.fitting.preprocess.atoms import find_atoms
from mogtorch.fitting.preprocess.coreset import COARSEST, FINER, Coreset, make_coreset
from mogtorch.fitting.preprocess.data import Data
from mogtorch.fitting.preprocess.support import inferred_bounds
from mogtorch.fitting.status import Outcome, judge
from mogtorch.sources.discretized import Curve
from mogtorch.sources.points import (
    Entries,
    Points,
    SortRows,
    as_counts,
    compact,
    half_steps,
    sort_points,
    stack,
)

# Up to this many values, a variable starts from the coarsest coreset. From there, it grows with
# the square root of their number, since more observations can tell smaller differences apart.
COARSEST_UP_TO = 16_384
# Data is heaped if it has atoms and its other values, too, occur this often on average.
HEAPED = 1.1
# A survey has at least this many rows, each of which stands for this many people on average.
SURVEY_ROWS, SURVEY_WEIGHT = 30, 20


class Preprocessed(NamedTuple):
    """`points` is the continuous part; it has none where `estimates` is already complete."""

    points: Points
    estimates: Estimates


def preprocess(
    entries: Entries, bounds: tuple[Tensor, Tensor], options: Options, sort_rows: SortRows
) -> Preprocessed:
    """Sort some variables, judge them, and set their atoms aside."""
    values, weights, rows, squares, _ = entries
    if weights is None:
        return set_apart(*sort_points(values, rows, sort_rows), bounds, options)
    rows = (weights > 0).double() if rows is None else rows
    weights, counted = as_counts(weights, options.weight_type, squares)
    # Under relative weights, a value occurs as often as it has rows.
    points, occurrences = sort_points(values, weights, sort_rows, weights.where(counted, rows))
    return set_apart(points, occurrences, bounds, options, rows.sum(1) * counted[:, 0])


def set_apart(
    points: Points,
    occurrences: Tensor,
    bounds: tuple[Tensor, Tensor],
    options: Options,
    counted_rows: Tensor | None = None,
) -> Preprocessed:
    """The same, for values that are sorted and distinct. A bound is NaN where none was given.

    `counted_rows` is each variable's number of rows, where their weights were taken as counts.
    """
    count, rest, given = points.totals, points, or_infinite(*bounds)
    outcome = judge(points.lengths, points.values[:, 0], points.values[:, -1], *given)
    atoms = Atoms(count.new_zeros(len(count), 0), count.new_zeros(len(count), 0))
    is_atom = atom_mask(points, occurrences, bounds, options)
    if is_atom is not None or bool((outcome != Outcome.OK).any()):
        usable = (points.weights > 0) & (outcome < Outcome.EMPTY).unsqueeze(1)
        kept = usable if is_atom is None else usable & ~is_atom
        kept = kept & (kept.sum(1, keepdim=True) > 1)  # a single value has no spread to fit
        atoms = Atoms(
            *compact(points.values, points.weights / count.unsqueeze(1), usable & ~kept)[:2]
        )
        rest = compact(points.values, points.weights, kept)
    if options.infers_bounds:
        bounds = inferred_bounds(points, rest, bounds)
    found = without_components(outcome, count, atoms, *or_infinite(*bounds), options.max_size)
    found = found.flagged(Flag.INFERRED_LOWER, given[0].isinf())
    found = found.flagged(Flag.INFERRED_UPPER, given[1].isinf())
    if counted_rows is not None and options.weight_type is None:
        surveyed = _like_a_survey(points, counted_rows) & (rest.lengths > 0)
        found = found.flagged(Flag.SURVEY_WEIGHTS, surveyed)
    return Preprocessed(rest, found)


def _like_a_survey(points: Points, rows: Tensor) -> Tensor:
    """Many rows with large weights, and no frequency table, which lists even steps once each."""
    gaps = pad(points.values.diff(dim=1), (0, 1))
    even = (gaps > 0) & (gaps < 1.01 * 2 * half_steps(points).unsqueeze(1))
    tabulated = (rows == points.lengths) & (2 * even.sum(1) >= points.lengths)
    return (rows >= SURVEY_ROWS) & (points.totals >= SURVEY_WEIGHT * rows) & ~tabulated


def atom_mask(
    points: Points, occurrences: Tensor, bounds: tuple[Tensor, Tensor], options: Options
) -> Tensor | None:
    """The points that are atoms, or None if none is."""
    values = points.values
    if not isinstance(options.atoms, str):
        listed = values.new_tensor(options.atoms)
        # The user's 0.1 also means the nearest float32, which is what such data holds.
        listed = torch.cat([listed, listed.float().double()])
        return torch.isin(values, listed) if options.atoms else None
    on_bound = values[:, [0, -1]] == torch.stack(bounds, 1).nan_to_num(0.0)
    if not bool((occurrences.amax() > 1) | on_bound.any()):
        return None
    found = find_atoms(points, occurrences, bounds, options)
    return found if bool(found.any()) else None


class SampleData(Data):
    """Sorted values with their counts, in tiles."""

    tolerance = 1e-4

    def __init__(self, tiles: Sequence[Preprocessed], backend: Backend = REFERENCE) -> None:
        self.tiles, self.backend = [tile.points for tile in tiles], backend
        self.estimates = Estimates.concatenate([tile.estimates for tile in tiles])
        self.full_resolution = lengths = torch.cat([points.lengths for points in self.tiles])
        totals = torch.cat([points.totals for points in self.tiles])
        self.share = totals / self.estimates.count
        self.ends = torch.cat([points.values[:, [0, -1]] for points in self.tiles])
        levels = (lengths.double() / COARSEST_UP_TO).log2() / (2 * math.log2(FINER))
        self.first_resolution = COARSEST * FINER ** levels.ceil().clamp(min=0).long()
        self.heaped = (self.share < 1) & (totals > HEAPED * lengths)
        self.sample_size = totals
        self.least_loss = torch.full_like(totals, -math.inf)

    def widths(self, resolution: Tensor) -> Tensor:
        return self.full_resolution.minimum(resolution)

    def coreset(self, rows: Tensor, resolution: int, logarithmic: bool) -> Coreset:
        parts = self.full_data(rows, resolution)
        return Coreset.concatenate(
            [make_coreset(part, resolution, logarithmic, backend=self.backend) for part, _ in parts]
        )

    def full_data(self, rows: Tensor, resolution: int) -> Iterator[tuple[Points, slice]]:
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

    def curve_near(self, ranks: Tensor) -> Curve:
        """The foot and the top of the steps at these ranks, `(variables, k)`.

        A value that repeats was rounded, so its step runs halfway to its neighbours.
        """
        parts, sizes = [], [len(points.values) for points in self.tiles]
        for (values, weights, lengths), own in zip(self.tiles, ranks.split(sizes), strict=True):
            cumulative, last = weights.cumsum(1), (lengths - 1).clamp(min=0).unsqueeze(1)
            total = cumulative[:, -1:]
            index = torch.searchsorted(cumulative.squeeze(0), own * total).minimum(last)
            before, x, after = (
                values.gather(1, (index + k).clamp(min=0).minimum(last)) for k in (-1, 0, 1)
            )
            top, weight = (
                table.expand_as(values).gather(1, index) for table in (cumulative, weights)
            )
            half = 0.5 * (weight > 1.5)
            down, up = (
                (x - before).where(index > 0, after - x),
                (after - x).where(index < last, x - before),
            )
            places = torch.cat([x - half * down, x + half * up], 1)
            parts.append((places, torch.cat([top - weight, top], 1) / total))
        return Curve(*map(torch.cat, zip(*parts, strict=True)))
