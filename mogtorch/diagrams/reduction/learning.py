"""A policy from simulated points, for a decision whose conditional expectation is out of reach.

The value keeps the true outcome of following that policy, and never the regression's estimate.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.functions import Operation
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.scores import position
from mogtorch.diagrams.algebra.tables import Point, Table, apply, where
from mogtorch.diagrams.algebra.variables import SCENARIO, Cell, Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.numeric.regression import Learnt, Regression, Smoother, members
from mogtorch.diagrams.numeric.runs import INNER_TOLERANCE
from mogtorch.diagrams.numeric.sobol import SCRAMBLES, Scrambles, normal
from mogtorch.diagrams.reduction.inference import Inference
from mogtorch.diagrams.reduction.network import Network
from mogtorch.diagrams.reduction.sampling import draw
from mogtorch.distributions.gaussians import normal_cdf

# Points in each scramble, for up to this many scenarios; more scenarios share those.
TRAINING_POINTS = 2048
FULL_SCENARIOS = 4
# Discrete observations get a regression for each case, up to this many. The rest are features.
MOST_ROWS = 64
# Rare states are drawn this often.
RAREST = 0.02
# An amount is improved in rounds, by trying these multiples of a width about it.
OFFSETS = (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0)
TRAINING_ROUNDS = 8


def learn(
    network: Network, decision: Variable, value: Formula, hidden: Collection[Variable]
) -> Variable:
    """A new observed variable, which is the position or the amount that the decision takes."""
    with (
        torch.no_grad(),
        replace(current(), draw=current().draw + 1000 + len(network.rank)).active(),
    ):
        study = _Study(network, decision, value, hidden)
        function, regret = study.amounts() if decision in network.bounds else study.options()
    current().remarks.regrets.append(regret)
    network.sampled = True
    network.log_method("fit a policy to points", [decision])
    network.add_statistic(action := Variable(decision.name), Operation(function, study.inputs))
    return action


class _Study:
    """Points from the whole network. Tensors have a row for each scenario and point."""

    def __init__(
        self, network: Network, decision: Variable, value: Formula, hidden: Collection[Variable]
    ) -> None:
        self.network, self.decision, self.value = network, decision, value
        self.scenarios = current().scenarios
        count = TRAINING_POINTS >> (decision in network.bounds)  # an amount takes many rounds
        count >>= min(2, (max(1, self.scenarios // FULL_SCENARIOS)).bit_length() - 1)
        self.axis = Cell("point", SCRAMBLES * count)
        self.inputs = _inputs(network, _informative(network, decision, value, hidden))
        self.point, weight = self._simulated(count)
        rows, *features = (self.flat(own.value(self.point)) for own in self.inputs)
        self.rows, self.x = rows.long(), torch.stack([rows, *features], 1)[:, 1:]
        self.weights = self.flat(weight)
        self.first_half = self.flat(Table.positions(self.axis) < self.axis.size // 2)
        risk = network.risk_tolerance
        self.risk = None if risk is None else self.flat(risk).unsqueeze(1)

    @cached_property
    def smoothed(self) -> Smoother:
        return Smoother(self.rows, self.x, self.weights)

    def options(self) -> tuple[Learnt, Tensor]:
        """Also what a fit to half of the points loses against it, which bounds its own loss."""
        gains, weights = self.gains(self.point, self.decision)

        def close_calls(rough: Tensor) -> Tensor:
            gap = -rough.topk(2, 1).values.diff(dim=1)[:, 0]
            return 1 / (1 + (gap / gap.quantile(0.3).clamp(min=1e-300)).square()) + 0.02

        whole = self.fitted(gains, weights, close_calls)
        half = self.fitted(gains, weights * self.first_half, close_calls, seed=1)
        found = whole.results(self.rows, self.x)
        taken = found.gather(1, half.results(self.rows, self.x).argmax(1, True))[:, 0]
        return Learnt(whole.regressions, picks=True), self.mean(found.amax(1) - taken, weights)

    def amounts(self) -> tuple[Learnt, Tensor]:
        """Also what the amounts from half of the points would lose, and one more round gain."""
        lower, upper = (self.flat(end.at(self.point)) for end in self.network.bounds[self.decision])
        amount, width = self._first_amounts(lower, upper)
        offsets = amount.new_tensor(OFFSETS)
        for _ in range(TRAINING_ROUNDS):
            # Near a bound the trials shift inward, so that they stay evenly spaced.
            reach = width.minimum((upper - lower) / 2)
            centre = amount.clamp(lower + reach, upper - reach)
            gains, weights = self._tried(centre.unsqueeze(1) + reach.unsqueeze(1) * offsets)
            gains = gains * (weights / self.weights).nan_to_num(0).unsqueeze(1)
            found = self.smoothed(gains)
            best, top = _peak(offsets, found)
            now = _interpolated(offsets, found, ((amount - centre) / reach).nan_to_num(0))
            regret, target = self.mean((top - now).relu(), weights), centre + reach * best
            moved = self.smoothed(target.unsqueeze(1))[:, 0].clamp(lower, upper)
            step = self.mean((moved - amount).abs(), weights).repeat_interleave(self.axis.size)
            amount, width = moved, (3 * step).clamp(0.6 * width, 2 * width)
        half = Smoother(self.rows, self.x, self.weights * self.first_half, seed=1)(gains)
        other = _interpolated(offsets, found, _peak(offsets, half)[0])
        regret = regret + self.mean((top - other).relu(), weights)
        return self.fitted(target.unsqueeze(1), weights), regret

    def gains(self, point: Point, axis: Variable) -> tuple[Tensor, Tensor]:
        """Utility along `axis`, in the value's units and less its mean; and the points' weights."""
        value, _, weight = self.value.at(point).evaluate(INNER_TOLERANCE)
        values = value.laid_out((SCENARIO, self.axis, axis)).reshape(-1, axis.size)
        weights = self.weights * values.isfinite().all(1)
        if weight is not None:
            weights = weights * self.flat(weight.log_probs().reduce(torch.mean, [axis])).exp()
        values = values.nan_to_num(0, 0, 0)
        if self.risk is not None:
            # Utility is measured from each observation's typical value, or a few would be all.
            typical = self.smoothed(values.amax(1, True))
            values = -self.risk * ((typical - values) / self.risk).clamp(max=20).expm1()
        return values - values.mean(1, True), weights

    def fitted(
        self,
        y: Tensor,
        weights: Tensor,
        stress: Callable[[Tensor], Tensor] | None = None,
        seed: int = 0,
    ) -> Learnt:
        regressions = {
            row: Regression.fitted(self.x[own], y[own], weights[own], seed, stress)
            for row, own in members(self.rows, (weights > 0) & self.x.isfinite().all(1)).items()
        }
        if not regressions:  # the value is undefined everywhere, which the answer will say
            regressions[0] = Regression.fitted(
                self.x.nan_to_num(0, 0, 0), y, self.weights, seed, None
            )
        return Learnt(regressions, picks=False)

    def mean(self, each: Tensor, weights: Tensor) -> Tensor:
        sums = (
            own.nan_to_num(0).view(self.scenarios, -1).sum(1) for own in (each * weights, weights)
        )
        return torch.div(*sums).nan_to_num(0)

    def flat(self, table: Table) -> Tensor:
        return table.laid_out((SCENARIO, self.axis)).reshape(-1)

    def _tried(self, amounts: Tensor) -> tuple[Tensor, Tensor]:
        axis = Cell("amount", amounts.shape[1])
        table = Table.of(amounts.view(self.scenarios, -1, axis.size), (SCENARIO, self.axis, axis))
        return self.gains({**self.point, self.decision: table}, axis)

    def _first_amounts(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The middle of the bounds; or without two, the scale at which hindsight would act."""
        if bool((upper - lower).isfinite().all()):
            return (lower + upper) / 2, (upper - lower) / 2
        side = 10 ** lower.new_tensor(range(-4, 9))
        start = torch.zeros_like(lower).clamp(lower, upper).unsqueeze(1)
        trials = (start + torch.cat([-side, side])).clamp(lower.unsqueeze(1), upper.unsqueeze(1))
        gains, weights = self._tried(trials)
        pooled = torch.stack([self.mean(own, weights) for own in gains.T], 1).argmax(1)
        amount = trials.gather(1, pooled.repeat_interleave(self.axis.size).unsqueeze(1))[:, 0]
        hindsight = (trials.gather(1, gains.argmax(1, True))[:, 0] - amount).abs()
        typical = (
            hindsight.where(hindsight < side[-1] / 2, 0.0).view(self.scenarios, -1).quantile(0.8, 1)
        )
        return amount, 2 * typical.repeat_interleave(self.axis.size).maximum(amount.abs()) + side[0]

    def _simulated(self, count: int) -> tuple[dict[Variable, Table], Table]:
        network, noise = self.network, sorted(self.value.continuous & self.network.noise)
        conditionals = Inference(network.before_decisions()).conditionals()
        columns = normal(Scrambles(len(conditionals) + len(noise), stream=0).uniform(0, count))
        scores: Iterator[Table] = (Table(own, (self.axis,)) for own in columns)
        earlier = set(network.decisions[: network.decisions.index(self.decision)])

        def explore(variable: Variable, point: Point) -> Table:
            if variable not in earlier:
                return Table.number(0, torch.int64 if variable.size else torch.float64)
            return _explored(network, variable, point, next(scores))

        point, weight = draw(conditionals, explore, scores.__next__, RAREST)
        del point[self.decision]
        return point | {x: next(scores) for x in noise}, weight


