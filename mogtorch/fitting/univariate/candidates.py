"""The best mixture of one size, from many starts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.backends.interface import Backend, Descent, Detail, Stopping
from mogtorch.backends.reference.censoring import for_incomplete
from mogtorch.backends.reference.em import m_step
from mogtorch.backends.reference.newton import FIRST_DAMPING
from mogtorch.fitting.preprocess.transformed import TransformedData
from mogtorch.fitting.selection.search import FEW_OBSERVATIONS, SEARCH_NATS, best_starts
from mogtorch.fitting.univariate.init import propose

# A chosen mixture goes on until its loss is this close to the optimum's.
FINAL_TOLERANCE = 1e-13
FINAL_CYCLES = 200
FINAL_DAMPING = 1e-4


class Candidate(NamedTuple):
    """The best mixtures of one size, `(3, rows, size)`, for some rows of a `TransformedData`."""

    rows: Tensor
    parameters: Tensor


class Effort(NamedTuple):
    """Every start gets `screening` steps of plain EM, the best `kept` one more and `cycles`."""

    up_to_count: float
    screening: int
    kept: int
    cycles: int


# Local optima differ by some nats in all, which matters the more to each observation the fewer
# there are. The first level also serves a size that the user fixed.
EFFORTS = (Effort(FEW_OBSERVATIONS, 5, 5, 40), Effort(5000, 2, 2, 20), Effort(math.inf, 1, 1, 12))


def for_data(backend: Backend, data: TransformedData) -> Backend:
    return for_incomplete(backend, data.incomplete) if data.incomplete else backend


def grow(
    backend: Backend,
    data: TransformedData,
    rows: Tensor,
    smaller: Tensor,
    loss_to_beat: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The best mixture one size up from `smaller`, `(3, rows, m)`, and its loss.

    Every start gets a few steps of EM, and the best go on by damped Newton steps. `loss_to_beat` is
    what a row must reach to be chosen, or None if the size is fixed.
    """
    limits = data.count.new_tensor([effort.up_to_count for effort in EFFORTS])
    levels = torch.searchsorted(limits, data.count[rows] - 0.5) * (loss_to_beat is not None)
    best = smaller.new_empty(3, len(rows), smaller.shape[2] + 1)
    best_loss = smaller.new_empty(len(rows))
    for level in levels.unique().tolist():
        effort, some = EFFORTS[level], (levels == level).nonzero().squeeze(1)
        own = rows[some], smaller[:, some]
        starts = propose(data, *own, backend.greedy_insertion(data.grid, data.cells, *own))
        tried = starts.shape[2]
        row = rows[some].repeat_interleave(tried)
        screened = backend.em_steps(data.grid, row, starts.flatten(1, 2), effort.screening)
        starts, _ = _lowest(*screened, tried, effort.kept)

        each = some.repeat_interleave(effort.kept)
        starts = m_step(starts, backend.e_step(data.grid, rows[each], starts, Detail.SUMS).sums)
        tolerance = SEARCH_NATS / data.count[rows[each]]
        stopping = Stopping(
            tolerance,
            effort.cycles,
            loss_to_beat[each] if loss_to_beat is not None and level else None,
        )
        descent = backend.damped_newton(data.grid, rows[each], starts, stopping, FIRST_DAMPING)
        best[:, some], best_loss[some] = _lowest(descent.parameters, descent.loss, effort.kept, 1)
    return best, best_loss


def resume(backend: Backend, data: TransformedData, candidate: Candidate) -> tuple[Tensor, Tensor]:
    """Iterate mixtures further, on the points of `data`."""
    stopping = Stopping(SEARCH_NATS / data.count[candidate.rows], EFFORTS[0].cycles, None)
    return backend.damped_newton(
        data.grid, candidate.rows, candidate.parameters, stopping, FIRST_DAMPING
    )[:2]


def optimize(backend: Backend, data: TransformedData, candidate: Candidate) -> Descent:
    """Take mixtures that are near their optima all the way."""
    stopping = Stopping(
        torch.full_like(data.count[candidate.rows], FINAL_TOLERANCE), FINAL_CYCLES, None
    )
    return backend.damped_newton(
        data.grid, candidate.rows, candidate.parameters, stopping, FINAL_DAMPING
    )


def carry_over(
    candidate: Candidate, old: TransformedData, new: TransformedData, rows: Tensor
) -> Candidate:
    """The same mixtures on `rows` of `new`, whose powers and centres differ a little from `old`."""
    log_weight, mean, log_std = candidate.parameters

    def own(table: Tensor) -> Tensor:
        return table[candidate.rows].unsqueeze(1)

    def other(table: Tensor) -> Tensor:
        return table[rows].unsqueeze(1)

    y = own(old.centre) + own(old.spread) * mean
    # Go through original units, or a narrow component would miss its points.
    moved = new.transform.map(other)(old.transform.map(own).inv(y))
    mean = (torch.where(moved.isfinite(), moved, y) - other(new.centre)) / other(new.spread)
    return Candidate(rows, torch.stack([log_weight, mean, log_std]))


def _lowest(parameters: Tensor, loss: Tensor, tried: int, kept: int) -> tuple[Tensor, Tensor]:
    """The `kept` best of each run of `tried` starts."""
    first = torch.arange(0, len(loss), tried, device=loss.device).unsqueeze(1)
    index = (first + best_starts(loss.view(-1, tried), kept)).flatten()
    return parameters[:, index], loss[index]
