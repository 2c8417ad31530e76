"""`reference.em`, a row at a time."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.backends.interface import MIN_STD_ROW, Detail, Grid, Statistics, allocate
from mogtorch.backends.numba.arithmetic import exp_less, log
from mogtorch.backends.numba.compiling import compiled, inline, inner, run_rows
from mogtorch.backends.numba.simd import (
    LANES,
    Pointer,
    at,
    filled,
    if_below,
    load,
    load_before,
    store,
    total,
)
from mogtorch.backends.reference.em import LOG_NEGLIGIBLE, TINY
from mogtorch.distributions.gaussians import LOG_SQRT_2PI

# Points handled at a time, so that the work arrays stay in the L1 cache.
TILE = 256
# Bits that say what `row_e_step` computes.
LIKELIHOOD, SUMS, CURVATURE = 1, 2, 4
# `row_e_step` needs `SCRATCH * (m + 3)` doubles of work. These are the places of its arrays.
SCRATCH = 2 * TILE
_X, _WEIGHT, _MIN_STD, _PEAK, _DENSITY, _Z = range(0, 6 * TILE, TILE)


@inline
def points_of(grid: Any, variable: int) -> Any:
    """One variable's three tables as pointers, and their length."""
    values, weights, log_min_std, lengths = grid
    return (
        at(values, variable * values.shape[1]),
        at(weights, min(variable, weights.shape[0] - 1) * weights.shape[1]),
        at(log_min_std, min(variable, log_min_std.shape[0] - 1) * log_min_std.shape[1]),
        lengths[variable],
    )


@inline
def read_row(parameters: np.ndarray, row: int, into: Pointer) -> None:
    m = parameters.shape[2]
    for part in range(3):
        for k in range(m):
            into[part * m + k] = parameters[part, row, k]


@inner
def row_e_step(
    points: Any, mixture: Pointer, width: int, wanted: int, work: Pointer, out: Pointer
) -> float:
    """The log-likelihood of one mixture, `(3, width)`. `out` gets its sums, then its curvature."""
    values, weights, log_min_std, length = points
    m = width
    while m > 1 and mixture[m - 1] == -np.inf:  # unused components
        m -= 1
    for place in range(6 * width * (wanted >= SUMS) + 9 * width * width * (wanted >= CURVATURE)):
        out[place] = 0.0

    likelihood = filled(0.0)
    for start in range(0, length, TILE):
        n = min(TILE, length - start)
        for j in range(0, n, LANES):
            store(work, _X + j, load_before(values, start + j, length, values[start]))
            store(work, _WEIGHT + j, load_before(weights, start + j, length, 0.0))
        if wanted >= SUMS:
            _densities(n, m, mixture, width, work)
        else:
            _density_alone(n, m, mixture, width, work)
        if wanted & LIKELIHOOD:
            for j in range(0, n, LANES):
                rest = log(load(work, _DENSITY + j)) if m > 1 else filled(0.0)
                likelihood += load(work, _WEIGHT + j) * (load(work, _PEAK + j) + rest)
        if wanted >= SUMS:
            for j in range(0, n, LANES):
                store(work, _DENSITY + j, 1.0 / load(work, _DENSITY + j))
                store(work, _MIN_STD + j, load_before(log_min_std, start + j, length, 0.0))
            _add_sums(n, m, width, work, out)
        if wanted >= CURVATURE:
            _add_curvature(n, m, width, work, at(out, 6 * width))
    return float(total(likelihood))


