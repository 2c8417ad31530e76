"""EM with a common selector, accelerated by SQUAREM (Varadhan and Roland 2008).

The univariate engine's Newton step would need a matrix of (m d^2 / 2)^2 entries for each row.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.fitting.em import HOPELESS, Goal
from mogtorch.fitting.multivariate.passes import Mixtures, Moments, Pass, inverse

COVARIANCES = ("full", "diag", "tied")
# No std is below this share of its distance from the centre, where products lose their digits.
ROUNDING = 1e-6
# The longest extrapolation at first, in steps of EM. It grows with each success.
FIRST_REACH = 4.0


class Descent(NamedTuple):
    mixtures: Mixtures
    loss: Tensor
    converged: Tensor


class Stepper(NamedTuple):
    e_step: Pass
    covariance: str

    def __call__(self, rows: Tensor, mixtures: Mixtures) -> tuple[Mixtures, Tensor]:
        """One step of EM, and the loss before it."""
        moments = self.e_step(rows, mixtures)
        return maximize(moments, self.covariance), moments.loss


def maximize(moments: Moments, covariance: str) -> Mixtures:
    """The likeliest mixture of this kind whose covariances are no smaller than their floors."""
    _, mass, means, covariances, marks = moments
    floors = marks.exp().maximum(ROUNDING * means.abs())
    if covariance == "tied":
        covariances = (mass[..., None, None] * covariances).sum(2, keepdim=True)
        floors = (mass.unsqueeze(-1) * floors.log()).sum(2, keepdim=True).exp()
    variances = covariances.diagonal(dim1=-2, dim2=-1)
    if covariance == "diag":
        return Mixtures(mass.log(), means, torch.diag_embed(variances.maximum(floors**2)))
    floors = floors.maximum(ROUNDING * variances.clamp(min=0).sqrt())
    low = ~inverse(covariances - torch.diag_embed(floors**2))[1].isfinite()
    if bool(low.any()):
        units = floors[low].unsqueeze(2) * floors[low].unsqueeze(1)
        sizes, axes = torch.linalg.eigh((covariances[low] / units).nan_to_num(0, 0, 0))
        covariances[low] = (axes * sizes.clamp(min=1).unsqueeze(1)) @ axes.mT * units
    return Mixtures(mass.log(), means, covariances.expand(*means.shape, -1))


def descend(step: Stepper, rows: Tensor, mixtures: Mixtures, goal: Goal) -> Descent:
    """For one start in each row. A row leaves the batch when a cycle gains too little."""
    index = torch.arange(len(rows), device=rows.device)
    first, loss = step(rows, mixtures)
    result = Descent(
        Mixtures(*(table.clone() for table in mixtures)), loss[:, 0].clone(), index < 0
    )
    reach = torch.full_like(result.loss, FIRST_REACH)
    for _ in range(goal.cycles):
        second, between = step(rows[index], first)
        leap, length = _extrapolated(mixtures, first, second, reach)
        landed, there = step(rows[index], leap)
        good = (there <= between)[:, 0]
        reach = torch.where(good, reach.maximum(2 * length), (length / 4).clamp(min=1))
        mixtures = Mixtures(
            *(a.where(_along(good, a), b) for a, b in zip(landed, second, strict=True))
        )
        first, loss = step(rows[index], mixtures)
        gain, loss = (result.loss[index] - loss[:, 0]).abs(), loss[:, 0]
        for table, new in zip((*result.mixtures, result.loss), (*mixtures, loss), strict=True):
            table[index] = new
        enough = goal.tolerance[index]
        if goal.bar is not None:
            enough = enough.maximum(HOPELESS * (loss - goal.bar[index]))
        result.converged[index] = gain < enough
        going = (gain >= enough).nonzero().squeeze(1)
        if not len(going):
            break
        index, reach, mixtures, first = (
            index[going],
            reach[going],
            mixtures.take(going),
            first.take(going),
        )
    return result


def _extrapolated(
    start: Mixtures, first: Mixtures, second: Mixtures, reach: Tensor
) -> tuple[Mixtures, Tensor]:
    """Along the parabola through two steps. Lengths are measured in each component's own units."""
    stds = second.covariances.diagonal(dim1=-2, dim2=-1).sqrt()
    root = (second.log_weights / 2).exp()
    units = (
        root,
        root.unsqueeze(-1) / stds,
        root[..., None, None] / (stds.unsqueeze(-1) * stds.unsqueeze(-2)),
    )
    moves = [b - a for a, b in zip(start, first, strict=True)]
    bends = [c - b - move for b, c, move in zip(first, second, moves, strict=True)]
    move, bend = (
        torch.stack(
            [(x * unit).square().flatten(1).sum(1) for x, unit in zip(own, units, strict=True)]
        ).sum(0)
        for own in (moves, bends)
    )
    length = (move / bend).sqrt().nan_to_num(1.0).clamp(min=1).minimum(reach)
    log_weights, means, covariances = (
        a + _along(length, a) * (2 * r + _along(length, a) * v)
        for a, r, v in zip(start, moves, bends, strict=True)
    )
    return Mixtures(log_weights.log_softmax(2), means, covariances), length


def _along(per_row: Tensor, table: Tensor) -> Tensor:
    return per_row.view(-1, *[1] * (table.ndim - 1))
