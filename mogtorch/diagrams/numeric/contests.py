"""Narrow stretches where another option wins, which a quadrature's nodes could step over."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.averages import Average
from mogtorch.diagrams.numeric.choices import Choice, Following
from mogtorch.diagrams.numeric.formulas import Change, Estimate, Formula, Leaf, Part
from mogtorch.diagrams.numeric.search import close_in
from mogtorch.diagrams.numeric.slices import Slices

# Leads are scanned at this many points, within this many stds.
POINTS = 25
REACH = 7.0
# A losing option's peak is followed if this many times its fall to a neighbour would make it win.
HOPE = 2.0


@dataclass(frozen=True, eq=False)
class _Lead(Part):
    """How far the option at `position` is ahead of the best other one."""

    choice: Choice
    position: Polynomial

    def map(self, change: Change) -> "_Lead":
        return _Lead(self.choice.map(change), change(self.position))

    def evaluate(self, tolerance: float) -> Estimate:
        worths, decision = self.choice.body.evaluate(tolerance).value, self.choice.variable
        own = self.position.table().equals(Table.positions(decision))
        mine, others = (
            where(x, worths, -math.inf).reduce(torch.amax, [decision]) for x in (own, ~own)
        )
        return Estimate(mine - others, Table.number(0))

    def leaves(self) -> Iterator[Leaf]:
        yield from (Leaf(self.position), *self.choice.leaves())

    @property
    def binds(self) -> set[Variable]:
        return self.choice.binds

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        return self.choice.dimensions


def narrow_wins(slices: Slices, blank: float) -> Iterator[Tensor]:
    """Points, `(k, cells)` and padded with `blank`, where an option wins between two that it loses.

    An option's lead is smooth or has a kink at its peak, so a scan shows where it nearly wins.
    """
    for choice in _choices(slices.body):
        two_lines = choice.variable.size == 2 and not choice.body.parts
        if slices.variable not in choice.continuous or two_lines:  # their peaks are edges already
            continue
        option = Variable("option", choice.variable.size)
        lead = _Lead(choice, Polynomial.constant(Table.positions(option).map(Tensor.double)))
        own = Slices(
            Formula(Polynomial(), (lead,)), slices.variable, {*slices.axes, *lead.axes}, 1e-5
        )
        scan = torch.linspace(-REACH, REACH, POINTS, dtype=torch.float64, device=current().device)
        points, cells = (
            scan.unsqueeze(1).expand(-1, own.cells),
            torch.arange(own.cells, device=scan.device),
        )
        values = own(cells, points)[0].nan_to_num(-math.inf)
        middle, before, after = values[1:-1], values[:-2], values[2:]
        hopeful = middle + HOPE * (middle - before.minimum(after)) > 0
        # A win that the scan has seen gets an edge too, since the nodes may be farther apart.
        seen = (middle > 0) & (before.maximum(after) <= 0)
        at, rows = (
            ((middle > before) & (middle >= after) & (middle <= 0) & hopeful | seen).nonzero().T
        )
        if len(rows):
            peaks, heights, _ = close_in(own, rows, points[:, rows], values[:, rows], scan[at + 1])
            found = torch.full_like(middle, blank)
            found[at, rows] = peaks.where(heights > 0, blank)
            for row in found.sort(0, descending=True).values[: int(rows.bincount().max())]:
                yield slices.flat(own.table(row))


def _choices(part: Part) -> Iterator[Choice]:
    """The discrete decisions that are taken with no other continuous variable left open."""
    if isinstance(part, Formula):
        for inner in part.parts:
            yield from _choices(inner)
    elif isinstance(part, Following) and part.choice.bounds is None:
        yield from (*_choices(part.choice), *_choices(part.body))
    elif isinstance(part, Average):
        yield from _choices(part.body)
    elif isinstance(part, Choice) and part.bounds is None:
        yield from (part, *_choices(part.body))