def _explored(network: Network, variable: Variable, point: Point, z: Table) -> Table:
    """An earlier decision, spread over what it may do, or about an earlier round's policy."""
    if variable.size:
        return position(variable, Table.number(1).over([variable]), point, z)
    lower, upper = (end.at(point) for end in network.bounds[variable])
    if (guide := network.guides.get(variable)) is not None:
        amount = guide(point).over(z.axes)
        spread = amount.reduce(torch.std, z.axes) + abs(amount).reduce(torch.mean, z.axes) * 0.5
        return apply(torch.clamp, amount + z * where(spread > 0, spread * 0.5, 1.0), lower, upper)
    network.unguided = True
    width = upper - lower
    free = where(lower > -math.inf, lower + abs(z), where(upper < math.inf, upper - abs(z), z))
    return where(width < math.inf, lower + width * z.map(normal_cdf), free)


def _informative(
    network: Network, decision: Variable, value: Formula, hidden: Collection[Variable]
) -> list[Variable]:
    """What the decision knows that is in the value, or that tells of a hidden variable in it."""
    heads = {*hidden, *(child for x in hidden for child in network.children(x))}
    near = value.variables.union(heads, *map(network.parents, heads))
    near.update(axis for end in network.bounds.get(decision, ()) for axis in end.axes)
    seen = (x for x in near - {decision, SCENARIO} if x in network.rank and not network.hidden(x))
    return network.ranked(x for x in seen if network.stage[x] >= 0)


