"""A fit as JSON text, and back. `docs/saved-fits.md` describes the format."""

import json
import math
from collections.abc import Sequence
from typing import Any

import torch

from mogtorch.errors import InputError
from mogtorch.fitting.documents import SUM_TOLERANCE, Document
from mogtorch.fitting.estimates import NAN_PADDED, Estimates, Outcome

FORMAT = "mogtorch-fit"
VERSION = 1

# JSON has no NaN or infinity, so null stands for the one that each field can hold.
_NUMBERS = {
    "count": math.nan,
    "cross_entropy": math.nan,
    "relative_entropy": math.nan,
    "power": math.nan,
    "scale": math.nan,
    "lower": -math.inf,
    "upper": math.inf,
}
_COMPONENTS = ("weights", "means", "stds")
_ATOMS = ("atom_values", "atom_probs")
_ASSESSED = ("assessed_values", "assessed_probs")


def encode(
    names: Sequence[str], batch_shape: Sequence[int], estimates: Estimates, dtype: torch.dtype
) -> str:
    """One variable to a line. Python's floats print the digits that read back to the same bits."""
    lines = []
    for name, *row in zip(names, *(table.tolist() for table in estimates), strict=True):
        own = dict(zip(Estimates._fields, row, strict=True))
        atoms = sum(prob > 0 for prob in own["atom_probs"])
        entry = {
            "name": name,
            "outcome": Outcome(own["outcome"]).name.lower(),
            **{field: _or_null(own[field]) for field in _NUMBERS},
            **{field: own[field][: own["size"]] for field in _COMPONENTS},
            **{field: own[field][:atoms] for field in _ATOMS},
            **{field: [x for x in own[field] if not math.isnan(x)] for field in _ASSESSED},
            "path": [_or_null(loss) for loss in own["path"]],
        }
        lines.append(json.dumps(entry, allow_nan=False))
    header = {
        "format": FORMAT,
        "version": VERSION,
        "dtype": str(dtype).removeprefix("torch."),
        "batch_shape": list(batch_shape),
    }
    return json.dumps(header)[:-1] + ', "variables": [\n' + ",\n".join(lines) + "\n]}\n"


def _or_null(number: float) -> float | None:
    return number if math.isfinite(number) else None


def decode(document: Document) -> tuple[tuple[str, ...], tuple[int, ...], Estimates, torch.dtype]:
    """The names, batch shape, estimates and dtype."""
    document.check_version(VERSION)
    entries, shape = document.get("variables"), document.batch_shape()
    document.require(isinstance(entries, list), '"variables" must be a list')
    document.require(
        math.prod(shape) == len(entries),
        f'"batch_shape" must multiply to the {len(entries)} variables',
    )
    rows = [_read_variable(entry, place) for place, entry in enumerate(entries)]
    tables = {}
    for field in Estimates._fields:
        column = [row.get(field, []) for row in rows]  # the sketch is not saved
        kind = torch.int64 if field in ("outcome", "size") else torch.float64
        if field in (*_COMPONENTS, *_ATOMS, *NAN_PADDED):
            width, filler = max([1, *map(len, column)]), math.nan if field in NAN_PADDED else 0.0
            column = [values + [filler] * (width - len(values)) for values in column]
            tables[field] = torch.tensor(column, dtype=kind, device="cpu").view(len(rows), width)
        else:
            tables[field] = torch.tensor(column, dtype=kind, device="cpu")
    names = tuple(row["name"] for row in rows)
    return names, shape, Estimates(**tables).trimmed(), document.dtype()


def _read_variable(entry: Any, place: int) -> dict[str, Any]:
    if not (isinstance(entry, dict) and isinstance(entry.get("name"), str)):
        raise InputError(f'variable {place} must be an object with a "name"')

    def require(holds: bool, rule: str) -> None:
        if not holds:
            raise InputError(f"in variable {entry['name']!r}, {rule}")

    def number(value: Any, field: str, null: float | None) -> float:
        if value is None and null is not None:
            return null
        require(type(value) in (int, float) and abs(value) < 1.79e308, f'"{field}" needs numbers')
        return float(value)

    outcomes = {outcome.name.lower(): outcome for outcome in Outcome}
    require(str(entry.get("outcome")) in outcomes, '"outcome" is missing or unknown')
    row: dict[str, Any] = {"name": entry["name"], "outcome": int(outcomes[entry["outcome"]])}
    for field, null in _NUMBERS.items():
        row[field] = number(entry.get(field, "missing"), field, null)
    for field in (*_COMPONENTS, *_ATOMS, *_ASSESSED, "path"):
        require(isinstance(entry.get(field), list), f'"{field}" must be a list')
        row[field] = [number(x, field, math.nan if field == "path" else None) for x in entry[field]]

    row["size"], mass = len(row["weights"]), sum(row["atom_probs"])
    for group in (_COMPONENTS, _ATOMS, _ASSESSED):
        require(len({len(row[field]) for field in group}) == 1, f"{group} differ in length")
    require(all(w >= 0 for w in row["weights"]), '"weights" must not be negative')
    require(all(x > 0 for x in [*row["stds"], *row["atom_probs"], row["scale"]]),
            '"stds", "atom_probs" and "scale" must be positive')  # fmt: skip
    require(row["lower"] < row["upper"], '"lower" must be below "upper"')
    if row["outcome"] == Outcome.INFINITE_VARIANCE:
        row["cross_entropy"] = row["relative_entropy"] = math.inf
    if row["outcome"] >= Outcome.EMPTY:
        require(row["size"] == 0 and mass == 0, "a failed fit can have no components or atoms")
        return row | dict.fromkeys(_COMPONENTS, [math.nan])  # noqa: RUF024
    total = sum(row["weights"]) if row["size"] else mass
    require(max(abs(total - 1), mass - 1) <= SUM_TOLERANCE, "the probabilities must sum to 1")
    return row if row["size"] else row | {"weights": [0.0], "means": [0.0], "stds": [1.0]}
