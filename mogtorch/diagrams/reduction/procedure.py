"""The reduction procedure of Poland and Shachter's figure 1, with additive values."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch

from mogtorch.diagrams.algebra.polynomials import Polynomial, add
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.model.graph import ancestry
from mogtorch.diagrams.numeric.choices import Choice, Following
from mogtorch.diagrams.numeric.concave import simplest
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.reduction.continuous import (
    remove_gaussian,
    remove_hidden,
    settle,
    tolerance_for,
)
from mogtorch.diagrams.reduction.discrete import Factors, average, blocked, sum_out
from mogtorch.diagrams.reduction.foresight import admit_products
from mogtorch.diagrams.reduction.network import AT_ONCE, Network
from mogtorch.diagrams.reduction.operations import remove_barren, remove_real_decision
from mogtorch.diagrams.reduction.rules import Rule, best_positions


class Reduced(NamedTuple):
    """`unbounded` has the decisions that may have made `worth` infinite."""

    worth: Table
    rules: dict[Variable, Rule]
    unbounded: list[Variable]


def reduce_network(network: Network, followed: Mapping[Variable, Choice]) -> Reduced:
    """The certainty equivalent, and each decision's rule. Those in `followed` are not optimised."""
    waiting = network.chance_nodes
    rules: dict[Variable, Rule] = {}
    unbounded: list[Variable] = []
    for stage, decision in reversed(list(enumerate(network.decisions))):
        network.now = stage
        _remove_later_nodes(network, waiting, network.rank[decision])
        value, seen = _value_of_decision(network, decision)
        rules[decision], left = _remove_decision(network, decision, value, seen, followed)
        if _may_be_unbounded(decision, left):
            unbounded.append(decision)
        network.value.add(settle(network, left))
    network.now = AT_ONCE
    evidence = [network.rank[x] for x in network.chance_nodes if not network.hidden(x)]
    _remove_later_nodes(network, waiting, max(evidence, default=()))
    worth, _ = _given_observations(network, network.value.whole().variables, [])
    worth = settle(network, worth + network.value.take_all())
    return Reduced(worth.polynomial.table(), rules, unbounded)


def _remove_later_nodes(network: Network, waiting: list[Variable], rank: tuple[int, ...]) -> None:
    """Remove the nodes after `rank`. Nothing observed depends on them, so no Gaussian arc turns."""
    later = []
    while waiting and network.rank[waiting[-1]] > rank:
        later.append(waiting.pop())
    later += [x for x in network.statistics if x in network and network.rank[x] > rank]
    if network.risk_tolerance is not None:
        admit_products(network, {x for x in later if x in network.gaussians})
    discrete = []
    for variable in reversed(network.ranked(set(later))):
        if variable not in network or remove_barren(network, variable):
            continue
        if variable in network.gaussians:
            remove_gaussian(network, variable)
        elif not network.children(variable) and len(network.parents(variable)) <= 1:
            # A selector goes with its mixture, before its terms can pair with the next one's.
            discrete += _sum_out_if_exact(network, [variable])
        else:
            discrete.append(variable)
    parts, network.value.parts = tuple(network.value.parts), []
    network.value.add(settle(network, Formula(Polynomial(), parts)))
    waiting.extend(network.ranked(_sum_out_if_exact(network, discrete)))


def _sum_out_if_exact(network: Network, variables: Collection[Variable]) -> list[Variable]:
    """Those that are left can wait: continuous nodes that block them may go in closed form."""
    stuck = [x for x in variables if blocked(network, network.value, x)]
    own = set(variables)
    left = set(ancestry(stuck, lambda x: sorted(network.parents(x) & own)))
    free = [variable for variable in variables if variable not in left]
    sum_out(network, network.value, Factors(network.factors[x] for x in free), free)
    for variable in free:
        network.drop(variable)
    return sorted(left)


