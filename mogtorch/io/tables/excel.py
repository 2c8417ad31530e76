"""One sheet of an Excel workbook."""

import itertools
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from mogtorch import terminal
from mogtorch.errors import Error, InputError
from mogtorch.io.tables.layout import HEAD_ROWS, find_layout
from mogtorch.io.tables.reading import Account, Reading
from mogtorch.names import nearest

# A workbook is held in memory, so there is a limit on its unzipped size and on its cells.
MOST_UNZIPPED = 2_000_000_000
MOST_CELLS = 50_000_000


class Worksheet:
    """It is its own single piece."""

    points = True

    def __init__(self, path: Path, reading: Reading, account: Account) -> None:
        rows = _cells(path, reading.sheet, account)[reading.skip_rows :]
        width = max(map(len, rows), default=0)
        if width * len(rows) > MOST_CELLS:
            raise InputError(f"the sheet spans more than the limit of {MOST_CELLS:,} cells")
        rows = [row + (None,) * (width - len(row)) for row in rows]
        blank = sum(1 for _ in itertools.takewhile(lambda row: not any(map(_text, row)), rows))
        head = [list(map(_text, row)) for row in rows[: blank + HEAD_ROWS]]
        self.names, start = find_layout(head, reading, account)
        self._rows, self.first_row = rows[start:], 1 + reading.skip_rows + start
        self._text: Collection[int] = ()

    def pieces(self, text: Collection[int]) -> Iterator["Worksheet"]:
        self._text = text
        yield from [self] * bool(self._rows)

    def columns(self, as_text: bool) -> list[Any]:
        columns = []
        for at, cells in enumerate(zip(*self._rows, strict=True)):
            if at in self._text:
                columns.append(pa.array(map(_text, cells), pa.string()))
            elif all(type(cell) in (int, float) or cell is None for cell in cells):
                columns.append(
                    pa.array([x if x is None else float(x) for x in cells], pa.float64())
                )
            else:  # with an exponent, a stored number reads the same under either decimal mark
                own = (f"{x:.17e}" if type(x) in (int, float) else _text(x) for x in cells)
                columns.append(pa.array(own, pa.string()))
        return [pa.chunked_array([column]) for column in columns]


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _cells(path: Path, sheet: str | int | None, account: Account) -> list[tuple[Any, ...]]:
    try:
        import openpyxl
    except ImportError:
        raise Error("Excel files need openpyxl: install mogtorch's `excel` extra") from None
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_UNZIPPED:
                raise InputError(f"unzipped, it passes the limit of {MOST_UNZIPPED / 1e9:g} GB")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            names = [own.title for own in book.worksheets]
            for name in _wanted(names, sheet):
                if rows := _rows(book[name]):
                    break
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises errors of every type
        raise InputError(f"it is not an Excel workbook, or is damaged ({error!s:.80})") from None
    if sheet is None and len(names) > 1:
        account.note(
            f"Read the sheet {name!r}, of {terminal.listed(names, 8)}; --sheet picks another."
        )
    return rows


def _wanted(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None or sheet in names:
        return names if sheet is None else [str(sheet)]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return [names[int(sheet) - 1]]
    raise InputError(f"it has no sheet {sheet!r}; {nearest(sheet, names, 'sheets')}")


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    """Without the empty cells to the right and below, which formatting alone can make."""
    sheet.reset_dimensions()
    rows = []
    for row in sheet.iter_rows(values_only=True):
        end = len(row)
        while end and row[end - 1] is None:
            end -= 1
        rows.append(tuple(row[:end]))
    while rows and not rows[-1]:
        rows.pop()
    return rows
