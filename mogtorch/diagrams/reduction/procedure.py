"""The reduction procedure of Poland and Shachter's figure 1, with additive values."""

from collections.abc import Mapping
from typing import NamedTuple

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.choices import Choice
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.reduction.decisions import may_be_unbounded, remove_decision
from mogtorch.diagrams.reduction.hidden import (
    averaged,
    remove_unseen,
    sum_out_if_exact,
    take_linked,
)
from mogtorch.diagrams.reduction.integration import settle
from mogtorch.diagrams.reduction.network import AT_ONCE, Network
from mogtorch.diagrams.reduction.rules import Rule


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
    first_free = next((at for at, x in enumerate(network.decisions) if x not in followed), None)
    for stage, decision in reversed(list(enumerate(network.decisions))):
        network.now, network.choosing = stage, first_free is not None and first_free <= stage
        _remove_later_nodes(network, waiting, network.rank[decision])
        found, left = remove_decision(network, decision, followed)
        rules |= found
        if may_be_unbounded(decision, left):
            unbounded.append(decision)
        network.choosing &= stage != first_free
        current().remarks.sampled |= network.sampled and decision not in followed
        network.value.add(settle(network, left))
    network.now, network.choosing = AT_ONCE, False
    evidence = [network.rank[x] for x in network.chance_nodes if not network.hidden(x)]
    _remove_later_nodes(network, waiting, max(evidence, default=()))
    worth, _ = averaged(network, *take_linked(network, network.value.whole().variables, []))
    assert worth is not None
    worth = settle(network, worth + network.value.take_all())
    return Reduced(worth.polynomial.table(), rules, unbounded)


def _remove_later_nodes(network: Network, waiting: list[Variable], rank: tuple[float, ...]) -> None:
    """Remove the nodes after `rank`. Those that cannot go in closed form yet stay `waiting`."""
    later = []
    while waiting and network.rank[waiting[-1]] > rank:
        later.append(waiting.pop())
    later += [x for x in network.statistics if x in network and network.rank[x] > rank]
    discrete = remove_unseen(network, {x for x in later if x in network})
    parts = network.value.take_parts()
    network.value.add(settle(network, Formula(Polynomial(), parts)))
    waiting.extend(network.ranked(sum_out_if_exact(network, discrete)))
