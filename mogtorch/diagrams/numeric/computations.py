"""A formula's nonlinear steps, and the likelihoods that depend on them."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch

from mogtorch.diagrams.algebra.conditionals import Evidence, Likelihood
from mogtorch.diagrams.algebra.functions import Operation, Steps, computed
from mogtorch.diagrams.algebra.polynomials import Polynomial, total
from mogtorch.diagrams.algebra.tables import Point, Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.numeric.formulas import (
    Change,
    Estimate,
    Formula,
    Leaf,
    Part,
    evidence_leaves,
    evidence_switches,
    linear_power,
    times,
)


@dataclass(frozen=True, eq=False)
class Computation(Part):
    """`body`, once each step has given its variable a value. Its weight is the `likelihoods`'.

    A step's variable may be discrete, and its value is then a position.
    """

    steps: Steps
    body: Formula
    likelihoods: tuple[Evidence, ...] = ()
    computes = True

    @staticmethod
    def of(steps: Iterable[tuple[Variable, Operation]], body: Formula) -> Formula:
        """With the computations in `body` merged into it, and only the steps that are used."""
        own, polynomials, parts = dict(steps), [body.polynomial], list[Part]()
        for part in body.parts:
            if isinstance(part, Computation) and not part.likelihoods and part._agrees(own):
                own.update(part.steps)
                polynomials.append(part.body.polynomial)
                parts += part.body.parts
            else:
                parts.append(part)
        body = Formula(total(polynomials), tuple(parts))
        used = needed(tuple(own.items()), body.variables)
        return Formula.of(Computation(used, body)) if used else body

    def map(self, change: Change) -> "Computation":
        return Computation(
            tuple((variable, operation.map(change)) for variable, operation in self.steps),
            self.body.map(change),
            tuple(likelihood.map(change) for likelihood in self.likelihoods),
        )

    def evaluate(self, tolerance: float) -> Estimate:
        point = computed(self.steps, {})
        estimate = self._at(point, tolerance)
        if not estimate.value.data.requires_grad or all(map(Table.is_finite, point.values())):
            return estimate
        # A NaN that is not picked would still spoil the gradient, so that comes from stand-ins.
        safe = self._at(_without_faults(self.steps, point), tolerance).value
        value = estimate.value.map(torch.Tensor.detach)
        return estimate._replace(value=where(value.map(torch.isfinite), safe, value))

    def _at(self, point: Point, tolerance: float) -> Estimate:
        rest = Formula.of(*self.body.parts).at(point).evaluate(tolerance)
        weight = rest.weight
        for likelihood in self.likelihoods:
            weight = times(weight, likelihood.map(lambda each: each.at(point)).weights())
        value = self.body.polynomial.value(point)
        return Estimate(value + rest.value if self.body.parts else value, rest.error, weight)

    def leaves(self) -> Iterator[Leaf]:
        inputs = (Leaf(polynomial) for _, step in self.steps for polynomial in step.inputs)
        drawn = frozenset(variable for variable, _ in self.steps if variable.size)
        for leaf in (*inputs, *evidence_leaves(self.likelihoods), *self.body.leaves()):
            yield leaf._replace(bound=leaf.bound | drawn) if drawn else leaf

    def power(self, variable: Variable, degree: int) -> Part | None:
        others = (*(step for _, step in self.steps), *self.likelihoods)
        if any(variable in each.continuous for each in others):
            return None
        return linear_power(self, variable, degree)

    def switches(self, nested: bool = False) -> Iterator[Table]:
        point: dict[Variable, Table] = {}
        rest = self.likelihoods or self.body.kinked
        kinks = {variable for variable, step in self.steps if step.function.kinked}
        for variable, step in self.steps if rest else needed(self.steps, kinks):
            if step.continuous <= point.keys():
                inputs = [polynomial.value(point) for polynomial in step.inputs]
                yield from step.function.switches(*inputs)
                point[variable] = step.function(*inputs)
        if rest:
            yield from evidence_switches(x.map(lambda p: p.at(point)) for x in self.likelihoods)
            yield from Formula.of(*self.body.parts).at(point).switches(nested)

    @property
    def kinked(self) -> bool:
        peaked = any(isinstance(each, Likelihood) for each in self.likelihoods)
        return peaked or any(step.function.kinked for _, step in self.steps) or self.body.kinked

    @property
    def binds(self) -> set[Variable]:
        return {variable for variable, _ in self.steps} | self.body.binds

    @property
    def requires_grad(self) -> bool:
        return any(step.function.requires_grad for _, step in self.steps) or self.body.requires_grad

    def split(self, noise: Collection[Variable]) -> list[Formula]:
        """The same sum, as terms that each depend on as little of `noise` as they can."""
        sources: dict[Variable, frozenset[Variable]] = {x: frozenset([x]) for x in noise}

        def source(variables: Iterable[Variable]) -> frozenset[Variable]:
            return frozenset().union(*(sources.get(x, ()) for x in variables))

        for variable, step in self.steps:
            sources[variable] = source(step.parents)
        terms: dict[frozenset[Variable], list[Formula]] = {}
        for item in self.body.polynomial.items():
            term = Formula(Polynomial([item]))
            terms.setdefault(source(term.variables), []).append(term)
        for part in self.body.parts:
            terms.setdefault(source(part.variables), []).append(Formula.of(part))
        return [Computation.of(self.steps, sum(own[1:], own[0])) for own in terms.values()]

    def _agrees(self, steps: dict[Variable, Operation]) -> bool:
        """Whether no variable would get two meanings."""
        return all(steps.get(variable, step) is step for variable, step in self.steps)


def steps_in(part: Part) -> Iterator[Operation]:
    """At any depth."""
    for own in part.walk():
        if isinstance(own, Computation):
            yield from (step for _, step in own.steps)


def needed(steps: Sequence[tuple[Variable, Operation]], wanted: Iterable[Variable]) -> Steps:
    """The steps that these variables come from, in order."""
    used, kept = set(wanted), []
    for variable, step in reversed(steps):
        if variable in used:
            used |= step.parents
            kept.append((variable, step))
    return tuple(reversed(kept))


def _without_faults(steps: Steps, point: Point) -> dict[Variable, Table]:
    safe: dict[Variable, Table] = {}
    for variable, step in steps:
        sound = point[variable].map(torch.isfinite)
        inputs = (polynomial.value(safe) for polynomial in step.inputs)
        if sound.all():
            safe[variable] = step.function(*inputs)
        else:
            result = step.function(*(where(sound, x, x.map(torch.Tensor.detach)) for x in inputs))
            safe[variable] = where(sound, result, 1.0)
    return safe
