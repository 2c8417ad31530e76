"""A radix sort of rows in Numba, for processors on which NumPy's sort is slow.

NumPy's AVX-512 sort stores compressed vectors, which AMD's Zen 4 does in microcode: there it
takes four times as long as this one. Elsewhere NumPy wins. Both give the same array, so
a short race on first use decides.
"""

import timeit
from collections.abc import Callable

import numpy as np

from mogtorch.backends.numba.compiling import compiled, inner
from mogtorch.backends.numba.simd import LANES, Pointer, at, filled, if_below, load_before, store

# Two counting passes order the values by a key of twice this many bits.
BITS = 11
# The row lengths for which that many bits is a good number.
SHORTEST, LONGEST = 1 << 10, 1 << 21
# Insertion finishes the order. A row that needs more moves a value than this, because an outlier
# squeezed its keys together, is left to NumPy.
MOVES = 4


def radix_sort(rows: np.ndarray) -> None:
    """Sort each row of a float64 array in place, NaN last."""
    if not (SHORTEST <= rows.shape[1] <= LONGEST and rows.flags.c_contiguous):
        rows.sort()
        return
    done = np.zeros(len(rows), bool)
    _radix(rows, done)
    rows[~done] = np.sort(rows[~done])


def fastest() -> Callable[[np.ndarray], None]:
    """Whichever of the two sorts is faster on this processor."""
    sample = np.random.default_rng(0).normal(size=(2, 8192))

    def seconds(sort: Callable[[np.ndarray], None]) -> float:
        return min(timeit.repeat(lambda: sort(sample.copy()), number=1, repeat=4))

    sorts: list[Callable[[np.ndarray], None]] = [np.ndarray.sort, radix_sort]
    return min(sorts, key=seconds)


@inner
def _ends(row: Pointer, n: int, spare: Pointer) -> tuple[float, float]:
    """The least and the greatest value that is not NaN."""
    low, high = filled(np.inf), filled(-np.inf)
    for j in range(0, n, LANES):
        x = load_before(row, j, n, np.nan)
        low, high = if_below(x, low, x, low), if_below(high, x, x, high)
    store(spare, 0, low)
    store(spare, LANES, high)
    least, most = np.inf, -np.inf
    for lane in range(LANES):
        least, most = min(least, spare[lane]), max(most, spare[LANES + lane])
    return least, most


@compiled
def _radix(rows: np.ndarray, done: np.ndarray) -> None:
    n = rows.shape[1]
    buckets = 1 << BITS
    top = float(buckets * buckets - 1)  # the key of NaN
    keys, spare_keys, spare = np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n)
    low, high = np.empty(buckets, np.uint32), np.empty(buckets, np.uint32)
    for index in range(len(rows)):
        row = rows[index]
        origin, most = _ends(at(rows, index * n), n, at(spare, 0))
        if not 1e-290 < most - origin < 1e290:
            continue
        factor = (top - 2) / (most - origin)
        for j in range(n):
            key = (row[j] - origin) * factor
            keys[j] = np.int32(key if key < top else top)
        low[:] = 0
        high[:] = 0
        for j in range(n):
            low[np.uint32(keys[j] & (buckets - 1))] += 1
            high[np.uint32(keys[j] >> BITS)] += 1
        low_start = high_start = 0
        for bucket in range(buckets):
            low[bucket], low_start = low_start, low_start + low[bucket]
            high[bucket], high_start = high_start, high_start + high[bucket]
        for j in range(n):
            digit = np.uint32(keys[j] & (buckets - 1))
            place = low[digit]
            spare[place], spare_keys[place] = row[j], keys[j] >> BITS
            low[digit] = place + 1
        for j in range(n):
            place = high[spare_keys[j]]
            row[place] = spare[j]
            high[spare_keys[j]] = place + 1

        moves = 0
        for j in range(1, n):
            value = row[np.uint64(j)]
            if value < row[np.uint64(j - 1)]:
                hole = j
                while hole > 0 and value < row[hole - 1]:
                    row[hole] = row[hole - 1]
                    hole -= 1
                row[hole] = value
                moves += j - hole
                if moves > MOVES * n:
                    break
        done[index] = moves <= MOVES * n
