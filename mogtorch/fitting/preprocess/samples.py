"""Samples: each variable's status, its atoms, and the sorted points that remain."""

import math
from collections.abc import Sequence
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
from mogtorch.fitting.preprocess.atoms import find_atoms, first_places
from mogtorch.fitting.preprocess.coreset import COARSEST, FINER, Coreset, make_coreset
from mogtorch.fitting.preprocess.data import Data
from mogtorch.fitting.preprocess.support import inferred_bounds
from mogtorch.fitting.status import Outcome, judge
from mogtorch.sources.discretized import Curve
from mogtorch.sources.points import Entries, Points, as_counts, half_steps
from mogtorch.sources.ragged import NOWHERE, Ragged

# Up to this many values, a variable starts from the coarsest coreset. From there, it grows with
# the square root of their number, since more observations can tell smaller differences apart.
COARSEST_UP_TO = 16_384
# Data is heaped if it has atoms and its other values, too, occur this often on average.
HEAPED = 1.1
# A survey has at least this many rows, each of which stands for this many people on average.
SURVEY_ROWS, SURVEY_WEIGHT = 30, 20


class Sorted(NamedTuple):
    """Distinct values with their weights, and the same with how often each occurs.

    `counted_rows` is each variable's number of rows where their weights were taken as counts, or 0.
    """

    points: Ragged
    occurrences: Ragged
    counted_rows: Tensor

    @staticmethod
    def concatenate(parts: Sequence["Sorted"]) -> "Sorted":
        points, occurrences, rows = zip(*parts, strict=True)
        whole, same = Ragged.concatenate(points), all(x[0] is x[1] for x in parts)
        return Sorted(whole, whole if same else Ragged.concatenate(occurrences), torch.cat(rows))


def sort_entries(backend: Backend, entries: Entries | Ragged, weight_type: str | None) -> Sorted:
    if isinstance(entries, Ragged):
        return Sorted(*backend.sort_points(entries, None), torch.zeros_like(entries.totals))
    values, weights, rows, squares, _ = entries
    if weights is None:
        return sort_entries(backend, as_ragged(values, rows), None)
    rows = (weights > 0).double() if rows is None else rows
    weights, counted = as_counts(weights, weight_type, squares)
    # Under relative weights, a value occurs as often as it has rows.
    occurrences = None if bool(counted.all()) else weights.where(counted, rows).flatten()
    found = backend.sort_points(as_ragged(values, weights), occurrences)
    return Sorted(*found, rows.sum(1) * counted[:, 0])


def as_ragged(values: Tensor, weights: Tensor | None) -> Ragged:
    """Of `(variables, n)` entries, which are not copied."""
    lengths = torch.full((len(values),), values.shape[1], device=values.device)
    if weights is None:
        return Ragged.unweighted(values.flatten(), lengths)
    return Ragged.of(Points(values, weights.expand_as(values), lengths))


def preprocess(backend: Backend, sample: Sorted, given: Tensor, options: Options) -> "SampleData":
    """Judge some variables, and set their atoms aside. `sample` is used up.

    The `given` bounds, `(variables, 2)`, are NaN where there is none.
    """
    points, occurrences, counted_rows = sample
    count, ends, lengths, limits = points.totals, points.ends, points.lengths, or_infinite(*given.T)
    outcome = judge(lengths, ends[:, 0], ends[:, 1], *limits)
    usable = lengths * (outcome < Outcome.EMPTY)
    places = find_atoms(backend, occurrences, count, given, options)
    places = places.where(places < usable.unsqueeze(1), NOWHERE)
    # A single value has no spread to fit.
    listed = usable - (places < NOWHERE).sum(1) <= 1
    every = first_places(usable * listed)
    places = pad(places, (0, max(0, every.shape[1] - places.shape[1])), value=NOWHERE)
    places[:, : every.shape[1]] = every.where(listed.unsqueeze(1), places[:, : every.shape[1]])
    probs = points.weights_at(places) / count.where(count > 0, 1.0).unsqueeze(1)
    atoms = Atoms(points.values_at(places).nan_to_num(0.0, 0.0, 0.0), probs)
    surveyed = _like_a_survey(points, counted_rows * (options.weight_type is None))

    rest = points._replace(lengths=usable, totals=count * (usable > 0))
    rest = backend.without(rest, places) if places.shape[1] else rest
    bounds = inferred_bounds(ends, count, rest, given) if options.infers_bounds else given
    found = without_components(outcome, count, atoms, *or_infinite(*bounds.T), options.max_size)
    found = found.flagged(Flag.INFERRED_LOWER, limits[0].isinf())
    found = found.flagged(Flag.INFERRED_UPPER, limits[1].isinf())
    return SampleData(rest, found.flagged(Flag.SURVEY_WEIGHTS, surveyed & ~listed), backend)


