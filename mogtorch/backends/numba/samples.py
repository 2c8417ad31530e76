"""`reference.samples`, on each row where it lies."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from mogtorch.backends.numba import sorting
from mogtorch.backends.numba.compiling import blank, compiled, inner, run_rows
from mogtorch.backends.numba.simd import Pointer, at
from mogtorch.backends.reference.samples import EVIDENCE, MAX_ATOMS, NEIGHBOURS, RARE, RATIO
from mogtorch.sources.ragged import NOWHERE, Ragged


def sizes_of(points: Ragged) -> tuple[int, int, int]:
    """The number of rows, their mean length and the greatest."""
    lengths = points.lengths.numpy()
    return len(lengths), 1 + int(lengths.sum()) // max(1, len(lengths)), int(lengths.max(initial=1))


@inner
def row_of(points: Any, row: int, ones: Pointer) -> tuple[Pointer, Pointer, int]:
    """Its values, weights and length. `ones` must be filled as far as any `unit` row goes."""
    start = points[2][row]
    return at(points[0], start), ones if points[4][row] else at(points[1], start), points[3][row]


@inner
def fill_units(points: Any, first: int, last: int, ones: Pointer, counts: Pointer) -> None:
    """The weights of the `unit` rows, and their running totals."""
    longest = 0
    for row in range(first, last):
        longest = max(longest, points[3][row] * points[4][row])
    for j in range(longest):
        counts[j] = j + 1.0
        ones[j] = 1.0


@inner
def running_totals(weights: Pointer, length: int, into: Pointer) -> Pointer:
    below = 0.0
    for j in range(length):
        into[j] = below = below + weights[j]
    return into


@inner
def search(increasing: Pointer, length: int, target: float) -> int:
    """The first place that reaches the target, or else the last place."""
    place = 0
    while length > 1:
        place += length // 2 * (increasing[place + length // 2 - 1] < target)
        length -= length // 2
    return place


@inner
def select(numbers: Pointer, count: int, rank: int) -> float:
    """The one that `rank` others are below. `numbers` is used up."""
    while count:
        pivot, less, equal = numbers[count // 2], 0, 0
        for k in range(count):
            less, equal = less + (numbers[k] < pivot), equal + (numbers[k] == pivot)
        if less <= rank < less + equal:
            return float(pivot)
        lower, kept = rank < less, 0
        for k in range(count):
            numbers[kept] = number = numbers[k]
            kept += number < pivot if lower else number > pivot
        count, rank = kept, rank if lower else rank - less - equal
    return np.inf


def sort_points(entries: Ragged, occurrences: Tensor | None) -> tuple[Ragged, Ragged]:
    def unfilled() -> Ragged:
        # The pages of a `unit` row's weights are never touched, and so take no memory.
        weights = blank(len(entries.values))
        return Ragged(entries.values, weights, entries.starts, *map(Tensor.clone, entries[3:]))

    (rows, mean, longest), points, apart = sizes_of(entries), unfilled(), occurrences is not None
    counted = unfilled()._replace(lengths=points.lengths) if apart else points
    arguments = entries, entries.weights if occurrences is None else occurrences, apart
    scratch = longest + sorting.scratch_for(longest)
    run_rows(_sort, rows, 8 * mean, scratch, *arguments, points, counted)
    return points, counted


@compiled
def _sort(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    entries: Any,
    occurrences: np.ndarray,
    apart: bool,
    points: Any,
    counted: Any,
) -> None:
    for row in range(first, last):
        start, weighted, order = entries[2][row], not entries[4][row], at(work, 0)
        x, given, n = at(entries[0], start), at(entries[1], start), 0
        for j in range(entries[3][row]):
            x[n] = value = x[j] + 0.0  # which makes -0 into 0
            if weighted:
                order[n] = j
            n += value == value and not (weighted and given[j] == 0)
        sorting.row_sort(x, order, weighted, n, at(work, n + 1))
        ties = 0
        for j in range(1, n):
            ties += x[j] == x[j - 1]
        points[3][row], points[4][row], points[5][row] = n - ties, not (weighted or ties), n
        x[0] = x[0] if n else 0.0
        if points[4][row]:
            continue
        for turn in range(1 + apart):
            source = at(occurrences, start) if turn else given
            sums, totals = (counted[1], counted[5]) if turn else (points[1], points[5])
            own, place, run, whole = at(sums, start), -1, 0.0, 0.0
            for j in range(n):
                new, weight = j == 0 or x[j] != x[j - 1], source[int(order[j])] if weighted else 1.0
                place, run, whole = place + new, run * (not new) + weight, whole + weight
                own[place] = run
            totals[row] = whole
        place = 0
        for j in range(1, n):
            place += x[j] != x[place]
            x[place] = x[j]


def stand_out(occurrences: Ragged) -> Tensor:
    rows, mean, longest = sizes_of(occurrences)
    found = occurrences.starts.new_full((rows, MAX_ATOMS), NOWHERE)
    run_rows(_stand_out, rows, mean, 3 * longest + 2 * NEIGHBOURS, occurrences, found)
    return found


@compiled
def _stand_out(
    first: int, last: int, work: np.ndarray, stop: np.ndarray, occurrences: Any, found: np.ndarray
) -> None:
    for row in range(first, last):
        if occurrences[4][row]:
            continue
        _, counts, length = row_of(occurrences, row, at(work, 0))
        strengths, places, spare = at(work, 0), at(work, length), at(work, 2 * length)
        needed, passed = EVIDENCE * math.log(occurrences[5][row]), 0
        for j in range(length * (length > 1)):
            count = counts[j]
            if count < RATIO:
                continue
            adjacent = max(counts[j - 1] if j else 0.0, counts[j + 1] if j + 1 < length else 0.0)
            start, end = max(0, j - NEIGHBOURS), min(length, j + NEIGHBOURS + 1)
            others, rare, background = end - start - 1, 0, -min(count, 2.0 * RARE)
            for k in range(start, end):
                rare, background = rare + (counts[k] <= RARE), background + min(counts[k], 2 * RARE)
            usual = max(background / others, 1.0)
            if 2 * rare < others:
                if count < RATIO * adjacent:
                    continue
                for k in range(others):
                    spare[k] = counts[start + k + (start + k >= j)]
                usual = max(adjacent, select(spare, others, (others - 1) // 2))
            if count >= RATIO * usual:
                strengths[passed] = count * math.log(count / usual) - (count - usual)
                places[passed] = j
                passed += strengths[passed] > needed
        least, kept = 0.0, 0
        if passed > MAX_ATOMS:
            for k in range(passed):
                spare[k] = strengths[k]
            least = select(spare, passed, passed - 1 - MAX_ATOMS)
        for k in range(passed):
            if strengths[k] > least:
                found[row, kept], kept = places[k], kept + 1


def without(points: Ragged, places: Tensor) -> Ragged:
    rows, mean, _ = sizes_of(points)
    rest = points._replace(lengths=points.lengths.clone(), totals=points.totals.clone())
    run_rows(_without, rows, mean, 0, rest, places)
    return rest


@compiled
def _without(
    first: int, last: int, work: np.ndarray, stop: np.ndarray, points: Any, places: np.ndarray
) -> None:
    for row in range(first, last):
        values, weights, length = row_of(points, row, at(work, 0))
        if places[row, 0] >= length:
            continue
        dropped, whole = 0, 0.0
        for j in range(length):
            if dropped < places.shape[1] and j == places[row, dropped]:
                dropped += 1
                continue
            values[j - dropped] = values[j]
            if not points[4][row]:
                weights[j - dropped] = weights[j]
            whole += 1.0 if points[4][row] else weights[j]
        points[3][row], points[5][row] = length - dropped, whole
        values[0] = values[0] if dropped < length else 0.0


def steps_at(points: Ragged, ranks: Tensor, spare: int) -> tuple[Tensor, Tensor]:
    rows, mean, longest = sizes_of(points)
    found = points.starts.new_empty(ranks.shape), ranks.new_empty(ranks.shape)
    run_rows(_steps_at, rows, mean, longest, points, ranks, spare, *found)
    return found


@compiled
def _steps_at(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    points: Any,
    ranks: np.ndarray,
    spare: int,
    places: np.ndarray,
    below: np.ndarray,
) -> None:
    for row in range(first, last):
        _, weights, length = row_of(points, row, at(work, 0))
        unit, count = points[4][row] or not length, max(1, length - spare)
        totals = running_totals(weights, length * (not unit), at(work, 0))
        for k in range(ranks.shape[1]):
            if unit:
                places[row, k] = min(max(math.ceil(ranks[row, k] * length), 1), count) - 1
                below[row, k] = min(places[row, k] + 1, length)
            else:
                places[row, k] = search(totals, count, ranks[row, k] * totals[length - 1])
                below[row, k] = totals[places[row, k]]
