"""What an analyst reports about a solution, gathered for a terminal, JSON or a page."""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mogtorch.diagrams.analysis.information import earliest_decision, value_of_information
from mogtorch.diagrams.analysis.solution import Solution
from mogtorch.diagrams.model.evidence import UNSEEN, Finding
from mogtorch.diagrams.model.nodes import (
    Chance,
    Continuous,
    Decision,
    DiscreteDecision,
    DiscreteNode,
    State,
)
from mogtorch.errors import DiagramWarning, InputError

# The first decision's options are priced for each thing that it may see, up to this many.
MOST_CASES = 32


class Worths(NamedTuple):
    """Each option's certainty equivalent, on seeing `when`."""

    when: dict[str, State]
    options: dict[State, Tensor]


class Information(NamedTuple):
    """`worth` is None where it could not be found, and `reason` then says why."""

    node: str
    before: str
    worth: float | None
    reason: str = ""


def first_decision(solution: Solution) -> Decision | None:
    question = solution._question
    return next((x for x in question.graph.decisions if x not in question.evidence), None)


def recommendation(solution: Solution) -> Any:
    """What the first decision does, if that depends on nothing that is yet to be seen."""
    decision = first_decision(solution)
    if decision is None:
        return None
    question, seen, known = solution._question, {}, np.array(True)
    for name in solution.policies[decision.name].depends_on:  # evidence may have it for some
        if (finding := question.evidence.get(node := question.graph.nodes[name])) is None:
            return None
        data = np.asarray(finding.data)
        there = data != UNSEEN if isinstance(node, DiscreteNode) else ~np.isnan(data)
        seen[node], known = Finding(np.where(there, data, 0), False), known & there
    action = solution.decide(decision, seen)
    return np.where(known, np.array(action.tolist(), object), np.array(None)) if seen else action


def option_worths(solution: Solution) -> list[Worths]:
    """Of the first decision. With no list of its observations, each option is taken blindly."""
    question, decision = solution._question, first_decision(solution)
    if not isinstance(decision, DiscreteDecision):
        return []
    seen = [node for node in question.knows(decision) if node not in question.evidence]
    discrete = [node for node in seen if isinstance(node, DiscreteNode)]
    count = math.prod(len(node.states) for node in discrete)
    if not seen or discrete != seen or count > MOST_CASES or question.footprint.batch_shape:
        return [Worths({}, solution.worth(decision))]
    cases = list(itertools.product(*(node.states for node in discrete)))
    names = [node.name for node in discrete]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DiagramWarning)  # impossible cases are left out below
        worths = solution.worth(decision, dict(zip(names, zip(*cases, strict=True), strict=True)))
    rows = [
        Worths(dict(zip(names, case, strict=True)), {o: own[at] for o, own in worths.items()})
        for at, case in enumerate(cases)
    ]
    return [row for row in rows if not any(own.isnan() for own in row.options.values())]


def information(solution: Solution, most: int) -> tuple[list[Information], int]:
    """Seeing each chance node as early as it can be, best first; and how many were not tried."""
    question, wanted = solution._question, []
    patterns = question.graph.patterns
    for node in question.graph.nodes.values():
        chance = isinstance(node, Continuous) or (isinstance(node, Chance) and not node.selects)
        if chance and node not in question.evidence and node not in patterns:
            decision = earliest_decision(question, [node])
            if decision is not None and node not in question.knows(decision):
                wanted.append((node, decision))
    rows = []
    for node, decision in wanted[:most]:
        try:
            worth = value_of_information(question, node, decision, solution).item()
            rows.append(Information(node.name, decision.name, worth))
        except InputError as error:
            rows.append(Information(node.name, decision.name, None, str(error)))
    rows.sort(key=lambda row: np.inf if row.worth is None else -row.worth)
    return rows, len(wanted) - len(rows)
