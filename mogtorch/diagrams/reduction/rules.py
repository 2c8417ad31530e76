"""What a decision does, as the reduction finds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import torch

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Point, Table
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.choices import Choice, best_options
from mogtorch.diagrams.reduction.continuous import tolerance_for

# Actions are searched more finely than values need, since a peak is flat.
ACTION_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Rule:
    """`action` is a linear amount, a table of positions, or a choice made point by point.

    It may use `statistics`, each of which is linear in observed nodes and in earlier statistics.
    Continuous variables are measured from their `centres`. `possible` is false for observations
    that cannot occur.
    """

    variable: Variable
    action: Polynomial | Choice
    possible: Table | None = None
    statistics: Mapping[Variable, Polynomial] = field(default_factory=dict)
    centres: Mapping[Variable, Table] = field(default_factory=dict)
    batch_shape: tuple[int, ...] = ()

    @property
    def variables(self) -> set[Variable]:
        return (self.action.continuous | self.action.axes) - {SCENARIO}

    def expanded(self) -> "Rule":
        """In terms of the observed nodes alone."""

        def expand(polynomial: Polynomial) -> Polynomial:
            while used := [x for x in polynomial.continuous if x in self.statistics]:
                polynomial = polynomial.substitute({max(used): self.statistics[max(used)]})
            return polynomial

        return replace(self._changed(expand), statistics={})

    def rebatched(self) -> "Rule":
        """For the current workspace, whose batch its own broadcasts to."""
        space = current()
        if self.batch_shape in (space.batch_shape, ()):
            return self
        own = torch.arange(torch.Size(self.batch_shape).numel(), device=space.device)
        point = {SCENARIO: Table.read(own.view(self.batch_shape))}
        return replace(self.within(point), batch_shape=space.batch_shape)

    def within(self, point: Point) -> "Rule":
        """With some of the variables that it uses at known values, measured from their centres."""
        return replace(
            self._changed(lambda polynomial: polynomial.at(point), point),
            possible=self.possible and self.possible.at(point),
            statistics={x: linear.at(point) for x, linear in self.statistics.items()},
            centres={x: centre.at(point) for x, centre in self.centres.items()},
        )

    def centred(self, centres: Mapping[Variable, Table]) -> "Rule":
        """With its variables measured from other centres."""
        if centres is self.centres or not (centres or self.centres):
            return self

        def moved(x: Variable) -> Polynomial:
            return Polynomial([((), centres.get(x, 0.0)), ((), -self.centres.get(x, 0.0))])

        rule = self.expanded()
        used = sorted({*rule.action.continuous, self.variable})
        shifts = {x: Polynomial.of(x) + moved(x) for x in used if not x.size}
        action = rule._changed(lambda polynomial: polynomial.substitute(shifts)).action
        if isinstance(action, Polynomial):
            action = action - moved(self.variable)
        elif action.bounds:
            lower, upper = (bound - moved(self.variable).table() for bound in action.bounds)
            action = replace(action, bounds=(lower, upper))
        return replace(rule, action=action, centres=centres)

    def act(self, point: Point) -> Table:
        """The option's position or the amount, from its centre. `point` has all of `variables`."""
        action = self.action.at(point)
        if isinstance(action, Choice):
            nested = bool(action.body.dimensions)
            return action.action(tolerance_for(action) if nested else ACTION_TOLERANCE)
        return action.table().map(torch.Tensor.long) if self.variable.size else action.table()

    def _changed(
        self, change: Callable[[Polynomial], Polynomial], point: Point | None = None
    ) -> "Rule":
        if isinstance(self.action, Polynomial):
            return replace(self, action=change(self.action))
        return replace(self, action=self.action.at(point) if point else self.action.map(change))


def best_positions(worths: Table, decision: Variable, possible: Table) -> Table:
    """The best option in each case, over as few axes as ties and impossible cases allow."""
    good = (best_options(worths, decision).over([decision]) | ~possible).map(torch.Tensor.float)
    for axis in reversed(good.axes):
        if axis not in (decision, SCENARIO):
            throughout = good.reduce(torch.amin, [axis])
            if throughout.reduce(torch.amax, [decision]).all():
                good = throughout
    return (good > 0).first(decision).map(torch.Tensor.double)
