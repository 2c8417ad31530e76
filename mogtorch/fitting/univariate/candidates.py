"""A candidate is a mixture of one size on one scale. This is how far each is iterated."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.backends.interface import Backend, Descent, Search, Stopping
from mogtorch.backends.reference.censoring import for_incomplete
from mogtorch.backends.reference.growth import EFFORTS
from mogtorch.backends.reference.newton import FIRST_DAMPING
from mogtorch.fitting.preprocess.transformed import TransformedData
from mogtorch.fitting.selection.search import SEARCH_NATS

# A chosen mixture goes on until its loss is this close to the optimum's.
FINAL_TOLERANCE = 1e-13
FINAL_CYCLES = 200
FINAL_DAMPING = 1e-4


class Candidate(NamedTuple):
    """The best mixtures of one size, `(3, rows, size)`, for some rows of a `TransformedData`."""

    rows: Tensor
    parameters: Tensor


def for_data(backend: Backend, data: TransformedData) -> Backend:
    return for_incomplete(backend, data.incomplete) if data.incomplete else backend


def grow(
    backend: Backend,
    data: TransformedData,
    rows: Tensor,
    smaller: Tensor,
    loss_to_beat: Tensor | None,
) -> Tensor:
    """The best mixture one size up from `smaller`, `(3, rows, m)`.

    `loss_to_beat` is what a row must reach to be chosen, or None if the size is fixed.
    """
    count = data.count[rows]
    limits = count.new_tensor([effort.up_to_count for effort in EFFORTS])
    level = torch.searchsorted(limits, count - 0.5) * (loss_to_beat is not None)
    # At the most thorough level no descent gives up, since the next size starts from it.
    to_beat = (count if loss_to_beat is None else loss_to_beat).where(level > 0, math.inf)
    search = Search(level, SEARCH_NATS / count, to_beat)
    return backend.grow(data.grid, data.cells, rows, smaller, search)


def resume(backend: Backend, data: TransformedData, candidate: Candidate) -> Candidate:
    """Iterate mixtures further, on the points of `data`."""
    stopping = Stopping(SEARCH_NATS / data.count[candidate.rows], EFFORTS[0].cycles, None)
    descent = backend.damped_newton(data.grid, *candidate, stopping, FIRST_DAMPING)
    return Candidate(candidate.rows, descent.parameters)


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
