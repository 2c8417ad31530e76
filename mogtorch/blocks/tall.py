"""Variables with more rows than memory holds, summarised in passes.

The first pass finds each variable's distinct values, or else its quantiles and atoms. The second
gives the mean and the weight between each two quantiles, which are fitted as points. The third
measures the fit on all the rows.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch import backends
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.options import Job, Options
from mogtorch.fitting.preprocess.atoms import atom_mask
from mogtorch.fitting.preprocess.samples import Sorted, preprocess
from mogtorch.fitting.status import Outcome
from mogtorch.fitting.univariate.method import Block, fit_block
from mogtorch.sources.blocks import Part
from mogtorch.sources.points import Points
from mogtorch.sources.ragged import Ragged
from mogtorch.sources.table import CPU, Table

# A variable with at most this many distinct values keeps them all. Any other gets this many bins.
MOST_DISTINCT = 1 << 17
BINS = 1 << 16
# Values whose density is taken at a time.
SCORED = 1 << 16


class _Counts(NamedTuple):
    """Increasing values, each with its weight and its number of rows."""

    values: np.ndarray
    weights: np.ndarray
    rows: np.ndarray


class _Survey(NamedTuple):
    """`counts` is thinned to quantiles unless `exact`. `squares` sums the squared weights."""

    counts: _Counts
    exact: bool
    atoms: np.ndarray
    whole_weights: bool
    squares: float


def fit_tall(part: Part, rows: int, bounds: np.ndarray, options: Options, job: Job) -> Estimates:
    """`bounds` is `(2, variables)`, and `rows` are read at a time."""
    surveys = reduce(_merged, part.map(partial(_survey, bounds, options), rows))
    counts = [survey.counts for survey in surveys]
    binned = [not own.exact and np.isfinite(own.counts.values[[0, -1]]).all() for own in surveys]
    if any(binned):
        listed = np.array(() if isinstance(options.atoms, str) else options.atoms)
        listed = np.r_[listed, listed.astype(np.float32)]
        cuts = [
            (own.counts.values, np.unique(np.r_[own.counts.values[[0, -1]], own.atoms, listed]))
            if wanted
            else None
            for own, wanted in zip(surveys, binned, strict=True)
        ]
        sums = reduce(_added, part.map(partial(_tally, cuts), rows))
        counts = [
            own if cut is None else _binned(*cut, total)
            for own, cut, total in zip(counts, cuts, sums, strict=True)
        ]
    ends = torch.tensor(bounds, device=job.device).T.unsqueeze(2)
    with torch.no_grad():
        parts = [_fit(*own, options, job) for own in zip(surveys, counts, ends, strict=True)]
    found = Estimates.concatenate(parts).trimmed().map(Tensor.cpu)
    if any(binned):
        totals = np.sum(list(part.map(partial(_score, found, binned), rows)), 0)
        for at in np.flatnonzero(np.array(binned) & (found.outcome < Outcome.EMPTY).numpy()):
            loss = -totals[at] / counts[at].weights.sum()
            found.path[at] += loss - found.cross_entropy[at]
            found.cross_entropy[at] = loss
    return found


def _columns(table: Table) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Each variable's values that count, and their weights."""
    for at in range(len(table.names)):
        values, weights = (
            None if x is None else x[0].numpy() for x in table.rows(slice(at, at + 1), CPU)
        )
        assert values is not None
        used = ~np.isnan(values) if weights is None else weights > 0
        yield values[used], None if weights is None else weights[used]


def _counted(
    values: np.ndarray, weights: np.ndarray | None, rows: np.ndarray | None = None
) -> _Counts:
    if weights is None:
        distinct, counts = np.unique(values, return_counts=True)
        return _Counts(distinct, counts.astype(float), counts.astype(float))
    distinct, places = np.unique(values, return_inverse=True)
    return _Counts(
        distinct, *(np.bincount(places, x, len(distinct)).astype(float) for x in (weights, rows))
    )


def _thinned(counts: _Counts) -> _Counts:
    """To quantiles that are closer in the tails, with both ends kept."""
    if len(counts.values) <= MOST_DISTINCT:
        return counts
    weights, rows = counts.weights.cumsum(), counts.rows.cumsum()
    ranks = np.sin(np.linspace(0, np.pi / 2, BINS)) ** 2 * weights[-1]
    kept = np.unique(np.r_[np.searchsorted(weights[:-1], ranks), len(weights) - 1])
    return _Counts(counts.values[kept], *(np.diff(x[kept], prepend=0) for x in (weights, rows)))


