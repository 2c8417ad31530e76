"""From the pieces of a text table or a sheet to a store: in memory, or past a size on disk."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mogtorch.io.tables import totals
from mogtorch.io.tables.delimited import DelimitedText
from mogtorch.io.tables.excel import Worksheet
from mogtorch.io.tables.numbers import Converter
from mogtorch.io.tables.reading import Account, Reading
from mogtorch.io.tables.stores import Chunk, MemoryStore, ParquetStore, Store, as_labels

# Numbers past this many bytes go to a temporary file.
HELD_BYTES = 1 << 28


def collect(
    source: DelimitedText | Worksheet,
    names: Sequence[str],
    wanted: Sequence[str],
    text: Sequence[str],
    reading: Reading,
    account: Account,
    folder: Callable[[], Path],
    observations: bool,
) -> tuple[Store, list[str]]:
    """The `wanted` columns as numbers and those in `text` as text; and which were numbers.

    Among `observations`, rows of totals are left out.
    """
    places = {name: at for at, name in enumerate(names)}
    converter, held, rows = Converter(wanted, reading, source.points), list[Chunk](), 0
    with contextlib.ExitStack() as stack:
        writer = None
        for piece in source.pieces([places[name] for name in text]):
            as_text, before = not source.points or converter.has_commas, converter.saved()
            for again in False, True:
                columns: Any = piece.columns(as_text or again)
                if observations:
                    columns = totals.without_labelled(columns, piece.first_row, account)
                values = converter.convert([columns[places[x]] for x in wanted], piece.first_row)
                if as_text or again or not converter.has_commas:
                    break
                converter.restore(before)  # then 1.234 may be a thousand after all
            labels = {name: as_labels(columns[places[name]]) for name in text}
            chunk, count = _without_empty_rows(dict(zip(wanted, values, strict=True)) | labels)
            held.append(chunk)
            rows += count
            if writer or (len(held) > 1 and 8 * rows * len(wanted) > HELD_BYTES):
                writer = writer or stack.enter_context(
                    _writer(folder() / "numbers.parquet", held[0])
                )
                while held:
                    writer.write_table(pa.table(held.pop(0)))
    kept = converter.settle(account)
    store: MemoryStore | ParquetStore
    if writer:
        order = {name: at for at, name in enumerate([*wanted, *text])}
        store = ParquetStore(folder() / "numbers.parquet", order, rows, shared=False)
    else:
        store = MemoryStore(
            {name: _joined([own[name] for own in held]) for name in (*kept, *text)}, rows
        )
    blank = {name for name, own in zip(wanted, converter.tallies, strict=True) if not own.numbers}
    kept = [name for name in kept if name not in blank or source.names[places[name]].strip()]
    if observations and totals.ends_in_totals(store, kept):
        account.note("The last row holds the sums of the others, so it was left out.")
        store = dataclasses.replace(store, rows=rows - 1)
    return store, kept


def _writer(path: Path, like: Chunk) -> Any:
    from pyarrow import parquet

    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    return parquet.ParquetWriter(path, pa.table(like).schema, **options)


def _joined(parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    if not parts or isinstance(parts[0], np.ndarray):
        return np.concatenate([np.empty(0), *parts])
    return pa.chunked_array([chunk for part in parts for chunk in part.chunks], pa.string())


def _without_empty_rows(chunk: Chunk) -> tuple[Chunk, int]:
    count = len(next(iter(chunk.values()), ()))
    empty = np.arange(count)
    for column in chunk.values():
        if not len(empty):
            return chunk, count
        own = (
            np.isnan(column[empty])
            if isinstance(column, np.ndarray)
            else np.asarray(column.take(empty)) == ""
        )
        empty = empty[own]
    kept = np.delete(np.arange(count), empty)
    return {name: column.take(kept) for name, column in chunk.items()}, len(kept)