@inner
def _densities(n: int, m: int, mixture: Pointer, width: int, work: Pointer) -> None:
    """Each point's z, its highest log term, and its terms and their sum in units of that."""
    for k in range(m):
        z, terms = at(work, _Z + k * TILE), at(work, _Z + (m + k) * TILE)
        mean, log_std = mixture[width + k], mixture[2 * width + k]
        height, precision = mixture[k] - log_std - LOG_SQRT_2PI, math.exp(-log_std)
        for j in range(0, n, LANES):
            distance = (load(work, _X + j) - mean) * precision
            joint = height - 0.5 * distance * distance
            peak = load(work, _PEAK + j) if k else joint
            store(z, j, distance)
            store(terms, j, joint)
            store(work, _PEAK + j, if_below(peak, joint, joint, peak))
    for k in range(m):
        terms = at(work, _Z + (m + k) * TILE)
        for j in range(0, n, LANES):
            below = load(terms, j) - load(work, _PEAK + j)
            term = below + 1.0
            if m > 1:
                term = if_below(below, LOG_NEGLIGIBLE, 0.0, exp_less(below, 0.0))
            store(terms, j, term)
            store(work, _DENSITY + j, term + load(work, _DENSITY + j) if k else term)


@inner
def _density_alone(n: int, m: int, mixture: Pointer, width: int, work: Pointer) -> None:
    """The highest term is 1. Where it does not matter whose that is, one exp in m is saved."""
    for k in range(m):
        mean, log_std = mixture[width + k], mixture[2 * width + k]
        height, precision = mixture[k] - log_std - LOG_SQRT_2PI, math.exp(-log_std)
        for j in range(0, n, LANES):
            distance = (load(work, _X + j) - mean) * precision
            joint = height - 0.5 * distance * distance
            peak = load(work, _PEAK + j) if k else joint
            store(work, _Z + k * TILE + j, if_below(peak, joint, peak, joint))
            store(work, _PEAK + j, if_below(peak, joint, joint, peak))
    for k in range(1, m):
        for j in range(0, n, LANES):
            below = load(work, _Z + k * TILE + j) - load(work, _PEAK + j)
            term = if_below(below, LOG_NEGLIGIBLE, 0.0, exp_less(below, 0.0))
            store(work, _DENSITY + j, term + (load(work, _DENSITY + j) if k > 1 else filled(1.0)))


@inner
def _add_sums(n: int, m: int, width: int, work: Pointer, sums: Pointer) -> None:
    """It leaves the responsibilities in place of the terms."""
    for k in range(m):
        z, terms = at(work, _Z + k * TILE), at(work, _Z + (m + k) * TILE)
        s0 = s1 = s2 = s3 = s4 = min_stds = filled(0.0)
        for j in range(0, n, LANES):
            responsibility = load(terms, j) * load(work, _DENSITY + j)
            store(terms, j, responsibility)
            share, distance = responsibility * load(work, _WEIGHT + j), load(z, j)
            square = distance * distance
            second = share * square
            s0 += share
            s1 += share * distance
            s2 += second
            s3 += second * distance
            s4 += second * square
            min_stds += share * load(work, _MIN_STD + j)
        parts = total(s0), total(s1), total(s2), total(s3), total(s4), total(min_stds)
        for power in range(MIN_STD_ROW + 1):
            sums[power * width + k] += parts[power]


@inner
def _add_curvature(n: int, m: int, width: int, work: Pointer, outer: Pointer) -> None:
    z, shares = at(work, _Z), at(work, _Z + m * TILE)
    for k in range(m):
        for i in range(k + 1):
            # The nine sums of r_k r_i times 1, z or z**2 - 1 of each.
            c00 = c01 = c02 = c10 = c11 = c12 = c20 = c21 = c22 = filled(0.0)
            for j in range(0, n, LANES):
                own, b1 = load(z, k * TILE + j), load(z, i * TILE + j)
                a0 = (
                    load(shares, k * TILE + j)
                    * load(shares, i * TILE + j)
                    * load(work, _WEIGHT + j)
                )
                a1 = a0 * own
                a2, b2 = a1 * own - a0, b1 * b1 - 1.0
                c00, c01, c02 = c00 + a0, c01 + a0 * b1, c02 + a0 * b2
                c10, c11, c12 = c10 + a1, c11 + a1 * b1, c12 + a1 * b2
                c20, c21, c22 = c20 + a2, c21 + a2 * b1, c22 + a2 * b2
            block = (
                (total(c00), total(c01), total(c02)),
                (total(c10), total(c11), total(c12)),
                (total(c20), total(c21), total(c22)),
            )
            for a in range(3):
                for b in range(3):
                    outer[(a * width + k) * 3 * width + b * width + i] += block[a][b]
                    if i != k:
                        outer[(b * width + i) * 3 * width + a * width + k] += block[a][b]


