"""Removing the nodes that a decision cannot see, and averaging over those that must stay."""

import math
from collections.abc import Collection, Iterable

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.model.graph import ancestry
from mogtorch.diagrams.numeric.averages import Average, Normalised
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.numeric.noise import MOST_NESTED
from mogtorch.diagrams.reduction.conditioning import conditioned
from mogtorch.diagrams.reduction.continuous import remove_gaussian, remove_hidden
from mogtorch.diagrams.reduction.discrete import Factors, average, blocked, gather, sum_out
from mogtorch.diagrams.reduction.integration import integral, settle
from mogtorch.diagrams.reduction.memory_check import admit_products
from mogtorch.diagrams.reduction.network import AT_ONCE, Network, groups
from mogtorch.diagrams.reduction.nonlinear import average_out, draw_crowded, remove_operations
from mogtorch.diagrams.reduction.operations import remove_barren
from mogtorch.diagrams.reduction.value import ValueTerms

# A decision weighs at most this many cases of hidden discrete nodes at each point of an integral.
MOST_WEIGHED = 4096


def remove_unseen(network: Network, nodes: Collection[Variable]) -> list[Variable]:
    """Remove nodes on which nothing observed depends, so that no Gaussian arc turns.

    The result has the discrete ones that are left, since their sum would be no polynomial yet.
    """
    if network.risk_tolerance is not None:
        admit_products(network, {x for x in nodes if x in network.gaussians})
    pending, own, discrete = network.ranked(nodes)[::-1], set(nodes), []
    # A discrete node that a continuous one reaches must go before that one can.
    urgent = set(
        ancestry(sorted(own & network.chances.keys()), lambda x: sorted(network.children(x)))
    )
    while pending:
        kept = []
        for variable in pending:
            if variable not in network or remove_barren(network, variable):
                continue
            waits = bool(network.children(variable))
            if variable in network.operations or (
                waits and (not variable.size or variable in urgent)
            ):
                kept.append(variable)
            elif variable in network.gaussians:
                remove_gaussian(network, variable)
            elif variable in urgent:
                if variable in network.chances or sum_out_if_exact(network, [variable]):
                    average_out(network, variable)
            elif not waits and len(network.parents(variable)) <= 1:
                # A selector goes with its mixture, before its terms can pair with the next one's.
                discrete += sum_out_if_exact(network, [variable])
            else:
                discrete.append(variable)
        remove_operations(network, kept)
        left = [variable for variable in kept if variable in network]
        assert len(left) < len(pending)
        pending = left
    draw_crowded(network, discrete)
    return [variable for variable in discrete if variable in network]


def sum_out_if_exact(network: Network, variables: Collection[Variable]) -> list[Variable]:
    """Those that are left can wait: continuous nodes that block them may go in closed form."""
    stuck = [x for x in variables if blocked(network, network.value, x)]
    own = set(variables)
    left = set(ancestry(stuck, lambda x: sorted(network.parents(x) & own)))
    free = [variable for variable in variables if variable not in left]
    sum_out(network, network.value, Factors(network.factors[x] for x in free), free)
    for variable in free:
        network.drop(variable)
    return sorted(left)


def take_linked(
    network: Network, seeds: Collection[Variable], affected: Collection[Variable]
) -> tuple[Formula, list[Variable]]:
    """Take the terms that hold the seeds out of the value, with the hidden nodes still in them.

    Hidden nodes that can go in closed form do so first. Utility multiplies, so under risk aversion
    every term that hidden nodes link to the seeds counts.
    """
    averse = network.risk_tolerance is not None

    def linked() -> set[Variable]:
        used = {x for seed in affected for scope in network.value.scopes(seed) for x in scope}
        return network.connected([*used, *(x for x in seeds if x in network)], averse)

    def whole() -> set[Variable]:
        # With no decision left, removing a Gaussian may have brought new selectors into any term.
        return linked() if affected else network.connected(network.value.whole().variables)

    unseen: set[Variable] = set()
    for variable in reversed(network.ranked(x for x in linked() if x in network)):
        if not remove_barren(network, variable) and network.children(variable) <= unseen:
            unseen.add(variable)
    if any(x in network.operations or x in network.chances for x in unseen):
        remove_unseen(network, unseen)
    remove_hidden(network, whole() if network.operations else linked())
    draw_crowded(network, [x for x in whole() if x.size])
    hidden = whole()
    taken = [*affected, *sorted(hidden)] if averse or not affected else affected
    value = settle(network, network.value.take(taken))
    return value, [x for x in sorted(hidden) if x in network]


def averaged(
    network: Network, formula: Formula, hidden: Collection[Variable]
) -> tuple[Formula | None, Weights]:
    """The certainty equivalent given all that is observed, and the weights of those observations.

    It is None if something is seen exactly through a function that cannot be inverted, or if
    there are too many cases, unless no decision is left. The network keeps the hidden nodes for
    earlier decisions.
    """
    value, rest, parts = ValueTerms(formula), set(hidden), []

    def scopes(x: Variable) -> Iterable[Iterable[Variable]]:
        families = ((head, *network.parents(head)) for head in (x, *network.children(x)))
        return [*families, *value.scopes(x)]

    if not all(variable.size for variable in hidden):
        shared = formula.continuous & network.noise if network.risk_tolerance else set()
        for group in list(groups(rest | shared, scopes)):
            if all(x.size or x in shared for x in group):
                continue
            rest -= group
            if not (body := value.take(sorted(group))).empty:
                if (part := _by_weighing(network, body, group - shared)) is None:
                    return None, Weights(Table.number(0))
                parts.append(part)
    own, seen = average(network, settle(network, value.whole(), force=True), sorted(rest))
    return own + Formula(Polynomial(), tuple(parts)), seen


def _by_weighing(network: Network, body: Formula, hidden: set[Variable]) -> Normalised | None:
    stuck = (child for x in hidden if not x.size for child in network.children(x))
    axes = {
        axis for x in stuck for axis in (x, *network.parents(x)) if axis in hidden and axis.size
    }
    if math.prod(axis.size for axis in axes) > MOST_WEIGHED and network.now > AT_ONCE:
        return None
    own = conditioned(network, {x for x in hidden if not x.size})
    if any(network.stage[x] >= 0 for x in own.unsolved):
        return None
    logged, noise = len(network.steps), sorted(body.continuous & network.noise)
    inner = settle(network, body, force=True)
    result = integral(network, weighed := own.around(inner), own.used(weighed))
    if noise and (len(result.dimensions) >= MOST_NESTED + (not result.continuous)):
        del network.steps[logged:]  # too deep for a nest, so all the noise goes on the same points
        result = integral(network, weighed := own.around(body), [*own.used(weighed), *noise])
    if discrete := {x for x in hidden if x.size}:
        heads = discrete.union(*map(network.children, discrete)).difference(own.heads, own.drawn)
        factors, likelihoods = gather(network, heads)
        kept = discrete & result.axes.union(*(each.axes for each in likelihoods))
        for _ in factors.eliminate(sorted(discrete - kept)):
            pass
        current().admit(kept | result.axes)
        prior = factors.product()
        result = Formula.of(Average.over(kept, prior, likelihoods, result, network.risk_tolerance))
    return Normalised(result)
