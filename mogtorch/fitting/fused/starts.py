"""`starts.shortfalls`."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from mogtorch.distributions.gaussians import LOG_SQRT_2PI
from mogtorch.fitting import starts
from mogtorch.fitting.scales import Scales
from mogtorch.kernels.arithmetic import exp_less
from mogtorch.kernels.compiling import compiled, inner, run_rows
from mogtorch.kernels.fused import arrays_of, points_of
from mogtorch.kernels.lanes import WIDTH, Pointer, at, if_below, load, load_before, store
from mogtorch.kernels.plain import LOG_NEGLIGIBLE


def shortfalls(scales: Scales, rows: Tensor, smaller: Tensor) -> Tensor:
    added, width = smaller.new_empty(3, len(rows), 2), scales.cells.shape[1]
    arguments = arrays_of(scales.grid), scales.cells, rows, smaller, added
    run_rows(_kernel, len(rows), 8 * width, 2 * (width + 2 * WIDTH), *arguments)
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
    seen, due = at(work, 0), at(work, cells.shape[1] + WIDTH)
    for row in range(first, last):
        values, weights, marks, length = points_of(grid, rows[row])
        for k in range(smaller.shape[2]):
            mean, log_std = smaller[1, row, k], smaller[2, row, k]
            height, precision = smaller[0, row, k] - log_std - LOG_SQRT_2PI, math.exp(-log_std)
            for j in range(0, length, WIDTH):
                z = (load_before(values, j, length, mean) - mean) * precision
                joint = height - 0.5 * z * z
                term = exp_less(if_below(joint, LOG_NEGLIGIBLE, LOG_NEGLIGIBLE, joint), 0.0)
                store(due, j + 1, term + load(due, j + 1) if k else term)
        seen[0] = due[0] = 0.0
        for j in range(length):
            seen[j + 1] = seen[j] + weights[j]
            due[j + 1] = due[j] + min(due[j + 1] * cells[rows[row], j], starts.CAP * weights[j])
        shares = 0.0, starts.NARROW_SHARE, 0.5
        for kind in range(2):
            start, stop, excess = _worst_run(seen, due, length, shares[kind], shares[kind + 1])
            low, high = values[start], values[stop - 1]
            added[0, row, kind] = math.log(min(max(excess, starts.LEAST_WEIGHT), 0.5))
            added[1, row, kind] = (low + high) / 2
            added[2, row, kind] = math.log(max((high - low) / 3, math.exp(marks[start])))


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
            own, owed = seen[stop] - seen[start], max(due[stop] - due[start], starts.LEAST_MASS)
            excess = own - owed
            if excess * abs(excess) > 2 * owed * best:  # a bound that saves most logarithms
                deviance = (own * math.log(own / owed) - excess) * (
                    1 - starts.LATER * math.log1p(start) - starts.LONGER * math.log(size)
                )
                if deviance > best:
                    best, found = deviance, (start, stop, excess)
        size *= 2
    return found
