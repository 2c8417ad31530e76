"""Removing continuous chance nodes from a network."""

from collections.abc import Collection

from mogtorch.diagrams.algebra.conditionals import Gaussian
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.reduction.memory_check import admit_reversals
from mogtorch.diagrams.reduction.network import AT_ONCE, Network
from mogtorch.diagrams.reduction.operations import expect_gaussian, reverse_arc
from mogtorch.diagrams.reduction.ordering import Scope, plan

# Utility may widen a variable's variance this much before its weight is left to the quadrature.
WIDEST = 4.0


def remove_hidden(network: Network, variables: Collection[Variable]) -> None:
    """Remove those of the hidden `variables` that are Gaussians with only Gaussian children."""
    gaussians = network.gaussians.keys()
    hidden = {x for x in variables if x in gaussians and network.children(x) <= gaussians}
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
    if parts and weighted.is_standard:
        network.noise.add(variable)
    elif parts:
        noise = Variable(variable.name)
        network.noise.add(noise)
        drawn = {variable: weighted.mean + Polynomial([((noise,), weighted.variance.sqrt())])}
        parts = tuple(part.map(lambda each: each.substitute(drawn).cancelled()) for part in parts)
    return Formula(polynomial, parts)
