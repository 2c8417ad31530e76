"""`reference.power`."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from mogtorch.backends.interface import Grid
from mogtorch.backends.numba.arithmetic import exp_less, log
from mogtorch.backends.numba.compiling import compiled, run_rows
from mogtorch.backends.numba.em import (
    LIKELIHOOD,
    SCRATCH,
    TILE,
    arrays_of,
    e_step,
    points_of,
    read_row,
    row_e_step,
)
from mogtorch.backends.numba.simd import (
    LANES,
    at,
    filled,
    if_below,
    load,
    load_before,
    store,
    total,
)
from mogtorch.backends.reference import power as reference
from mogtorch.distributions.transform import SERIES_BELOW
from mogtorch.sources.points import Points

# A power this small gives the logarithm to every digit.
NEARLY_ZERO = 1e-150
# Our logarithm needs its argument within this factor of 1.
_RANGE = 1e300


def power_slope(
    log_x: Tensor, weights: Tensor, signed: Tensor, rows: Tensor, power: Tensor
) -> Tensor:
    found, width = power.new_empty(len(rows)), log_x.shape[1]
    run_rows(
        _slope, len(rows), width, 2 * (width + LANES), log_x, weights, signed, rows, power, found
    )
    return found


@compiled
def _slope(
    first: int,
    last: int,
    work: np.ndarray,
    log_x: np.ndarray,
    weights: np.ndarray,
    signed: np.ndarray,
    rows: np.ndarray,
    powers: np.ndarray,
    found: np.ndarray,
) -> None:
    """The slope is `Cov[y, dy/dp] / Var[y] - E[log x]`."""
    n = log_x.shape[1]
    ys, slopes = at(work, 0), at(work, n + LANES)
    for row in range(first, last):
        logs, shares = at(log_x, rows[row] * n), at(weights, rows[row] * n)
        right, left = powers[row], powers[row] - 2 * signed[rows[row]]
        right = right if abs(right) > NEARLY_ZERO else NEARLY_ZERO
        left = left if abs(left) > NEARLY_ZERO else NEARLY_ZERO
        mean = mean_slope = mean_log = filled(0.0)
        for j in range(0, n, LANES):
            own, weight = load_before(logs, j, n, 0.0), load_before(shares, j, n, 0.0)
            v, inverse = (
                own * if_below(own, 0.0, left, right),
                if_below(own, 0.0, 1 / left, 1 / right),
            )
            grown = exp_less(v, 1.0)
            y = grown * inverse
            series = 1 / 2 + v * (
                1 / 3 + v * (1 / 8 + v * (1 / 30 + v * (1 / 144 + v * (1 / 840))))
            )
            direct = (own * (grown + 1.0) - y) * inverse
            slope = if_below(v * v, SERIES_BELOW**2, own * own * series, direct)
            store(ys, j, y)
            store(slopes, j, slope)
            mean, mean_slope = mean + weight * y, mean_slope + weight * slope
            mean_log += weight * own
        centre, usual = total(mean), total(mean_slope)
        variance = covariance = filled(0.0)
        for j in range(0, n, LANES):
            term = load_before(shares, j, n, 0.0) * (load(ys, j) - centre)
            variance += term * (load(ys, j) - centre)
            covariance += term * (load(slopes, j) - usual)
        found[row] = total(covariance) / total(variance) - total(mean_log)


def log_likelihood(points: Points, transform: Tensor, parameters: Tensor) -> Tensor:
    _, rows, m = parameters.shape
    grid = arrays_of(Grid(points.values, points.weights, points.weights, points.lengths))
    found, cost = parameters.new_empty(rows), m * points.values.shape[1]
    run_rows(
        _log_likelihood, rows, cost, SCRATCH * (m + 4) + 3 * m, grid, transform, parameters, found
    )
    rest = found.isnan().nonzero().squeeze(1)
    if len(rest):
        some = points.take(rest), transform[:, rest], parameters[:, rest]
        found[rest] = reference.log_likelihood(e_step, *some)
    return found


@compiled
def _log_likelihood(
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
            found[row] = row_e_step(points, mixture, m, wanted, tiles, tiles)
            continue
        least, most = (values[0] - lower) / scale, (values[length - 1] - lower) / scale
        if not (upper == np.inf and least * _RANGE > 1 and most < _RANGE and scale * _RANGE > 1):
            found[row] = np.nan
            continue
        power = power if abs(power) > NEARLY_ZERO else NEARLY_ZERO
        likelihood, log_slope, log_scale = 0.0, filled(0.0), math.log(scale)
        for start in range(0, length, TILE):
            n = min(TILE, length - start)
            for j in range(0, n, LANES):
                x = load_before(values, start + j, length, values[start])
                log_ratio = log((x - lower) * (1 / scale))
                store(y, j, log_ratio)
                weight = load_before(weights, start + j, length, 0.0)
                log_slope += weight * (log_ratio * (power - 1) - log_scale)
            if power != NEARLY_ZERO:
                for j in range(0, n, LANES):
                    store(y, j, exp_less(load(y, j) * power, 1.0) * (1 / power))
            part = y, at(weights, start), y, n
            likelihood += row_e_step(part, mixture, m, wanted, tiles, tiles)
        found[row] = likelihood + total(log_slope)
