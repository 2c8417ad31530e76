"""`reference.power`, a row at a time."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from mogtorch.backends.numba.arithmetic import exp_less
from mogtorch.backends.numba.compiling import compiled, inner, run_rows
from mogtorch.backends.numba.em import LIKELIHOOD, TILE, padded, read_row, row_e_step, scratch_for
from mogtorch.backends.numba.samples import row_of, sizes_of
from mogtorch.backends.numba.simd import (
    LANES,
    Pointer,
    at,
    filled,
    if_below,
    larger,
    load,
    load_before,
    store,
    total,
)
from mogtorch.backends.numba.transform import (
    BELOW,
    IDENTITY,
    NEARLY_ZERO,
    SIGNED,
    log_ratio,
    raised,
    read_transform,
    transform_of,
)
from mogtorch.backends.reference.power import MAX_STEPS, START, STEP_TOLERANCE
from mogtorch.distributions.transform import SERIES_BELOW
from mogtorch.sources.points import Points
from mogtorch.sources.ragged import Ragged


def best_power(points: Points, rows: Tensor, allowed: Tensor) -> Tensor:
    found, width = allowed.new_empty(2, len(rows)), points.values.shape[1]
    run_rows(_best_power, len(rows), 16 * width, 4 * (width + LANES), points, rows, allowed, found)
    return found


@inner
def copy_shares(points: Any, variable: int, shares: Pointer) -> Pointer:
    """A row's weights over their sum, padded to whole vectors. It returns the row's values."""
    values, weights, lengths = points
    own, n, whole = at(weights, variable * weights.shape[1]), lengths[variable], filled(0.0)
    for j in range(0, n, LANES):
        whole += load_before(own, j, n, 0.0)
    for j in range(0, n, LANES):
        store(shares, j, load_before(own, j, n, 0.0) / total(whole))
    return at(values, variable * values.shape[1])


@compiled
def _best_power(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    points: Any,
    rows: np.ndarray,
    allowed: np.ndarray,
    found: np.ndarray,
) -> None:
    size = padded(points[0].shape[1])
    logs, shares, spare = at(work, 0), at(work, size), at(work, 2 * size)
    for row in range(first, last):
        values, n = copy_shares(points, rows[row], shares), points[2][rows[row]]
        magnitude = centre = squares = filled(0.0)
        for j in range(0, n, LANES):
            x = load_before(values, j, n, values[0])
            magnitude += load(shares, j) * larger(x, 0.0 - x)
        unit = total(magnitude) if allowed[4, row] else 1.0
        own = transform_of(1.0, unit, allowed[0, row], allowed[1, row])
        for j in range(0, n, LANES):
            some = log_ratio(own, load_before(values, j, n, values[0]))[0]
            store(logs, j, 0.0 - some if own[0] == BELOW else some)
            centre += load(shares, j) * load(logs, j)
        signed = own[0] == SIGNED
        log_scale = 0.0 if signed else total(centre)
        for j in range(0, n, LANES):
            store(logs, j, load(logs, j) - log_scale)
            squares += load(shares, j) * load(logs, j) * load(logs, j)

        # The line search.
        low, high, curvature = allowed[2, row], allowed[3, row], 1.5 * total(squares)
        target = min(max(1.0 if signed else START / max(math.sqrt(curvature), 1.0), low), high)
        power, gradient, untried_low, untried_high = target, 0.0, True, True
        for step in range(MAX_STEPS * (low < high)):
            slope = _slope(logs, shares, n, target, signed, spare)
            curvature = abs((slope - gradient) / (target - power)) if step else curvature
            power, gradient = target, slope
            if gradient > 0:
                high, untried_high = power, False
            else:
                low, untried_low = power, False
            newton = power - gradient / curvature
            target = min(max(newton, low), high)
            tried = (target == low and not untried_low) or (target == high and not untried_high)
            if (tried and target != power) or math.isnan(newton):
                target = (low + high) / 2
            if abs(target - power) <= STEP_TOLERANCE:
                break
        found[0, row], found[1, row] = target, math.exp(log_scale) * unit


@inner
def _slope(
    logs: Pointer, shares: Pointer, n: int, power: float, signed: bool, work: Pointer
) -> float:
    """That of equation 9 is `Cov[y, dy/dp] / Var[y] - E[log x]`."""
    ys, slopes, right, left = work, at(work, padded(n)), power, power - 2 * signed
    right = right if abs(right) > NEARLY_ZERO else NEARLY_ZERO
    left = left if abs(left) > NEARLY_ZERO else NEARLY_ZERO
    mean = mean_slope = mean_log = filled(0.0)
    for j in range(0, n, LANES):
        own, weight = load(logs, j), load(shares, j)
        v, inverse = own * if_below(own, 0.0, left, right), if_below(own, 0.0, 1 / left, 1 / right)
        grown = exp_less(v, 1.0)
        y = grown * inverse
        series = 1 / 2 + v * (1 / 3 + v * (1 / 8 + v * (1 / 30 + v * (1 / 144 + v * (1 / 840)))))
        direct = (own * (grown + 1.0) - y) * inverse
        slope = if_below(v * v, SERIES_BELOW**2, own * own * series, direct)
        store(ys, j, y)
        store(slopes, j, slope)
        mean, mean_slope = mean + weight * y, mean_slope + weight * slope
        mean_log += weight * own
    centre, usual = total(mean), total(mean_slope)
    variance = covariance = filled(0.0)
    for j in range(0, n, LANES):
        term = load(shares, j) * (load(ys, j) - centre)
        variance += term * (load(ys, j) - centre)
        covariance += term * (load(slopes, j) - usual)
    return float(total(covariance) / total(variance) - total(mean_log))


def log_likelihood(points: Ragged, transform: Tensor, parameters: Tensor) -> Tensor:
    (rows, mean, _), m = sizes_of(points), parameters.shape[2]
    found, scratch = parameters.new_empty(rows), scratch_for(TILE, m) + 3 * (m + LANES)
    run_rows(_log_likelihood, rows, m * mean, scratch, points, transform, parameters, found)
    return found


@compiled
def _log_likelihood(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    points: Any,
    transform: np.ndarray,
    parameters: np.ndarray,
    found: np.ndarray,
) -> None:
    m = parameters.shape[2]
    y, shares, mixture = at(work, 0), at(work, TILE), at(work, 2 * TILE)
    spare = at(mixture, 3 * padded(m))
    for row in range(first, last):
        read_row(parameters, row, mixture)
        values, weights, length = row_of(points, row, y)
        own, unit, likelihood = read_transform(transform, row), points[4][row], 0.0
        for start in range(0, length, TILE):
            n, log_slopes = min(TILE, length - start), filled(0.0)
            for j in range(0, n, LANES):
                store(
                    shares, j, filled(1.0) if unit else load_before(weights, start + j, length, 0.0)
                )
            for j in range(n, padded(n)):
                shares[j] = 0.0
            for j in range(0, n, LANES):
                store(y, j, load_before(values, start + j, length, values[0]))
            # In two short loops, the processor can work on several vectors at once.
            for j in range(0, n * (own[0] != IDENTITY), LANES):
                logs, log_slope = log_ratio(own, load(y, j))
                store(y, j, logs)
                log_slopes += load(shares, j) * log_slope
            for j in range(0, n * (own[0] != IDENTITY), LANES):
                image, log_slope = raised(own, load(y, j))
                store(y, j, image)
                log_slopes += load(shares, j) * log_slope
            tile = y, shares, y, n, spare, at(stop, 0)
            likelihood += total(log_slopes) + row_e_step(tile, mixture, m, np.int64(LIKELIHOOD), y)
        found[row] = likelihood
