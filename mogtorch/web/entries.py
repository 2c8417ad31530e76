"""A variable as it was typed, and the file that keeps several; see `docs/assess.md`."""

from typing import Any, NamedTuple

from mogtorch.errors import InputError
from mogtorch.io.documents import Document

FORMAT = "mogtorch-assessments"
VERSION = 1
MOST_VARIABLES = 200
MOST_POINTS = 100
LONGEST_TEXT = 200

CHOICES = {
    "rule": ("points", "search", "fixed", "fast"),
    "transform": ("auto", "on", "off"),
}


class Entry(NamedTuple):
    """All text, so that a half-typed entry can be kept. A point is a probability and a value."""

    name: str = ""
    points: tuple[tuple[str, str], ...] = ()
    lower: str = ""
    upper: str = ""
    rule: str = "points"
    size: str = "2"
    k: str = "1"
    n: str = "100"
    transform: str = "auto"


def read_entry(fields: Any) -> Entry:
    if not isinstance(fields, dict):
        raise InputError("a variable must be an object")
    if unknown := fields.keys() - set(Entry._fields):
        raise InputError(f"a variable has no field {min(unknown)!r:.40}")
    points = fields.get("points", [])
    if not (isinstance(points, list) and all(isinstance(x, list) and len(x) == 2 for x in points)):
        raise InputError('"points" must be a list of pairs of a probability and a value')
    if len(points) > MOST_POINTS:
        raise InputError(f"a variable may have at most {MOST_POINTS} points")
    texts = {key: _text(value) for key, value in fields.items() if key != "points"}
    for key, choices in CHOICES.items():
        if texts.get(key, choices[0]) not in choices:
            raise InputError(f'"{key}" must be one of {", ".join(choices)}')
    return Entry(points=tuple((_text(p), _text(x)) for p, x in points), **texts)


def read_entries(saved: Document) -> list[Entry]:
    saved.require(saved.get("format") == FORMAT, "it is not a file that this page saved")
    saved.check_version(VERSION)
    variables = saved.get("variables")
    saved.require(isinstance(variables, list), '"variables" must be a list')
    return checked_count([read_entry(fields) for fields in variables])


def checked_count(entries: list[Entry]) -> list[Entry]:
    if not 0 < len(entries) <= MOST_VARIABLES:
        raise InputError(
            f"it has {len(entries):,} variables, and the page takes 1 to {MOST_VARIABLES}"
        )
    return entries


def as_text(number: float) -> str:
    """In a form that reads the same under either decimal mark, as 1.234 does not."""
    text = repr(float(number)).removesuffix(".0")
    return text + "0" * (text.partition(".")[2].isdigit() and text[-4:-3] == ".")


def _text(value: Any) -> str:
    text = as_text(value) if type(value) is float else str(value) if type(value) is int else value
    if not isinstance(text, str) or len(text) > LONGEST_TEXT:
        raise InputError(f"a field must be text of at most {LONGEST_TEXT} characters")
    return text.encode(errors="replace").decode()
