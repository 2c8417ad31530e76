"""`reference.bins`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.backends.interface import Grid
from mogtorch.backends.numba.arithmetic import exp_less, log
from mogtorch.backends.numba.compiling import compiled, inner, run_rows
from mogtorch.backends.numba.em import arrays_of, points_of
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
from mogtorch.backends.reference import bins
from mogtorch.sources.points import Points


def even_cuts(values: Tensor, cumulative: Tensor, count: int, logarithmic: bool) -> Tensor:
    index, masses = bins.survey(cumulative, count)
    cuts, arguments = index.new_empty(len(values), count + 1), (values, index, masses, logarithmic)
    run_rows(_even_cuts, len(values), 64 * count, 4 * (count + LANES + 1), *arguments, cuts)
    return cuts


def bin_moments(points: Points, cuts: Tensor) -> Tensor:
    values, weights, lengths = points
    found = values.new_empty(4, len(cuts), cuts.shape[1] - 1)
    grid = arrays_of(Grid(values, weights, weights, lengths))
    run_rows(_moments, len(cuts), values.shape[1], 0, grid, cuts, found)
    return found


def clumped(points: Points, ranks: Tensor, cuts: Tensor, full_scan: int) -> Tensor:
    values, weights, lengths = points
    marked = torch.zeros_like(cuts[:, 1:], dtype=torch.bool)
    grid, width = arrays_of(Grid(values, weights, ranks, lengths)), values.shape[1]
    run_rows(_clumped, len(cuts), width, width, grid, cuts, full_scan, marked)
    return marked


@compiled
def _even_cuts(
    first: int,
    last: int,
    work: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
    masses: np.ndarray,
    logarithmic: bool,
    cuts: np.ndarray,
) -> None:
    count, width = len(masses), values.shape[1]
    size = count + LANES + 1
    posts, need, own, spare = at(work, 0), at(work, size), at(work, 2 * size), at(work, 3 * size)
    for row in range(first, last):
        x, places = at(values, row * width), at(index, min(row, len(index) - 1) * (count + 1))
        for k in range(count + 1):
            posts[k] = spare[k] = x[places[k]]
            need[k] = 1.0 if min(k, count - 1 - k) < bins.END_STRETCHES else bins.FEWEST
        for scale in range(2 if logarithmic and posts[0] > 0 else 1):
            for k in range(0, (count + 1) * scale, LANES):
                store(spare, k, log(load(posts, k)))
            for k in range(0, count, LANES):
                gap = load(spare, k + 1) - load(spare, k)
                power = exp_less(log(gap) * (1 - bins.MASS_EXPONENT), 0.0)
                mass = load_before(at(masses, 0), k, count, 0.0)
                store(own, k, if_below(0.0, gap, mass * power, 0.0))
            median = _positive_median(own, count, spare)
            for k in range(count):
                need[k] = max(need[k], min(own[k] / median, bins.MOST))

        whole = below = 0.0
        for k in range(count):
            whole += need[k]
        stretch, cuts[row, 0], cuts[row, count] = 0, 0, width
        for k in range(1, count):
            wanted = whole * ((k + bins.OFFSET) / count)
            while below + need[stretch] < wanted:
                below, stretch = below + need[stretch], stretch + 1
            start, stop = posts[stretch], posts[stretch + 1]
            target = start + (wanted - below) / need[stretch] * (stop - start)
            place, left = places[stretch], places[stretch + 1] - places[stretch] + 1
            if target <= start:  # which may repeat
                place, left = 0, place + 1
            while left > 1:
                place += left // 2 * (x[place + left // 2 - 1] < target)
                left -= left // 2
            cuts[row, k] = max(place, cuts[row, k - 1])


@inner
def _positive_median(numbers: Pointer, count: int, spare: Pointer) -> float:
    """The lower one, by selection; infinite if none is positive."""
    used = 0
    for k in range(count):
        spare[used] = numbers[k]
        used += numbers[k] > 0
    wanted = (used - 1) // 2
    while used:
        pivot, less, equal = spare[used // 2], 0, 0
        for k in range(used):
            less, equal = less + (spare[k] < pivot), equal + (spare[k] == pivot)
        if less <= wanted < less + equal:
            return float(pivot)
        lower, kept = wanted < less, 0
        for k in range(used):
            spare[kept] = number = spare[k]
            kept += number < pivot if lower else number > pivot
        used, wanted = kept, wanted if lower else wanted - less - equal
    return np.inf


@compiled
def _moments(
    first: int, last: int, work: np.ndarray, grid: Any, cuts: np.ndarray, found: np.ndarray
) -> None:
    for row in range(first, last):
        values, weights, _, length = points_of(grid, row)
        unit = 1 / (values[length - 1] - values[0])
        for place in range(found.shape[2]):
            start, stop = cuts[row, place], min(cuts[row, place + 1], length)
            s0 = s1 = s2 = s3 = filled(0.0)
            for j in range(start, stop, LANES):
                offset = (load_before(values, j, stop, values[start]) - values[start]) * unit
                weight = load_before(weights, j, stop, 0.0)
                term = weight * offset
                s0, s1, s2 = s0 + weight, s1 + term, s2 + term * offset
                s3 += term * offset * offset
            sums = total(s0), total(s1), total(s2), total(s3)
            for power in range(4):
                found[power, row, place] = sums[power]


@compiled
def _clumped(
    first: int,
    last: int,
    work: np.ndarray,
    grid: Any,
    cuts: np.ndarray,
    full_scan: int,
    marked: np.ndarray,
) -> None:
    even = at(work, 0)
    for row in range(first, last):
        values, weights, ranks, length = points_of(grid, row)
        step = 1 if length <= full_scan else bins.LONG_STEP
        for place in range(marked.shape[1]):
            start, end = cuts[row, place], cuts[row, place + 1] - 1
            if start <= end:
                low, base = values[start], ranks[start]
                slope = (ranks[end] - base) / (values[end] - low) if values[end] > low else 0.0
                for post in range((start + step - 1) // step, end // step + 1):
                    even[post] = (values[post * step] - low) * slope + base

        count = ranks[length - 1] + weights[length - 1] / 2
        needed = bins.CLUMP_EVIDENCE * math.log(count) + bins.CLUMP_MARGIN
        hop, known, limit = 1, 0.0, 0.0
        while bins.LONGEST_RUN * hop * step <= length:
            stride = hop * step
            for run in range((length - 1) // stride - 1):
                seen = ranks[(run + 2) * stride] - ranks[run * stride]
                if seen != known:
                    deviance = needed / seen
                    guess = math.exp(-math.sqrt(2 * deviance) - deviance / 3)
                    known, limit = seen, seen * math.exp(guess - 1 - deviance)
                if even[(run + 2) * hop] - even[run * hop] < limit:
                    place = 0
                    for post in range(run, run + 3):
                        while cuts[row, place + 1] <= post * stride:
                            place += 1
                        marked[row, place] = True
            hop *= 2
