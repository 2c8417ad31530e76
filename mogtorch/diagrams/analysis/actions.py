"""What a rule does in each case of its discrete variables, in words."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.analysis.wording import expression, number
from mogtorch.diagrams.model.nodes import State
from mogtorch.diagrams.numeric.choices import Choice
from mogtorch.diagrams.numeric.noise import directions
from mogtorch.diagrams.reduction.rules import Rule

# Thresholds are looked for among draws, and on this many points within this many stds.
GRID = 513
REACH = 8.0
BISECTIONS = 50
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

Draws = Callable[[], Mapping[str, Tensor]]


class Action(NamedTuple):
    text: str
    thresholds: tuple[float, ...] = ()


def describe(rule: Rule, options: Sequence[State], draws: Draws) -> Action:
    """Of an expanded rule with no axes left. `draws` says where the observations tend to lie."""
    plain = rule.centred({}).action
    if isinstance(plain, Polynomial):
        return Action(str(options[int(plain.table().data)]) if options else _text(plain))
    choice, seen = rule.action, sorted(rule.action.continuous)
    assert isinstance(choice, Choice)
    basis = directions(choice, seen)[0] if seen else torch.zeros(0, 0, device="cpu")
    if not len(basis):
        action = rule.act(dict.fromkeys(seen, Table.number(0))) + _centre(rule, rule.variable)
        return Action(str(options[int(action.data)]) if options else number(action.data.item()))
    if not options and (clamped := _clamped(plain)):
        return Action(clamped)
    if len(basis) == 1:
        signal = _Signal(rule, seen, basis[0], draws())
        return signal.thresholds(options) if options else signal.amounts()
    if options and not plain.body.parts:
        places = [{rule.variable: Table.number(at, torch.int64)} for at in range(len(options))]
        scores = (_text(plain.body.polynomial.at(place)) for place in places)
        pairs = "; ".join(f"{o}: {score}" for o, score in zip(options, scores, strict=True))
        return Action(f"the highest of {pairs}")
    return Action(f"a function of {', '.join(x.name for x in seen)}; see decide()")


class _Signal:
    """A rule that feels its continuous observations through one weighted sum of them."""

    def __init__(
        self, rule: Rule, seen: Sequence[Variable], basis: Tensor, draws: Mapping[str, Tensor]
    ) -> None:
        weights = basis / basis[basis.abs().argmax()]
        weights = torch.where(weights.abs() < 1e-10, 0.0, weights)
        self.rule, self.weights = rule, dict(zip(seen, weights.tolist(), strict=True))
        self.name = expression(((x,), weight) for x, weight in self.weights.items())
        self.draws = torch.stack([w * draws[x.name].double() for x, w in self.weights.items()]).sum(
            0
        )

    def act(self, signal: Tensor) -> Tensor:
        axes, weights = (Variable("point", len(signal)),), self.weights
        centre = sum(weight * _centre(self.rule, x) for x, weight in weights.items())
        along = (signal - centre) / sum(weight**2 for weight in weights.values())
        point = {x: Table(along * weight, axes) for x, weight in weights.items()}
        return self.rule.act(point).laid_out(axes)

    def amounts(self) -> Action:
        points = self.draws.quantile(self.draws.new_tensor(LEVELS)).tolist()
        digits = 2 - math.floor(math.log10(max(points[-1] - points[0], 1e-300)))
        points = sorted({round(x, digits - 1) for x in points})
        amounts = self.act(self.draws.new_tensor(points)) + _centre(self.rule, self.rule.variable)
        pairs = zip(amounts.tolist(), points, strict=True)
        listed = ", ".join(f"{number(amount)} at {number(x)}" for amount, x in pairs)
        return Action(f"a curve in {self.name}: {listed}")

    def thresholds(self, options: Sequence[State]) -> Action:
        steps = torch.linspace(-REACH, REACH, GRID, dtype=torch.float64, device=self.draws.device)
        grid = torch.cat([self.draws.mean() + steps * self.draws.std(), self.draws]).unique()
        taken = self.act(grid)
        changes = (taken[1:] != taken[:-1]).nonzero().squeeze(1)
        if not len(changes):
            return Action(str(options[int(taken[0])]))
        low, high = grid[changes], grid[changes + 1]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            same = self.act(middle) == taken[changes]
            low, high = torch.where(same, middle, low), torch.where(same, high, middle)
        cuts = torch.where(high.abs() < 1e-11 * self.draws.std(), 0.0, high).tolist()
        ends = ["", *map(number, cuts), ""]
        clauses = [
            f"{options[at]} if {self._between(ends[k], ends[k + 1])}"
            for k, at in enumerate([int(taken[0]), *taken[changes + 1].tolist()])
        ]
        return Action("; ".join(clauses), tuple(cuts))

    def _between(self, low: str, high: str) -> str:
        if not low or not high:
            return f"{self.name} > {low}" if low else f"{self.name} < {high}"
        return f"{self.name} = {low}" if low == high else f"{low} < {self.name} < {high}"


def _clamped(choice: Choice) -> str | None:
    """A concave quadratic between bounds peaks at a linear rule, cut off at the bounds."""
    _, slope, curvature = choice.body.polynomial.powers(choice.variable)
    if choice.body.parts or not choice.bounds or curvature.table().data >= 0:
        return None
    limits = [
        f"{word} {number(bound.data.item())}"
        for word, bound in zip(("at least", "at most"), choice.bounds, strict=True)
        if bound.data.isfinite()
    ]
    linear = _text(slope * (-0.5 / curvature.table().data.item()))
    return f"{linear}, but {' and '.join(limits)}" if limits else linear


def _text(polynomial: Polynomial) -> str:
    return expression((m, table.data.item()) for m, table in polynomial.coefficients().items())


def _centre(rule: Rule, variable: Variable) -> float:
    return rule.centres[variable].data.item() if variable in rule.centres else 0
