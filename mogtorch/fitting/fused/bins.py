"""`bins.moments` and `bins.clumped`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.kernels.compiling import compiled, run_rows
from mogtorch.kernels.fused import arrays_of, points_of
from mogtorch.kernels.interface import Grid
from mogtorch.kernels.lanes import WIDTH, at, filled, load_before, total
from mogtorch.sources import bins
from mogtorch.sources.points import Points


def moments(points: Points, cuts: Tensor) -> Tensor:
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
def _moments(
    first: int, last: int, work: np.ndarray, grid: Any, cuts: np.ndarray, found: np.ndarray
) -> None:
    for row in range(first, last):
        values, weights, _, length = points_of(grid, row)
        unit = 1 / (values[length - 1] - values[0])
        for place in range(found.shape[2]):
            start, stop = cuts[row, place], min(cuts[row, place + 1], length)
            s0 = s1 = s2 = s3 = filled(0.0)
            for j in range(start, stop, WIDTH):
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
