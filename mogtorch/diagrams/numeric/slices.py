"""A formula as a batch of functions of one real variable, one for each cell of its axes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.conditionals import Likelihood
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Cell, Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.formulas import Formula

# Table entries evaluated at a time. More leave the cache, and fewer pay for Python.
CHUNK = 1 << 18
# No more switches than this are followed.
MOST_SWITCHES = 64


class Samples(NamedTuple):
    """Each is `(k, n)`. The last two are the weight's logarithm and its order, if it has one."""

    values: Tensor
    errors: Tensor
    logs: Tensor | None = None
    orders: Tensor | None = None


class Slices:
    """Cells are numbered along the flattened `axes`, so that each can be refined on its own.

    They are `nested` if they stand for the points of an enclosing integral or search.
    """

    def __init__(
        self,
        body: Formula,
        variable: Variable,
        axes: set[Variable],
        tolerance: float,
        nested: bool = False,
    ) -> None:
        self.nested = nested or any(isinstance(axis, Cell) for axis in axes)
        self.body, self.variable, self.tolerance = body, variable, tolerance
        self.axes = tuple(sorted(axes))
        space = current()
        self.sizes = [space.size(axis) for axis in self.axes]
        self.cells = math.prod(self.sizes)
        self.leaves = list(body.leaves())
        self.cost = body.width

    def __call__(self, cells: Tensor, points: Tensor) -> Samples:
        """At `points`, `(k, n)`, for the `n` numbers in `cells`."""
        pieces = []
        for body, axes in self._bodies(cells, points):
            value, error, weight = body.evaluate(self.tolerance)
            tables = [value, error]
            if weight is not None:
                tables += [weight.log, weight.order or Table.number(0)]
            pieces.append([table.laid_out(axes) for table in tables])
        return Samples(*(torch.cat(own, 1) for own in zip(*pieces, strict=True)))

    def switches(self, cells: Tensor, points: Tensor) -> Tensor:
        """The body's switches there, `(switches, k, n)`."""
        pieces = []
        for body, axes in self._bodies(cells, points):
            sizes = [axis.size for axis in axes]
            rows = [points.new_empty(0, *sizes)]
            for table in body.switches():
                if axes[0] in table.axes and sum(map(len, rows)) < MOST_SWITCHES:
                    others = [axis for axis in table.axes if axis not in axes]
                    rows.append(table.laid_out((*others, *axes)).reshape(-1, *sizes))
            pieces.append(torch.cat(rows)[:MOST_SWITCHES])
        return torch.cat(pieces, 2)

    def _bodies(
        self, cells: Tensor, points: Tensor
    ) -> Iterator[tuple[Formula, tuple[Variable, Variable]]]:
        step = max(1, CHUNK // (self.cost * len(points)))
        for own, places in zip(cells.split(step), points.split(step, 1), strict=True):
            axes = Cell("point", len(places)), Cell("cell", len(own))
            yield self.at(Table(places, axes), Table(own, axes[1:])), axes

    def at(self, places: Table, cells: Table) -> Formula:
        """The body with its variable at these places, in the cells that have these numbers."""
        point, rest = {self.variable: places}, cells.data
        for axis, size in zip(reversed(self.axes), reversed(self.sizes), strict=True):
            point[axis], rest = Table(rest % size, cells.axes), rest // size
        return self.body.at(point)

    def flat(self, table: Table) -> Tensor:
        """`(k, cells)`, where k runs over any other axes that the table has."""
        others = [axis for axis in table.axes if axis not in self.axes]
        return table.laid_out((*others, *self.axes)).reshape(-1, self.cells)

    def table(self, flat: Tensor) -> Table:
        return Table(flat.view(self.sizes), self.axes)

    def parabolas(self, kind: type) -> Iterator[tuple[Table, Table, Table]]:
        """Each leaf of a kind as c + b x + a x ** 2, with other variables where it is level.

        A likelihood gives its squared distance, in stds. A polynomial comes again with the other
        variables at 0.
        """
        plain = kind is Polynomial
        for shape, *_ in self.leaves:
            if not isinstance(shape, kind) or self.variable not in shape.continuous:
                continue
            if isinstance(shape, Likelihood):
                miss = shape.outcome - shape.mean
                shape = miss * miss * shape.precision()
                for other in sorted(miss.continuous - {self.variable}):  # stay near their centre
                    shape = shape + Polynomial([((other, other), 1.0)])
            if (others := sorted(shape.continuous - {self.variable})) and plain:
                centred = shape.at(dict.fromkeys(others, Table.number(0)))
                c, b, a = (part.table() for part in centred.powers(self.variable))
                yield c, b, a
            for other in others:
                _, slope, curvature = shape.powers(other)
                shape = shape.substitute({other: slope * (inverse(curvature.table()) * -0.5)})
            c, b, a = (part.table() for part in shape.powers(self.variable))
            yield c, b, a


def inverse(table: Table) -> Table:
    """One over the table, and 0 where it is 0."""
    zero = table.equals(0)
    return where(zero, 0.0, where(zero, 1.0, table).map(torch.reciprocal))