def _like_a_survey(points: Ragged, rows: Tensor) -> Tensor:
    """Many rows with large weights, and no frequency table, which lists even steps once each."""
    found = (rows >= SURVEY_ROWS) & (points.totals >= SURVEY_WEIGHT * rows)
    if len(some := (found & (rows == points.lengths)).nonzero().squeeze(1)):
        for own, run in points.take(some).tiles():
            gaps = pad(own.values.diff(dim=1), (0, 1))
            even = (gaps > 0) & (gaps < 1.01 * 2 * half_steps(own).unsqueeze(1))
            found[some[run]] = 2 * even.sum(1) < own.lengths
    return found


class SampleData(Data):
    """`points` has the continuous parts, sorted. It has none where `estimates` is complete."""

    tolerance = 1e-4

    def __init__(self, points: Ragged, estimates: Estimates, backend: Backend = REFERENCE) -> None:
        self.points, self.estimates, self.backend = points, estimates, backend
        lengths, totals = points.lengths, points.totals
        self.full_resolution = lengths
        self.share = totals / estimates.count
        self.ends = points.ends.where((lengths > 0).unsqueeze(1), 0.0)
        levels = (lengths.double() / COARSEST_UP_TO).log2() / (2 * math.log2(FINER))
        self.first_resolution = COARSEST * FINER ** levels.ceil().clamp(min=0).long()
        self.heaped = (self.share < 1) & (totals > HEAPED * lengths)
        self.sample_size = totals
        self.least_loss = torch.full_like(totals, -math.inf)

    def widths(self, resolution: Tensor) -> Tensor:
        return self.full_resolution.minimum(resolution)

    def coreset(self, rows: Tensor, resolution: int, logarithmic: bool) -> Coreset:
        return make_coreset(self.points.take(rows), resolution, logarithmic, backend=self.backend)

    def full_data(self, rows: Tensor, resolution: int) -> Ragged:
        return self.points.take(rows)

    def curve(self, points: int) -> Curve:
        """Halfway between adjacent values, where the steps of rounded data meet a smooth CDF."""
        own, totals = self.points, self.points.totals.unsqueeze(1)
        steps = torch.arange(points, dtype=totals.dtype, device=totals.device) + 0.5
        ranks = torch.sin(steps * (math.pi / 2 / points)).square().repeat(len(totals), 1)
        index, below = self.backend.steps_at(own, ranks, 1)
        middles = (own.values_at(index) + own.values_at(index + 1)) / 2
        return Curve(middles.where(totals > 0, 0.0), (below / totals).where(totals > 0, math.nan))

    def curve_near(self, ranks: Tensor) -> Curve:
        """The foot and the top of the steps at these ranks, `(variables, k)`.

        A value that repeats was rounded, so its step runs halfway to its neighbours.
        """
        own, last = self.points, self.points.lengths.unsqueeze(1) - 1
        index, top = self.backend.steps_at(own, ranks, 0)
        before, x, after = (own.values_at((index + k).clamp(min=0)) for k in (-1, 0, 1))
        weight = own.weights_at(index)
        half = 0.5 * (weight > 1.5)
        down = (x - before).where(index > 0, after - x)
        up = (after - x).where(index < last, x - before)
        places = torch.cat([x - half * down, x + half * up], 1)
        return Curve(places, torch.cat([top - weight, top], 1) / own.totals.unsqueeze(1))