def _survey(bounds: np.ndarray, options: Options, table: Table) -> list[_Survey]:
    surveys, plain = [], dataclasses.replace(options, power=None, size=None)
    for (values, weights), ends in zip(
        _columns(table), torch.from_numpy(bounds.T.copy()), strict=True
    ):
        counts = _counted(values, weights)
        whole = weights is None or options.weight_type == "counts"
        if weights is not None and options.weight_type is None:
            whole = bool((weights == weights.round()).all())
        atoms = counts.values[:0]
        if options.atoms == "auto" and len(values):
            own, occurrences = (
                torch.from_numpy(x)[None]
                for x in (counts.values, counts.weights if whole else counts.rows)
            )
            points = Points(own, occurrences, torch.tensor([own.shape[1]], device=CPU))
            atoms = counts.values[atom_mask(points, occurrences, ends[None], plain)[0].numpy()]
        squares = len(values) if weights is None else float(weights @ weights)
        surveys.append(
            _Survey(_thinned(counts), len(counts.values) <= MOST_DISTINCT, atoms, whole, squares)
        )
    return surveys


def _merged(these: Sequence[_Survey], those: Sequence[_Survey]) -> list[_Survey]:
    merged = []
    for one, other in zip(these, those, strict=True):
        counts = _counted(*map(np.concatenate, zip(one.counts, other.counts, strict=True)))
        exact = one.exact and other.exact and len(counts.values) <= MOST_DISTINCT
        whole, atoms = one.whole_weights and other.whole_weights, np.union1d(one.atoms, other.atoms)
        merged.append(_Survey(_thinned(counts), exact, atoms, whole, one.squares + other.squares))
    return merged


def _tally(cuts: Sequence[tuple[np.ndarray, np.ndarray] | None], table: Table) -> list[np.ndarray]:
    """For each bin, then each kept value: the weight, the rows and the moment about its edge."""
    sums = []
    for column, cut in zip(_columns(table), cuts, strict=True):
        if cut is None:
            sums.append(np.zeros(0))
            continue
        (edges, kept), (values, weights, rows) = cut, _counted(*column)
        places = np.searchsorted(edges, values).clip(max=len(edges) - 1)
        nearest = np.searchsorted(kept, values).clip(max=len(kept) - 1)
        places = np.where(kept[nearest] == values, len(edges) + nearest, places)
        moments = weights * (values - np.r_[edges, kept][places])
        sums.append(
            np.stack(
                [np.bincount(places, x, len(edges) + len(kept)) for x in (weights, rows, moments)]
            )
        )
    return sums


def _added(these: Sequence[np.ndarray], those: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [one + other for one, other in zip(these, those, strict=True)]


def _binned(edges: np.ndarray, kept: np.ndarray, sums: np.ndarray) -> _Counts:
    """A bin's mean is no repeated value, so it has no rows of its own."""
    weights, rows, moments = sums
    used = weights > 0
    means = np.r_[edges, kept][used] + moments[used] / weights[used]
    return _counted(means, weights[used], (rows * (np.arange(len(rows)) >= len(edges)))[used])


def _fit(survey: _Survey, counts: _Counts, ends: Tensor, options: Options, job: Job) -> Estimates:
    values, weights, rows = (ends.new_tensor(x if len(x) else [0.0]).unsqueeze(0) for x in counts)
    occurrences = (weights if survey.whole_weights else rows).where(
        rows > 0, (weights > 0).double()
    )
    if not survey.whole_weights:
        weights = weights * weights.sum() / survey.squares
    points = Points(values, weights, torch.full((1,), len(counts.values), device=ends.device))
    counted_rows = ends.new_tensor([survey.counts.rows.sum() * survey.whole_weights])
    sample = Sorted(
        Ragged.of(points), Ragged.of(points._replace(weights=occurrences)), counted_rows
    )
    backend = backends.choose(job.backend, job.device, len(counts.values))
    return fit_block(Block(backend, preprocess(backend, sample, ends.view(1, 2), options), options))


def _score(found: Estimates, wanted: Sequence[bool], table: Table) -> list[float]:
    """Each variable's weighted log-likelihood, before the mass outside is renormalised away."""
    totals = [0.0] * len(wanted)
    for at, (values, weights) in enumerate(_columns(table)):
        if wanted[at] and found.outcome[at] < Outcome.EMPTY:
            own = found.variable(at).distribution()
            x = torch.from_numpy(values)
            atom = torch.isin(x, own.atoms.values[own.atoms.probs > 0])
            logs = (
                torch.cat([own.log_prob(run) for run in x.split(SCORED)])
                + ~atom * (-own.outside).log1p()
            )
            totals[at] = float(logs.sum() if weights is None else logs @ torch.from_numpy(weights))
    return totals
