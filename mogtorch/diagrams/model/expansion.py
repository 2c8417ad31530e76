"""From expressions to polynomials, and from nodes to their conditional distributions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mogtorch.diagrams.algebra.gaussians import Gaussian
from mogtorch.diagrams.algebra.polynomials import Polynomial, total
from mogtorch.diagrams.algebra.tables import Table, apply, where
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.model import expressions as ex
from mogtorch.diagrams.model.nodes import Chance, Continuous, DiscreteNode, Node, RealDecision
from mogtorch.distributions.mixture import WEIGHT_SUM_TOLERANCE
from mogtorch.errors import InputError


@dataclass
class Expansion:
    """How nodes are read in one computation. Tensors are read anew each time.

    A variable in `known` has that value or position. One in `centres` stands for its node's
    distance from that centre. `shorten` may stand a new variable in for a long sum.
    """

    known: Mapping[Variable, Table] = field(default_factory=dict)
    centres: Mapping[Variable, Table] = field(default_factory=dict)
    parameters: Mapping[ex.Expression, Tensor | np.ndarray] = field(default_factory=dict)
    shorten: Callable[[Polynomial], Polynomial] = lambda linear: linear

    def polynomial(self, expression: ex.Expression) -> Polynomial:
        done: dict[ex.Expression, Polynomial] = {}
        for part in expression.walk():
            done[part] = self._expand(part, [done[operand] for operand in part.operands])
        return done[expression]

    def finite(self, expression: ex.Expression, what: str) -> Polynomial:
        polynomial = self.polynomial(expression)
        for _, c in polynomial.items():
            if not (c.map(torch.isfinite).all() if isinstance(c, Table) else math.isfinite(c)):
                raise InputError(f"{what} must be finite; look for a NaN or a division by zero")
        return polynomial

    def gaussian(self, node: Continuous) -> Gaussian:
        mean = self.finite(node.mean, "the mean")
        if node.variable in self.centres:
            mean = mean - Polynomial.constant(self.centres[node.variable])
        std = self.finite(node.std, "the std").table()
        _require(node, std >= 0, std, "the std must be 0 or more")
        return Gaussian(mean, std * std)

    def weights(self, node: Chance) -> Weights:
        own = [node.variable]
        others = {v: self.known[v] for p in node.parents if (v := p.variable) in self.known}
        probs = Expansion(others, parameters=self.parameters).finite(node.probs, "probs").table()
        sums = probs.sum(own)
        _require(node, probs >= 0, probs, "probabilities must be 0 or more")
        _require(node, abs(sums - 1) <= WEIGHT_SUM_TOLERANCE, sums, "probabilities must sum to 1")
        weights = Weights.of(probs.over(own) / sums, open_zeros=node.selects is None)
        return weights.map(lambda table: table.at(self.known))

    def bounds(self, node: RealDecision) -> tuple[Table, Table]:
        lower, upper = (self.polynomial(end).table() for end in node.expressions)
        valid = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
        _require(node, valid, lower, "lower must not be above upper")
        centre = self.centres.get(node.variable, 0.0)
        return lower - centre, upper - centre

    def _expand(self, part: ex.Expression, operands: list[Polynomial]) -> Polynomial:
        if isinstance(part, Node):
            if part.variable in self.known:
                return Polynomial.constant(self.known[part.variable])
            return Polynomial([((part.variable,), 1.0), ((), self.centres.get(part.variable, 0.0))])
        if isinstance(part, ex.Word):
            return Polynomial.constant(float(self.parameters[part]))
        if isinstance(part, ex.Constant):
            data = self.parameters.get(part, part.data)
            if isinstance(data, np.ndarray) and not data.ndim:
                return Polynomial.constant(float(data))
            table = Table.read(data, [node.variable for node in part.given])
            return Polynomial.constant(table.at(self.known))
        if isinstance(part, ex.Sum):
            return total(operands)
        if isinstance(part, ex.Cases):
            return self._cases(part.node, operands)
        if isinstance(part, ex.Negative):
            return operands[0] * -1.0
        left, right = operands
        if isinstance(part, ex.Quotient):
            return left * right.table().map(torch.reciprocal)
        if isinstance(part, ex.Power):
            if not part.degree:
                return Polynomial.constant(apply(torch.pow, left.table(), right.table()))
            if part.whole != 2:
                return left if part.whole else Polynomial.constant(1.0)
            left = self.shorten(left)
            return left * left
        if left.degree and right.degree:
            left, right = self.shorten(left), self.shorten(right)
        return left * right

    def _cases(self, node: DiscreteNode, branches: list[Polynomial]) -> Polynomial:
        """Terms that every branch has do not depend on the node, and get no axis for it."""
        variable = node.variable
        position = self.known.get(variable) or Table.positions(variable)
        if not position.axes:
            return branches[int(position.data)]
        shared = Polynomial()
        shared.terms = {
            key: c
            for key, c in branches[0].terms.items()
            if all(branch.terms.get(key) == c for branch in branches)
        }
        masks = [position.equals(at) for at in range(len(branches))]
        own = Polynomial(
            (key[0], where(mask, c, 0.0))
            for mask, branch in zip(masks, branches, strict=True)
            for key, c in branch.terms.items()
            if key not in shared.terms
        )
        return shared + own


def _require(node: Node, valid: Table, values: Table, rule: str) -> None:
    """Or else name the first place where the rule fails."""
    if valid.all():
        return
    place = (~valid.data).nonzero()[0].tolist()
    states = {n.variable: n.states for n in (node, *node.parents) if isinstance(n, DiscreteNode)}
    places = [
        f"scenario {at}" if axis == SCENARIO else f"{axis.name} = {states[axis][at]!r}"
        for axis, at in zip(valid.axes, place, strict=True)
    ]
    found = values.over(valid.axes).data[tuple(place)].item()
    raise InputError(f"{rule}, but got {found:g}" + (f" for {', '.join(places)}" if places else ""))
