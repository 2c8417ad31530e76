"""Which chance nodes a risk-neutral answer feels only through their means."""

from collections.abc import Collection, Iterable, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from mogtorch.diagrams.algebra.functions import NAMED
from mogtorch.diagrams.model import expressions as ex
from mogtorch.diagrams.model.nodes import Chance, Continuous, Node, OwnScale


class _Uses(NamedTuple):
    """Sets of nodes, as bits: those whose own randomness an expression has, and those of them in
    which it is not linear."""

    used: int = 0
    bent: int = 0


def is_linear(nodes: Iterable[Node]) -> bool:
    """Whether they make one of the paper's diagrams, which needs no operations."""
    return not any(
        getattr(node, "shaped", False)
        or node.kind == "compound"
        or any(
            x.degree > most for x, most in zip(node.expressions, _most_degrees(node), strict=False)
        )
        for node in nodes
    )


def entering_linearly(
    order: Sequence[Node],
    values: Iterable[ex.Expression],
    seen: Collection[Node],
    groups: Iterable[Sequence[Node]],
) -> set[Node]:
    """The continuous nodes in whose own randomness the sum of the values is linear.

    Nothing that is `seen`, and no probability or std, may depend on them. `order` has parents
    first. The nodes of a group are correlated, so their randomness counts as one.
    """
    uses: dict[ex.Expression, _Uses] = {}
    own_scales: dict[Node, _Uses] = {}
    bits: dict[Node, int] = {
        node: 1 << at for at, node in enumerate(order) if isinstance(node, Continuous)
    }
    bits |= {node: bits[own[0]] for own in groups for node in own}
    walked: set[ex.Expression] = set()

    def of(expression: ex.Expression) -> _Uses:
        for part in expression.walk(walked):
            if isinstance(part, OwnScale):
                uses[part] = own_scales.get(part.node, _Uses())
            elif part not in uses:
                uses[part] = _combined(part, [uses[x] for x in part.operands])
        return uses[expression]

    bent = 0
    for node in order:
        parts = [of(expression) for expression in node.expressions]
        if isinstance(node, Chance):
            bent |= parts[0].used
        elif isinstance(node, Continuous):
            # A compound's count multiplies its terms as a std does its noise.
            spread, mean = parts[:2] if node.kind == "compound" else parts[1::-1]
            own = own_scales[node] = _Uses(mean.used | spread.used | bits[node], mean.bent)
            bent |= spread.used | bits[node] * bool(spread.used and node.kind != "compound")
            joint = node.shaped and getattr(node.shape, "origin", None) is not None
            uses[node] = own._replace(bent=own.used) if joint else own
            bent |= own.used * (node in seen)
    bent = reduce(or_, (of(value).bent for value in values), bent)
    return {node for node, bit in bits.items() if not bit & bent}


def _most_degrees(node: Node) -> tuple[int, ...]:
    return (1, 0) if isinstance(node, Continuous) else (2,) if node.kind == "value" else (0, 0)


def _combined(part: ex.Expression, operands: Sequence[_Uses]) -> _Uses:
    used, bent = (reduce(or_, (own[k] for own in operands), 0) for k in range(2))
    if isinstance(part, ex.Product):
        bent |= operands[0].used & operands[1].used
    elif isinstance(part, ex.Quotient):
        bent |= operands[1].used
    elif isinstance(part, ex.Call) and part.function is NAMED["where"]:
        bent |= operands[0].used
    elif isinstance(part, ex.Call | ex.Power):
        bent = used
    return _Uses(used, bent)
