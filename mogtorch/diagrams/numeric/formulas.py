"""A value as a polynomial plus parts that can only be evaluated point by point."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from mogtorch.diagrams.algebra.gaussians import Likelihood
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Point, Table
from mogtorch.diagrams.algebra.variables import Variable

Change = Callable[[Polynomial], Polynomial]


class Estimate(NamedTuple):
    value: Table
    error: Table


class Leaf(NamedTuple):
    """A polynomial or a likelihood inside a formula, and the discrete axes that are bound there.

    `compared` says that a discrete decision weighs it against other options.
    """

    content: Polynomial | Likelihood
    bound: frozenset[Variable] = frozenset()
    compared: bool = False


class Part:
    """An average, a choice or an integral, over variables that it binds."""

    def map(self, change: Change) -> Self:
        """With `change` applied to every polynomial inside."""
        raise NotImplementedError

    def evaluate(self, tolerance: float) -> Estimate:
        """Once no continuous variable is free. `tolerance` is relative to the value's spread."""
        raise NotImplementedError

    def leaves(self) -> Iterator[Leaf]:
        raise NotImplementedError

    def power(self, variable: Variable, degree: int) -> "Part | None":
        """What multiplies this power of `variable`, if the part is a quadratic in it."""
        return None

    @property
    def binds(self) -> set[Variable]:
        """The continuous variables bound here or inside."""
        raise NotImplementedError

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        """The variables of the deepest nest of numerical integrals and searches."""
        raise NotImplementedError

    @cached_property
    def continuous(self) -> set[Variable]:
        return {x for leaf in self.leaves() for x in leaf.content.continuous} - self.binds

    @cached_property
    def axes(self) -> set[Variable]:
        return {axis for leaf in self.leaves() for axis in leaf.content.axes - leaf.bound}

    @property
    def variables(self) -> set[Variable]:
        return self.continuous | self.axes

    def at(self, point: Point) -> Self:
        free = {variable: point[variable] for variable in self.variables if variable in point}
        return self.map(lambda polynomial: polynomial.at(free)) if free else self


@dataclass(frozen=True, eq=False)
class Formula(Part):
    """A sum."""

    polynomial: Polynomial
    parts: tuple[Part, ...] = ()

    def __add__(self, other: "Formula") -> "Formula":
        return Formula(self.polynomial + other.polynomial, self.parts + other.parts)

    def map(self, change: Change) -> "Formula":
        return Formula(change(self.polynomial), tuple(part.map(change) for part in self.parts))

    def evaluate(self, tolerance: float) -> Estimate:
        value, error = self.polynomial.table(), Table.number(0)
        for part in self.parts:
            own = part.evaluate(tolerance)
            value, error = value + own.value, error + own.error
        return Estimate(value, error)

    def leaves(self) -> Iterator[Leaf]:
        yield Leaf(self.polynomial)
        for part in self.parts:
            yield from part.leaves()

    def power(self, variable: Variable, degree: int) -> "Formula | None":
        parts = []
        for part in self.parts:
            if variable in part.continuous:
                if (own := part.power(variable, degree)) is None:
                    return None
                parts.append(own)
            elif degree == 0:
                parts.append(part)
        return Formula(self.polynomial.powers(variable)[degree], tuple(parts))

    @property
    def binds(self) -> set[Variable]:
        return {variable for part in self.parts for variable in part.binds}

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        return max((part.dimensions for part in self.parts), key=len, default=())


def changed(table: Table, change: Change) -> Table:
    """A change to polynomials, applied to a table."""
    return change(Polynomial.constant(table)).table() if table.axes else table


def table_leaves(*tables: Table | None) -> Iterator[Leaf]:
    return (Leaf(Polynomial.constant(table)) for table in tables if table is not None)
