"""Polynomials in continuous variables, whose coefficients are tables."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.tables import Entry, Point, Table, apply
from mogtorch.diagrams.algebra.variables import SCENARIO, Axes, Variable

# A coefficient that cancels to this share of its parts is zero. Otherwise 0.3 - 3 * 0.1 would
# leave an arc, and evidence that cannot happen would be explained by a cause of 1e16.
CANCELLED = 1e-12
# Constants may hold a large offset beside a small signal, so only their last digits go.
CANCELLED_CONSTANT = 1e-15
# More terms than this are not added up to see whether they cancel, since their table may be vast.
MOST_CANCELLING = 4

Monomial = tuple[Variable, ...]
Key = tuple[Monomial, Axes]


class Polynomial:
    """A sum of terms, each a coefficient times a sorted tuple of variables.

    Terms with different discrete axes stay apart, so a sum over many mixtures never builds their
    joint table. A coefficient with no axes and no gradient is a float, which is much faster.
    """

    __slots__ = ("terms",)

    def __init__(self, terms: Iterable[tuple[Monomial, Entry]] = ()) -> None:
        self.terms: dict[Key, Entry] = {}
        for monomial, coefficient in terms:
            self.put(monomial, coefficient)

    @staticmethod
    def constant(value: Entry) -> "Polynomial":
        return Polynomial([((), value)])

    @staticmethod
    def of(variable: Variable) -> "Polynomial":
        return Polynomial([((variable,), 1.0)])

    def put(self, monomial: Monomial, coefficient: Entry) -> Key:
        """Add a term in place. Only for a polynomial that nothing else holds yet."""
        axes: Axes = ()
        if isinstance(coefficient, Table):
            axes = coefficient.axes
            if axes and axes[-1] == SCENARIO:
                axes = axes[:-1]
            coefficient = _plain(coefficient)
        key = monomial, axes
        if key in self.terms:
            coefficient = add(self.terms[key], coefficient, bool(monomial))
        if isinstance(coefficient, Table) or coefficient:
            self.terms[key] = coefficient
        else:
            self.terms.pop(key, None)
        return key

    def items(self) -> Iterable[tuple[Monomial, Entry]]:
        return ((monomial, c) for (monomial, _), c in self.terms.items())

    @property
    def continuous(self) -> set[Variable]:
        return {variable for monomial, _ in self.terms for variable in monomial}

    @property
    def axes(self) -> set[Variable]:
        return {axis for c in self.terms.values() if isinstance(c, Table) for axis in c.axes}

    @property
    def degree(self) -> int:
        return max((len(monomial) for monomial, _ in self.terms), default=0)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        total = Polynomial()
        total.terms = self.terms.copy()
        for monomial, coefficient in other.items():
            total.put(monomial, coefficient)
        return total

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + other * -1.0

    def __mul__(self, other: "Polynomial | Entry") -> "Polynomial":
        if not isinstance(other, Polynomial):
            factor = _plain(other) if isinstance(other, Table) else other
            if not isinstance(factor, Table) and factor in (0, 1):
                return self if factor else Polynomial()
            return Polynomial((monomial, c * factor) for monomial, c in self.items())
        return Polynomial(
            (tuple(sorted(left + right)), a * b)
            for left, a in self.items()
            for right, b in other.items()
        )

    def coefficients(self) -> dict[Monomial, Table]:
        """One table for each monomial, over all the axes of its terms."""
        merged: dict[Monomial, Entry] = {}
        for monomial, c in self.items():
            merged[monomial] = add(merged[monomial], c, bool(monomial)) if monomial in merged else c
        return {monomial: as_table(c) for monomial, c in merged.items()}

    def table(self) -> Table:
        """The sum of a polynomial that has no continuous variables left."""
        assert not self.degree
        return self.coefficients().get(()) or Table.number(0)

    def powers(self, variable: Variable) -> tuple["Polynomial", "Polynomial", "Polynomial"]:
        """What multiplies `variable` to the powers 0, 1 and 2."""
        parts = Polynomial(), Polynomial(), Polynomial()
        for (monomial, axes), c in self.terms.items():
            count = monomial.count(variable)
            rest = tuple(x for x in monomial if x != variable) if count else monomial
            parts[count].terms[rest, axes] = c
        return parts

    def partition(
        self, chosen: Callable[[Monomial, Axes], bool]
    ) -> tuple["Polynomial", "Polynomial"]:
        """The terms that are chosen, and the others."""
        parts = Polynomial(), Polynomial()
        for key, c in self.terms.items():
            parts[not chosen(*key)].terms[key] = c
        return parts

    def substitute(self, values: Mapping[Variable, "Polynomial"]) -> "Polynomial":
        touched, result = self.partition(lambda monomial, _: any(x in values for x in monomial))
        for monomial, c in touched.items():
            term = Polynomial([(tuple(x for x in monomial if x not in values), c)])
            for variable in monomial:
                term = term * values[variable] if variable in values else term
            for item in term.items():
                result.put(*item)
        return result

    def at(self, point: Point) -> "Polynomial":
        """With the variables of `point` given their values, and like terms summed."""
        merged: dict[Monomial, Entry] = {}
        for monomial, c in sorted(self.items(), key=lambda item: len(item[0])):
            c = c.at(point) if isinstance(c, Table) else c
            for variable in monomial:
                c = point[variable] * c if variable in point else c
            rest = tuple(x for x in monomial if x not in point)
            merged[rest] = merged[rest] + c if rest in merged else c
        return Polynomial(merged.items())

    def value(self, point: Point) -> Table:
        """As `at(point).table()`, and faster, for a point that has every continuous variable."""
        result: Entry | None = None
        for (monomial, _), c in self.terms.items():
            term = c.at(point) if isinstance(c, Table) else c
            for variable in monomial:
                term = (
                    point[variable] if type(term) is float and term == 1 else point[variable] * term
                )
            result = term if result is None else result + term
        return as_table(0.0 if result is None else result)

    def map(self, function: Callable[[Table], Table]) -> "Polynomial":
        """With a change to the axes of its tables."""
        return Polynomial((m, function(c) if isinstance(c, Table) else c) for m, c in self.items())

    def cancelled(self) -> "Polynomial":
        """Without the monomials whose few terms, each over its own axes, add up to zero."""
        counts = Counter(monomial for monomial, _ in self.terms)
        repeated, rest = self.partition(lambda m, _: bool(m) and 1 < counts[m] <= MOST_CANCELLING)
        if not repeated.terms:
            return self
        kept = Polynomial(repeated.coefficients().items()).pruned()
        left = {monomial for monomial, _ in kept.terms}
        return rest + repeated.partition(lambda monomial, _: monomial in left)[0]

    def pruned(self) -> "Polynomial":
        """Without the terms that are zero everywhere and want no gradient."""
        return Polynomial(
            (monomial, c)
            for monomial, c in self.items()
            if not isinstance(c, Table) or c.data.requires_grad or c.any()
        )


def total(polynomials: Iterable[Polynomial]) -> Polynomial:
    return Polynomial(item for polynomial in polynomials for item in polynomial.items())


def as_table(entry: Entry) -> Table:
    return entry if isinstance(entry, Table) else Table.number(entry)


def add(a: Entry, b: Entry, coefficient: bool = True) -> Entry:
    """The sum, with what is only rounding set to zero."""
    share = CANCELLED if coefficient else CANCELLED_CONSTANT
    result = a + b
    floor = magnitude(a) * share
    if not isinstance(result, Table):
        return 0.0 if abs(result) < floor else result
    result = snapped(result, floor)
    return result if not coefficient or result.data.requires_grad or result.any() else 0.0


def magnitude(entry: Entry) -> Entry:
    return entry.__abs__()


def snapped(table: Table, floor: Entry) -> Table:
    """Zero where it is smaller than `floor`, with its gradient kept."""

    def snap(x: Tensor, floor: Tensor) -> Tensor:
        return torch.where(x.abs() < floor, x - x.detach() if x.requires_grad else 0.0, x)

    return apply(snap, table, floor)


def _plain(table: Table) -> Entry:
    simple = not table.axes and not table.data.requires_grad and table.data.is_cpu
    return float(table.data) if simple else table
