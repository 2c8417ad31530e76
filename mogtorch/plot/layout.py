"""Places for the nodes of a directed graph, in columns from left to right."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from scipy.optimize import isotonic_regression

SWEEPS = 8
# The height that a node takes, and that of an arc which passes through a column.
NODE_ROOM, ARC_ROOM = 66.0, 16.0


class Layout(NamedTuple):
    """Each node's column and height, and the heights at which each arc crosses other columns."""

    columns: dict[str, int]
    heights: dict[str, float]
    crossings: dict[tuple[str, str], list[float]]


def arrange(parents: Mapping[str, Sequence[str]]) -> Layout:
    """Sugiyama's method. `parents` lists each node after all of its own."""
    columns = _columns(parents)
    layers: dict[int, list[Hashable]] = defaultdict(list)
    neighbours: dict[Hashable, list[Hashable]] = defaultdict(list)
    bends: dict[tuple[str, str], list[Hashable]] = {}
    for node, own in parents.items():
        layers[columns[node]].append(node)
        for parent in own:
            between = range(columns[parent] + 1, columns[node])
            bends[parent, node] = [(parent, node, column) for column in between]
            for column, bend in zip(between, bends[parent, node], strict=True):
                layers[column].append(bend)
            for a, b in itertools.pairwise([parent, *bends[parent, node], node]):
                neighbours[a].append(b)
                neighbours[b].append(a)

    heights: dict[Hashable, float] = {}
    for column in sorted(layers):
        wanted = {
            x: fmean([heights[y] for y in neighbours[x] if y in heights] or [0])
            for x in layers[column]
        }
        heights |= _spread(wanted)
    for sweep in range(SWEEPS):
        for column in sorted(layers, reverse=sweep % 2 == 0):
            heights |= _spread(
                {x: fmean([heights[y] for y in neighbours[x] or [x]]) for x in layers[column]}
            )
    top = min(heights.values(), default=0)
    return Layout(
        columns,
        {node: heights[node] - top for node in parents},
        {arc: [heights[bend] - top for bend in own] for arc, own in bends.items()},
    )


def _columns(parents: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """As far left as its parents allow, and then as far right as its children do."""
    columns: dict[str, int] = {}
    children = defaultdict(list)
    for node, own in parents.items():
        columns[node] = 1 + max((columns[parent] for parent in own), default=-1)
        for parent in own:
            children[parent].append(node)
    for node in reversed(list(parents)):
        if len(children[node]) >= max(1, len(parents[node])):
            columns[node] = min(columns[child] for child in children[node]) - 1
    return columns


def _spread(wanted: Mapping[Hashable, float]) -> dict[Hashable, float]:
    """As near to the wanted heights as there is room for, in their order."""
    order = sorted(wanted, key=wanted.__getitem__)
    rooms = [NODE_ROOM if isinstance(item, str) else ARC_ROOM for item in order]
    offsets = [end - room / 2 for end, room in zip(itertools.accumulate(rooms), rooms, strict=True)]
    shifts = isotonic_regression([wanted[x] - own for x, own in zip(order, offsets, strict=True)]).x
    return {x: float(shift) + own for x, shift, own in zip(order, shifts, offsets, strict=True)}
