"""`read_table`: the door of this folder."""

import codecs
import lzma
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from mogtorch import files, terminal
from mogtorch.errors import FileError, InputError, VariablesWarning, warn
from mogtorch.io.tables import stores
from mogtorch.io.tables.assessments import find_levels, read_assessments
from mogtorch.io.tables.collecting import collect
from mogtorch.io.tables.datafile import GROUPED_ROWS, DataFile, FilePart, find_groups
from mogtorch.io.tables.opening import Typed, opened
from mogtorch.io.tables.reading import (
    Account,
    Reading,
    find_columns,
    unique_names,
)
from mogtorch.names import about

_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "point": ".", "dot": "."}


def read_table(
    path: files.FilePath,
    *,
    columns: str | Sequence[str] = (),
    by: str | Sequence[str] = (),
    weights: str | None = None,
    assessed: bool | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    missing: str | Sequence[str] = (),
) -> DataFile:
    """Open a table for `fit`: delimited text, plain or compressed; Parquet; `.npy`; or Excel.

    Args:
        path: The file, whose kind is told from its content. "-" is standard input.
        columns: The columns to keep. The default is all the numeric ones.
        by: Columns whose values name groups, for a table in long form.
        weights: The column of weights.
        assessed: Whether each row is a variable, with columns such as P10, 50% or 0.9.
        header: Whether there is a row of names.
        skip_rows: Rows to pass over before anything is judged.
        sheet: Of a workbook, by name or from 1.
        missing: More words or numbers that mean a missing value.

    What is None is judged from the file. One `FitWarning` names stray cells and skipped columns.
    """
    delimiter, mark = (_WORDS.get(str(x), x) for x in (delimiter, decimal))
    reading = Reading(
        _names(columns),
        _names(by),
        weights,
        assessed,
        header,
        skip_rows,
        sheet,
        delimiter,
        mark,
        encoding,
        _names(missing),
    )
    _check(reading)
    source, folder = files.checked(path), _Folder()
    path = "standard input" if str(path) == "-" else path
    with about(f"cannot read {path}"):
        try:
            table = _read(source, reading, folder)
        except InputError:
            raise
        except OSError as error:
            raise FileError(error.strerror or str(error)) from None
        except (EOFError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
            raise InputError(f"it is damaged or cut short ({error!s:.100})") from None
    skipped = [f"{name!r}: {reason}" for name, reason in table.skipped.items()]
    if not table:
        causes = ": " + "; ".join(skipped[:5]) if skipped else ""
        fault = (
            f"no numeric column{causes}" if table.rows or skipped else "names but no rows of data"
        )
        raise InputError(". ".join([f"{path} has {fault}", *table.notes]))
    if lost := [*table.problems[:10], *([f"Skipped {'; '.join(skipped[:10])}."] * bool(skipped))]:
        more = " See .problems and .skipped." * (max(len(table.problems), len(skipped)) > 10)
        warn(f"{path}: {' '.join(lost)}{more}", VariablesWarning)
    return table


class _Folder:
    """A temporary folder, made on first use and removed with this object."""

    _path: Path | None = None

    def __call__(self) -> Path:
        if self._path is None:
            self._path = Path(tempfile.mkdtemp(prefix="mogtorch-"))
            weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)
        return self._path


def _names(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    return tuple(map(str, given if np.iterable(given) and not isinstance(given, str) else [given]))


def _check(reading: Reading) -> None:
    if reading.decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', but got {reading.decimal!r}")
    delimiter = reading.delimiter
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter.encode()) == 1 and delimiter not in '"\r\n\0'
    ):
        raise InputError(
            f"delimiter must be one character, 'tab' or 'space', but got {delimiter!r}"
        )
    if type(reading.skip_rows) is not int or not 0 <= reading.skip_rows < 1 << 30:
        raise InputError(f"skip_rows must be a whole number, 0 or more, not {reading.skip_rows!r}")
    if reading.encoding is not None:
        try:
            b"a\0\0\0".decode(reading.encoding, "replace")
            codecs.getincrementaldecoder(reading.encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"no encoding is named {reading.encoding!r}; try cp1252") from None


def _check_weights(store: stores.Store, name: str, values: Sequence[str]) -> None:
    """A row with no weight must have no values."""
    done = 0
    for chunk in store.chunks([name], (), GROUPED_ROWS):
        weights = chunk[name]
        wrong = np.flatnonzero((weights < 0) | np.isinf(weights))
        blank = np.flatnonzero(np.isnan(weights))
        for column in values if len(blank) and store.rows <= GROUPED_ROWS else ():
            if len(wrong := np.r_[wrong, blank[~np.isnan(store.whole([column])[column][blank])]]):
                break
        for row in wrong[:1]:
            raise InputError(
                f"weights must be finite and 0 or more, but the column {name!r} is "
                f"{'blank' if np.isnan(weights[row]) else weights[row]} in row {done + row + 1} "
                "of the data, not counting the names"
            )
        done += len(weights)


def _read(path: Path, reading: Reading, folder: _Folder) -> DataFile:
    account = Account()
    with opened(path, reading, account, folder) as source:
        names = unique_names(source.names, account)
        by, chosen = find_columns(reading.by, names), find_columns(reading.columns, names)
        weights = find_columns(_names(reading.weights), names)[:1]
        levels = find_levels(
            chosen or names, by, False if weights and not reading.assessed else reading.assessed
        )
        text = levels.labels if levels else by
        wanted = list(levels.levels) if levels else [x for x in chosen or names if x not in by]
        wanted += [name for name in weights if name not in wanted]
        if isinstance(source, Typed):
            account.skipped |= {x: source.reasons[x] for x in wanted if source.reasons[x]}
            store, kept = source.store, [x for x in wanted if not source.reasons[x]]
            store = stores.WithCodes(store, reading.codes) if reading.codes else store
        else:
            store, kept = collect(source, names, wanted, text, reading, account, folder, not levels)
    for name in [*chosen, *weights, *(levels.levels if levels else ())]:
        if name in account.skipped:
            raise InputError(f"the column {name!r} is not numbers: {account.skipped[name]}")
    if not store.rows:
        return DataFile({}, 0, account)
    if levels:
        account.note("Each row was read as an assessment; --samples overrides.")
        account.skipped |= {
            x: "no percentile"
            for x, own in zip(names, source.names, strict=True)
            if own.strip() and x not in (*wanted, *text[: len(by) or 1])
        }
        found = read_assessments(
            store,
            {x: levels.levels[x] for x in kept if x in levels.levels},
            text,
            bool(by),
            account,
        )
        return DataFile(found, store.rows, account)
    values = [name for name in kept if name not in weights]
    for name in weights:
        _check_weights(store, name, values)
    groups = find_groups(store, by, len(values)) if by else []
    part = FilePart(store, values, next(iter(weights), None), by, groups, len(values) == 1)
    if len(groups) > 1 and len(values) > 1:
        account.note(
            f"Each of {len(groups):,} groups has a variable for {terminal.listed(values, 5)}."
        )
    return DataFile(part, store.rows, account, folder)