def _inputs(network: Network, seen: list[Variable]) -> tuple[Polynomial, ...]:
    """The row, which counts the scenarios and some discrete cases; and then the features."""
    row = Table.positions(SCENARIO) if current().scenarios > 1 else Table.number(0)
    rows, features = 1, []
    for variable in seen:
        if not variable.size:
            features.append(Polynomial.of(variable))
        elif rows * variable.size <= MOST_ROWS:
            row, rows = row * variable.size + Table.positions(variable), rows * variable.size
        else:
            states = Table.positions(variable)
            masks = (where(states.equals(at), 1.0, 0.0) for at in range(1, variable.size))
            features += map(Polynomial.constant, masks)
    return Polynomial.constant(row.map(Tensor.double)), *features


def _parabola(offsets: Tensor, values: Tensor, middle: Tensor) -> tuple[Tensor, ...]:
    """Through the three values about each `middle`: its place, height, slope and bend there."""
    index = middle.clamp(1, len(offsets) - 2).unsqueeze(1) + middle.new_tensor([-1, 0, 1])
    x, y = offsets[index], values.gather(1, index)
    left, right = (y.diff(dim=1) / x.diff(dim=1)).T
    bend = (right - left) / (x[:, 2] - x[:, 0])
    return x[:, 1], y[:, 1], left + bend * (x[:, 1] - x[:, 0]), bend


def _peak(offsets: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    at = values.argmax(1)
    x, _, slope, bend = _parabola(offsets, values, at)
    best = (x - slope / (2 * bend)).where(bend < 0, offsets[at]).clamp(offsets[0], offsets[-1])
    return best, _interpolated(offsets, values, best)


def _interpolated(offsets: Tensor, values: Tensor, at: Tensor) -> Tensor:
    x, y, slope, bend = _parabola(offsets, values, (at.unsqueeze(1) - offsets).abs().argmin(1))
    return y + (at - x) * (slope + bend * (at - x))
