"""The numeric columns of a CSV file, and an account of the others."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mogtorch import files, terminal
from mogtorch.errors import InputError
from mogtorch.io.text import as_utf8

DELIMITERS = ",\t;|"
# In any case, and with any spaces around them.
MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"]
NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)$"
# Arrow parses in blocks, each of which must hold a whole row and pays for every column.
BLOCK_BYTES = 1 << 24
# A total matches its column to this, since both may be rounded, and dwarfs its values by this.
TOTAL_TOLERANCE = 1e-3
TOTAL_RATIO = 3
DECIMAL_COMMA = r"^\s*[+-]?[\d.]*\d,\d+\s*$"


@dataclass
class Sheet:
    """`skipped` gives the reason for each column left out; `notes` says what had to be assumed."""

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rows: int = 0


def read_csv(path: files.FilePath, header: bool | None = None) -> Sheet:
    """Read a delimited text file. If `header` is None, the first row is judged by its looks."""
    sheet = Sheet()
    data = files.read_bytes(path)
    try:
        data = _as_utf8(data, sheet.notes)
        table = _parse(data, header is not False)
        if delimiter_of(data) == ";":
            _refuse_decimal_commas(table)
        numbers = [_numbers(column, 1 if header is False else 2) for column in table.columns]
        pairs = zip(table.column_names, numbers, strict=True)
        headings = [name.strip() for name, column in pairs if not isinstance(column, str)]
        if header is None and _looks_like_data(headings, sheet.notes):
            header, table = False, _parse(data, False)
            numbers = [_numbers(column, 1) for column in table.columns]
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    sheet.rows = table.num_rows
    if _ends_in_totals([column for column in numbers if not isinstance(column, str)]):
        sheet.notes.append("The last row holds the sums of the others, so it was left out.")
        numbers = [column if isinstance(column, str) else column[:-1] for column in numbers]
        sheet.rows -= 1
    given = [""] * table.num_columns if header is False else table.column_names
    for own, name, column in zip(given, _unique_names(given, sheet.notes), numbers, strict=True):
        if isinstance(column, str):
            sheet.skipped[name] = column
        elif own.strip() or not np.isnan(column).all():  # or else a trailing delimiter made it
            sheet.columns[name] = column
    return sheet


def _as_utf8(data: bytes, notes: list[str]) -> bytes:
    data = as_utf8(data, notes).lstrip(b"\r\n")
    if not data or data.isspace():
        raise InputError("it is empty")
    return data if data.endswith((b"\n", b"\r")) else data + b"\n"


def delimiter_of(data: bytes) -> str:
    """One that the first two rows use equally often. Commas come last: numbers may hold them."""
    head = b"\n".join(data[:BLOCK_BYTES].split(b"\n", 8)[:8])
    lines = re.sub(rb'"[^"]*"', b"", head).splitlines()[:2]

    def rank(delimiter: str) -> tuple[bool, bool, int]:
        first, second = (line.count(delimiter.encode()) for line in (lines[0], lines[-1]))
        return first == second > 0, first == second > 0 and delimiter != ",", first

    return max(DELIMITERS, key=rank)


def _parse(data: bytes, header: bool) -> Any:
    ragged = []

    def on_ragged(row: Any) -> str:
        if not row.text.strip():
            return "skip"
        ragged.append(row)
        return "error"

    parsing = csv.ParseOptions(
        delimiter=delimiter_of(data), newlines_in_values=b'"' in data, invalid_row_handler=on_ragged
    )
    reading = csv.ReadOptions(
        use_threads=False,  # only a serial read knows its row numbers
        block_size=BLOCK_BYTES,
        autogenerate_column_names=not header,
    )
    converting = csv.ConvertOptions(null_values=["", "NA"], true_values=[], false_values=[])
    try:
        table = csv.read_csv(pa.BufferReader(data), reading, parsing, converting)
    except pa.ArrowInvalid as error:
        if not ragged:
            raise InputError(f"it is not valid CSV ({str(error).splitlines()[0]})") from None
        row = ragged[0]
        raise InputError(
            f"row {row.number} has {row.actual_columns} fields but the first has "
            f"{row.expected_columns}; look for a title above the names, or a stray quote or comma"
        ) from None
    if parsing.newlines_in_values:
        _refuse_open_quotes(table, parsing.delimiter, 1 + header)
    return table


def _refuse_open_quotes(table: Any, delimiter: str, first_row: int) -> None:
    """A quote that never closes makes one cell of the rows below it."""
    cell = f"[^{re.escape(delimiter)}\\n]*"
    row = f"[\\r\\n]{cell}({re.escape(delimiter)}{cell}){{{min(table.num_columns - 1, 999)},}}"
    for column in table.columns:
        if pa.types.is_string(column.type):
            for at in pc.indices_nonzero(pc.match_substring_regex(column, row).fill_null(False))[
                :1
            ]:
                raise InputError(
                    f"a quote in row {at.as_py() + first_row} swallows the rows below; close it"
                )


def _refuse_decimal_commas(table: Any) -> None:
    """In such a file 1.234 is a thousand and more, so the columns that do parse would be wrong."""
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_string(column.type):
            found = column.filter(pc.match_substring_regex(column, DECIMAL_COMMA))
            if len(found):
                raise InputError(
                    f"column {name!r} holds {found[0].as_py()!r}, with a decimal comma; "
                    "save the file with decimal points"
                )


def _numbers(column: Any, first_row: int) -> np.ndarray | str:
    """The column as floats with NaN for missing values, or the reason why it is not numbers."""
    if pa.types.is_temporal(column.type):
        return "dates or times"
    if pa.types.is_string(column.type):
        text = pc.utf8_lower(pc.utf8_trim_whitespace(column))
        text = pc.if_else(pc.is_in(text, pa.array(MISSING)), None, text)
        numeric = pc.match_substring_regex(text, NUMBER)
        stray = pc.indices_nonzero(pc.invert(numeric).fill_null(False)).to_pylist()
        if stray:
            cell = column[stray[0]].as_py()[:40]
            if len(stray) <= pc.sum(numeric).as_py() or re.fullmatch(r"\W*\d[\d\s.,]*\W*", cell):
                return f"row {stray[0] + first_row} holds {cell!r}, which is not a plain number"
            return "text"
        column = text
    values: np.ndarray = column.cast(pa.float64(), safe=False).to_numpy()
    return values


def _looks_like_data(headings: list[str], notes: list[str]) -> bool:
    """Whether the numeric columns are headed by numbers, other than rising ones such as years."""
    present = [heading for heading in headings if heading.lower() not in MISSING]
    if not present or not all(re.match(NUMBER, heading, re.IGNORECASE) for heading in present):
        return False
    whole = all(heading.isdigit() for heading in present)
    steps = set(np.diff([float(heading) for heading in present])) if whole else set()
    if (steps and min(steps) > 0) or present == ["0"]:
        notes.append("The first row counts up, so it was read as names; --no-header overrides.")
        return False
    notes.append("The first row holds numbers, so it was read as data; --header overrides.")
    return True


def _ends_in_totals(columns: list[np.ndarray]) -> bool:
    """Whether every number in the last row is the sum of its column, and not by coincidence."""
    ended = [column for column in columns if len(column) and np.isfinite(column[-1])]
    sums = all(
        np.isclose(np.nansum(column[:-1]), column[-1], TOTAL_TOLERANCE, 0) for column in ended
    )
    return sums and any(
        np.abs(column[-1]) > TOTAL_RATIO * np.abs(np.nan_to_num(column[:-1])).max(initial=0) > 0
        for column in ended
    )


def _unique_names(given: list[str], notes: list[str]) -> list[str]:
    names = [name.strip() or f"column {at + 1}" for at, name in enumerate(given)]
    taken, seen, renamed = set(names), Counter[str](), []
    for at, name in enumerate(names):
        seen[name] += 1
        if seen[name] > 1:
            while f"{name} ({seen[name]})" in taken:
                seen[name] += 1
            names[at] = f"{name} ({seen[name]})"
            taken.add(names[at])
            renamed.append(names[at])
    if renamed:
        notes.append(f"Repeated names were numbered: {terminal.listed(renamed, 5)}.")
    return names
