"""Settings for a diagram, given as text: on a command line, or in a table with a row each."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mogtorch import files
from mogtorch.diagrams.builder import Builder
from mogtorch.diagrams.model.nodes import DiscreteNode
from mogtorch.diagrams.reduction.query import RISK_TOLERANCE
from mogtorch.errors import InputError
from mogtorch.io.models.language import state_named
from mogtorch.io.tables.cells import MISSING
from mogtorch.io.tables.delimited import delimiter_of
from mogtorch.io.text import as_text
from mogtorch.names import about, nearest

LABEL = "scenario"
MOST_BYTES = 100_000_000


@dataclass
class Settings:
    """Each entry is one value, or a list with one for each of the `labels`."""

    evidence: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    risk_tolerance: Any = None
    labels: list[str] = field(default_factory=list)

    @property
    def options(self) -> dict[str, Any]:
        """As the keywords of `solve` and of the analyses."""
        return {name: getattr(self, name) for name in ("evidence", "parameters", RISK_TOLERANCE)}


def read_value(diagram: Builder, name: str, text: str, decimal_comma: bool = False) -> Any:
    """A state of the node of this name, or else a number."""
    node = diagram.nodes.get(name)
    if isinstance(node, DiscreteNode):
        return node.states[node.position(state_named(node.states, text))]
    try:
        if decimal_comma and "." in text:
            raise ValueError
        number = float(text.replace(",", ".") if decimal_comma else text)
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise InputError(f"{name!r} takes a plain number, but got {text!r:.60}")
    return number


def read_pairs(diagram: Builder, pairs: Sequence[str], known: Mapping[str, Any]) -> dict[str, Any]:
    """From `name=value` texts. Either side may hold an equals sign of its own."""
    values = {}
    for pair in pairs:
        cuts = [
            (pair[:at].strip(), pair[at + 1 :].strip()) for at, c in enumerate(pair) if c == "="
        ]
        if not cuts:
            raise InputError(f"expected NAME=VALUE, but got {pair!r}")
        name, text = next((cut for cut in cuts if cut[0] in known), cuts[0])
        if name not in known:
            raise InputError(f"{name!r} is unknown; {nearest(name, known, 'names')}")
        if name in values:
            raise InputError(f"{name!r} is given twice")
        values[name] = read_value(diagram, name, text)
    return values


def read_scenarios(path: files.FilePath, diagram: Builder, base: Settings) -> Settings:
    """Columns name parameters, nodes, the risk tolerance or the label. A blank keeps the base."""
    data = files.read_bytes(path, MOST_BYTES)
    with about(f"cannot read {path}"):
        text = as_text(data, [])
        delimiter = delimiter_of(text.split("\n", 80)[:80]).replace(" ", ",")
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True)
        try:
            rows = [(reader.line_num, [x.strip() for x in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}") from None
        # A row of blanks between others is a scenario that changes nothing. An empty line is none.
        filled = [at for at, (_, row) in enumerate(rows) if any(row)] or [0]
        rows = [
            (line, row)
            for line, row in rows[filled[0] : filled[-1] + 1]
            if len(row) > 1 or any(row)
        ]
        if len(rows) < 2:
            raise InputError("it needs a row of names, and a row for each scenario")
        names, rows = rows[0][1], rows[1:]
        for line, row in rows:
            if any(row[len(names) :]) or len(row) < len(names):
                raise InputError(f"line {line} has {len(row)} fields, for {len(names)} names")
        columns = [(name, [row[at] for _, row in rows]) for at, name in enumerate(names)]
        commas = delimiter == ";" and any(
            "," in cell
            for name, cells in columns
            for cell in cells
            if name != LABEL and not isinstance(diagram.nodes.get(name), DiscreteNode)
        )
        return _settings(diagram, base, columns, [line for line, _ in rows], commas)


def _settings(
    diagram: Builder,
    base: Settings,
    columns: Sequence[tuple[str, list[str]]],
    lines: Sequence[int],
    commas: bool,
) -> Settings:
    labels = [str(at + 1) for at in range(len(lines))]
    settings = Settings(dict(base.evidence), dict(base.parameters), base.risk_tolerance, labels)
    known, seen = [*diagram.parameters, *diagram.nodes, RISK_TOLERANCE, LABEL], set()
    for name, cells in columns:
        if not name and not any(cells):
            continue
        if name in seen:
            raise InputError(f"the column {name!r} is there twice")
        if name not in known:
            raise InputError(f"the column {name!r} is unknown; {nearest(name, known, 'names')}")
        seen.add(name)
        if name == LABEL and name not in diagram:
            settings.labels = cells
            continue
        if name in diagram.parameters:
            blank = base.parameters.get(name, diagram.parameters[name].data.item())
        else:
            blank = base.evidence.get(name) if name in diagram else base.risk_tolerance or math.inf
        states, values = getattr(diagram.nodes.get(name), "states", ()), []
        for line, cell in zip(lines, cells, strict=True):
            with about(f"line {line}"):
                missing = cell.lower() in MISSING and cell not in states
                values.append(blank if missing else read_value(diagram, name, cell, commas))
        if name not in diagram:
            settings.risk_tolerance = values
        else:
            (settings.parameters if name in diagram.parameters else settings.evidence)[name] = (
                values
            )
    return settings
