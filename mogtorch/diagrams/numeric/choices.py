"""A decision that is taken point by point."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch

from mogtorch.diagrams.algebra.tables import Table, apply, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.numeric.formulas import (
    POINTS_PER_DIMENSION,
    Change,
    Estimate,
    Formula,
    Leaf,
    Part,
    changed,
    table_leaves,
)
from mogtorch.diagrams.numeric.sampling import is_sampled
from mogtorch.diagrams.numeric.search import maximise
from mogtorch.diagrams.numeric.slices import Slices, inverse

# Options whose worths differ by this share of their size tie, and the first of them is taken.
OPTION_TIE = 1e-13
# Options are compared to this tolerance when looking for where the best one changes.
LEAD_TOLERANCE = 1e-6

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
            value, error, _ = self.body.evaluate(tolerance)
            best = value.reduce(torch.amax, [self.variable])
            if error.axes:  # an option that loses by more than its error adds none
                error = ((value - best).map(lambda x: x.detach().nan_to_num(0)) + error).reduce(
                    torch.amax, [self.variable]
                )
            return Estimate(best, error)
        amount, (penalty, slack, _) = self.best_amount(tolerance)
        value, error, _ = self.body.at({self.variable: amount}).evaluate(tolerance)
        return Estimate(value + penalty, error + slack)

    def action(self, tolerance: float) -> Table:
        """The best option's position, or the best amount."""
        if self.bounds is None:
            worths = self.body.evaluate(tolerance).value
            return best_options(worths, self.variable).first(self.variable)
        return self.best_amount(tolerance, steer=True)[0]

    def best_amount(self, tolerance: float, steer: bool = False) -> tuple[Table, Estimate]:
        """Also infinity where there is none, and what the search may give away.

        With `steer`, the amount has its own gradient, which the worth does not need.
        """
        bounds = self.bounds
        assert bounds is not None
        if self._quadratic:
            slope, curvature = (part.evaluate(tolerance).value for part in self._quadratic)
            amount, endless = best_amount(slope, curvature, bounds)
            return amount, Estimate(where(endless, math.inf, 0.0), Table.number(0))
        slices = Slices(self.body, self.variable, self.axes, tolerance)
        lower, upper = (slices.flat(bound)[0] for bound in bounds)
        best, slack, penalty = maximise(slices, lower.detach(), upper.detach())
        if is_sampled(self.body):  # what the points of the search cannot tell apart
            slack = (
                slack + slices(torch.arange(len(best), device=best.device), best[None]).errors[0]
            )
        if steer and self.differentiable:
            best = _with_gradient(slices, best)
        # By the envelope theorem, the value's gradient passes through the amount only at a bound.
        best = torch.where(best <= lower, lower, torch.where(best >= upper, upper, best))
        return slices.table(best), Estimate(slices.table(penalty), slices.table(slack))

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

    def switches(self, nested: bool = False) -> Iterator[Table]:
        if self.bounds is None and not self.continuous:
            yield leads(self.body.evaluate(LEAD_TOLERANCE).value, self.variable)
        yield from self.body.switches(nested)

    @property
    def kinked(self) -> bool:
        return self.bounds is None or self.body.kinked

    @property
    def cost(self) -> int:
        return self.body.cost * (POINTS_PER_DIMENSION if self.bounds else 1)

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
        variable = self.choice.variable
        if self.choice.bounds is not None:
            return self.body.at({variable: self.choice.action(tolerance)}).evaluate(tolerance)
        scores = self.choice.body.evaluate(tolerance).value
        own = self.body.at({variable: best_options(scores, variable).first(variable)}).evaluate(
            tolerance
        )
        undefined = scores.map(torch.isnan).reduce(torch.amax, [variable])
        return own._replace(value=where(undefined, math.nan, own.value)) if undefined.any() else own

    def leaves(self) -> Iterator[Leaf]:
        yield from self.choice.leaves()
        yield from Choice(self.choice.variable, self.body, self.choice.bounds).leaves()

    @property
    def inner(self) -> Sequence[Part]:
        return self.choice, self.body

    def switches(self, nested: bool = False) -> Iterator[Table]:
        yield from self.choice.switches(nested)
        body = self.body
        if self.choice.bounds and body.kinked and not self.choice.continuous:
            body = body.at({self.choice.variable: self.choice.action(LEAD_TOLERANCE)})
        yield from body.switches(nested)


def leads(worths: Table, decision: Variable) -> Table:
    """How far each option is ahead of the best other one. Of two, the first says it all."""
    if decision not in worths.axes:
        return Table.number(0)
    dim = worths.axes.index(decision)
    if decision.size == 2:
        return worths.reduce(lambda x, _: x.select(dim, 0) - x.select(dim, 1), [decision])
    first, second = worths.data.topk(2, dim).values.split(1, dim)
    return worths.map(lambda x: x - second.where(x == first, first))


def best_options(worths: Table, decision: Variable) -> Table:
    """True for each option that is best, or ties with the best."""
    worths = worths.map(lambda x: x.detach().nan_to_num(math.inf, math.inf, -math.inf))
    top = worths.reduce(torch.amax, [decision])
    return worths >= top - top.map(lambda x: x.abs().nan_to_num(0, 0)) * OPTION_TIE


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
    """`best`, with the gradient that the implicit function theorem gives it.

    The slope and the curvature come from differences, which also see a kink that moves.
    """
    cells = torch.arange(len(best), device=best.device)
    with torch.no_grad():
        value = slices(cells, best.unsqueeze(0)).values[0]
        curvature, used = torch.zeros_like(best), torch.zeros_like(best)
        step = 1e-6 * best.abs().clamp(min=1e-6)
        for _ in range(8):
            bend = slices(cells, torch.stack([best - step, best + step])).values.sum(0) - 2 * value
            found = (curvature == 0) & (-bend > 1e-6 * value.abs())
            curvature, used = (bend / step**2).where(found, curvature), step.where(found, used)
            if bool((curvature < 0).all()):
                break
            step = step * 10
    before, after = slices(cells, torch.stack([best - used, best + used])).values
    slope = (after - before) / (2 * used.where(used > 0, 1.0))
    return best - (slope - slope.detach()) / torch.where(curvature < 0, curvature, -math.inf)
