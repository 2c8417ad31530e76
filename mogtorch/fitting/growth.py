"""The best mixture of one size, from many starts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.fitting import em
from mogtorch.fitting.kernels import Kernels
from mogtorch.fitting.scales import Scales
from mogtorch.fitting.starts import propose

# While sizes compete, a fit stops when its whole log-likelihood has less than this to gain.
SEARCH_NATS = 0.05
# Losses closer than this are a tie, which goes to the earlier start and not to rounding.
TIE = 1e-11
# A chosen mixture goes on until its loss is this close to the optimum's.
FINAL_TOLERANCE = 1e-13
FINAL_CYCLES = 200
FINAL_DAMPING = 1e-4


class Rung(NamedTuple):
    """The best mixtures of one size, `(3, rows, size)`, for some rows of a `Scales`."""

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
EFFORTS = (Effort(400, 5, 5, 40), Effort(5000, 2, 2, 20), Effort(math.inf, 1, 1, 12))


def grow(
    kernels: Kernels,
    scales: Scales,
    rows: Tensor,
    smaller: Tensor,
    bar: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The best mixture one size up from `smaller`, and its loss, for some rows of `scales`.

    `bar` is the loss that a row must beat to be chosen, or None if the size is fixed.
    """
    limits = scales.count.new_tensor([effort.up_to_count for effort in EFFORTS])
    levels = torch.searchsorted(limits, scales.count[rows] - 0.5) * (bar is not None)
    best = smaller.new_empty(3, len(rows), smaller.shape[2] + 1)
    best_loss = smaller.new_empty(len(rows))
    for level in levels.unique().tolist():
        effort, some = EFFORTS[level], (levels == level).nonzero().squeeze(1)
        own = scales, rows[some], smaller[:, some]
        starts = propose(*own, kernels.shortfalls(*own))
        tried = starts.shape[2]
        row = rows[some].repeat_interleave(tried)
        screened = kernels.plain_steps(scales.grid, row, starts.flatten(1, 2), effort.screening)
        starts, _ = _lowest(*screened, tried, effort.kept)

        each = some.repeat_interleave(effort.kept)
        starts = em.one_step(kernels.hot_pass, scales.grid, rows[each], starts)
        tolerance = SEARCH_NATS / scales.count[rows[each]]
        goal = em.Goal(tolerance, effort.cycles, bar[each] if bar is not None and level else None)
        descent = kernels.descend(scales.grid, rows[each], starts, goal, em.FIRST_DAMPING)
        best[:, some], best_loss[some] = _lowest(descent.parameters, descent.loss, effort.kept, 1)
    return best, best_loss


def resume(kernels: Kernels, scales: Scales, rung: Rung) -> tuple[Tensor, Tensor]:
    """Iterate mixtures further, on the points of `scales`."""
    goal = em.Goal(SEARCH_NATS / scales.count[rung.rows], EFFORTS[0].cycles, None)
    return kernels.descend(scales.grid, rung.rows, rung.parameters, goal, em.FIRST_DAMPING)[:2]


def optimize(kernels: Kernels, scales: Scales, rung: Rung) -> em.Descent:
    """Take mixtures that are near their optima all the way."""
    goal = em.Goal(torch.full_like(scales.count[rung.rows], FINAL_TOLERANCE), FINAL_CYCLES, None)
    return kernels.descend(scales.grid, rung.rows, rung.parameters, goal, FINAL_DAMPING)


def carry_over(rung: Rung, old: Scales, new: Scales, rows: Tensor) -> Rung:
    """The same mixtures on `rows` of `new`, whose powers and centres differ a little from `old`."""
    log_weight, mean, log_std = rung.parameters

    def own(table: Tensor) -> Tensor:
        return table[rung.rows].unsqueeze(1)

    def other(table: Tensor) -> Tensor:
        return table[rows].unsqueeze(1)

    y = own(old.centre) + own(old.spread) * mean
    # Go through original units, or a narrow component would miss its points.
    moved = new.transform.map(other)(old.transform.map(own).inv(y))
    mean = (torch.where(moved.isfinite(), moved, y) - other(new.centre)) / other(new.spread)
    return Rung(rows, torch.stack([log_weight, mean, log_std]))


def _lowest(parameters: Tensor, loss: Tensor, tried: int, kept: int) -> tuple[Tensor, Tensor]:
    """The `kept` best of each run of `tried` starts."""
    ranked = loss.view(-1, tried) + TIE * torch.arange(tried, dtype=loss.dtype, device=loss.device)
    first = torch.arange(0, len(loss), tried, device=loss.device).unsqueeze(1)
    index = (first + ranked.topk(kept, 1, largest=False).indices).flatten()
    return parameters[:, index], loss[index]
