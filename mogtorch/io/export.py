"""A fit's summary as a CSV file."""

import csv
import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mogtorch import files

# A spreadsheet runs a cell that starts with one of these, even after spaces.
FORMULA_STARTS = ("=", "+", "-", "@")


def write_columns(table: Mapping[str, np.ndarray], path: files.FilePath) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(table)
    columns = (map(_cell, column.tolist()) for column in table.values())
    writer.writerows(zip(*columns, strict=True))
    files.write_atomically(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        risky = value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return "'" + value if risky else value
    if math.isnan(value):
        return ""
    return int(value) if float(value).is_integer() and abs(value) < 1e15 else value
