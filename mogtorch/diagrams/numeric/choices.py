"""A decision that is taken point by point."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch

from mogtorch.diagrams.algebra.tables import Table, apply, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.numeric.formulas import (
    Change,
    Estimate,
    Formula,
    Leaf,
    Part,
    changed,
    table_leaves,
)
from mogtorch.diagrams.numeric.search import maximise
from mogtorch.diagrams.numeric.slices import Slices, inverse

# Options whose worths differ by this share of their size tie, and the first of them is taken.
TIE = 1e-13

Bounds = tuple[Table, Table]


@dataclass(frozen=True, eq=False)
class Choice(Part):
    """`body` at the best option or amount. Only a real decision has `bounds`."""

    variable: Variable
    body: Formula
    bounds: Bounds | None = None

    def map(self, change: Change) -> "Choice":
        bounds = self.bounds and (changed(self.bounds[0], change), changed(self.bounds[1], change))
        return Choice(self.variable, self.body.map(change), bounds)

    def evaluate(self, tolerance: float) -> Estimate:
        if self.bounds is None:
            value, error = self.body.evaluate(tolerance)
            return Estimate(
                *(table.reduce(torch.amax, [self.variable]) for table in (value, error))
            )
        amount, (penalty, slack) = self._best_amount(self.bounds, tolerance)
        value, error = self.body.at({self.variable: amount}).evaluate(tolerance)
        return Estimate(value + penalty, error + slack)

    def action(self, tolerance: float) -> Table:
        """The best option's position, or the best amount."""
        if self.bounds is None:
            worths = self.body.evaluate(tolerance).value
            return best_options(worths, self.variable).first(self.variable)
        return self._best_amount(self.bounds, tolerance, steer=True)[0]

    def _best_amount(
        self, bounds: Bounds, tolerance: float, steer: bool = False
    ) -> tuple[Table, Estimate]:
        """Also infinity where there is no best amount, and what the search may give away."""
        if self._quadratic:
            slope, curvature = (part.evaluate(tolerance).value for part in self._quadratic)
            amount, endless = best_amount(slope, curvature, bounds)
            return amount, Estimate(where(endless, math.inf, 0.0), Table.number(0))
        slices = Slices(self.body, self.variable, self.axes, tolerance)
        lower, upper = (slices.flat(bound)[0] for bound in bounds)
        best, slack, unbounded = maximise(slices, lower.detach(), upper.detach())
        if steer and slices.differentiable:
            best = _with_gradient(slices, best)
        # By the envelope theorem, the value's gradient passes through the amount only at a bound.
        best = torch.where(best <= lower, lower, torch.where(best >= upper, upper, best))
        penalty = where(slices.table(unbounded), math.inf, 0.0)
        return slices.table(best), Estimate(penalty, slices.table(slack))

    @cached_property
    def _quadratic(self) -> tuple[Formula, Formula] | None:
        slope, curvature = (self.body.power(self.variable, degree) for degree in (1, 2))
        return (slope, curvature) if slope and curvature else None

    def leaves(self) -> Iterator[Leaf]:
        if self.bounds is not None:
            yield from (*table_leaves(*self.bounds), *self.body.leaves())
            return
        for leaf in self.body.leaves():
            yield leaf._replace(bound=leaf.bound | {self.variable}, compared=True)

    @property
    def binds(self) -> set[Variable]:
        return self.body.binds | ({self.variable} if self.bounds else set())

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        searched = self.bounds and not self._quadratic
        return (self.variable, *self.body.dimensions) if searched else self.body.dimensions


@dataclass(frozen=True, eq=False)
class Following(Part):
    """`body` when the decision is taken as `choice` takes it, whatever that is worth here."""

    choice: Choice
    body: Formula

    def map(self, change: Change) -> "Following":
        return Following(self.choice.map(change), self.body.map(change))

    def evaluate(self, tolerance: float) -> Estimate:
        action = self.choice.action(tolerance)
        return self.body.at({self.choice.variable: action}).evaluate(tolerance)

    def leaves(self) -> Iterator[Leaf]:
        yield from self.choice.leaves()
        yield from Choice(self.choice.variable, self.body, self.choice.bounds).leaves()

    @property
    def binds(self) -> set[Variable]:
        return self.choice.binds | self.body.binds

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        return max(self.choice.dimensions, self.body.dimensions, key=len)


def best_options(worths: Table, decision: Variable) -> Table:
    """True for each option that is best, or ties with the best."""
    worths = worths.map(lambda x: x.detach().nan_to_num(math.inf, math.inf, -math.inf))
    top = worths.reduce(torch.amax, [decision])
    return worths >= top - top.map(lambda x: x.abs().nan_to_num(0, 0)) * TIE


def best_amount(slope: Table, curvature: Table, bounds: Bounds) -> tuple[Table, Table]:
    """Where `slope * x + curvature * x ** 2` peaks within the bounds; and where it has no peak."""
    lower, upper = bounds
    peak = apply(torch.clamp, slope * inverse(curvature) * -0.5, lower, upper)
    level = curvature.equals(0)
    # A convex parabola is highest at the end that is farther from its foot.
    rising = where(level, slope, slope + curvature * (lower + upper)) > 0
    end = where(rising, upper, lower)
    inside = (curvature < 0) | (level & slope.equals(0))
    unbounded = ~inside & ~end.map(torch.isfinite)
    return where(inside | unbounded, peak, end), unbounded


def _with_gradient(slices: Slices, best: torch.Tensor) -> torch.Tensor:
    """`best`, with the gradient that the implicit function theorem gives it."""
    cells, point = torch.arange(len(best), device=best.device), best.clone().requires_grad_()
    value, _ = slices(cells, point.unsqueeze(0))
    (slope,) = torch.autograd.grad(value.nan_to_num().sum(), point, create_graph=True)
    # A kink that moves adds curvature which no node sees, so take it from the values themselves.
    with torch.no_grad():
        curvature = torch.zeros_like(best)
        step = 1e-6 * best.abs().clamp(min=1e-6)
        for _ in range(8):
            sides, _ = slices(cells, torch.stack([best - step, best + step]))
            bend = sides.sum(0) - 2 * value[0]
            found = (curvature == 0) & (-bend > 1e-7 * value[0].abs())
            curvature, step = torch.where(found, bend / step**2, curvature), step * 10
    return best - (slope - slope.detach()) / torch.where(curvature < 0, curvature, -math.inf)
