"""Removing the nodes that have no closed form: operations, and discrete nodes among them."""

import math
from collections.abc import Collection, Iterable

from mogtorch.diagrams.algebra.conditionals import Evidence, Gaussian, Scaling
from mogtorch.diagrams.algebra.curves import Curve
from mogtorch.diagrams.algebra.functions import Operation
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.scores import Draw, OverDrawn
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.numeric.averages import Average
from mogtorch.diagrams.numeric.computations import Computation
from mogtorch.diagrams.numeric.formulas import Formula, Part
from mogtorch.diagrams.reduction.network import Network, groups
from mogtorch.diagrams.reduction.operations import expect_gaussian

# The most cases of discrete nodes that are summed exactly around 0, 1, 2, 3 or more dimensions.
MOST_CASES = (1 << 14, 1 << 11, 128, 8, 8)
# A state is drawn as if its probability were at least this, shared among a node's states.
RAREST = 1 / 16


def remove_operations(network: Network, candidates: Iterable[Variable]) -> None:
    """Move those of these operations that no other node needs into the value, all at once."""
    removed: set[Variable] = set()
    for variable in reversed(network.ranked(x for x in candidates if x in network.operations)):
        if network.children(variable) <= removed:
            removed.add(variable)
    if network.risk_tolerance is None:
        shapes = {x: own for x in sorted(removed) if (own := _moments(network, x))}
        for variable, (gaussian, trusted) in shapes.items():
            _take_moments(network, variable, gaussian, trusted, removed.difference(shapes))

    def scopes(x: Variable) -> list[Iterable[Variable]]:
        return [network.parents(x), network.children(x), *network.value.scopes(x)]

    for group in list(groups(removed, scopes)):
        order = network.ranked(group)
        if not (taken := network.value.take(order)).empty:
            network.value.add(Computation.of([(x, network.operations[x]) for x in order], taken))
        for variable in reversed(order):
            network.removed.append((variable, network.operations[variable]))
            network.drop(variable)


def _moments(network: Network, variable: Variable) -> tuple[Gaussian, int] | None:
    """Of a shape whose score nothing else feels; and how many of the two can be trusted."""
    curve, (score, *rest), _ = network.operations[variable]
    if not isinstance(curve, Curve) or len(score.terms) != 1:
        return None
    (root,) = score.continuous or {variable}
    alone = root in network.gaussians and network.children(root) == {variable}
    if not alone or not network.hidden(root) or not network.gaussians[root].is_standard:
        return None
    if network.value.holds(root) or not network.value.keys(variable):
        return None
    rows = rest[0].table()
    mean, variance, trusted = (rows.pick(own) for own in curve.moments)
    return Gaussian(Polynomial.constant(mean), variance), int(trusted.data.amin())


def _take_moments(
    network: Network, variable: Variable, own: Gaussian, trusted: int, others: set[Variable]
) -> None:
    """A risk-neutral polynomial needs no more of a variable than a Gaussian has."""
    taken = network.value.take([variable])
    exact, rest = taken.polynomial.partition(
        lambda monomial, _: monomial.count(variable) <= trusted and others.isdisjoint(monomial)
    )
    if exact.terms:
        network.log("replace by its moments", variable)
    network.value.add(Formula(rest + expect_gaussian(variable, own, exact, None)[0], taken.parts))


def average_out(network: Network, variable: Variable) -> None:
    """Remove a discrete node that has no children, by a sum at each point or else by a draw."""
    axes = {
        x for scope in network.value.scopes(variable) for x in scope if x.size and network.hidden(x)
    }
    parts = network.value.parts_with(variable)
    if (
        variable in network.chances
        and parts
        and (
            math.prod(x.size for x in axes) > MOST_CASES[1]
            or any(x.continuous & network.drawn for x in parts)
        )
    ):
        return _draw(network, [variable])
    body, own = network.value.take([variable]), network.chances.get(variable)
    prior = Weights(Table.number(0)) if own else network.factors[variable].weights
    network.drop(variable)
    network.log("remove barren node" if body.empty else "remove by expectation", variable)
    if not body.empty:
        part = Average.over([variable], prior, [own] if own else [], body, network.risk_tolerance)
        network.value.add(Formula.of(part))


def draw_crowded(network: Network, candidates: Collection[Variable]) -> None:
    """Where a part has too many cases of discrete nodes to sum, draw those from noise instead."""
    candidates = set(candidates)
    while crowded := [
        x for part in network.value.parts for x in _excess(network, part, candidates)
    ]:
        order = network.ranked(set(crowded))
        for group in list(groups(order, network.value.scopes)):
            _draw(network, network.ranked(group))


def _excess(network: Network, part: Part, candidates: Collection[Variable]) -> list[Variable]:
    own = sorted(
        (x for x in part.axes if x in candidates and x in network), key=lambda x: (-x.size, x)
    )
    depth = len(part.continuous & network.noise) + len(part.dimensions) if part.nonlinear else 0
    most = MOST_CASES[min(depth, len(MOST_CASES) - 1)]
    cases, excess = math.prod(x.size for x in own), []
    for variable in own:
        if cases > most and variable in network.factors and not network.children(variable):
            excess.append(variable)
            cases //= variable.size
    return excess


def _draw(network: Network, variables: list[Variable]) -> None:
    steps, weights = list[tuple[Variable, Operation]](), list[Evidence]()
    copies = {x: Variable(x.name, x.size) for x in variables}
    body = network.value.take(variables)
    for variable, copy in copies.items():
        noise = Variable(variable.name)
        if (chances := network.chances.get(variable)) is not None:
            # Its probability over a copy with no gradient is 1, and carries its checks and slope.
            share = Variable(variable.name)
            steps.append((copy, Operation(Draw(copy), (Polynomial.of(noise), *chances.probs))))
            steps.append((share, Operation(OverDrawn(), (chances.outcome, *chances.probs))))
            weights += [chances, Scaling(Polynomial.of(share))]
        else:
            probs = network.factors[variable].weights.probs().over([variable])
            floor = RAREST / variable.size if variable.size <= 8 else 0.0
            drawn = where((probs > 0) & (probs < floor), floor, probs).map(lambda x: x.detach())
            drawn = drawn / drawn.sum([variable])
            inputs = Polynomial.of(noise), Polynomial.constant(drawn)
            steps.append((copy, Operation(Draw(copy), inputs)))
            if probs.data.requires_grad or (abs(probs - drawn) > 1e-12).any():
                weights.append(Scaling(Polynomial.constant(probs / where(drawn > 0, drawn, 1.0))))
        network.noise.add(noise)
        network.drawn.add(noise)
        network.drop(variable)
        network.log("remove by expectation", variable)
    part = Computation(tuple(steps), body, tuple(weights))
    part = part.map(lambda polynomial: polynomial.map(lambda table: table.renamed(copies)))
    inner = part.body.parts[0] if len(body.parts) == 1 and not body.polynomial.terms else None
    if isinstance(inner, Computation):  # one level, however many draws
        likelihoods = part.likelihoods + inner.likelihoods
        part = Computation(part.steps + inner.steps, inner.body, likelihoods)
    network.value.add(Formula.of(part))
