"""What the other tools' formats share: nodes with a flat table, the last axis fastest."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mogtorch.diagrams.analysis.posterior import Posterior
from mogtorch.diagrams.builder import Builder
from mogtorch.diagrams.model.expressions import Constant
from mogtorch.diagrams.model.nodes import Chance, DiscreteDecision, DiscreteNode, table
from mogtorch.diagrams.reduction.query import Query
from mogtorch.errors import InputError
from mogtorch.io.models.drafts import Draft, add_all
from mogtorch.io.models.tokens import UNSIGNED_NUMBER
from mogtorch.names import about

NUMBER = re.compile(f"[+-]?{UNSIGNED_NUMBER}")
# NumPy holds no more axes than 32 in every version that we allow.
MOST_PARENTS = 30


@dataclass
class Entry:
    """`kind` is "chance", "decision", "value", or "other" for one that has its own `add`."""

    name: str
    kind: str
    line: int
    states: list[str] = field(default_factory=list)
    parents: list[str] = field(default_factory=list)
    numbers: np.ndarray | None = None
    add: Callable[[Builder, "Entry"], object] | None = None


def read_numbers(words: Sequence[str]) -> np.ndarray:
    for word in words:
        if not NUMBER.fullmatch(word):
            raise InputError(f"{word[:40]!r} is not a number")
    return np.array(words, dtype=float)


def build(title: str, entries: Sequence[Entry], notes: list[str]) -> Builder:
    if not entries:
        raise InputError("it has no nodes")
    diagram, empty_rows = Builder(title), list[tuple[Entry, np.ndarray]]()
    drafts = [
        Draft(
            e.name, e.line, e.parents, partial(_add, diagram, e, empty_rows), e.kind == "decision"
        )
        for e in entries
    ]
    add_all(drafts, notes)
    for entry, empty in empty_rows:
        with about(f"line {entry.line}: node {entry.name!r}"):
            _check_unreachable(diagram, entry, empty)
    return diagram


def discrete_parents(diagram: Builder, names: Sequence[str]) -> list[Any]:
    parents = [diagram[name] for name in names]
    if wrong := [node.name for node in parents if not isinstance(node, DiscreteNode)]:
        raise InputError(f"its table cannot depend on {wrong[0]!r}, which is not discrete")
    if len(set(names)) < len(names):
        raise InputError("it lists a parent twice")
    if len(parents) > MOST_PARENTS:
        raise InputError(f"it has {len(parents)} parents, and the limit is {MOST_PARENTS}")
    return parents


def shaped(numbers: np.ndarray | None, sizes: Sequence[int]) -> np.ndarray:
    if numbers is None:
        raise InputError("it has no table")
    if numbers.size != math.prod(sizes):
        raise InputError(
            f"its table has {numbers.size:,} entries, but its shape {tuple(sizes)} needs "
            f"{math.prod(sizes):,}"
        )
    return numbers.reshape(sizes)


def _add(diagram: Builder, entry: Entry, empty_rows: list[tuple[Entry, np.ndarray]]) -> object:
    if entry.add:
        return entry.add(diagram, entry)
    if entry.kind == "decision":
        return diagram.decision(entry.name, entry.states, observes=entry.parents)
    with about(f"node {entry.name!r}"):
        parents = discrete_parents(diagram, entry.parents)
        sizes = [len(parent.states) for parent in parents]
        numbers = shaped(
            entry.numbers, sizes if entry.kind == "value" else [*sizes, len(entry.states)]
        )
    if entry.kind == "value":
        return diagram.value(entry.name, table(numbers, parents))
    # Some tools leave zeros for parents' states that cannot occur together.
    empty = np.asarray(~numbers.any(-1))
    if parents and entry.states and empty.any():
        empty_rows.append((entry, empty))
        numbers = np.where(empty[..., None], 1 / len(entry.states), numbers)
    return diagram.discrete(entry.name, entry.states, numbers, given=parents)


def _check_unreachable(diagram: Builder, entry: Entry, empty: np.ndarray) -> None:
    """With every option taken at random, the rows of zeros must have no probability."""
    copy = Builder()
    for node in diagram.nodes.values():
        if isinstance(node, Chance) and isinstance(node.probs, Constant):
            copy.discrete(node.name, node.states, node.probs.data, [x.name for x in node.given])
        elif isinstance(node, DiscreteDecision):
            copy.discrete(node.name, node.states, np.full(len(node.states), 1 / len(node.states)))
    joint = Posterior(Query.of(copy._graph)).joint(entry.parents)
    reached = np.argwhere(empty & (joint.probs.numpy() > 0))
    if len(reached):
        pairs = zip(entry.parents, reached[0], strict=True)
        case = ", ".join(f"{name} = {diagram[name].states[at]!r}" for name, at in pairs)
        raise InputError(f"probabilities must sum to 1, but are all 0 for {case}, which can occur")
