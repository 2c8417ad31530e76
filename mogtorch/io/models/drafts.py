"""Nodes as a file lists them, in any order, and the order in which to add them."""

import graphlib
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from mogtorch.diagrams.model.graph import ancestry
from mogtorch.errors import InputError
from mogtorch.names import about, nearest

MOST_NODES = 50_000
MOST_NESTING = 50


class Draft(NamedTuple):
    """`add` puts it in the diagram, once all that it `needs` is there. `line` may be 0."""

    name: str
    line: int
    needs: Sequence[str]
    add: Callable[[], object]
    decision: bool = False

    @property
    def place(self) -> str:
        return f"line {self.line}" if self.line else ""


def add_all(drafts: Sequence[Draft], notes: list[str], known: Collection[str] = ()) -> None:
    """Decisions that the arcs leave in no order are taken in the file's, with a note."""
    if len(drafts) > MOST_NODES:
        raise InputError(f"it has {len(drafts):,} nodes, and the limit is {MOST_NODES:,}")
    named: dict[str, Draft] = {}
    for draft in drafts:
        with about(draft.place):
            if draft.name in named or draft.name in known:
                raise InputError(f"the name {draft.name!r} is a duplicate")
            named[draft.name] = draft
    for draft in drafts:
        with about(draft.place):
            for name in draft.needs:
                if name not in named and name not in known:
                    hint = nearest(name, [*named, *known], "names")
                    raise InputError(f"{draft.name!r} uses {name!r}, which is not defined; {hint}")
    needs = {draft.name: [name for name in draft.needs if name in named] for draft in drafts}
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        cycle = [repr(name) for name in error.args[1]]
        shown = cycle if len(cycle) <= 30 else [*cycle[:15], "...", *cycle[-15:]]
        raise InputError(f"there is a cycle: {' -> '.join(shown)}") from None
    decisions = [draft.name for draft in drafts if draft.decision]
    decisions = [name for name in ancestry(decisions, needs.__getitem__) if named[name].decision]
    if open_pairs := _open_pairs(decisions, needs):
        pairs = ", and ".join(f"{a!r} before {b!r}" for a, b in open_pairs[:5])
        notes.append(f"The file leaves the order of decisions open, so this takes {pairs}.")
    for earlier, later in itertools.pairwise(decisions):
        needs[later].append(earlier)
    for name in ancestry(named, needs.__getitem__):
        with about(named[name].place):
            named[name].add()


def _open_pairs(decisions: Sequence[str], needs: dict[str, list[str]]) -> list[tuple[str, str]]:
    """Neighbours in the order with no path from one to the other."""
    places, latest = {name: at for at, name in enumerate(decisions)}, dict[str, int]()
    for name in ancestry(decisions, needs.__getitem__):
        latest[name] = max((places.get(x, latest[x]) for x in needs[name]), default=-1)
    return [(a, b) for a, b in itertools.pairwise(decisions) if latest[b] != places[a]]