@compiled
def _e_step(
    first: int,
    last: int,
    work: np.ndarray,
    grid: Any,
    variable: np.ndarray,
    parameters: np.ndarray,
    wanted: int,
    log_likelihood: np.ndarray,
    sums: np.ndarray,
    outer: np.ndarray,
) -> None:
    m = parameters.shape[2]
    mixture = at(work, SCRATCH * (m + 3))
    out = at(mixture, 3 * m)
    for row in range(first, last):
        read_row(parameters, row, mixture)
        points = points_of(grid, variable[row])
        log_likelihood[row] = row_e_step(points, mixture, m, wanted, at(work, 0), out)
        for power in range(MIN_STD_ROW + 1):
            for k in range(sums.shape[2]):
                sums[power, row, k] = out[power * m + k]
        size = outer.shape[1] ** 2
        for place in range(size):
            at(outer, row * size)[place] = out[6 * m + place]


def arrays_of(grid: Grid) -> tuple[np.ndarray, ...]:
    return tuple(table.contiguous().numpy() for table in grid)


def e_step(grid: Grid, variable: Tensor, parameters: Tensor, detail: Detail) -> Statistics:
    """For CPU tensors."""
    _, rows, m = parameters.shape
    found, wanted = allocate(parameters, detail), (2 << detail) - 1
    arguments = arrays_of(grid), variable, parameters, wanted, *found
    scratch = SCRATCH * (m + 3) + 9 * m * (m + 1)
    run_rows(_e_step, rows, m * grid.values.shape[1], scratch, *arguments)
    return found


def em_steps(grid: Grid, variable: Tensor, parameters: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    _, rows, m = parameters.shape
    result = parameters.clone(memory_format=torch.contiguous_format), parameters.new_empty(rows)
    cost, scratch = steps * m * grid.values.shape[1], SCRATCH * (m + 3) + 9 * m
    run_rows(_steps, rows, cost, scratch, arrays_of(grid), variable, steps, *result)
    return result


@compiled
def _steps(
    first: int,
    last: int,
    work: np.ndarray,
    grid: Any,
    variable: np.ndarray,
    steps: int,
    parameters: np.ndarray,
    loss: np.ndarray,
) -> None:
    m = parameters.shape[2]
    mixture = at(work, SCRATCH * (m + 3))
    sums = at(mixture, 3 * m)
    for row in range(first, last):
        read_row(parameters, row, mixture)
        points = points_of(grid, variable[row])
        for _ in range(steps):
            row_e_step(points, mixture, m, np.int64(SUMS), at(work, 0), sums)
            row_m_step(mixture, m, sums)
        loss[row] = -row_e_step(points, mixture, m, np.int64(LIKELIHOOD), at(work, 0), sums)
        write_row(mixture, parameters, row)


@inline
def write_row(mixture: Pointer, parameters: np.ndarray, row: int) -> None:
    m = parameters.shape[2]
    for part in range(3):
        for k in range(m):
            parameters[part, row, k] = mixture[part * m + k]


@inner
def row_m_step(mixture: Pointer, m: int, sums: Pointer) -> None:
    for k in range(m):
        mass, log_std = max(sums[k], TINY), mixture[2 * m + k]
        shift = sums[m + k] / mass
        log_ratio = math.log(max(sums[2 * m + k] / mass - shift * shift, TINY))
        mixture[k] = math.log(mass)
        mixture[m + k] += shift * math.exp(log_std)
        mixture[2 * m + k] = max(log_std + 0.5 * log_ratio, sums[MIN_STD_ROW * m + k] / mass)
