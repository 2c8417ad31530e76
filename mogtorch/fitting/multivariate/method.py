"""The method for one block of groups: transform, fit each size on each scale, choose, finish."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch import backends, devices
from mogtorch.backends.interface import Backend, Stopping
from mogtorch.distributions.transform import PowerTransform
from mogtorch.fitting.multivariate.e_step import FEW_VARIABLES, Mixtures, e_step_for
from mogtorch.fitting.multivariate.em import Stepper, squarem
from mogtorch.fitting.multivariate.estimates import GroupEstimates, blank
from mogtorch.fitting.multivariate.init import propose
from mogtorch.fitting.multivariate.power import fit_powers
from mogtorch.fitting.multivariate.preprocess import Groups, preprocess, transform_groups
from mogtorch.fitting.options import Job, Options
from mogtorch.fitting.selection.rules import penalty
from mogtorch.fitting.selection.search import (
    FEW_OBSERVATIONS,
    SEARCH_NATS,
    ModelSelection,
    best_starts,
)
from mogtorch.fitting.status import Outcome

# A chosen mixture goes on until a cycle gains less than this for each observation. It has failed
# to converge if, at the last cycle, one more would still gain over `SEARCH_NATS` in all.
FINAL_GAIN = 1e-10
FINAL_SQUAREM_CYCLES = 300
# In deciding whether Numba pays, this many observations count as one point of a coreset.
ROWS_PER_POINT = 10


# How far a fit's mean may be from the sample's, in sample stds, and the nodes that tell.
MEAN_DRIFT = 0.5
MEAN_NODES = 49


class Effort(NamedTuple):
    """Every start gets `screening` steps of EM, and the best `kept` go on for `cycles`."""

    seedings: int
    screening: int
    kept: int
    cycles: int


# For few observations or a fixed size, and for all else.
THOROUGH, QUICK = Effort(12, 8, 3, 30), Effort(2, 3, 1, 10)


def fit_groups(
    read: Callable[[slice], tuple[Tensor, Tensor | None]],
    n: int,
    bounds: tuple[Tensor, Tensor],
    options: Options,
    job: Job,
) -> GroupEstimates:
    """`read` gives some groups' values, `(groups, d, n)`, and weights. Bounds are `(groups, d)`."""
    count, d = bounds[0].shape
    backend = backends.choose(
        job.backend,
        job.device,
        count * n * (d <= FEW_VARIABLES) // ROWS_PER_POINT,
        multivariate=True,
    )

    def fit(block: slice) -> GroupEstimates:
        groups = preprocess(*read(block), bounds[0][block], bounds[1][block], options.weight_type)
        result = blank(groups, options.max_size)
        # Groups that take different paths go apart, so that none depends on its neighbours.
        thorough = (groups.count <= FEW_OBSERVATIONS) | (options.size is not None)
        kinds = 2 * groups.observed.flatten(1).all(1) + thorough
        kinds = kinds.where(groups.outcome < Outcome.EMPTY, -1)
        for kind in sorted(set(kinds.tolist()) - {-1}):
            rows, effort = (kinds == kind).nonzero().squeeze(1), THOROUGH if kind % 2 else QUICK
            result.put(rows, _fit(backend, groups.take(rows), options, effort))
        return result

    held = np.full(count, 4 * n * d + 8 * options.max_size * d * d)
    parts = devices.in_blocks(fit, held, job.device, job.advance)
    return GroupEstimates(*map(torch.cat, zip(*parts, strict=True))).trimmed()


def _fit(backend: Backend, groups: Groups, options: Options, effort: Effort) -> GroupEstimates:
    """Transform, fit each size on each scale, and choose."""
    transform, count = fit_powers(groups, options), len(groups.count)
    everyone = torch.arange(count, device=groups.count.device)
    paths = [_ModelPath(backend, groups, transform, options, effort, 0)]
    powered = everyone[(~transform.is_identity).any(1) & (options.power == "auto")]
    if len(powered):
        own = groups.take(powered)
        paths.append(_ModelPath(backend, own, own.identity, options, effort, count))

    variable = torch.cat([everyone, powered])
    selection = ModelSelection(
        variable, _largest_size(groups, options)[variable], options, math.inf
    )
    for size in selection.sizes:
        for path in paths:
            path.fit(size, selection)

    result = blank(groups, options.max_size)
    wins = selection.winners(torch.arange(len(variable), device=variable.device) < count) < count
    paths[0].finish(wins, selection, result)
    if len(powered):
        paths[1].finish((~wins | _mean_is_off(groups, result))[powered], selection, result)
    return result


def _largest_size(groups: Groups, options: Options) -> Tensor:
    """A component needs an observation more than the variables that it spans."""
    needed = (~groups.constant).sum(1) + 1 if options.covariance == "full" else 2
    return (groups.count / needed + 1e-9).long().minimum((groups.distinct - 1).sum(1) + 1)


