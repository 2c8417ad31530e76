"""What it is worth to see a chance node before a decision."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from mogtorch import terminal
from mogtorch.diagrams.analysis.solution import Solution
from mogtorch.diagrams.model.graph import ancestry
from mogtorch.diagrams.model.nodes import (
    Chance,
    Continuous,
    Decision,
    Node,
)
from mogtorch.diagrams.reduction.question import Question
from mogtorch.errors import InputError


def earliest_decision(question: Question, nodes: Sequence[Node]) -> Decision | None:
    """The first open decision that comes after all those which the nodes depend on."""

    def causes(node: Node) -> Sequence[Node]:
        return () if isinstance(node, Decision) else node.parents

    decisions = [x for x in question.graph.decisions if x not in question.evidence]
    found = set(ancestry(nodes, causes))
    last = max((at for at, decision in enumerate(decisions) if decision in found), default=-1)
    return next(iter(decisions[last + 1 :]), None)


def value_of_information(
    question: Question, keys: Any, before: Any, without: Solution | None = None
) -> Tensor:
    """With an exponential utility, the price that leaves one indifferent is a plain difference."""
    graph, nodes = question.graph, question.graph.several(keys)
    if wrong := [node.name for node in nodes if not isinstance(node, Chance | Continuous)]:
        raise InputError(f"information is about chance nodes, and {wrong[0]!r} is not one")
    earliest, names = (
        earliest_decision(question, nodes),
        terminal.listed([x.name for x in nodes], 5),
    )
    decision = earliest if before is None else graph.decision(before)
    if decision is None:
        raise InputError(f"no decision is left to take after {names}")
    order = graph.decisions
    first = len(order) if earliest is None else order.index(earliest)
    if blamed := [x for x in order[order.index(decision) : first] if x not in question.evidence]:
        raise InputError(
            f"{names} cannot be known before {decision.name!r}, since it depends on the decision "
            f"{blamed[-1].name!r}"
        )
    informed = Solution(replace(question, informed={decision: tuple(nodes)}))
    gain = informed.certainty_equivalent - (without or Solution(question)).certainty_equivalent
    return gain - gain.detach().clamp(max=0)  # only rounding can make it negative
