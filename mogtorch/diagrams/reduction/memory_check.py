"""Refusing a table that a run of removals would build up to, before the first of them."""

from collections import defaultdict

from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.reduction.network import Network, groups


def admit_reversals(network: Network, hidden: set[Variable]) -> None:
    """The last observed child of linked hidden Gaussians will depend on all their selectors."""

    def families(variable: Variable) -> list[tuple[Variable, ...]]:
        return [(x, *network.parents(x)) for x in (variable, *network.children(variable))]

    for group in groups(hidden, families):
        heads = group.union(*map(network.children, group))
        if heads != group:
            axes = {axis for head in heads for axis in network.gaussians[head].axes}
            current().admit([axis for axis in axes if network.hidden(axis)])


def admit_products(network: Network, gaussians: set[Variable]) -> None:
    """Under risk aversion, Gaussians that are multiplied tie all their selectors together."""
    links: dict[Variable, list[tuple[Variable, ...]]] = defaultdict(list)
    for variable in gaussians:
        for monomial, _ in network.value.keys(variable):
            if len(monomial) == 2 and gaussians.issuperset(monomial):
                links[variable].append(monomial)
    for variable in reversed(network.ranked(gaussians)):
        if variable in links:
            family = (variable, *(network.parents(variable) & gaussians))
            for member in family:
                links[member].append(family)
    # A node that its selector fixes is only a table, and links nothing.
    random = {
        x for x in links if network.parents(x) & gaussians or network.gaussians[x].variance.any()
    }
    for group in groups(random, links.__getitem__):
        members = {x for variable in group for link in links[variable] for x in link}
        current().admit({axis for x in members for axis in network.gaussians[x].axes})
