"""The order in which to remove nodes, planned on their scopes before any table is made."""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mogtorch.diagrams.algebra.variables import Variable

# A variable in more scopes than this is not costed exactly; it is a hub, and goes late.
HUB = 24


class Scope(NamedTuple):
    """A scope with `heads` vanishes once they are all removed, as a distribution sums to 1."""

    variables: frozenset[Variable]
    heads: frozenset[Variable] | None = None


def plan(
    removed: Collection[Variable], scopes: Iterable[Scope], priority: Mapping[Variable, int]
) -> list[tuple[Variable, frozenset[Variable]]]:
    """Each variable with those that its removal ties together, the smallest table first."""
    holding: dict[Variable, set[Scope]] = defaultdict(set)
    for scope in scopes:
        for variable in scope.variables:
            holding[variable].add(scope)

    def tied(variable: Variable) -> frozenset[Variable]:
        return frozenset([variable]).union(*(scope.variables for scope in holding[variable]))

    def cost(variable: Variable) -> tuple[float, int]:
        if len(holding[variable]) > HUB:
            return math.inf, len(holding[variable])
        return math.prod(x.size or 2 for x in tied(variable)), priority[variable]

    costs = {variable: cost(variable) for variable in removed}
    heap = sorted((own, variable) for variable, own in costs.items())
    order = []
    while heap:
        own, variable = heapq.heappop(heap)
        if costs.get(variable) != own:
            continue
        del costs[variable]
        clique, joined = tied(variable), holding.pop(variable)
        order.append((variable, clique))
        heads = frozenset().union(*(scope.heads or () for scope in joined)) - {variable}
        lasting = any(scope.heads is None for scope in joined)
        left = Scope(clique - {variable}, None if lasting else heads)
        for other in left.variables:
            holding[other].difference_update(joined)
            if lasting or heads:
                holding[other].add(left)
            if other in costs:
                costs[other] = cost(other)
                heapq.heappush(heap, (costs[other], other))
    return order