class _ModelPath:
    """The best mixture of each size on one scale. Its rows in the selection start at `first`."""

    def __init__(
        self,
        backend: Backend,
        groups: Groups,
        transform: PowerTransform,
        options: Options,
        effort: Effort,
        first: int,
    ) -> None:
        self.groups, self.transform, self.options = groups, transform, options
        self.effort, self.first, self.data = effort, first, transform_groups(groups, transform)
        self.step = Stepper(e_step_for(self.data, backend), options.covariance)
        self.rows = torch.arange(len(groups.count), device=groups.count.device)
        self.candidates: list[tuple[Tensor, Mixtures]] = []

    def fit(self, size: int, selection: ModelSelection) -> None:
        """Fit the next size for the rows that may still gain by it."""
        going = selection.worth_trying(size, self.first + self.rows)
        self.rows = rows = self.rows[going]
        if not len(rows):
            return
        cost, offset = self._penalty(size)[rows], self.data.offset[rows]
        if size == 1:
            mixtures, loss = self._single()
        else:
            to_beat = selection.leader[self.first + rows] - offset - cost
            smaller = self.candidates[-1][1].take(going)
            mixtures, loss = self._grow(smaller, None if self.effort is THOROUGH else to_beat)
        self.candidates.append((rows, mixtures))
        selection.add(size, self.first + rows, loss + offset, loss + offset + cost)

    def finish(self, chosen: Tensor, selection: ModelSelection, result: GroupEstimates) -> None:
        """Take the chosen rows' best mixtures to their optima, and store them."""
        for size, (rows, mixtures) in enumerate(self.candidates, 1):
            own = chosen[rows] & (selection.best_size[self.first + rows] == size)
            if not bool(own.any()):
                continue
            rows, count = rows[own], self.groups.count[rows[own]]
            stopping = Stopping(torch.full_like(count, FINAL_GAIN), FINAL_SQUAREM_CYCLES, None)
            found = squarem(self.step, rows, mixtures.take(own), stopping)
            if not bool(found.converged.all()):
                stopping = Stopping(SEARCH_NATS / count, 1, None)
                found = squarem(self.step, rows, found.parameters, stopping)
            at = selection.variable[self.first + rows]
            outcome = torch.where(found.converged, self.groups.outcome[rows], Outcome.NOT_CONVERGED)
            result.outcome[at], result.path[at] = outcome, selection.path[self.first + rows]
            result.path[at, size - 1] = found.loss + self.data.offset[rows]
            result.store(at, found.parameters, self.data.centre[rows], self.data.spread[rows])
            tables = result.power, result.scale, result.lower, result.upper
            for table, part in zip(tables, self.transform.parameters, strict=True):
                table[at] = part[rows]

    def _single(self) -> tuple[Mixtures, Tensor]:
        z, rows = self.data.z, self.rows
        variances = (z * z * self.data.weights.unsqueeze(1)).sum(2)[:, None, None] + 1
        start = Mixtures(variances[..., 0] * 0, variances * 0, torch.diag_embed(variances))
        mixtures, _ = self.step(rows, start)
        cycles = 0 if self.data.observed is None else THOROUGH.cycles
        return squarem(
            self.step, rows, mixtures, Stopping(SEARCH_NATS / self.groups.count, cycles, None)
        )[:2]

    def _grow(self, smaller: Mixtures, loss_to_beat: Tensor | None) -> tuple[Mixtures, Tensor]:
        rows, effort = self.rows, self.effort
        starts = propose(
            self.data, rows, smaller, self.candidates[0][1].take(rows), effort.seedings
        )
        for _ in range(effort.screening):
            starts, loss = self.step(rows, starts)
        each = rows.repeat_interleave(effort.kept)
        kept = Mixtures(*(t.flatten(0, 1).unsqueeze(1) for t in _best(starts, loss, effort.kept)))
        stopping = Stopping(SEARCH_NATS / self.groups.count[each], effort.cycles, loss_to_beat)
        found, loss, _ = squarem(self.step, each, kept, stopping)
        loss = loss.view(len(rows), -1)
        found = Mixtures(*(table[:, 0].unflatten(0, loss.shape) for table in found))
        return _best(found, loss, 1), loss.amin(1)

    def _penalty(self, size: int) -> Tensor:
        d = (~self.groups.constant).sum(1).double()
        spreads = {"full": size * d * (d + 1) / 2, "tied": d * (d + 1) / 2, "diag": size * d}
        parameters = size - 1 + size * d + spreads[self.step.covariance]
        searched = (~self.transform.is_identity).sum(1) * isinstance(self.options.power, str)
        criterion, count = self.options.criterion, self.groups.count
        return penalty(criterion, size, searched, count, parameters=parameters)


def _best(mixtures: Mixtures, loss: Tensor, kept: int) -> Mixtures:
    rows, best = torch.arange(len(loss), device=loss.device).unsqueeze(1), best_starts(loss, kept)
    return Mixtures(*(table[rows, best] for table in mixtures))


def _mean_is_off(groups: Groups, result: GroupEstimates) -> Tensor:
    """Whether a power gave a tail so heavy that a fitted mean is far from the sample's."""
    off = result.power.isfinite().any(1)
    if bool(off.any()):
        marginals = result.take(off).trimmed().distribution().marginals
        fitted, _ = marginals.mean_and_variance(MEAN_NODES)
        values, weights = (
            groups.values[off],
            groups.weights[off].unsqueeze(1) * groups.observed[off],
        )
        weights /= weights.sum(2, keepdim=True)
        mean = (weights * values).sum(2)
        std = (weights * (values - mean.unsqueeze(2)) ** 2).sum(2).sqrt()
        near = ((fitted - mean).abs() <= MEAN_DRIFT * std) | result.power[off].isnan()
        off[off.clone()] = ~near.all(1)
    return off
