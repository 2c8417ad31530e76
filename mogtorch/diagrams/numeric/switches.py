"""Where a formula has its kinks and jumps, so that a quadrature can put edges there."""

from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.diagrams.numeric.slices import Slices

# A switch that turns back is followed if this many times its rise to a neighbour would reach 0.
HOPE = 2.0
# Each round of that shrinks the stretch four times.
TURN_POINTS = 9
TURN_ROUNDS = 16
ROOT_STEPS = 24


class Roots(NamedTuple):
    """For each root: the number of its switch, its cell, and where it is."""

    switch: Tensor
    cell: Tensor
    place: Tensor

    def by_cell(self, cells: int, blank: float) -> Tensor:
        """`(k, cells)`, padded with `blank`."""
        cell, order = self.cell.sort(stable=True)
        rank = torch.arange(len(cell), device=cell.device) - torch.searchsorted(cell, cell)
        table = self.place.new_full((int(rank.amax()) + 1 if len(cell) else 0, cells), blank)
        return table.index_put((rank, cell), self.place[order])

    def values(self, slices: Slices, points: Tensor) -> Tensor:
        """Of each one's switch at `(k, roots)` points."""
        index = self.switch.expand(1, len(points), -1)
        return slices.switches(self.cell, points).gather(0, index)[0]

    def take(self, index: Tensor) -> "Roots":
        return Roots(*(table[index] for table in self))


@torch.no_grad()
def find_roots(slices: Slices, scan: Tensor, precision: float) -> Roots:
    """Of every switch, within `(k, cells)` sorted points, to `precision` times their spacing."""
    cells = torch.arange(slices.cells, device=scan.device)
    if not slices.body.kinked:
        return Roots(cells[:0], cells[:0], scan[0, :0])
    values = slices.switches(cells, scan)
    switch, at, cell = _crossings(values[:, :-1], values[:, 1:]).nonzero().T
    places = (scan[at + k, cell] for k in (0, 1))
    brackets = [(switch, cell, *places, *(values[switch, at + k, cell] for k in (0, 1)))]
    switch, at, cell = _turns(values[:, :-2], values[:, 1:-1], values[:, 2:]).nonzero().T
    if len(cell):
        brackets += _across_turns(slices, Roots(switch, cell, scan[at, cell]), scan[at + 2, cell])
    switch, cell, *ends = map(torch.cat, zip(*brackets, strict=True))
    roots = Roots(switch, cell, ends[0])
    return roots._replace(place=_root(slices, roots, ends, precision)) if len(cell) else roots


def moving(slices: Slices, roots: Roots) -> Tensor:
    """Zeros with the gradients of the roots, by the implicit function theorem."""
    step = 1e-6
    offsets = roots.place.new_tensor([[0.0], [-step], [step]])
    here, before, after = roots.values(slices, roots.place + offsets)
    slope = ((after - before) / (2 * step)).detach()
    usable = slope.isfinite() & (slope != 0)
    return ((here.detach() - here) / slope.where(usable, 1.0)).where(usable, 0.0)


def _crossings(left: Tensor, right: Tensor) -> Tensor:
    return ((left > 0) != (right > 0)) & ~(left.isnan() | right.isnan())


def _turns(before: Tensor, middle: Tensor, after: Tensor) -> Tensor:
    """Whether it comes near 0 in the middle, and might cross it twice between the points."""
    sign = middle.sign()
    before, middle, after = before * sign, middle * sign, after * sign
    rise = before.maximum(after) - middle
    return (middle > 0) & (middle < before) & (middle <= after) & (middle < HOPE * rise)


def _across_turns(slices: Slices, turns: Roots, high: Tensor) -> list[tuple[Tensor, ...]]:
    """Brackets for the two roots of each turn that does cross. `turns.place` is the low end."""
    shares = torch.linspace(0, 1, TURN_POINTS, dtype=high.dtype, device=high.device).unsqueeze(1)
    brackets = []
    for _ in range(TURN_ROUNDS):
        points = turns.place.lerp(high, shares)
        values = turns.values(slices, points)
        crossed = _crossings(values[:-1], values[1:])
        at, row = crossed.nonzero().T
        ends = (table[at + k, row] for table in (points, values) for k in (0, 1))
        brackets.append((turns.switch[row], turns.cell[row], *ends))
        at, row = (_turns(values[:-2], values[1:-1], values[2:]) & ~crossed.any(0)).nonzero().T
        if not len(row):
            break
        turns, high = turns.take(row)._replace(place=points[at, row]), points[at + 2, row]
    return brackets


def _root(slices: Slices, roots: Roots, ends: list[Tensor], precision: float) -> Tensor:
    """By false position, with Anderson and Bjorck's (1973) cure for an end that sticks."""
    a, b, at_a, at_b = ends
    allowed, found = precision * (b - a), b.clone()
    index = torch.arange(len(a), device=a.device)
    for _ in range(ROOT_STEPS):
        c = b - at_b * (b - a) / (at_b - at_a)
        c = c.where((c - a) * (c - b) <= 0, (a + b) / 2)
        found[index] = c
        going = ((c - b).abs() > allowed).nonzero().squeeze(1)
        if not len(going):
            break
        index, a, b, c, at_a, at_b, allowed = (
            table[going] for table in (index, a, b, c, at_a, at_b, allowed)
        )
        at_c = roots.take(index).values(slices, c.unsqueeze(0))[0]
        crossed, shrink = (at_c > 0) != (at_b > 0), 1 - at_c / at_b
        a, at_a = b.where(crossed, a), at_b.where(crossed, at_a * shrink.where(shrink > 0, 0.5))
        b, at_b = c, at_c
    return found
