"""`reference.scales`, a row at a time."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.backends.interface import Grid, Standardized
from mogtorch.backends.numba.arithmetic import exp, log
from mogtorch.backends.numba.compiling import blank, compiled, inner, run_rows
from mogtorch.backends.numba.power import copy_shares
from mogtorch.backends.numba.simd import (
    LANES,
    Pointer,
    at,
    filled,
    if_below,
    larger,
    load,
    load_before,
    smaller,
    store,
    total,
)
from mogtorch.backends.numba.transform import IDENTITY, forward, read_transform
from mogtorch.backends.reference.scales import FLOOR, MIDDLE, MIN_RELATIVE_STD, MIN_STD
from mogtorch.sources.points import Points


def standardize(
    points: Points, widths: Tensor, variable: Tensor, transform: Tensor
) -> Standardized:
    rows, width = len(variable), widths.shape[1]
    tables = tuple(blank(4, rows, width))
    lumped, figures = torch.empty_like(tables[0], dtype=torch.bool), widths.new_empty(3, rows)
    arguments = points, widths, variable, transform, tables, lumped, figures
    run_rows(_standardize, rows, 16 * width, 6 * (width + 3 * LANES), *arguments)
    values, weights, floors, cells = tables
    grid = Grid(values, weights, floors, points.lengths[variable])
    return Standardized(grid, cells, lumped, *figures)


@compiled
def _standardize(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    points: Any,
    given_widths: np.ndarray,
    variable: np.ndarray,
    transform: np.ndarray,
    tables: Any,
    lumped: np.ndarray,
    figures: np.ndarray,
) -> None:
    width = lumped.shape[1]
    size = width + 3 * LANES
    y, shares = at(work, LANES), at(work, size + LANES)
    steps, widths = at(shares, size), at(shares, 2 * size)
    for row in range(first, last):
        n, start = points[2][variable[row]], variable[row] * width
        values, own = copy_shares(points, variable[row], shares), read_transform(transform, row)
        _spacing(values, at(points[1], start), n, steps, y, widths)
        log_slopes = filled(0.0)
        for j in range(0, n, LANES):
            image, log_slope, inner_slope = forward(own, load_before(values, j, n, values[0]))
            step, stretch = load(steps, j), filled(1.0)
            if own[0] != IDENTITY:
                step, stretch = smaller(step, exp(0.0 - inner_slope)), exp(log_slope)
            store(y, j, image)
            store(steps, j, step * stretch)
            store(widths, j, load_before(at(given_widths, start), j, n, 0.0) * stretch)
            log_slopes += load(shares, j) * log_slope
        middle, below = 0, shares[0]
        while below < MIDDLE and middle < n - 1:
            middle += 1
            below += shares[middle]
        centre, spread = y[middle], _std(y, shares, n)
        figures[0, row], figures[1, row] = centre, spread
        figures[2, row] = math.log(spread) - total(log_slopes)

        for j in range(0, n, LANES):
            image, lump = load(y, j), load(widths, j) / spread
            rounding = larger(larger(image, 0.0 - image) / spread * MIN_RELATIVE_STD, MIN_STD)
            store(steps, j, log(larger(larger(FLOOR * load(steps, j) / spread, lump), rounding)))
            store(y, j, (image - centre) / spread)
            store(widths, j, lump)
        y[-1], y[n] = y[0], y[n - 1]
        for j in range(n):
            lumped[row, j] = widths[j] > 0
        for j in range(0, n, LANES):
            between = (load(y, j + 1) - load(y, j - 1)) * 0.5
            store(widths, j, if_below(0.0, load(widths, j), load(widths, j), between))
        for part in range(4):
            source, target = at(y, part * size), at(tables[part], row * width)
            for j in range(n):
                target[j] = source[j]
            for j in range(n, width):
                target[j] = 0.0 if part else y[n - 1]
        for j in range(n, width):
            lumped[row, j] = False


@inner
def _std(y: Pointer, shares: Pointer, n: int) -> float:
    span, mean, variance = y[n - 1] - y[0], filled(0.0), filled(0.0)
    for j in range(0, n, LANES):
        mean += load(shares, j) * ((load(y, j) - y[0]) / span)
    for j in range(0, n, LANES):
        offset = (load(y, j) - y[0]) / span - total(mean)
        variance += load(shares, j) * offset * offset
    return float(math.sqrt(total(variance)) * span)


@inner
def _spacing(
    values: Pointer, counts: Pointer, n: int, steps: Pointer, gaps: Pointer, spare: Pointer
) -> None:
    """The last three have room for a vector before them, and for two after."""
    for j in range(n - 1):
        gaps[j] = values[j + 1] - values[j]
    store(gaps, -LANES, np.inf)
    store(gaps, n - 1, np.inf)
    for j in range(0, n, LANES):
        a, b, c, d = load(gaps, j - 2), load(gaps, j - 1), load(gaps, j), load(gaps, j + 1)
        mean = smaller(smaller(a + b, b + c), c + d) * 0.5
        wider = smaller(smaller(larger(a, b), larger(b, c)), larger(c, d))
        own = if_below(1.5, load_before(counts, j, n, 0.0), wider, mean)
        store(steps, j, smaller(own, values[n - 1] - values[0]))
    store(steps, -LANES, 0.0)
    store(steps, n, 0.0)
    for j in range(0, n + 3, LANES):
        a, b, c, d = load(steps, j - 3), load(steps, j - 2), load(steps, j - 1), load(steps, j)
        store(gaps, j, larger(larger(a, b), larger(c, d)))
    for j in range(0, n, LANES):
        a, b, c, d = load(gaps, j), load(gaps, j + 1), load(gaps, j + 2), load(gaps, j + 3)
        store(spare, j, smaller(smaller(a, b), smaller(c, d)))
    spare[-1] = spare[n] = 0.0
    for j in range(0, n, LANES):
        own, count = load(spare, j), larger(load_before(counts, j, n, 0.0), 1.0)
        beside = larger(load(spare, j - 1), load(spare, j + 1))
        store(steps, j, smaller(own, larger(beside, own / (count * count))))
