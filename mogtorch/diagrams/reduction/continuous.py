"""Removing continuous chance nodes from a network."""

from collections.abc import Collection, Iterable

import torch

from mogtorch import terminal
from mogtorch.diagrams.algebra.gaussians import Gaussian
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, apply
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.numeric.formulas import Formula, Part
from mogtorch.diagrams.numeric.noise import integrated
from mogtorch.diagrams.reduction.foresight import admit_reversals
from mogtorch.diagrams.reduction.network import AT_ONCE, Network
from mogtorch.diagrams.reduction.operations import expect_gaussian, reverse_arc
from mogtorch.diagrams.reduction.ordering import Scope, plan
from mogtorch.errors import TooLargeError

# The quadrature's relative tolerance for each number of nested dimensions. There are no more.
TOLERANCES = (1e-10, 1e-10, 1e-8, 1e-5)
# Utility may widen a variable's variance this much before its weight is left to the quadrature.
WIDEST = 4.0


def remove_hidden(network: Network, variables: Collection[Variable]) -> None:
    """Remove those of the hidden `variables` that are continuous, through their children."""
    hidden = {variable for variable in variables if variable in network.gaussians}
    heads = hidden.union(*map(network.children, hidden))
    families = {head: frozenset({head, *network.parents(head)} & hidden) for head in heads}
    admit_reversals(network, hidden)
    priority = {variable: at for at, variable in enumerate(network.ranked(hidden))}
    for variable, _ in plan(hidden, map(Scope, families.values()), priority):
        remove_gaussian(network, variable)


def remove_gaussian(network: Network, variable: Variable) -> None:
    """Reverse the arcs to its children, and then take the value's expectation over it."""
    own = network.gaussians[variable]
    children = network.ranked(network.children(variable))
    filtering = bool(children) and network.now > AT_ONCE
    for child in children:
        reversed_child, own = reverse_arc(
            variable, own, network.gaussians[child], network.outcome(child)
        )
        if filtering:
            reversed_child, own = (
                each._replace(mean=network.shorten(each.mean, observed_only=True))
                for each in (reversed_child, own)
            )
        network.set_gaussian(child, reversed_child)
        network.log("reverse arc", variable, child)
    network.drop(variable)
    network.removed.append((variable, own))
    taken = network.value.take([variable])
    if filtering:
        taken = Formula(network.shorten_slope(taken.polynomial, variable), taken.parts)
    if taken.polynomial.terms or taken.parts:
        network.value.add(_expectation(network, variable, own, taken))
        network.log("remove by expectation", variable)
    else:
        network.log("remove barren node", variable)


def _expectation(network: Network, variable: Variable, own: Gaussian, value: Formula) -> Formula:
    polynomial, parts, risk = value.polynomial, value.parts, network.risk_tolerance
    if parts and risk is not None:
        # The numerical parts may cancel a square that would diverge on its own.
        growth = polynomial.powers(variable)[2].table() * own.variance * 2 / risk
        if (growth < 1 / WIDEST - 1).any():
            polynomial, parts = Polynomial(), (value,)
    polynomial, weighted = expect_gaussian(variable, own, polynomial, risk)
    if parts:
        noise = Variable(variable.name)
        network.noise.add(noise)
        drawn = {variable: weighted.mean + Polynomial([((noise,), weighted.variance.sqrt())])}
        parts = tuple(part.map(lambda each: each.substitute(drawn)) for part in parts)
    return Formula(polynomial, parts)


def settle(network: Network, formula: Formula, force: bool = False) -> Formula:
    """Integrate out the noise of parts that have no other continuous variable, and evaluate them.

    With `force` the others' noise is integrated too, and they stay functions of what is left.
    """
    polynomial = formula.polynomial
    parts: list[Part] = []
    for group in _groups(network, formula.parts):
        body = Formula(Polynomial(), group)
        noise = sorted(body.continuous & network.noise)
        closed = len(noise) == len(body.continuous)
        if noise and (closed or force):
            body = integrated(body, noise, network.risk_tolerance)
        if closed:
            polynomial = polynomial + Polynomial.constant(_evaluated(network, body))
        else:
            polynomial = polynomial + body.polynomial
            parts.extend(body.parts)
    return Formula(polynomial, tuple(parts))


def tolerance_for(part: Part) -> float:
    if len(part.dimensions) >= len(TOLERANCES):
        names = list(dict.fromkeys(variable.name for variable in part.dimensions))
        raise TooLargeError(
            f"there is no closed form, and a numerical solution needs {len(part.dimensions)} "
            f"dimensions at once, for {terminal.listed(names, 25)}; the limit is "
            f"{len(TOLERANCES) - 1}, so let fewer of these interact"
        )
    return TOLERANCES[len(part.dimensions)]


def _evaluated(network: Network, body: Formula) -> Table:
    value, error = body.evaluate(tolerance_for(body))
    if body.dimensions or error.any():
        # No later step can turn an error in every cell into a larger one.
        largest = error.map(torch.Tensor.detach).reduce(torch.amax, set(error.axes) - {SCENARIO})
        network.error = apply(torch.add, largest, network.error or 0.0)
    return value


def _groups(network: Network, parts: Iterable[Part]) -> list[tuple[Part, ...]]:
    """Expectations of a sum add up. Under risk aversion, parts that share noise go together."""
    groups: list[tuple[set[Variable], tuple[Part, ...]]] = []
    for part in parts:
        noise = part.continuous & network.noise if network.risk_tolerance else set()
        joined = [group for group in groups if group[0] & noise]
        groups = [group for group in groups if not group[0] & noise]
        members = (*(member for group in joined for member in group[1]), part)
        groups.append((noise.union(*(group[0] for group in joined)), members))
    return [members for _, members in groups]
