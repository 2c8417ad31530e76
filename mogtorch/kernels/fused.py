"""The hot pass as one vectorised Numba loop, for the CPU."""

import math

import numpy as np
import torch
from torch import Tensor

from mogtorch import threads
from mogtorch.distributions.gaussians import LOG_SQRT_2PI
from mogtorch.kernels.arithmetic import LANES, TILE, aligned_rows, compiled, exp, log
from mogtorch.kernels.interface import MARK, Detail, Grid, Statistics, allocate
from mogtorch.kernels.plain import LOG_NEGLIGIBLE

# Points times components below which starting threads costs more than it saves.
THREADED_WORK = 1 << 20


@compiled
def _kernel(
    values: np.ndarray,
    weights: np.ndarray,
    marks: np.ndarray,
    lengths: np.ndarray,
    variable: np.ndarray,
    parameters: np.ndarray,
    detail: int,
    first: int,
    last: int,
    log_likelihood: np.ndarray,
    sums: np.ndarray,
    outer: np.ndarray,
) -> None:
    width = parameters.shape[2]
    work = aligned_rows(2 * width + 5)
    x, w, mark, peak, density = work[0], work[1], work[2], work[3], work[4]
    z, score = work[5 : 5 + width], work[5 + width :]
    for row in range(first, last):
        v, m = variable[row], width
        while m > 1 and parameters[0, row, m - 1] == -np.inf:  # unused components
            m -= 1
        weight_row, mark_row = min(v, len(weights) - 1), min(v, len(marks) - 1)
        for start in range(0, lengths[v], TILE):
            used = min(TILE, lengths[v] - start)
            filler = values[v, start]
            n = (used + LANES - 1) // LANES * LANES
            for j in range(n):
                x[j] = filler
                w[j] = 0.0
                mark[j] = 0.0
                peak[j] = -np.inf
                density[j] = 0.0
            for j in range(used):
                x[j] = values[v, np.uint64(start + j)]
                w[j] = weights[weight_row, np.uint64(start + j)]
                mark[j] = marks[mark_row, np.uint64(start + j)]

            for k in range(m):
                mean = parameters[1, row, k]
                precision = math.exp(-parameters[2, row, k])
                height = parameters[0, row, k] - parameters[2, row, k] - LOG_SQRT_2PI
                for j in range(n):
                    distance = (x[j] - mean) * precision
                    joint = height - 0.5 * distance * distance
                    z[k, j] = distance
                    score[k, j] = joint
                    peak[j] = joint if joint > peak[j] else peak[j]
            for k in range(m):
                for j in range(n):
                    below = score[k, j] - peak[j]
                    term = 0.0 if below < LOG_NEGLIGIBLE else exp(below)
                    score[k, j] = term
                    density[j] += term
            total = 0.0
            for j in range(n):
                # The product with 0 carries a NaN that the bit arithmetic of `log` would drop.
                total += w[j] * (log(density[j]) + peak[j] + 0.0 * density[j])
            log_likelihood[row] += total
            if detail == 0:
                continue

            for j in range(n):
                density[j] = 1 / density[j]
            for k in range(m):
                s0 = s1 = s2 = s3 = s4 = marked = 0.0
                for j in range(n):
                    share = score[k, j] * density[j] * w[j]
                    distance = z[k, j]
                    square = distance * distance
                    s0 += share
                    s1 += share * distance
                    s2 += share * square
                    s3 += share * square * distance
                    s4 += share * square * square
                    marked += share * mark[j]
                sums[0, row, k] += s0
                sums[1, row, k] += s1
                sums[2, row, k] += s2
                sums[3, row, k] += s3
                sums[4, row, k] += s4
                sums[MARK, row, k] += marked
            if detail == 1:
                continue

            for k in range(m):
                for j in range(n):
                    score[k, j] *= density[j]
            for k in range(m):
                for i in range(k + 1):
                    # The nine sums of r_k r_i z_k**a z_i**b, for a and b from 0 to 2.
                    c00 = c01 = c02 = c10 = c11 = c12 = c20 = c21 = c22 = 0.0
                    for j in range(n):
                        a0 = score[k, j] * score[i, j] * w[j]
                        a1 = a0 * z[k, j]
                        a2 = a1 * z[k, j] - a0
                        b1 = z[i, j]
                        b2 = b1 * b1 - 1
                        c00 += a0
                        c01 += a0 * b1
                        c02 += a0 * b2
                        c10 += a1
                        c11 += a1 * b1
                        c12 += a1 * b2
                        c20 += a2
                        c21 += a2 * b1
                        c22 += a2 * b2
                    block = (c00, c01, c02, c10, c11, c12, c20, c21, c22)
                    for a in range(3):
                        for b in range(3):
                            outer[row, a * width + k, b * width + i] += block[3 * a + b]
                            if i != k:
                                outer[row, b * width + i, a * width + k] += block[3 * a + b]


def hot_pass(grid: Grid, variable: Tensor, parameters: Tensor, detail: Detail) -> Statistics:
    """The same result as `plain.hot_pass`, for CPU tensors."""
    _, rows, m = parameters.shape
    total = allocate(parameters, detail)
    inputs = [tensor.contiguous().numpy() for tensor in (*grid, variable, parameters)]
    outputs = [tensor.numpy() for tensor in total]
    parts = threads.available() if rows * m * grid.values.shape[1] >= THREADED_WORK else 1

    def run(part: int) -> None:
        _kernel(*inputs, int(detail), rows * part // parts, rows * (part + 1) // parts, *outputs)

    list(threads.map_in_threads(run, range(parts)))
    return total


def compile_now() -> None:
    """Compile the kernel or read it from the cache, so that a failure shows before any work."""
    ones = torch.ones(3, 1, 1, dtype=torch.float64, device="cpu")
    zero = torch.zeros(1, dtype=torch.int64, device="cpu")
    hot_pass(Grid(ones[0], ones[0], ones[0], zero + 1), zero, ones, Detail.CURVATURE)
