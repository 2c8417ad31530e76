"""`reference.newton`. A mixture is `(3, m)`, and its statistics are those of `row_e_step`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.backends.interface import MIN_STD_ROW, Descent, Grid, Stopping
from mogtorch.backends.numba.compiling import compiled, inner, run_rows
from mogtorch.backends.numba.em import (
    CURVATURE,
    LIKELIHOOD,
    SCRATCH,
    SUMS,
    arrays_of,
    points_of,
    read_row,
    row_e_step,
    row_m_step,
    write_row,
)
from mogtorch.backends.numba.simd import Pointer, at
from mogtorch.backends.reference import newton
from mogtorch.backends.reference.em import TINY

_ALL = LIKELIHOOD | SUMS | CURVATURE
# About how many passes a descent takes.
_PASSES = 16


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
    cost, scratch = _PASSES * m * grid.values.shape[1], SCRATCH * (m + 3) + 27 * m * m + 32 * m
    arguments = (
        arrays_of(grid),
        variable,
        stopping.tolerance,
        loss_to_beat,
        stopping.cycles,
        damping,
        *result,
    )
    run_rows(_descend, rows, cost, scratch, *arguments)
    return result


@compiled
def _descend(
    first: int,
    last: int,
    work: np.ndarray,
    grid: Any,
    variable: np.ndarray,
    tolerance: np.ndarray,
    loss_to_beat: np.ndarray,
    cycles: int,
    first_damping: float,
    parameters: np.ndarray,
    loss: np.ndarray,
    converged: np.ndarray,
) -> None:
    m = parameters.shape[2]
    mixture, size = at(work, SCRATCH * (m + 3)), 6 * m + 9 * m * m
    trial, floored, now = at(mixture, 3 * m), at(mixture, 6 * m), at(mixture, 7 * m)
    then, spare, tiles = at(now, size), at(now, 2 * size), at(work, 0)
    for row in range(first, last):
        read_row(parameters, row, mixture)
        points = points_of(grid, variable[row])
        likelihood = row_e_step(points, mixture, m, np.int64(_ALL), tiles, now)
        damping, moving = first_damping, True
        for _ in range(cycles):
            promised, definite = _newton_step(mixture, m, now, damping, trial, floored, spare)
            enough = max(tolerance[row], -newton.HOPELESS * (likelihood + loss_to_beat[row]))
            left = promised * (1 + damping / newton.FLAT)
            if not (left >= enough and moving):
                if definite and left < min(enough, newton.UNSEEN):
                    mixture, trial = trial, mixture
                converged[row] = True
                break
            row_e_step(points, trial, m, np.int64(SUMS), tiles, then)
            row_m_step(trial, m, then)
            reached = row_e_step(points, trial, m, np.int64(_ALL), tiles, then)
            gain, forced = reached - likelihood, 0.0
            for k in range(m):
                forced += max(trial[2 * m + k] - mixture[2 * m + k], 0.0) * floored[k]
            moving, factor = abs(gain) > newton.NOISE, newton.MORE_DAMPING
            if gain + forced >= -newton.NOISE or damping >= newton.MAX_DAMPING:
                mixture, trial, now, then, likelihood = trial, mixture, then, now, reached
                factor = newton.LESS_DAMPING if definite else newton.SADDLE_DAMPING
            damping = min(max(damping * factor, newton.MIN_DAMPING), newton.MAX_DAMPING)
        loss[row] = -likelihood
        write_row(mixture, parameters, row)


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
    size, outer = 3 * m, at(sums, 6 * m)
    gradient, step, ridge = work, at(work, size), at(work, 2 * size)
    matrix = at(work, 3 * size)
    for place in range(size * size):
        matrix[place] = outer[place]
    held = 0.0
    for k in range(m):
        s0, s1, s2 = sums[k], sums[m + k], sums[2 * m + k]
        weight = math.exp(mixture[k])
        room, scale = (
            mixture[2 * m + k] - sums[MIN_STD_ROW * m + k] / max(s0, TINY),
            max(s0, weight),
        )
        floored[k] = mass = scale if 2 * room * s0 + (s2 - s0) < 0 else 0.0
        held += mass * abs(room)
        step[k] = gradient[k] = s0 - weight
        step[m + k] = gradient[m + k] = s1
        gradient[2 * m + k] = s2 - s0 if mass == 0 else 0.0
        step[2 * m + k] = gradient[2 * m + k] - mass * newton.STIFF * room
        ridge[k] = ridge[m + k] = scale * damping
        ridge[2 * m + k] = 2 * scale * damping + mass * newton.STIFF
        own = s0, s1, s2 - s0, sums[3 * m + k] - 3 * s1, sums[4 * m + k] - 4 * s2 + s0
        for a in range(3):
            for b in range(3):
                matrix[(a * m + k) * size + b * m + k] -= own[a + b]
        matrix[k * size + k] += weight
    solved = definite = _solve(matrix, ridge, size, step)
    if not definite:
        for place in range(size * size):
            matrix[place] = outer[place]
        solved = _solve(matrix, ridge, size, step)

    gain = longest = 0.0
    for place in range(size):
        step[place] = step[place] if solved and math.isfinite(step[place]) else 0.0
        gain += step[place] * gradient[place]
        longest = max(longest, abs(step[place]))
    for k in range(m):
        step[m + k] *= math.exp(mixture[2 * m + k])
    for place in range(size):
        trial[place] = mixture[place] + step[place] * min(newton.MAX_STEP / longest, 1.0)
    return 0.5 * abs(gain) + held, definite


@inner
def _solve(matrix: Pointer, ridge: Pointer, size: int, vector: Pointer) -> bool:
    """By Cholesky's factor, in place. The vector is left alone unless the matrix is definite."""
    for j in range(size):
        pivot = at(matrix, j * size)
        pivot[j] += ridge[j]
        for i in range(j, size):
            row = at(matrix, i * size)
            entry = row[j]
            for k in range(j):
                entry -= row[k] * pivot[k]
            if i > j:
                row[j] = entry * pivot[j]
            elif entry > 0:
                row[j] = 1 / math.sqrt(entry)
            else:
                return False
    for i in range(size):
        entry = vector[i]
        for k in range(i):
            entry -= matrix[i * size + k] * vector[k]
        vector[i] = entry * matrix[i * size + i]
    for i in range(size - 1, -1, -1):
        entry = vector[i]
        for k in range(i + 1, size):
            entry -= matrix[k * size + i] * vector[k]
        vector[i] = entry * matrix[i * size + i]
    return True
