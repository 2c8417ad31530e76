"""What the Numba kernels share: exp and log that vectorise, and how a kernel is compiled.

Kernels are serial and release the GIL; threads come from `mogtorch.threads`. Numba's own pool
would change PyTorch's thread count and is not safe across a fork.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Points handled at a time, so that the work arrays stay in the L1 cache.
TILE = 128
# Tiles are padded with weightless points to a multiple of this, so no loop has a scalar tail.
LANES = 16

# Sums may be reordered, which vectorises them; NaN and infinity keep their meaning.
_FAST: Any = {"reassoc", "contract", "nsz"}
_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12))
_ATANH_SERIES = tuple(2 / k for k in range(1, 24, 2))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Adding this to a double rounds it to an integer, which lands in the low bits.
_ROUNDER = 1.5 * 2.0**52

inline = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)


@inline
def _polynomial(x: float, c: tuple[float, ...]) -> float:
    """Twelve terms by Estrin's scheme, whose products do not wait for each other."""
    square = x * x
    fourth = square * square
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * fourth) * fourth


@inline
def exp(x: float) -> float:
    """exp on [-700, 0] without a library call, which would stop the loop from vectorising."""
    shifted = x * (1 / _LOG_2) + _ROUNDER
    rest = x - (shifted - _ROUNDER) * _LOG_2
    series = _polynomial(rest, _EXP_SERIES)
    exponent = np.float64(shifted).view(np.int64)
    return series * np.int64((exponent + 1023) << 52).view(np.float64)


@inline
def log(x: float) -> float:
    """log of a positive normal number, from 2 atanh((f - 1) / (f + 1)) with f near 1."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    fraction = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (fraction - 1) / (fraction + 1)
    series = _polynomial(ratio * ratio, _ATANH_SERIES)
    return float(series * ratio + np.int32(exponent) * _LOG_2)


def compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "fastmath": _FAST, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


@inline
def aligned_rows(rows: int) -> np.ndarray:
    """An empty `(rows, TILE)` array that starts on a cache line."""
    buffer = np.empty(rows * TILE + 8)
    skip = (-np.int64(buffer.ctypes.data) // 8) % 8
    return buffer[skip : skip + rows * TILE].reshape(rows, TILE)
