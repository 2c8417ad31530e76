"""`reference.init`, for one row."""

import math

from mogtorch.backends.numba.compiling import inner
from mogtorch.backends.numba.em import RowPoints, padded
from mogtorch.backends.numba.simd import Pointer, at
from mogtorch.backends.reference.init import LEAN, SLICE_RANKS, SPLIT, WIDE


@inner
def row_propose(
    points: RowPoints, smaller: Pointer, m: int, added: Pointer, starts: Pointer
) -> None:
    """Fills m + 4 mixtures of size m + 1. `added` has two components, and room for a third."""
    before, width = padded(m), padded(m + 1)
    added[6], added[7], added[8] = WIDE
    for k in range(m):
        added[7] += math.exp(smaller[k]) * smaller[before + k]
    for start in range(m + 4):
        own = at(starts, 3 * width * start)
        for part in range(3):
            for k in range(width):
                own[part * width + k] = smaller[part * before + k] if k < m else 0.0
        if start < m:
            log_weight, mean, log_std = own[start], own[width + start], own[2 * width + start]
            for k, side in (start, -1), (m, 1):
                own[k] = log_weight + (math.log(0.5 + LEAN) if side < 0 else math.log(0.5 - LEAN))
                own[width + k] = mean + side * SPLIT * math.exp(log_std)
                own[2 * width + k] = log_std + 0.5 * math.log(1 - SPLIT**2)
        elif start < m + 3:
            new = at(added, 3 * (start - m))
            own[m], own[width + m], own[2 * width + m] = new[0], new[1], new[2]
            rest = math.log1p(-math.exp(new[0]))
            for k in range(m):
                own[k] += rest
        else:
            _equal_shares(points, m + 1, own)


@inner
def _equal_shares(points: RowPoints, m: int, mixture: Pointer) -> None:
    (values, weights, log_min_std, length), width = points[:4], padded(m)
    place, below = 0, weights[0]
    for k in range(m):
        low = floor = 0.0
        for part in range(3):
            rank = (k + SLICE_RANKS[part]) / m
            while below < rank and place < length - 1:
                place += 1
                below += weights[place]
            if part == 0:
                low = values[place]
            elif part == 1:
                mixture[width + k], floor = values[place], log_min_std[place]
        mixture[k] = -math.log(m)
        mixture[2 * width + k] = max(math.log((values[place] - low) / 2), floor)
