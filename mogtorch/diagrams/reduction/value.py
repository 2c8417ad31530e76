"""The sum of the value nodes, indexed so that a step touches only the terms that it changes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from mogtorch.diagrams.algebra.polynomials import Key, Polynomial
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.numeric.formulas import Formula, Part


class ValueTerms:
    def __init__(self, formula: Formula | None = None) -> None:
        self._polynomial = Polynomial()
        self._parts: dict[Part, None] = {}
        self._keys: dict[Variable, dict[Key, None]] = defaultdict(dict)
        self._holding: dict[Variable, dict[Part, None]] = defaultdict(dict)
        if formula is not None:
            self.add(formula)

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(self._parts)

    def add(self, formula: Formula) -> None:
        for item in formula.polynomial.items():
            key = self._polynomial.put(*item)
            for variable in key[0] + key[1]:
                self._keys[variable][key] = None
        for part in formula.parts:
            self._parts[part] = None
            for variable in part.variables:
                self._holding[variable][part] = None

    def take(self, variables: Iterable[Variable]) -> Formula:
        """Remove and return all that involves any of these."""
        taken, parts = Polynomial(), []
        for variable in variables:
            for key in self._keys.pop(variable, ()):
                if key in self._polynomial.terms:
                    taken.terms[key] = self._polynomial.terms.pop(key)
            for part in self.parts_with(variable):
                parts.append(part)
                del self._parts[part]
            self._holding.pop(variable, None)
        return Formula(taken, tuple(parts))

    def take_parts(self) -> tuple[Part, ...]:
        parts, self._parts, self._holding = self.parts, {}, defaultdict(dict)
        return parts

    def take_all(self) -> Formula:
        whole = Formula(self._polynomial, self.take_parts())
        self._polynomial, self._keys = Polynomial(), defaultdict(dict)
        return whole

    def whole(self) -> Formula:
        return Formula(self._polynomial, self.parts)

    def keys(self, variable: Variable) -> list[Key]:
        """The polynomial's terms that hold `variable`."""
        return [key for key in self._keys.get(variable, ()) if key in self._polynomial.terms]

    def parts_with(self, variable: Variable) -> list[Part]:
        if variable not in self._holding:
            return []
        own = [part for part in self._holding[variable] if part in self._parts]
        self._holding[variable] = dict.fromkeys(own)
        return own

    def scopes(self, variable: Variable) -> Iterator[Iterable[Variable]]:
        """The variables of each term and part that holds `variable`."""
        yield from (monomial + axes for monomial, axes in self.keys(variable))
        yield from (part.variables - {SCENARIO} for part in self.parts_with(variable))

    def holds(self, variable: Variable) -> bool:
        return bool(self.keys(variable) or self.parts_with(variable))
