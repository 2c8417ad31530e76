"""`reference.newton`. Mixtures and their statistics are as in `em.py`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.backends.interface import MIN_STD_ROW, Descent, Grid, Stopping
from mogtorch.backends.numba.arithmetic import exp
from mogtorch.backends.numba.compiling import compiled, inner, run_rows
from mogtorch.backends.numba.em import (
    EVERYTHING,
    SUMS,
    RowPoints,
    copy_points,
    padded,
    read_row,
    row_e_step,
    row_m_step,
    scratch_for,
    write_row,
)
from mogtorch.backends.numba.simd import LANES, Pointer, at, load, store
from mogtorch.backends.reference import newton
from mogtorch.backends.reference.em import TINY

# About how many passes a descent takes.
PASSES = 16


def damped_newton(
    grid: Grid, variable: Tensor, parameters: Tensor, stopping: Stopping, damping: float
) -> Descent:
    _, rows, m = parameters.shape
    own = parameters.clone(memory_format=torch.contiguous_format)
    result = Descent(own, parameters.new_empty(rows), variable < 0)
    loss_to_beat = (
        torch.full_like(stopping.tolerance, math.inf)
        if stopping.loss_to_beat is None
        else stopping.loss_to_beat
    )
    width, limits = grid.values.shape[1], (stopping.tolerance, loss_to_beat, stopping.cycles)
    scratch = scratch_for(width, m) + 3 * (m + LANES) + descent_scratch.py_func(m)
    run_rows(_descend, rows, PASSES * m * width, scratch, grid, variable, *limits, damping, *result)
    return result


@inner
def descent_scratch(m: int) -> int:
    """The doubles of work that `row_newton` needs."""
    return 32 * (m + 2) * (m + 2) // LANES * LANES + 256


@compiled
def _descend(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    grid: Any,
    variable: np.ndarray,
    tolerance: np.ndarray,
    loss_to_beat: np.ndarray,
    cycles: int,
    damping: float,
    parameters: np.ndarray,
    loss: np.ndarray,
    converged: np.ndarray,
) -> None:
    m = parameters.shape[2]
    mixture, spare = at(work, 0), at(work, 3 * padded(m))
    for row in range(first, last):
        read_row(parameters, row, mixture)
        points = copy_points(grid, variable[row], at(spare, descent_scratch(m)), at(stop, 0))
        stopping = tolerance[row], cycles, loss_to_beat[row]
        loss[row], converged[row] = row_newton(points, mixture, m, stopping, damping, spare)
        write_row(mixture, parameters, row)


@inner
def row_newton(
    points: RowPoints,
    mixture: Pointer,
    m: int,
    stopping: tuple[float, int, float],
    damping: float,
    work: Pointer,
) -> tuple[float, bool]:
    """The loss, and whether it converged. `mixture` changes in place."""
    (tolerance, cycles, loss_to_beat), width = stopping, padded(m)
    trial, floored, now = work, at(work, 3 * width), at(work, 4 * width)
    size = 6 * width + padded(9 * m * m)
    then, spare = at(now, size), at(now, 2 * size)
    likelihood, moving = row_e_step(points, mixture, m, np.int64(EVERYTHING), now), True
    for _ in range(cycles):
        promised, definite = _newton_step(mixture, m, now, damping, trial, floored, spare)
        enough = max(tolerance, -newton.HOPELESS * (likelihood + loss_to_beat))
        left = promised * (1 + damping / newton.FLAT)
        if not (left >= enough and moving):
            if definite and left < min(enough, newton.UNSEEN):
                copy_mixture(trial, m, mixture)
            return -likelihood, True
        row_e_step(points, trial, m, np.int64(SUMS), then)
        row_m_step(trial, m, then)
        reached = row_e_step(points, trial, m, np.int64(EVERYTHING), then)
        gain, forced = reached - likelihood, 0.0
        for k in range(m):
            forced += max(trial[2 * width + k] - mixture[2 * width + k], 0.0) * floored[k]
        moving, factor = abs(gain) > newton.NOISE, newton.MORE_DAMPING
        if gain + forced >= -newton.NOISE or damping >= newton.MAX_DAMPING:
            copy_mixture(trial, m, mixture)
            now, then, likelihood = then, now, reached
            factor = newton.LESS_DAMPING if definite else newton.SADDLE_DAMPING
        damping = min(max(damping * factor, newton.MIN_DAMPING), newton.MAX_DAMPING)
    return -likelihood, False


@inner
def copy_mixture(mixture: Pointer, m: int, into: Pointer) -> None:
    for place in range(0, 3 * padded(m), LANES):
        store(into, place, load(mixture, place))


@inner
def _newton_step(
    mixture: Pointer,
    m: int,
    sums: Pointer,
    damping: float,
    trial: Pointer,
    floored: Pointer,
    work: Pointer,
) -> tuple[float, bool]:
    """Fills `trial` and `floored`, and gives the promised gain and whether it was definite."""
    width, size, stride = padded(m), 3 * m, padded(3 * m + 1)
    weights, stds, gradient = work, at(work, width), at(work, 2 * width)
    step, ridge, matrix = at(gradient, stride), at(gradient, 2 * stride), at(gradient, 3 * stride)
    for k in range(0, m, LANES):
        store(weights, k, exp(load(mixture, k)))
        store(stds, k, exp(load(mixture, 2 * width + k)))
    held = 0.0
    for k in range(m):
        s0, s1, s2 = sums[k], sums[width + k], sums[2 * width + k]
        room = mixture[2 * width + k] - sums[MIN_STD_ROW * width + k] / max(s0, TINY)
        scale = max(s0, weights[k])
        floored[k] = mass = scale if 2 * room * s0 + (s2 - s0) < 0 else 0.0
        held += mass * abs(room)
        step[k] = gradient[k] = s0 - weights[k]
        step[m + k] = gradient[m + k] = s1
        gradient[2 * m + k] = s2 - s0 if mass == 0 else 0.0
        step[2 * m + k] = gradient[2 * m + k] - mass * newton.STIFF * room
        ridge[k] = ridge[m + k] = scale * damping
        ridge[2 * m + k] = 2 * scale * damping + mass * newton.STIFF

    solved = definite = False
    for attempt in range(2):  # with the true curvature, and then with the outer product alone
        for i in range(size):
            for j in range(0, size + 1, LANES):
                store(matrix, i * stride + j, load(sums, 6 * width + i * size + j))
            matrix[i * stride + i] += ridge[i]
            matrix[i * stride + size] = step[i]
        for k in range(m * (attempt == 0)):
            s0, s1, s2 = sums[k], sums[width + k], sums[2 * width + k]
            own = s0, s1, s2 - s0, sums[3 * width + k] - 3 * s1, sums[4 * width + k] - 4 * s2 + s0
            for a in range(3):
                for b in range(a, 3):
                    matrix[(a * m + k) * stride + b * m + k] -= own[a + b]
            matrix[k * stride + k] += weights[k]
        if _solve(matrix, size, stride, step):
            solved, definite = True, attempt == 0
            break

    gain = longest = 0.0
    for place in range(size):
        step[place] = step[place] if solved and math.isfinite(step[place]) else 0.0
        gain += step[place] * gradient[place]
        longest = max(longest, abs(step[place]))
    share = min(newton.MAX_STEP / longest, 1.0)
    copy_mixture(mixture, m, trial)
    for k in range(m):
        trial[k] += share * step[k]
        trial[width + k] += share * step[m + k] * stds[k]
        trial[2 * width + k] += share * step[2 * m + k]
    return 0.5 * abs(gain) + held, definite


@inner
def _solve(matrix: Pointer, size: int, stride: int, solution: Pointer) -> bool:
    """By elimination in the upper triangle, with the right side in the column after it.

    `solution` is left alone unless the matrix is definite.
    """
    for j in range(size):
        pivot = at(matrix, j * stride)
        if not pivot[j] > 0:
            return False
        inverse = 1 / pivot[j]
        for k in range((j + 1) & -LANES, stride, LANES):
            own = load(pivot, k) * inverse
            for i in range(j + 1, min(size, k + LANES)):
                store(matrix, i * stride + k, load(matrix, i * stride + k) - pivot[i] * own)
        pivot[j] = inverse
    for i in range(size - 1, -1, -1):
        entry = matrix[i * stride + size]
        for k in range(size - 1, i, -1):
            entry -= matrix[i * stride + k] * solution[k]
        solution[i] = entry * matrix[i * stride + i]
    return True
