"""The sum of the value nodes, indexed so that a step touches only the terms that it changes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from mogtorch.diagrams.algebra.polynomials import Key, Polynomial
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.numeric.formulas import Formula, Part


class ValueTerms:
    def __init__(self, formula: Formula | None = None) -> None:
        self._polynomial = Polynomial()
        self.parts: list[Part] = []
        self._keys: dict[Variable, dict[Key, None]] = defaultdict(dict)
        if formula is not None:
            self.add(formula)

    def add(self, formula: Formula) -> None:
        for item in formula.polynomial.items():
            key = self._polynomial.put(*item)
            for variable in key[0] + key[1]:
                self._keys[variable][key] = None
        self.parts.extend(formula.parts)

    def take(self, variables: Iterable[Variable]) -> Formula:
        """Remove and return all that involves any of these."""
        taken, wanted = Polynomial(), set()
        for variable in variables:
            wanted.add(variable)
            for key in self._keys.pop(variable, ()):
                if key in self._polynomial.terms:
                    taken.terms[key] = self._polynomial.terms.pop(key)
        parts = tuple(part for part in self.parts if not wanted.isdisjoint(part.variables))
        self.parts = [part for part in self.parts if part not in parts]
        return Formula(taken, parts)

    def take_all(self) -> Formula:
        whole = self.whole()
        self._polynomial, self.parts, self._keys = Polynomial(), [], defaultdict(dict)
        return whole

    def whole(self) -> Formula:
        return Formula(self._polynomial, tuple(self.parts))

    def keys(self, variable: Variable) -> list[Key]:
        """The polynomial's terms that hold `variable`."""
        return [key for key in self._keys.get(variable, ()) if key in self._polynomial.terms]

    def scopes(self, variable: Variable) -> Iterator[Iterable[Variable]]:
        """The variables of each term and part that holds `variable`."""
        yield from (monomial + axes for monomial, axes in self.keys(variable))
        yield from (
            part.variables - {SCENARIO} for part in self.parts if variable in part.variables
        )

    def holds(self, variable: Variable) -> bool:
        return any(True for _ in self.scopes(variable))
