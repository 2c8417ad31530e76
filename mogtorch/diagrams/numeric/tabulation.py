"""A costly part that feels its variables through one weighted sum, as a table of that sum.

So a chain of decisions costs one integral for each stage, and not one inside another.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.functions import Function, Operation
from mogtorch.diagrams.algebra.pieces import Pieces
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, apply
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.choices import Choice
from mogtorch.diagrams.numeric.formulas import Change, Estimate, Formula, Leaf, Part
from mogtorch.diagrams.numeric.noise import only_direction
from mogtorch.diagrams.numeric.slices import Slices
from mogtorch.diagrams.numeric.switches import find_roots

# The first pieces' edges on each side, in the asinh of the sum's standard score.
EDGES = (0.0, 0.6, 1.2, 1.8, 2.4, 3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 20.0, 40.0)
SCAN = 25
# Until there is a table, fewer points than this for each row are worked out one by one.
FEWEST_POINTS = 24


class Lookup(Function):
    """A function of the sum and a row. Each piece is fitted when a point first falls in it."""

    def __init__(self, body: Formula, variable: Variable, tolerance: float) -> None:
        self.body, self.tolerance, self._space = body, tolerance, current()
        self.requires_grad = body.differentiable
        self._slices = Slices(body, variable, body.axes, tolerance, nested=True)
        self._table: tuple[Pieces, Tensor, Tensor, Tensor] | None = None

    def __call__(self, *inputs: Table) -> Table:
        return self.estimate(*inputs).value

    def rows(self) -> Table:
        count = self._slices.cells
        return self._slices.table(torch.arange(count, device=current().device).double())

    def direct(self, signal: Table, rows: Table) -> Formula:
        return self._slices.at(signal, rows.map(Tensor.long))

    def estimate(self, signal: Table, rows: Table) -> Estimate:
        axes = apply(torch.add, signal, rows).axes
        x, row = signal.over(axes).data, rows.over(axes).data.long()
        if self._table is None and x.numel() < FEWEST_POINTS * self._slices.cells:
            return self.direct(signal, rows).evaluate(self.tolerance)
        space = replace(self._space, remarks=current().remarks)
        with space.active(), torch.set_grad_enabled(self.requires_grad):
            pieces, centre, spread, typical = self._table or self._begun(x.detach(), row)
        t = ((x - centre[row]) / spread[row]).asinh().clamp(1e-6 - EDGES[-1], EDGES[-1] - 1e-6)

        def sample(own: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
            values, errors, *_ = self._slices(own, centre[own] + spread[own] * points.sinh())
            size = values.detach().nan_to_num(0, 0, 0)
            allowed = self.tolerance * (
                size.amax(0) - size.amin(0) + typical[own]
            ) + 1e-13 * size.abs().amax(0)
            return values, allowed + errors.detach().amax(0)

        with space.active(), torch.set_grad_enabled(self.requires_grad):
            while not bool(pieces.done[index := pieces.find(row, t)].all()):
                hit = torch.zeros_like(pieces.done).index_fill(0, index.flatten(), True)
                pieces = pieces.fitted(sample, hit & ~pieces.done)
        self._table = pieces, centre, spread, typical
        return Estimate(Table(pieces.at(index, t), axes), Table(pieces.error[index], axes))

    def _begun(self, x: Tensor, row: Tensor) -> tuple[Pieces, Tensor, Tensor, Tensor]:
        """Each row is scaled by the middle quarter of the first points that it is asked for.

        The last result is how much each row varies there, against which errors are judged.
        """
        x, order = x.flatten().nan_to_num(0, 0, 0).sort()
        rows, again = row.flatten()[order].sort(stable=True)
        every = torch.arange(self._slices.cells, device=x.device)
        first, last = (torch.searchsorted(rows, every, right=right) for right in (False, True))
        low, centre, high = (
            x[again[(first + (last - first) * k // 8).clamp(max=len(x) - 1)]].where(
                last > first, x[len(x) * k // 8]
            )
            for k in (3, 4, 5)
        )
        spread = (high - low).where(high > low, (x[-1] - x[0]) / 16 + centre.abs() / 16)
        spread = spread.where(spread > 0, 1.0)
        side = x.new_tensor(EDGES)
        scan = torch.linspace(-3, 3, SCAN, dtype=x.dtype, device=x.device).sinh().unsqueeze(1)
        roots = find_roots(self._slices, centre + spread * scan, 1e-9)
        places = ((roots.place - centre[roots.cell]) / spread[roots.cell]).asinh()
        kinks = roots._replace(place=places).by_cell(len(every), 0.0)
        edges = torch.cat([torch.cat([-side, side]).expand(len(every), -1), kinks.T], 1)
        with torch.no_grad():
            near = self._slices(every, centre + spread * x.new_tensor([[-0.4], [0], [0.4]])).values
        typical = (near.amax(0) - near.amin(0)).nan_to_num(0, 0, 0)
        return Pieces.between(edges.sort(1).values), centre, spread, typical


@dataclass(frozen=True, eq=False)
class Tabulated(Part):
    lookup: Lookup
    signal: Polynomial
    row: Polynomial

    @staticmethod
    def of(part: Part, tolerance: float) -> "Tabulated | None":
        """None if the part feels more than one sum of its continuous variables."""
        free = sorted(part.continuous)
        if (direction := only_direction(part, free)) is None:
            return None
        own, pairs = Variable(free[0].name), list(zip(free, direction, strict=True))
        along = {x: Polynomial([((own,), c)]) for x, c in pairs}
        lookup = Lookup(Formula.of(part.map(lambda each: each.substitute(along))), own, tolerance)
        signal = Polynomial(((x,), c) for x, c in pairs).pruned()
        return Tabulated(lookup, signal, Polynomial.constant(lookup.rows()))

    @property
    def operation(self) -> Operation:
        return Operation(self.lookup, (self.signal, self.row))

    @property
    def computes(self) -> bool:  # type: ignore[override]
        return self.lookup.body.nonlinear

    def map(self, change: Change) -> "Tabulated":
        return Tabulated(self.lookup, change(self.signal), change(self.row))

    def evaluate(self, tolerance: float) -> Estimate:
        return self.lookup.estimate(self.signal.table(), self.row.table())

    @property
    def inner(self) -> Sequence[Part]:
        return ()

    def leaves(self) -> Iterator[Leaf]:
        yield from (Leaf(self.signal), Leaf(self.row))

    def switches(self, nested: bool = False) -> Iterator[Table]:
        if not nested and not self.continuous:
            yield from self.lookup.direct(self.signal.table(), self.row.table()).switches(True)

    @property
    def kinked(self) -> bool:
        return self.lookup.body.kinked

    @property
    def requires_grad(self) -> bool:
        return self.lookup.requires_grad


@dataclass(frozen=True, eq=False)
class BestAmount(Part):
    """What a real decision does, so that it can be tabulated as its worth is."""

    body: Choice

    def map(self, change: Change) -> "BestAmount":
        return BestAmount(self.body.map(change))

    def evaluate(self, tolerance: float) -> Estimate:
        amount = self.body.action(tolerance)
        # A peak is flat, so its place has half the digits of its height.
        return Estimate(amount, abs(amount.map(Tensor.detach)) * (math.sqrt(tolerance) / 100))
