"""A fit's summary, or rows drawn from it, as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mogtorch import files

# A spreadsheet runs a cell that starts with one of these, even after spaces.
FORMULA_STARTS = ("=", "+", "-", "@")


def write_columns(table: Mapping[str, np.ndarray], path: files.FilePath) -> None:
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    files.write_atomically(path, as_csv([list(table), *rows]))


def as_csv(rows: Iterable[Sequence[Any]], line_end: str = "\r\n") -> str:
    """NaN is an empty cell, and no text can run as a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator=line_end).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        risky = value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return "'" + value if risky else value
    if math.isnan(value):
        return ""
    return int(value) if float(value).is_integer() and abs(value) < 1e15 else value