def _value_of_decision(network: Network, decision: Variable) -> tuple[Formula, Weights]:
    """The part of the value that the decision affects, given what it knows."""
    affected = ancestry([decision], lambda x: sorted(network.children(x)))
    value, seen = _given_observations(network, affected, affected)
    for variable in filter(network.__contains__, affected):
        network.drop(variable)
    return value, seen


def _given_observations(
    network: Network, seeds: Collection[Variable], affected: Collection[Variable]
) -> tuple[Formula, Weights]:
    """Take the terms that hold the seeds out of the value, and average the hidden nodes out.

    Utility multiplies, so under risk aversion every term that hidden nodes link to them counts.
    """
    averse = network.risk_tolerance is not None

    def linked() -> set[Variable]:
        used = {x for seed in affected for scope in network.value.scopes(seed) for x in scope}
        return network.connected([*used, *(x for x in seeds if x in network)], averse)

    for variable in reversed(network.ranked(x for x in linked() if x in network)):
        remove_barren(network, variable)
    remove_hidden(network, linked())
    # With no decision left, removing a Gaussian may have brought new selectors into any term.
    hidden = linked() if affected else network.connected(network.value.whole().variables)
    taken = [*affected, *sorted(hidden)] if averse or not affected else affected
    value = settle(network, network.value.take(taken), force=True)
    return average(network, value, [x for x in sorted(hidden) if x in network])


def _remove_decision(
    network: Network,
    decision: Variable,
    value: Formula,
    seen: Weights,
    followed: Mapping[Variable, Choice],
) -> tuple[Rule, Formula]:
    """The rule, and the value with the decision taken by it."""
    network.log("remove decision", decision)
    network.removed.append((decision, None))
    value = settle(network, value)
    own, rest = value.polynomial.pruned().partition(lambda m, axes: decision in m + axes)
    parts = tuple(part for part in value.parts if decision in part.variables)
    others = Formula(rest, tuple(part for part in value.parts if part not in parts))
    bounds, possible = network.bounds.get(decision), seen.possible

    if decision in followed:
        choice = followed[decision]
        part = Following(choice, Formula(own, parts))
        return Rule(decision, choice), others + Formula(Polynomial(), (part,))
    if bounds is None:
        own, shared = _relative_to_first(own, decision, network.risk_tolerance is None)
        others = others + Formula(shared)
        if not parts and not own.degree:
            best = best_positions(own.table(), decision, possible)
            chosen = Polynomial.constant(own.table().reduce(torch.amax, [decision]))
            return Rule(decision, Polynomial.constant(best), possible), others + Formula(chosen)
    elif not parts:
        own = network.shorten_slope(own, decision)
        if exact := remove_real_decision(decision, own, bounds):
            return Rule(decision, exact[0], possible), others + Formula(exact[1])
    choice = simplest(Choice(decision, Formula(own, parts), bounds))
    tolerance_for(choice)
    return Rule(decision, choice, possible), others + Formula(Polynomial(), (choice,))


def _relative_to_first(
    value: Polynomial, decision: Variable, squares: bool
) -> tuple[Polynomial, Polynomial]:
    """Each option's continuous terms less the first option's, and the first option's.

    Only the differences need numerical work. Under risk aversion a square stays, unless all
    options share it, since on its own it could diverge.
    """
    own, shared = value.partition(lambda monomial, _: not monomial)[0], Polynomial()
    first = {decision: Table.number(0, torch.int64)}
    for monomial, table in value.partition(lambda m, _: bool(m))[0].coefficients().items():
        gap = add(table, -table.at(first))
        if squares or len(monomial) == 1 or not isinstance(gap, Table):
            own.put(monomial, gap)
            shared.put(monomial, table.at(first))
        else:
            own.put(monomial, table)
    return own, shared.pruned()


def _may_be_unbounded(decision: Variable, left: Formula) -> bool:
    if decision.size:
        return False
    constants = (c for monomial, c in left.polynomial.items() if not monomial)
    return bool(left.parts) or any(
        c.equals(math.inf).any() if isinstance(c, Table) else c == math.inf for c in constants
    )
