"""A radix sort of one row. NumPy's sort would need Python between rows, and so the GIL."""

import numpy as np

from mogtorch.backends.numba.compiling import inline, inner
from mogtorch.backends.numba.simd import (
    LANES,
    Pointer,
    as_counters,
    as_integers,
    at,
    filled,
    larger,
    load_before,
    smaller,
    store,
)

# Two counting passes order the values by a key of at most twice this many bits.
BITS = 11
# A stretch of up to this many values is sorted by insertion.
SHORT = 24


def scratch_for(length: int) -> int:
    return 4 * length + (1 << BITS) + 4 * LANES


@inner
def row_sort(x: Pointer, order: Pointer, carried: bool, n: int, work: Pointer) -> None:
    """In place, for values that are not NaN. If it is `carried`, `order` moves along.

    Values that share a key and are still out of order are sorted again on their own. Their keys
    then come from their bits, which no outlier can squeeze together.
    """
    spare, spare_order, keys = work, at(work, n + 2 * LANES), as_counters(at(work, 2 * n + 16))
    spare_keys, low = at(keys, n), at(keys, 2 * n)
    high, stack = at(low, 1 << BITS), as_integers(at(work, 3 * n + 16 + (1 << BITS)))
    stack[0], stack[1], waiting = 0, n, 1
    while waiting:
        waiting -= 1
        first, count = stack[2 * waiting], stack[2 * waiting + 1]
        own, places, bits = at(x, first), at(order, first), 4
        if count <= SHORT:
            _insert(own, places, carried, 0, count)
            continue
        while bits < BITS and 1 << 2 * bits < 128 * count:
            bits += 1
        _make_keys(own, count, 2 * bits, count == n, keys, spare)
        mask = (1 << bits) - 1
        for bucket in range(mask + 1):
            low[bucket] = high[bucket] = 0
        for j in range(count):
            low[keys[j] & mask] += 1
            high[keys[j] >> bits] += 1
        low_start = high_start = 0
        for bucket in range(mask + 1):
            low[bucket], low_start = low_start, low_start + low[bucket]
            high[bucket], high_start = high_start, high_start + high[bucket]
        _deal((own, places, keys), (spare, spare_order, spare_keys), carried, count, low, 0, mask)
        _deal(
            (spare, spare_order, spare_keys), (own, places, keys), carried, count, high, bits, mask
        )
        j = 1
        while j < count:
            if own[j] < own[j - 1]:
                start, key = j - 1, keys[j]
                while start > 0 and keys[start - 1] == key:
                    start -= 1
                while j < count and keys[j] == key:
                    j += 1
                if j - start <= SHORT:
                    _insert(own, places, carried, start, j)
                else:
                    stack[2 * waiting], stack[2 * waiting + 1] = first + start, j - start
                    waiting += 1
            j += 1


@inner
def _make_keys(x: Pointer, n: int, bits: int, linear: bool, keys: Pointer, spare: Pointer) -> None:
    """Whole numbers below `2**bits` that never fall as the values rise. The ends' differ."""
    low, high = filled(x[0]), filled(x[0])
    for j in range(0, n, LANES):
        some = load_before(x, j, n, x[0])
        low, high = smaller(low, some), larger(high, some)
    store(spare, 0, low)
    store(spare, LANES, high)
    for lane in range(LANES):
        spare[0], spare[LANES] = min(spare[0], spare[lane]), max(spare[LANES], spare[LANES + lane])
    least, span = spare[0], spare[LANES] - spare[0]
    if linear and 1e-290 < span < 1e290:
        factor = ((1 << bits) - 2) / span
        for j in range(n):
            keys[j] = np.int32((x[j] - least) * factor)
        return
    origin, shift = _ordered(as_integers(spare)[0]), np.uint64(0)
    while (_ordered(as_integers(spare)[LANES]) - origin) >> shift >> np.uint64(bits):
        shift += np.uint64(1)
    for j in range(n):
        keys[j] = (_ordered(as_integers(x)[j]) - origin) >> shift


@inline
def _ordered(bits: int) -> np.uint64:
    """A double's bits, in the order of its value."""
    return np.uint64(bits ^ (bits >> 63 | -(1 << 63)))


@inline
def _deal(
    source: tuple[Pointer, Pointer, Pointer],
    target: tuple[Pointer, Pointer, Pointer],
    carried: bool,
    n: int,
    starts: Pointer,
    shift: int,
    mask: int,
) -> None:
    for j in range(n):
        key = source[2][j]
        place = starts[key >> shift & mask]
        starts[key >> shift & mask] = place + 1
        target[0][place], target[2][place] = source[0][j], key
        if carried:
            target[1][place] = source[1][j]


@inner
def _insert(x: Pointer, order: Pointer, carried: bool, start: int, stop: int) -> None:
    for j in range(start + 1, stop):
        while j > start and x[j] < x[j - 1]:
            x[j], x[j - 1] = x[j - 1], x[j]
            if carried:
                order[j], order[j - 1] = order[j - 1], order[j]
            j -= 1
