"""What a rule does in each case of its discrete variables, in words."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.analysis.formatting import expression, number
from mogtorch.diagrams.model.nodes import State
from mogtorch.diagrams.numeric.choices import Choice
from mogtorch.diagrams.numeric.computations import Computation
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.numeric.noise import directions
from mogtorch.diagrams.reduction.rules import Rule

# Thresholds are looked for among draws, and on this many points within this many stds.
GRID = 513
GRID_REACH = 8.0
BISECTIONS = 50
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

# With True, every possible state is drawn as often.
Draws = Callable[[bool], Mapping[str, Tensor]]


class Action(NamedTuple):
    text: str
    thresholds: tuple[float, ...] = ()


def describe(rule: Rule, options: Sequence[State], draws: Draws, curved: bool) -> Action:
    """Of an expanded rule with no axes left. `draws` says where the observations tend to lie.

    In a `curved` model they may have bounds, so nothing is said of values beyond the draws.
    """
    plain, seen = rule.centred({}).action, sorted(rule.seen)
    if isinstance(plain, Polynomial) and not rule.steps:
        return Action(str(options[int(plain.table().data)]) if options else _text(plain))
    simple = plain if isinstance(plain, Choice) and not rule.steps else None
    if simple and not options and (clamped := _clamped(simple)):
        return Action(clamped)
    drawn = {x: _finite(draws(True)[x.name].double()) for x in seen}
    typical = {x: own.mean().item() for x, own in drawn.items()}
    spreads = {x: own.std().item() for x, own in drawn.items()}
    fixed = [x for x in seen if spreads[x] <= 1e-12 * abs(typical[x])]
    units = {
        x: Polynomial(
            [((x,), 0.0 if x in fixed else spreads[x]), ((), typical[x] - _centre(rule, x))]
        )
        for x in seen
    }
    standard = rule.changed(lambda polynomial: polynomial.substitute(units))
    action = standard.action
    body = Formula(action) if isinstance(action, Polynomial) else Formula.of(action)
    basis = (
        directions(Computation(standard.steps, body), seen)[0]
        if seen
        else torch.zeros(0, 0, device="cpu")
    )
    given = ", ".join(f"{x.name} = {number(typical[x])}" for x in fixed[:4]) + ", ..." * (
        len(fixed) > 4
    )
    if len(basis) <= 1:
        signal = _Signal(standard, seen, basis, typical, spreads)
        if not len(basis):
            found = signal.constant(options)
        elif options:
            found = signal.thresholds(options, draws(True), curved)
        else:
            found = signal.amounts(draws(False))
        return found._replace(text=f"{found.text} (after {given})") if fixed else found
    if options and simple and not simple.body.parts:
        places = [{rule.variable: Table.number(at, torch.int64)} for at in range(len(options))]
        scores = (_text(simple.body.polynomial.at(place)) for place in places)
        pairs = "; ".join(f"{o}: {score}" for o, score in zip(options, scores, strict=True))
        return Action(f"the highest of {pairs}")
    return Action(f"a function of {', '.join(x.name for x in seen)}; see decide()")


class _Signal:
    """A rule in standardised observations, which it feels through at most one weighted sum."""

    def __init__(
        self,
        rule: Rule,
        seen: Sequence[Variable],
        basis: Tensor,
        typical: Mapping[Variable, float],
        spreads: Mapping[Variable, float],
    ) -> None:
        self.rule = rule
        self.along = dict(zip(seen, basis.sum(0).tolist(), strict=True))
        weights = {x: own / spreads[x] for x, own in self.along.items() if abs(own) > 1e-10}
        self.spread = 1 / max(weights.values(), key=abs, default=1)
        self.weights = {x: weight * self.spread for x, weight in weights.items()}
        self.centre = sum(weight * typical[x] for x, weight in self.weights.items())
        self.name = expression(((x,), weight) for x, weight in self.weights.items())

    def act(self, signal: Tensor) -> Tensor:
        axes, z = (Variable("point", len(signal)),), (signal - self.centre) / self.spread
        point = {x: Table(z * own, axes) for x, own in self.along.items()}
        return self.rule.act(point).laid_out(axes) + _centre(self.rule, self.rule.variable)

    def constant(self, options: Sequence[State]) -> Action:
        action = self.act(Table.number(0).data.view(1)).item()
        return Action(str(options[int(action)]) if options else number(action))

    def amounts(self, draws: Mapping[str, Tensor]) -> Action:
        drawn = self._of(draws)
        points = drawn.quantile(drawn.new_tensor(LEVELS)).tolist()
        digits = 1 - math.floor(math.log10(points[-1] - points[0] or abs(self.spread)))
        points = sorted({round(x, digits) for x in points})
        pairs = zip(self.act(drawn.new_tensor(points)).tolist(), points, strict=True)
        listed = ", ".join(f"{number(amount)} at {x + 0.0:.15g}" for amount, x in pairs)
        return Action(f"a curve in {self.name}: {listed}")

    def thresholds(
        self, options: Sequence[State], draws: Mapping[str, Tensor], curved: bool
    ) -> Action:
        drawn = self._of(draws)
        steps = torch.linspace(
            -GRID_REACH, GRID_REACH, GRID, dtype=torch.float64, device=drawn.device
        )
        grid = torch.cat([drawn.mean() + steps * drawn.std(), drawn]).unique()
        grid = grid[(grid >= drawn.min()) & (grid <= drawn.max())] if curved else grid
        taken = self.act(grid)
        changes = (taken[1:] != taken[:-1]).nonzero().squeeze(1)
        if not len(changes):
            return Action(str(options[int(taken[0])]))
        low, high = grid[changes], grid[changes + 1]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            same = self.act(middle) == taken[changes]
            low, high = torch.where(same, middle, low), torch.where(same, high, middle)
        spread = (drawn - drawn.median()).abs().median().item() if curved else 0.0
        spread = spread or drawn.std().item()
        cuts = torch.where(high.abs() < 1e-11 * spread, 0.0, high).tolist()
        digits = min(15, max(6, 4 + math.ceil(math.log10(max(map(abs, cuts)) / spread + 1))))
        ends = ["", *(number(cut, digits) for cut in cuts), ""]
        clauses = [
            f"{options[at]} if {self._between(ends[k], ends[k + 1])}"
            for k, at in enumerate([int(taken[0]), *taken[changes + 1].tolist()])
        ]
        return Action("; ".join(clauses), tuple(cuts))

    def _of(self, draws: Mapping[str, Tensor]) -> Tensor:
        terms = [weight * draws[x.name].double() for x, weight in self.weights.items()]
        return _finite(torch.stack(terms).sum(0))

    def _between(self, low: str, high: str) -> str:
        if not low or not high:
            return f"{self.name} > {low}" if low else f"{self.name} < {high}"
        return f"{self.name} = {low}" if low == high else f"{low} < {self.name} < {high}"


def _clamped(choice: Choice) -> str | None:
    """A concave quadratic between bounds peaks at a linear rule, cut off at the bounds."""
    _, slope, curvature = choice.body.polynomial.powers(choice.variable)
    if (
        choice.body.parts
        or len(choice.binds) > 1
        or not choice.bounds
        or curvature.table().data >= 0
    ):
        return None
    limits = [
        f"{word} {number(bound.data.item())}"
        for word, bound in zip(("at least", "at most"), choice.bounds, strict=True)
        if bound.data.isfinite()
    ]
    linear = _text(slope * (-0.5 / curvature.table().data.item()))
    return f"{linear}, but {' and '.join(limits)}" if limits else linear


def _finite(draws: Tensor) -> Tensor:
    return draws[draws.isfinite()]


def _text(polynomial: Polynomial) -> str:
    return expression((m, table.data.item()) for m, table in polynomial.coefficients().items())


def _centre(rule: Rule, variable: Variable) -> float:
    return rule.centres[variable].data.item() if variable in rule.centres else 0
