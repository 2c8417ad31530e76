"""`checks.log_likelihood`."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from mogtorch.fitting import checks
from mogtorch.fitting.fused.power import NEARLY_ZERO
from mogtorch.kernels.arithmetic import exp_less, log
from mogtorch.kernels.compiling import compiled, run_rows
from mogtorch.kernels.fused import (
    LIKELIHOOD,
    SCRATCH,
    TILE,
    arrays_of,
    hot_pass,
    points_of,
    read_row,
    row_pass,
)
from mogtorch.kernels.interface import Grid
from mogtorch.kernels.lanes import WIDTH, at, filled, load, load_before, store, total
from mogtorch.sources.points import Points

# Our logarithm needs its argument within this factor of 1.
_RANGE = 1e300


def log_likelihood(points: Points, transform: Tensor, parameters: Tensor) -> Tensor:
    _, rows, m = parameters.shape
    grid = arrays_of(Grid(points.values, points.weights, points.weights, points.lengths))
    found, cost = parameters.new_empty(rows), m * points.values.shape[1]
    run_rows(_kernel, rows, cost, SCRATCH * (m + 4) + 3 * m, grid, transform, parameters, found)
    rest = found.isnan().nonzero().squeeze(1)
    if len(rest):
        some = points.take(rest), transform[:, rest], parameters[:, rest]
        found[rest] = checks.log_likelihood(hot_pass, *some)
    return found


@compiled
def _kernel(
    first: int,
    last: int,
    work: np.ndarray,
    grid: Any,
    transform: np.ndarray,
    parameters: np.ndarray,
    found: np.ndarray,
) -> None:
    """NaN for a transform other than none, or a power of the distance from a lower bound."""
    m, wanted = parameters.shape[2], np.int64(LIKELIHOOD)
    tiles, y, mixture = at(work, 0), at(work, SCRATCH * (m + 3)), at(work, SCRATCH * (m + 4))
    for row in range(first, last):
        read_row(parameters, row, mixture)
        values, weights, _, length = points = points_of(grid, row)
        power, scale = transform[0, row], transform[1, row]
        lower, upper = transform[2, row], transform[3, row]
        if math.isnan(power):
            found[row] = row_pass(points, mixture, m, wanted, tiles, tiles)
            continue
        least, most = (values[0] - lower) / scale, (values[length - 1] - lower) / scale
        if not (upper == np.inf and least * _RANGE > 1 and most < _RANGE and scale * _RANGE > 1):
            found[row] = np.nan
            continue
        power = power if abs(power) > NEARLY_ZERO else NEARLY_ZERO
        likelihood, log_slope, log_scale = 0.0, filled(0.0), math.log(scale)
        for start in range(0, length, TILE):
            n = min(TILE, length - start)
            for j in range(0, n, WIDTH):
                x = load_before(values, start + j, length, values[start])
                log_ratio = log((x - lower) * (1 / scale))
                store(y, j, log_ratio)
                weight = load_before(weights, start + j, length, 0.0)
                log_slope += weight * (log_ratio * (power - 1) - log_scale)
            if power != NEARLY_ZERO:
                for j in range(0, n, WIDTH):
                    store(y, j, exp_less(load(y, j) * power, 1.0) * (1 / power))
            part = y, at(weights, start), y, n
            likelihood += row_pass(part, mixture, m, wanted, tiles, tiles)
        found[row] = likelihood + total(log_slope)
