"""GeNIe's XDSL: tables, deterministic nodes, decisions, utilities and their weighted sums."""

import graphlib
from collections import defaultdict

import numpy as np

from mogtorch.diagrams.builder import Builder
from mogtorch.io.models.markup import Element
from mogtorch.io.models.tabular import Entry, build, read_numbers
from mogtorch.names import about, nearest

# Each kind of node: what it becomes, and the element that holds its table.
KINDS = {
    "cpt": ("chance", "probabilities"),
    "deterministic": ("chance", "resultingstates"),
    "decision": ("decision", "parents"),
    "utility": ("value", "utilities"),
}


def read(root: Element, notes: list[str]) -> Builder:
    root.allow(["nodes", "extensions", "properties", "cases"])
    nodes = root.one("nodes")
    nodes.allow([*KINDS, "mau"])
    entries = [_entry(element) for element in nodes.children if element.tag != "mau"]
    if sums := nodes.all("mau"):
        _weigh({entry.name: entry for entry in entries if entry.kind == "value"}, sums)
    apps = [app for extensions in root.all("extensions") for app in extensions.all("genie")]
    title = apps[0].attributes.get("name") if apps else None
    return build(title or root.attributes.get("id", ""), entries, notes)


def _entry(element: Element) -> Entry:
    name, (kind, holder) = element.attribute("id"), KINDS[element.tag]
    element.allow(["state", "parents", "property", holder])
    if "dynamic" in element.attributes:
        element.fail(f"{name!r} is a dynamic node, which is not supported; unroll the network")
    states = [state.attribute("id") for state in element.all("state")]
    entry = Entry(name, kind, element.line, states, _parents(element))
    if element.tag == "deterministic":
        results = element.one(holder)
        for word in (words := results.text.split()):
            if word not in states:
                results.fail(f"{name!r} has no state {word!r}; {nearest(word, states, 'states')}")
        entry.numbers = np.equal.outer(np.array(words, object), np.array(states, object)) * 1.0
    elif kind != "decision":
        entry.numbers = _numbers(element.one(holder))
    return entry


def _weigh(utilities: dict[str, Entry], sums: list[Element]) -> None:
    """Scale each utility by its weight in the last sum."""
    terms: dict[str, list[tuple[str, float]]] = {}
    names = [*utilities, *(element.attribute("id") for element in sums)]
    for element in sums:
        element.allow(["parents", "weights", "property"])
        name, parents = element.attribute("id"), _parents(element)
        weights = _numbers(element.one("weights")).tolist()
        if name in terms or name in utilities:
            element.fail(f"the name {name!r} is a duplicate")
        if wrong := [parent for parent in parents if parent not in names]:
            element.fail(f"<mau> {name!r} depends on {wrong[0]!r}, which is no utility")
        if len(weights) != len(parents):
            element.fail(f"{name!r} has {len(parents)} parents and {len(weights)} weights")
        terms[name] = list(zip(parents, weights, strict=True))
    try:
        sorter = graphlib.TopologicalSorter({name: dict(own) for name, own in terms.items()})
        order = list(sorter.static_order())
    except graphlib.CycleError as error:
        sums[0].fail(f"there is a cycle: {' -> '.join(map(repr, error.args[1]))}")
    used = {parent for own in terms.values() for parent, _ in own}
    last = [name for name in names if name not in used]
    if len(last) > 1:
        sums[0].fail(f"nothing says how {last[0]!r} and {last[1]!r} combine; join them in a <mau>")
    shares: dict[str, float] = defaultdict(float, {last[0]: 1.0})
    for name in reversed(order):
        for parent, weight in terms.get(name, ()):
            shares[parent] += weight * shares[name]
    for name, entry in utilities.items():
        with np.errstate(all="ignore"):
            entry.numbers = None if entry.numbers is None else entry.numbers * shares[name]


def _parents(element: Element) -> list[str]:
    parents = element.optional("parents")
    return parents.text.split() if parents else []


def _numbers(element: Element) -> np.ndarray:
    words = element.text.split()
    with about(f"line {element.line}"):
        return read_numbers(words)
