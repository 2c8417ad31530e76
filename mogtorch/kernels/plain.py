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
    if rows <= rows_per_tile and width <= points_per_tile:
        values, weights, marks = (_rows(table.unsqueeze(1), variable) for table in grid[:3])
        return _of_tile(values, weights, marks, parameters, detail)
    total = allocate(parameters, detail)
    for first in range(0, rows, rows_per_tile):
        some = slice(first, first + rows_per_tile)
        into = total.log_likelihood[some], total.sums[:, some], total.outer[some]
        for start in range(0, width, points_per_tile):
            values, weights, marks = (
                _rows(table[:, None, start : start + points_per_tile], variable[some])
                for table in grid[:3]
            )
            found = _of_tile(values, weights, marks, parameters[:, some], detail)
            for table, part in zip(into, found[: detail + 1], strict=False):
                table.add_(part)
    return total


def _rows(table: Tensor, variable: Tensor) -> Tensor:
    return table if len(table) == 1 else table.index_select(0, variable)


def _of_tile(
    values: Tensor, weights: Tensor, marks: Tensor, parameters: Tensor, detail: Detail
) -> Statistics:
    """Axes are (row, component, point)."""
    log_weight, mean, log_std = parameters.unsqueeze(-1)
    z = (values - mean).mul_(torch.exp(-log_std))
    joint = torch.addcmul(log_weight - log_std - 0.5 * math.log(2 * math.pi), z, z, value=-0.5)
    peak = joint.amax(1, keepdim=True)
    torch.threshold_(
        joint.sub_(peak).clamp_(min=LOG_NEGLIGIBLE - 1).exp_(), math.exp(LOG_NEGLIGIBLE), 0.0
    )
    density = joint.sum(1, keepdim=True)
    log_likelihood = density.log().add_(peak).mul_(weights).sum((1, 2))
    no_outer = z.new_empty(len(z), 0, 0)
    if detail == Detail.LIKELIHOOD:
        return Statistics(log_likelihood, z.new_empty(MARK + 1, len(z), 0), no_outer)
    responsibility = joint.div_(density)
    terms = [responsibility * weights]
    for _ in range(1, MARK):
        terms.append(terms[-1] * z)
    sums = torch.stack([*terms, terms[0] * marks]).sum(3)
    if detail == Detail.SUMS:
        return Statistics(log_likelihood, sums, no_outer)
    location = responsibility * z
    score = torch.cat([responsibility, location, location * z - responsibility], 1)
    return Statistics(log_likelihood, sums, torch.bmm(score * weights, score.mT))
