"""The hot pass in plain PyTorch: the reference, for any device."""

import math

import torch
from torch import Tensor

from mogtorch import devices
from mogtorch.kernels.interface import MARK, Detail, Grid, Statistics, allocate

# Smaller responsibilities count as 0. They would make denormal numbers, which are slow, and let a
# far outlier into the higher moments.
LOG_NEGLIGIBLE = -300.0


def hot_pass(grid: Grid, variable: Tensor, parameters: Tensor, detail: Detail) -> Statistics:
    """The E-step for each row of `parameters` on the points of its `variable`."""
    _, rows, m = parameters.shape
    width = grid.values.shape[1]
    tile = devices.tuning(parameters.device).tile
    points_per_tile = max(1, min(width, tile // m))
    rows_per_tile = max(1, tile // (m * points_per_tile))
    total = allocate(parameters, detail)
    for first in range(0, rows, rows_per_tile):
        some = slice(first, first + rows_per_tile)
        into = Statistics(total.log_likelihood[some], total.sums[:, some], total.outer[some])
        for start in range(0, width, points_per_tile):
            values, weights, marks = (
                _rows(table[:, None, start : start + points_per_tile], variable[some])
                for table in grid[:3]
            )
            _accumulate(values, weights, marks, parameters[:, some], detail, into)
    return total


def _rows(table: Tensor, variable: Tensor) -> Tensor:
    return table if len(table) == 1 else table.index_select(0, variable)


def _accumulate(
    values: Tensor,
    weights: Tensor,
    marks: Tensor,
    parameters: Tensor,
    detail: Detail,
    into: Statistics,
) -> None:
    """Add one tile. Axes are (row, component, point)."""
    log_weight, mean, log_std = parameters.unsqueeze(-1)
    z = (values - mean).mul_(torch.exp(-log_std))
    joint = torch.addcmul(log_weight - log_std - 0.5 * math.log(2 * math.pi), z, z, value=-0.5)
    peak = joint.amax(1, keepdim=True)
    torch.threshold_(
        joint.sub_(peak).clamp_(min=LOG_NEGLIGIBLE - 1).exp_(), math.exp(LOG_NEGLIGIBLE), 0.0
    )
    density = joint.sum(1, keepdim=True)
    into.log_likelihood.add_(density.log().add_(peak).mul_(weights).sum((1, 2)))
    if detail == Detail.LIKELIHOOD:
        return
    responsibility = joint.div_(density)
    term = responsibility * weights
    sums = [term.sum(2)]
    marked = (term * marks).sum(2)
    sums += [term.mul_(z).sum(2) for _ in range(1, MARK)]
    into.sums.add_(torch.stack([*sums, marked]))
    if detail == Detail.CURVATURE:
        location = responsibility * z
        score = torch.cat([responsibility, location, location * z - responsibility], 1)
        into.outer.baddbmm_(score * weights, score.mT)
