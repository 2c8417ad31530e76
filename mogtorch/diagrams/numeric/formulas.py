"""A value as a polynomial plus parts that can only be evaluated point by point."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch

from mogtorch.diagrams.algebra.conditionals import Evidence, Likelihood
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Point, Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights

Change = Callable[[Polynomial], Polynomial]
# What one more dimension of quadrature multiplies a part's cost by, roughly.
POINTS_PER_DIMENSION = 40


class Estimate(NamedTuple):
    """`weight` is a likelihood, by which the averages around the part weigh its value."""

    value: Table
    error: Table
    weight: Weights | None = None


class Leaf(NamedTuple):
    """A polynomial or a likelihood inside a formula, and the discrete axes that are bound there.

    `compared` says that a discrete decision weighs it against other options.
    """

    content: Polynomial | Likelihood
    bound: frozenset[Variable] = frozenset()
    compared: bool = False


class Part:
    """A step that has no closed form, such as an average, a choice or an integral.

    Most are dataclasses with a `body`, in which they bind some variables. The defaults suit those.
    """

    # Whether it applies functions, which may be undefined or have heavy tails.
    computes = False

    def map(self, change: Change) -> Self:
        """With `change` applied to every polynomial inside."""
        raise NotImplementedError

    def evaluate(self, tolerance: float) -> Estimate:
        """Once no continuous variable is free. `tolerance` is relative to the value's spread."""
        raise NotImplementedError

    @property
    def inner(self) -> Sequence["Part"]:
        return (vars(self)["body"],)

    def leaves(self) -> Iterator[Leaf]:
        for part in self.inner:
            yield from part.leaves()

    def power(self, variable: Variable, degree: int) -> "Part | None":
        """What multiplies this power of `variable`, if the part is a quadratic in it."""
        return None

    def switches(self, nested: bool = False) -> Iterator[Table]:
        """Quantities that change sign where the part has a kink or a jump.

        The variables of integrals inside are at 0, and `nested` says that this is inside one.
        """
        for part in self.inner:
            yield from part.switches(nested)

    @property
    def kinked(self) -> bool:
        """Whether it may have switches."""
        return any(part.kinked for part in self.inner)

    @property
    def binds(self) -> set[Variable]:
        """The continuous variables bound here or inside."""
        return {variable for part in self.inner for variable in part.binds}

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        """The variables of the deepest nest of numerical integrals and searches."""
        return max((part.dimensions for part in self.inner), key=len, default=())

    @property
    def cost(self) -> int:
        """About how many points one evaluation holds at a time."""
        return max((part.cost for part in self.inner), default=1)

    @property
    def requires_grad(self) -> bool:
        """Whether it holds such tensors besides those in its leaves."""
        return any(part.requires_grad for part in self.inner)

    @property
    def differentiable(self) -> bool:
        return torch.is_grad_enabled() and (
            self.requires_grad
            or any(
                isinstance(c, Table) and c.data.requires_grad
                for content, *_ in self.leaves()
                for polynomial in (content if isinstance(content, Likelihood) else [content])
                for c in polynomial.terms.values()
            )
        )

    @cached_property
    def continuous(self) -> set[Variable]:
        return {x for leaf in self.leaves() for x in leaf.content.continuous} - self.binds

    @cached_property
    def axes(self) -> set[Variable]:
        return {axis for leaf in self.leaves() for axis in leaf.content.axes - leaf.bound}

    @cached_property
    def variables(self) -> set[Variable]:
        return self.continuous | self.axes

    @property
    def width(self) -> int:
        """About how many numbers one evaluation holds for each cell."""
        drawn = {x for x in self.binds if x.size}
        cases = 1
        for content, bound, _ in self.leaves():
            own = math.prod(axis.size for axis in (bound - drawn) & content.axes)
            # In a chain of averages, each is summed out before the next is needed.
            cases = max(cases, min(math.prod(axis.size for axis in bound - drawn), 4 * own))
        return cases * self.cost

    def walk(self) -> Iterator["Part"]:
        yield self
        for part in self.inner:
            yield from part.walk()

    @property
    def nonlinear(self) -> bool:
        return any(part.computes for part in self.walk())

    def at(self, point: Point) -> Self:
        free = {variable: point[variable] for variable in self.variables if variable in point}
        return self.map(lambda polynomial: polynomial.at(free)) if free else self


