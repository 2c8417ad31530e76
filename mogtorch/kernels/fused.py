"""The hot pass as one vectorised Numba loop, for the CPU.

The kernel is serial and releases the GIL; threads come from `mogtorch.threads`. Numba's own
pool would change PyTorch's thread count and is not safe across a fork.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from mogtorch import threads
from mogtorch.kernels.interface import MARK, Detail, Grid, Statistics, allocate
from mogtorch.kernels.plain import LOG_NEGLIGIBLE

# Points handled at a time, so that the work arrays stay in the L1 cache.
TILE = 128
# Tiles are padded with weightless points to a multiple of this, so no loop has a scalar tail.
LANES = 16
# Points times components below which starting threads costs more than it saves.
THREADED_WORK = 1 << 20

# Sums may be reordered, which vectorises them; NaN and infinity keep their meaning.
_FAST: Any = {"reassoc", "contract", "nsz"}
_LOG_2 = math.log(2)
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12))
_ATANH_SERIES = tuple(2 / k for k in range(1, 24, 2))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Adding this to a double rounds it to an integer, which lands in the low bits.
_ROUNDER = 1.5 * 2.0**52

_inline = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)


@_inline
def _polynomial(x: float, c: tuple[float, ...]) -> float:
    """Twelve terms by Estrin's scheme, whose products do not wait for each other."""
    square = x * x
    fourth = square * square
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * fourth) * fourth


@_inline
def _exp(x: float) -> float:
    """exp on [-700, 0] without a library call, which would stop the loop from vectorising."""
    shifted = x * (1 / _LOG_2) + _ROUNDER
    rest = x - (shifted - _ROUNDER) * _LOG_2
    series = _polynomial(rest, _EXP_SERIES)
    exponent = np.float64(shifted).view(np.int64)
    return series * np.int64((exponent + 1023) << 52).view(np.float64)


@_inline
def _log(x: float) -> float:
    """log of a positive normal number, from 2 atanh((f - 1) / (f + 1)) with f near 1."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    fraction = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (fraction - 1) / (fraction + 1)
    series = _polynomial(ratio * ratio, _ATANH_SERIES)
    return float(series * ratio + np.int32(exponent) * _LOG_2)


def compiled(function: Callable[..., None]) -> Any:
    options = {"nogil": True, "fastmath": _FAST, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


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
    # One buffer, aligned to a cache line.
    buffer = np.empty((2 * width + 5) * TILE + 8)
    skip = (-np.int64(buffer.ctypes.data) // 8) % 8
    work = buffer[skip : skip + (2 * width + 5) * TILE].reshape(2 * width + 5, TILE)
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
                height = parameters[0, row, k] - parameters[2, row, k] - _LOG_SQRT_2PI
                for j in range(n):
                    distance = (x[j] - mean) * precision
                    joint = height - 0.5 * distance * distance
                    z[k, j] = distance
                    score[k, j] = joint
                    peak[j] = joint if joint > peak[j] else peak[j]
            for k in range(m):
                for j in range(n):
                    below = score[k, j] - peak[j]
                    term = 0.0 if below < LOG_NEGLIGIBLE else _exp(below)
                    score[k, j] = term
                    density[j] += term
            total = 0.0
            for j in range(n):
                # The product with 0 carries a NaN that the bit arithmetic of `_log` would drop.
                total += w[j] * (_log(density[j]) + peak[j] + 0.0 * density[j])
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
