"""A TOML model file as a diagram. `docs/model-files.md` describes the format."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mogtorch.diagrams.diagram import Diagram
from mogtorch.diagrams.model.expressions import Expression, as_expression
from mogtorch.diagrams.model.mixtures import SELECTOR
from mogtorch.diagrams.model.nodes import Node
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.errors import InputError
from mogtorch.io.models import fitted, language
from mogtorch.io.models.drafts import MOST_NESTING, Draft, add_all
from mogtorch.io.models.fields import Fields
from mogtorch.names import about

FORMAT = "mogtorch-diagram"
VERSION = 1

SECTIONS = ("parameters", "definitions", "chance", "decision", "value")
# The key that marks each kind of chance node, and the others that it takes.
CHANCE_KEYS = {
    "states": ("probs", "given"),
    "mean": ("std",),
    "weights": ("means", "stds"),
    **fitted.KEYS,
}
_KEY = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:^|[{{,\[])[ \t]*+(?:{_KEY}[ \t]*+\.[ \t]*+){{{MOST_NESTING}}}", re.M)
_HEADER = re.compile(r"""^[ \t]*+\[ *+(chance|decision) *+\. *+["']?([^\]\n"']*+)""", re.M)


def read(text: str, folder: Path, notes: list[str]) -> Diagram:
    top = Fields(_parse(text))
    if top.get("format", str, FORMAT) != FORMAT:
        raise InputError(f'it is not a model file: format is not "{FORMAT}"')
    if "version" not in top:
        raise InputError(f"a model file starts with the line: version = {VERSION}")
    if not 1 <= (version := top.need("version", int)) <= VERSION:
        raise InputError(
            f"it has format version {version} and this mogtorch reads up to {VERSION}; upgrade"
        )
    top.allow(["format", "version", "title", *SECTIONS])
    reader = _Reader(Diagram(top.get("title", str, "")), fitted.FittedVariables(folder, notes))
    lines = _header_lines(text)
    for section in SECTIONS:
        for name, entry in top.get(section, dict, {}).items():
            reader.line = lines.get((section, name), 0)
            with about(f"line {reader.line}" * bool(reader.line)), about(f"{section} {name!r}"):
                getattr(reader, section)(name, entry)
    reader.variables.fit_all()
    add_all(reader.drafts, notes, reader.diagram.parameters.keys())
    return reader.diagram


def _parse(text: str) -> dict[str, Any]:
    too_deep = InputError(f"it is nested deeper than the limit of {MOST_NESTING}")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"it is not valid TOML: {error}") from None
    level: list[Any] = [document]
    for _ in range(MOST_NESTING):
        inside = (x.values() if isinstance(x, dict) else x for x in level)
        level = [x for items in inside for x in items if isinstance(x, dict | list)]
    if level:
        raise too_deep
    return document


def _header_lines(text: str) -> dict[tuple[str, str], int]:
    lines, line, offset = {}, 1, 0
    for match in _HEADER.finditer(text):
        line, offset = line + text.count("\n", offset, match.start()), match.start()
        lines[match[1], match[2].strip()] = line
    return lines


class _Reader:
    """A method for each section. Expressions are parsed twice: for their names, then for real."""

    def __init__(self, diagram: Diagram, variables: fitted.FittedVariables) -> None:
        self.diagram, self.variables, self.line = diagram, variables, 0
        self.drafts: list[Draft] = []
        self._definitions: dict[str, Expression] = {}
        self._last_decision: list[str] = []

    def parameters(self, name: str, entry: Any) -> None:
        fields = Fields(entry if isinstance(entry, dict) else {"value": entry})
        fields.allow(["value", "low", "high"])
        ends = fields.get("low", float), fields.get("high", float)
        self.diagram.parameter(name, fields.need("value", float), *ends)

    def definitions(self, name: str, entry: Any) -> None:
        needs, build = self._expression(entry)
        self._draft(name, needs, lambda: self._definitions.update({name: as_expression(build())}))

    def value(self, name: str, entry: Any) -> None:
        if isinstance(entry, dict):
            raise InputError(f'write it under [value], as {language.quoted(name)} = "..."')
        needs, build = self._expression(entry)
        self._draft(name, needs, lambda: self.diagram.value(name, build()))

    def decision(self, name: str, entry: Any) -> None:
        fields = Fields(entry)
        fields.allow(["options", "observes", "lower", "upper"])
        options, observes = fields.get("options", list), fields.names("observes")
        ends = {
            key: self._expression(fields.need(key)) for key in ("lower", "upper") if key in fields
        }

        def add() -> None:
            bounds = {key: build() for key, (_, build) in ends.items()}
            self.diagram.decision(name, options, observes, **bounds)

        needs = [*self._last_decision, *observes, *(x for own, _ in ends.values() for x in own)]
        self._draft(name, needs, add)
        self._last_decision = [name]

    def chance(self, name: str, entry: Any) -> None:
        fields = Fields(entry)
        kind = next((key for key in CHANCE_KEYS if key in fields), None)
        if kind is None:
            fields.allow([*CHANCE_KEYS, *(key for keys in CHANCE_KEYS.values() for key in keys)])
            raise InputError(f"it needs one of the keys {', '.join(CHANCE_KEYS)}")
        fields.allow([kind, *CHANCE_KEYS[kind]])
        if kind == "states":
            return self._discrete(name, fields)
        if kind == "mean":
            (a, mean), (b, std) = (self._expression(fields.need(key)) for key in ("mean", "std"))
            return self._draft(name, a + b, lambda: self.diagram.gaussian(name, mean(), std()))
        if kind == "weights" and any(
            isinstance(x, str) for key in fields.table for x in fields.need(key, list)
        ):
            return self._written_mixture(name, fields)
        mixture = None
        if kind == "weights":
            weights, means, stds = (_numbers(fields, key) for key in ("weights", "means", "stds"))
            mixture = GaussianMixture(weights, means, stds)
        else:
            self.variables.add(name, kind, fields)
        self._draft(
            name, [], lambda: self.diagram.mixture(name, mixture or self.variables.mixture(name))
        )
        self._draft(name + SELECTOR, [name], lambda: None)

    def _written_mixture(self, name: str, fields: Fields) -> None:
        """One with expressions in it is its selector and a Gaussian."""
        keys = "weights", "means", "stds"
        lists = [list(map(self._expression, fields.need(key, list))) for key in keys]

        def add() -> None:
            weights, means, stds = ([build() for _, build in own] for own in lists)
            selector = self.diagram.discrete(name + SELECTOR, range(len(weights)), weights)
            self.diagram.gaussian(name, selector.cases(means), selector.cases(stds))

        self._draft(name, [x for own in lists for needs, _ in own for x in needs], add)
        self._draft(name + SELECTOR, [name], lambda: None)

    def _discrete(self, name: str, fields: Fields) -> None:
        states, given, needs = fields.need("states", list), fields.names("given"), list[str]()

        def prepared(entry: Any, depth: int) -> Callable[[], Any]:
            if not isinstance(entry, list | dict):
                own, build = self._expression(entry)
                needs.extend(own)
                return build
            if depth > len(given):
                raise InputError(f"probs is nested too deep for {len(given)} nodes in `given`")
            if isinstance(entry, list):
                parts = [prepared(part, depth + 1) for part in entry]
                return lambda: [part() for part in parts]
            labelled = {label: prepared(part, depth + 1) for label, part in entry.items()}

            def by_state() -> dict[Any, Any]:
                node = self.diagram[given[depth]] if depth < len(given) else None
                own = states if node is None else getattr(node, "states", ())
                return {
                    language.state_named(own, label): part() for label, part in labelled.items()
                }

            return by_state

        probs = prepared(fields.need("probs"), 0)

        def add() -> None:
            self.diagram.discrete(name, states, probs(), given)

        self._draft(name, given + needs, add)

    def _expression(self, entry: Any) -> tuple[list[str], Callable[[], Any]]:
        """The names that it uses, and what builds it once they exist."""
        if not isinstance(entry, str):
            number = Fields({"each entry": entry}).need("each entry", float)
            return [], lambda: number
        names: list[str] = []

        def note(name: str) -> Expression:
            names.append(name)
            return Node(name)

        language.parse(entry, note)
        return names, lambda: language.parse(entry, self._lookup)

    def _lookup(self, name: str) -> Expression:
        return self._definitions.get(name) or self.diagram[name]

    def _draft(self, name: str, needs: list[str], add: Callable[[], object]) -> None:
        self.drafts.append(Draft(name, self.line, needs, add))


def _numbers(fields: Fields, key: str) -> list[float]:
    return [Fields({key: entry}).need(key, float) for entry in fields.need(key, list)]