@dataclass(frozen=True, eq=False)
class Formula(Part):
    """A sum."""

    polynomial: Polynomial
    parts: tuple[Part, ...] = ()

    @staticmethod
    def of(*parts: Part) -> "Formula":
        return Formula(Polynomial(), parts)

    def __add__(self, other: "Formula") -> "Formula":
        return Formula(self.polynomial + other.polynomial, self.parts + other.parts)

    @property
    def empty(self) -> bool:
        return not self.polynomial.terms and not self.parts

    def map(self, change: Change) -> "Formula":
        return Formula(change(self.polynomial), tuple(part.map(change) for part in self.parts))

    def evaluate(self, tolerance: float) -> Estimate:
        value, error, weight = self.polynomial.table(), Table.number(0), None
        for part in self.parts:
            own = part.evaluate(tolerance)
            value, error, weight = value + own.value, error + own.error, times(weight, own.weight)
        return Estimate(value, error, weight)

    @property
    def inner(self) -> Sequence[Part]:
        return self.parts

    def leaves(self) -> Iterator[Leaf]:
        yield Leaf(self.polynomial)
        yield from super().leaves()

    def power(self, variable: Variable, degree: int) -> "Formula | None":
        parts = []
        for part in self.parts:
            if variable in part.continuous:
                if (own := part.power(variable, degree)) is None:
                    return None
                parts += [] if isinstance(own, Formula) and own.empty else [own]
            elif degree == 0:
                parts.append(part)
        return Formula(self.polynomial.powers(variable)[degree], tuple(parts))


def linear_power(part: Any, variable: Variable, degree: int) -> Part | None:
    """`power` for a part that is linear in its body, and has `variable` nowhere else."""
    body = part.body.power(variable, degree)
    return body if body is None or body.empty else replace(part, body=body)


class Expectation(Part):
    """A dataclass for the certainty equivalent of `body` over the standard normals in `noise`."""

    body: Formula
    risk_tolerance: Table | None
    noise: tuple[Variable, ...]

    def map(self: Any, change: Change) -> Any:
        risk_tolerance = self.risk_tolerance and changed(self.risk_tolerance, change)
        return replace(self, body=self.body.map(change), risk_tolerance=risk_tolerance)

    def leaves(self) -> Iterator[Leaf]:
        yield from table_leaves(self.risk_tolerance)
        yield from self.body.leaves()

    def power(self, variable: Variable, degree: int) -> Part | None:
        return None if self.risk_tolerance else linear_power(self, variable, degree)

    def switches(self, nested: bool = False) -> Iterator[Table]:
        return self.body.at(dict.fromkeys(self.noise, Table.number(0))).switches(True)

    @property
    def binds(self) -> set[Variable]:
        return {*self.noise, *self.body.binds}

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        return (*self.noise, *self.body.dimensions)


def times(weight: Weights | None, other: Weights | None) -> Weights | None:
    return weight.times(other) if weight and other else weight or other


def changed(table: Table, change: Change) -> Table:
    """A change to polynomials, applied to a table."""
    return change(Polynomial.constant(table)).table() if table.axes else table


def table_leaves(*tables: Table | None) -> Iterator[Leaf]:
    return (Leaf(Polynomial.constant(table)) for table in tables if table is not None)


def evidence_leaves(likelihoods: Iterable[Evidence]) -> Iterator[Leaf]:
    for each in likelihoods:
        yield from map(Leaf, [each] if isinstance(each, Likelihood) else each.polynomials)


def evidence_switches(likelihoods: Iterable[Evidence]) -> Iterator[Table]:
    """A likelihood peaks where its mean passes its outcome, however narrow it is."""
    for each in likelihoods:
        if isinstance(each, Likelihood) and not each.continuous:
            yield each.outcome.table() - each.mean.table()
