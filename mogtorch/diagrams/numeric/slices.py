"""A formula as a batch of functions of one real variable, one for each cell of its axes."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.gaussians import Likelihood
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.formulas import Estimate, Formula, Leaf

# Table entries evaluated at a time. More leave the cache, and fewer pay for Python.
CHUNK = 1 << 18
# What one more numerical dimension multiplies that count by, roughly.
POINTS_PER_DIMENSION = 16


class Slices:
    """Cells are numbered along the flattened `axes`, so that each can be refined on its own."""

    def __init__(
        self, body: Formula, variable: Variable, axes: set[Variable], tolerance: float
    ) -> None:
        self.body, self.variable, self.tolerance = body, variable, tolerance
        self.axes = tuple(sorted(axes))
        space = current()
        self.sizes = [space.size(axis) for axis in self.axes]
        self.cells = math.prod(self.sizes)
        self.leaves = list(body.leaves())
        widest = max(math.prod(axis.size for axis in leaf.bound) for leaf in self.leaves)
        self.cost = widest * POINTS_PER_DIMENSION ** len(body.dimensions)

    def __call__(self, cells: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Values and errors at `points`, `(k, n)`, for the `n` numbers in `cells`."""
        step = max(1, CHUNK // (self.cost * len(points)))
        pieces = map(self._evaluate, cells.split(step), points.split(step, 1))
        values, errors = zip(*pieces, strict=True)
        return torch.cat(values, 1), torch.cat(errors, 1)

    def _evaluate(self, cells: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        axes = Variable("point", len(points)), Variable("cell", len(cells))
        point = {self.variable: Table(points, axes)}
        for axis, size in zip(reversed(self.axes), reversed(self.sizes), strict=True):
            point[axis], cells = Table(cells % size, axes[1:]), cells // size
        value, error = self.body.at(point).evaluate(self.tolerance)
        return value.laid_out(axes), error.laid_out(axes)

    def flat(self, table: Table) -> Tensor:
        """`(k, cells)`, where k runs over any other axes that the table has."""
        others = [axis for axis in table.axes if axis not in self.axes]
        return table.laid_out((*others, *self.axes)).reshape(-1, self.cells)

    def table(self, flat: Tensor) -> Table:
        return Table(flat.view(self.sizes), self.axes)

    def estimate(self, value: Tensor, error: Tensor) -> Estimate:
        return Estimate(self.table(value), self.table(error))

    @property
    def differentiable(self) -> bool:
        return torch.is_grad_enabled() and any(
            isinstance(c, Table) and c.data.requires_grad
            for content, *_ in self.leaves
            for polynomial in (content if isinstance(content, Likelihood) else [content])
            for c in polynomial.terms.values()
        )

    def parabolas(self, plain: bool = False) -> Iterator[tuple[Leaf, Table, Table, Table]]:
        """Each leaf as c + b x + a x ** 2, with any other variables where it is level in them.

        `plain` adds each with those at 0. A likelihood gives its squared distance, in stds.
        """
        for leaf in self.leaves:
            shape = leaf.content
            if self.variable not in shape.continuous:
                continue
            if isinstance(shape, Likelihood):
                miss = shape.outcome - shape.mean
                shape = miss * miss * shape.precision()
                for other in sorted(miss.continuous - {self.variable}):  # stay near their centre
                    shape = shape + Polynomial([((other, other), 1.0)])
            if (others := sorted(shape.continuous - {self.variable})) and plain:
                centred = shape.at(dict.fromkeys(others, Table.number(0)))
                c, b, a = (part.table() for part in centred.powers(self.variable))
                yield leaf, c, b, a
            for other in others:
                _, slope, curvature = shape.powers(other)
                shape = shape.substitute({other: slope * (inverse(curvature.table()) * -0.5)})
            c, b, a = (part.table() for part in shape.powers(self.variable))
            yield leaf, c, b, a


def inverse(table: Table) -> Table:
    """One over the table, and 0 where it is 0."""
    zero = table.equals(0)
    return where(zero, 0.0, where(zero, 1.0, table).map(torch.reciprocal))
