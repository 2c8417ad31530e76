"""`reference.coreset` and `reference.bins`, on each row where it lies."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.backends.numba.arithmetic import any_log, exp_less, log
from mogtorch.backends.numba.compiling import blank, compiled, inner, run_rows
from mogtorch.backends.numba.samples import (
    fill_units,
    row_of,
    running_totals,
    search,
    select,
    sizes_of,
)
from mogtorch.backends.numba.simd import (
    LANES,
    Pointer,
    as_integers,
    at,
    filled,
    if_below,
    load,
    load_before,
    store,
    total,
)
from mogtorch.backends.reference import bins
from mogtorch.backends.reference.coreset import FULL_SCAN, MOST_GROWTH, PIECES
from mogtorch.sources.points import Points
from mogtorch.sources.ragged import Ragged

# A row's values, weights, running totals of those, and length.
Row = tuple[Pointer, Pointer, Pointer, int]


def coreset(
    points: Ragged, size: int, logarithmic: bool, refine: bool
) -> tuple[Points, Tensor, Tensor]:
    rows, mean, longest = sizes_of(points)
    count = max(1, min(size, longest) // 2)
    tables = blank(3, rows, min(longest, size * MOST_GROWTH**refine))
    lengths, crowded = torch.empty_like(points.lengths), torch.empty_like(points.unit)
    scratch = 4 * longest + (4 + 3 * MOST_GROWTH) * (count + 2 * LANES)
    survey = bins.survey(count, tables)
    arguments = points, longest, size, *survey, logarithmic, refine, tables, lengths, crowded
    run_rows(_coreset, rows, 4 * mean + 64 * min(count, mean), scratch, *arguments)
    width = int(lengths.numpy().max(initial=1))
    narrow = blank(3, rows, width)
    run_rows(_pad, rows, width, 0, tables, lengths, narrow)
    return Points(narrow[0], narrow[1], lengths), narrow[2], crowded


@compiled
def _pad(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    tables: np.ndarray,
    lengths: np.ndarray,
    padded: np.ndarray,
) -> None:
    for part in range(3):
        for row in range(first, last):
            filler = tables[0, row, lengths[row] - 1] if part == 0 and lengths[row] else 0.0
            for j in range(lengths[row]):
                padded[part, row, j] = tables[part, row, j]
            for j in range(lengths[row], padded.shape[2]):
                padded[part, row, j] = filler


@compiled
def _coreset(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    points: Any,
    longest: int,
    size: int,
    ranks: np.ndarray,
    masses: np.ndarray,
    logarithmic: bool,
    refine: bool,
    tables: np.ndarray,
    lengths: np.ndarray,
    crowded: np.ndarray,
) -> None:
    ones, counts, totals, even = (
        at(work, 0),
        at(work, longest),
        at(work, 2 * longest),
        at(work, 3 * longest),
    )
    most, step = MOST_GROWTH * len(masses), tables.shape[1] * tables.shape[2]
    cuts = as_integers(at(work, 4 * longest))
    marked, finer = at(cuts, most + 2), at(cuts, 2 * most + 4)
    spare = at(work, 4 * longest + 3 * most + 6)
    fill_units(points, first, last, ones, counts)
    for row in range(first, last):
        values, weights, length = row_of(points, row, ones)
        out = at(tables, row * tables.shape[2])
        lengths[row], crowded[row] = length, False
        if length <= size:
            for j in range(length):
                out[j], out[step + j], out[2 * step + j] = values[j], weights[j], 0.0
            continue
        cumulative = counts if points[4][row] else running_totals(weights, length, totals)
        own = values, weights, cumulative, length
        count = _even_cuts(own, ranks, masses, logarithmic, cuts, finer, spare)
        stride = 1 if length <= FULL_SCAN else bins.LONG_STEP
        while refine:
            room = (most - count) // (PIECES - 1)
            added = _mark_clumps(own, cuts, count, stride, room, even, marked)
            crowded[row] = added > room
            if crowded[row] or not added:
                break
            count, stride = _split(cuts, count, marked, finer), 1
        lengths[row] = _gauss_rule(own, cuts, count, out, step)


@inner
def _even_cuts(
    row: Row,
    ranks: np.ndarray,
    masses: np.ndarray,
    logarithmic: bool,
    cuts: Pointer,
    places: Pointer,
    work: Pointer,
) -> int:
    """How many bins there are. None is empty."""
    (x, _, cumulative, length), count = row, len(masses)
    size = count + LANES + 1
    posts, need, own, spare = work, at(work, size), at(work, 2 * size), at(work, 3 * size)
    for k in range(count + 1):
        target = ranks[k] * cumulative[length - 1]
        places[k] = search(cumulative, length, target) if k < count else length - 1
        posts[k] = spare[k] = x[places[k]]
        need[k] = 1.0 if min(k, count - 1 - k) < bins.END_STRETCHES else bins.FEWEST
    for scale in range(2 if logarithmic and posts[0] > 0 else 1):
        for k in range(0, (count + 1) * scale, LANES):
            store(spare, k, any_log(load(posts, k)))
        for k in range(0, count, LANES):
            gap = load(spare, k + 1) - load(spare, k)
            power = exp_less(log(gap) * (1 - bins.MASS_EXPONENT), 0.0)
            mass = load_before(at(masses, 0), k, count, 0.0)
            store(own, k, if_below(0.0, gap, mass * power, 0.0))
        used = 0
        for k in range(count):
            spare[used] = own[k]
            used += own[k] > 0
        median = select(spare, used, (used - 1) // 2)
        for k in range(count):
            need[k] = max(need[k], min(own[k] / median, bins.MOST))

    whole = below = 0.0
    for k in range(count):
        whole += need[k]
    stretch = made = cuts[0] = 0
    for k in range(1, count):
        wanted = whole * ((k + bins.OFFSET) / count)
        while below + need[stretch] < wanted:
            below, stretch = below + need[stretch], stretch + 1
        start, stop, place = posts[stretch], posts[stretch + 1], places[stretch]
        target = start + (wanted - below) / need[stretch] * (stop - start)
        cuts[made + 1] = place + search(at(x, place), places[stretch + 1] - place + 1, target)
        made += cuts[made + 1] > cuts[made]
    cuts[made + 1] = length
    return made + 1


@inner
def _mark_clumps(
    row: Row, cuts: Pointer, count: int, step: int, room: int, even: Pointer, marked: Pointer
) -> int:
    """How many bins can be cut further and hide a clump. The count stops once it passes `room`."""
    values, weights, cumulative, length = row
    for place in range(count):
        start, end, marked[place] = cuts[place], cuts[place + 1] - 1, 0
        low, base = values[start], cumulative[start] - weights[start] / 2
        top = cumulative[end] - weights[end] / 2
        slope = (top - base) / (values[end] - low) if values[end] > low else 0.0
        for post in range((start + step - 1) // step, end // step + 1):
            even[post] = (values[post * step] - low) * slope + base

    needed = bins.CLUMP_EVIDENCE * math.log(cumulative[length - 1]) + bins.CLUMP_MARGIN
    hop, known, limit, found = 1, 0.0, 0.0, 0
    while bins.LONGEST_RUN * hop * step <= length:
        stride = hop * step
        for run in range((length - 1) // stride - 1):
            start, end = run * stride, (run + 2) * stride
            seen = cumulative[end] - cumulative[start] + (weights[start] - weights[end]) / 2
            due = even[(run + 2) * hop] - even[run * hop]
            if seen != known:
                # The deviance is below this bound, which saves most exponentials.
                if due > 0 and (seen - due) * abs(seen - due) < 1.8 * needed * due:
                    continue
                deviance = needed / seen
                guess = math.exp(-math.sqrt(2 * deviance) - deviance / 3)
                known, limit = seen, seen * math.exp(guess - 1 - deviance)
            if due < limit:
                for post in range(start, end + 1, stride):
                    place = search(at(cuts, 1), count, post + 1)
                    if cuts[place + 1] - cuts[place] > 2:
                        found, marked[place] = found + 1 - marked[place], 1
                if found > room:
                    return found
        hop *= 2
    return found


@inner
def _split(cuts: Pointer, count: int, marked: Pointer, spare: Pointer) -> int:
    made = spare[0] = 0
    for place in range(count):
        start, size = cuts[place], cuts[place + 1] - cuts[place]
        for piece in range(1 if marked[place] else PIECES, PIECES + 1):
            spare[made + 1] = start + size * piece // PIECES
            made += spare[made + 1] > spare[made]
    for place in range(made + 1):
        cuts[place] = spare[place]
    return made


@inner
def _gauss_rule(row: Row, cuts: Pointer, count: int, out: Pointer, step: int) -> int:
    """How many points there are. Their values, weights and widths lie `step` apart."""
    values, weights, _, length = row
    unit, made = values[length - 1] - values[0], 0
    for place in range(count):
        start, stop = cuts[place], cuts[place + 1]
        low, high = values[start], values[stop - 1]
        s0 = s1 = s2 = s3 = filled(0.0)
        for j in range(start, stop, LANES):
            offset = (load_before(values, j, stop, low) - low) * (1 / unit)
            weight = load_before(weights, j, stop, 0.0)
            term = weight * offset
            s0, s1, s2 = s0 + weight, s1 + term, s2 + term * offset
            s3 += term * offset * offset
        mass = total(s0)
        mean, square, cube = total(s1) / mass, total(s2) / mass, total(s3) / mass
        variance, lean, reach, width = square - mean * mean, 0.0, 0.0, 0.0
        if variance > 0:
            lean = (cube - mean * (3 * variance + mean * mean)) / (2 * variance)
            reach = math.sqrt(variance + lean * lean)
            width = math.sqrt(12 * variance) * unit * (stop - start > 2)
        left = min(max(low + (mean + lean - reach) * unit, low), high)
        right = min(max(low + (mean + lean + reach) * unit, low), high)
        share = 0.5 + 0.5 * lean / reach if left < right else 1.0
        for node, part in (left, share), (right, 1 - share):
            if mass * part > 0:
                out[made], out[step + made], out[2 * step + made] = node, mass * part, width * part
                made += 1
    return made
