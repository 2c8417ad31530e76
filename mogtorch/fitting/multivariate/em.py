"""EM with a common selector, accelerated by SQUAREM (Varadhan and Roland 2008).

The univariate Newton step would need a matrix of (m d^2 / 2)^2 entries for each row.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.backends.interface import Descent, Stopping
from mogtorch.backends.reference.newton import HOPELESS
from mogtorch.fitting.multivariate.e_step import GroupEStep, Mixtures, Moments, inverse

COVARIANCES = ("full", "diag", "tied")
# No std is below this share of its distance from the centre, where products lose their digits.
MIN_PRODUCT_STD = 1e-6
# The longest extrapolation at first, in steps of EM. It grows with each success.
FIRST_REACH = 4.0


class Stepper(NamedTuple):
    e_step: GroupEStep
    covariance: str

    def __call__(self, rows: Tensor, mixtures: Mixtures) -> tuple[Mixtures, Tensor]:
        """One step of EM, and the loss before it."""
        moments = self.e_step(rows, mixtures)
        return m_step(moments, self.covariance), moments.loss


def m_step(moments: Moments, covariance: str) -> Mixtures:
    """The likeliest mixture of this kind whose covariances are no smaller than their floors.

    These are equations 12 and 13 with a covariance for the variance. Where one is too small, its
    eigenvalues in units of the floors are raised to 1.
    """
    _, mass, means, covariances, log_min_std = moments
    floors = log_min_std.exp().maximum(MIN_PRODUCT_STD * means.abs())
    if covariance == "tied":
        covariances = (mass[..., None, None] * covariances).sum(2, keepdim=True)
        floors = (mass.unsqueeze(-1) * floors.log()).sum(2, keepdim=True).exp()
    variances = covariances.diagonal(dim1=-2, dim2=-1)
    if covariance == "diag":
        return Mixtures(mass.log(), means, torch.diag_embed(variances.maximum(floors**2)))
    floors = floors.maximum(MIN_PRODUCT_STD * variances.clamp(min=0).sqrt())
    low = ~inverse(covariances - torch.diag_embed(floors**2))[1].isfinite()
    if bool(low.any()):
        units = floors[low].unsqueeze(2) * floors[low].unsqueeze(1)
        sizes, axes = torch.linalg.eigh((covariances[low] / units).nan_to_num(0, 0, 0))
        covariances[low] = (axes * sizes.clamp(min=1).unsqueeze(1)) @ axes.mT * units
    return Mixtures(mass.log(), means, covariances.expand(*means.shape, -1))


def squarem(step: Stepper, rows: Tensor, mixtures: Mixtures, stopping: Stopping) -> Descent:
    """For one start in each row. A row leaves the batch when a cycle gains too little.

    A cycle takes two steps of EM, with first and second differences r and v, goes to
    `start + 2 a r + a**2 v` for `a = |r| / |v|`, and takes one more step from there.
    """
    index = torch.arange(len(rows), device=rows.device)
    first, loss = step(rows, mixtures)
    result = Descent(
        Mixtures(*(table.clone() for table in mixtures)), loss[:, 0].clone(), index < 0
    )
    reach = torch.full_like(result.loss, FIRST_REACH)
    for _ in range(stopping.cycles):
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
        for table, new in zip((*result.parameters, result.loss), (*mixtures, loss), strict=True):
            table[index] = new
        enough = stopping.tolerance[index]
        if stopping.loss_to_beat is not None:
            enough = enough.maximum(HOPELESS * (loss - stopping.loss_to_beat[index]))
        result.converged[index] = gain < enough
        going = (gain >= enough).nonzero().squeeze(1)
        if not len(going):
            break
        index, reach = index[going], reach[going]
        mixtures, first = mixtures.take(going), first.take(going)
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
