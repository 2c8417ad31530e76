"""`reference.insertion`."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from mogtorch.backends.interface import Grid
from mogtorch.backends.numba.arithmetic import exp_less
from mogtorch.backends.numba.compiling import compiled, inner, run_rows
from mogtorch.backends.numba.em import arrays_of, points_of
from mogtorch.backends.numba.simd import LANES, Pointer, at, if_below, load, load_before, store
from mogtorch.backends.reference import insertion
from mogtorch.backends.reference.em import LOG_NEGLIGIBLE
from mogtorch.distributions.gaussians import LOG_SQRT_2PI


def greedy_insertion(grid: Grid, cells: Tensor, rows: Tensor, smaller: Tensor) -> Tensor:
    added, width = smaller.new_empty(3, len(rows), 2), cells.shape[1]
    arguments = arrays_of(grid), cells, rows, smaller, added
    run_rows(_kernel, len(rows), 8 * width, 2 * (width + 2 * LANES), *arguments)
    return added


@compiled
def _kernel(
    first: int,
    last: int,
    work: np.ndarray,
    grid: Any,
    cells: np.ndarray,
    rows: np.ndarray,
    smaller: np.ndarray,
    added: np.ndarray,
) -> None:
    seen, due = at(work, 0), at(work, cells.shape[1] + LANES)
    for row in range(first, last):
        values, weights, log_min_std, length = points_of(grid, rows[row])
        for k in range(smaller.shape[2]):
            mean, log_std = smaller[1, row, k], smaller[2, row, k]
            height, precision = smaller[0, row, k] - log_std - LOG_SQRT_2PI, math.exp(-log_std)
            for j in range(0, length, LANES):
                z = (load_before(values, j, length, mean) - mean) * precision
                joint = height - 0.5 * z * z
                term = exp_less(if_below(joint, LOG_NEGLIGIBLE, LOG_NEGLIGIBLE, joint), 0.0)
                store(due, j + 1, term + load(due, j + 1) if k else term)
        seen[0] = due[0] = 0.0
        for j in range(length):
            seen[j + 1] = seen[j] + weights[j]
            due[j + 1] = due[j] + min(due[j + 1] * cells[rows[row], j], insertion.CAP * weights[j])
        shares = 0.0, insertion.NARROW_SHARE, 0.5
        for kind in range(2):
            start, stop, excess = _worst_run(seen, due, length, shares[kind], shares[kind + 1])
            low, high = values[start], values[stop - 1]
            added[0, row, kind] = math.log(min(max(excess, insertion.LEAST_WEIGHT), 0.5))
            added[1, row, kind] = (low + high) / 2
            added[2, row, kind] = math.log(max((high - low) / 3, math.exp(log_min_std[start])))


@inner
def _worst_run(
    seen: Pointer, due: Pointer, length: int, above: float, up_to: float
) -> tuple[int, int, float]:
    """Among the runs with such a share of the points. `seen` and `due` are running totals."""
    best, found = 0.0, (0, 1, seen[1] - due[1])
    size = 1
    while size <= up_to * length:
        for start in range(0, length if size > above * length else 0, max(1, size // 2)):
            stop = min(start + size, length)
            own, owed = seen[stop] - seen[start], max(due[stop] - due[start], insertion.LEAST_MASS)
            excess = own - owed
            if excess * abs(excess) > 2 * owed * best:  # a bound that saves most logarithms
                deviance = (own * math.log(own / owed) - excess) * (
                    1 - insertion.LATER * math.log1p(start) - insertion.LONGER * math.log(size)
                )
                if deviance > best:
                    best, found = deviance, (start, stop, excess)
        size *= 2
    return found
