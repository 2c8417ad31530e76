"""Samples that can be taken a block of columns at a time."""

import dataclasses
import hashlib
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from mogtorch.sources.sparse import SparseColumns
from mogtorch.sources.table import CPU, Table

T = TypeVar("T")
# Values that are hashed at a time.
HASHED = 1 << 22


class Part:
    """Some variables of a source."""

    def tables(self, rows: int) -> Iterator[Table]:
        """Their values, at most so many rows at a time."""
        raise NotImplementedError

    def whole(self) -> Table:
        return next(self.tables(sys.maxsize))

    def map(self, function: Callable[[Table], T], rows: int) -> Iterator[T]:
        """`function` of each run of rows, wherever those are."""
        return map(function, self.tables(rows))

    def portable(self) -> "Part":
        """One that another machine can read."""
        return self

    def submit(self, client: Any, function: Callable[[Table], Any]) -> Any:
        """A Dask future for `function` of the whole."""
        return client.submit(partial(_on_whole, function, self.portable()), pure=False)


def _on_whole(function: Callable[[Table], T], part: Part) -> T:
    return function(part.whole())


class BlockSource:
    """It has what options are checked against, as a `Batch` does. Each column has `per_column`
    variables, which share its `rows`."""

    device, dtype = CPU, torch.float64
    is_dask = workers_can_read = False

    def __init__(
        self, names: Sequence[str], batch_shape: tuple[int, ...], rows: int, per_column: int = 1
    ) -> None:
        self.names, self.batch_shape = tuple(names), batch_shape
        self.rows, self.per_column = rows, per_column
        self.is_single = np.zeros(len(self.names), bool)

    def part(self, columns: slice) -> Part:
        raise NotImplementedError

    def digest(self) -> str:
        """It changes if any value or weight does."""
        digest, step = hashlib.sha256(), max(1, HASHED // max(1, self.rows))
        for first in range(0, len(self.names) // self.per_column, step):
            for own in self.part(slice(first, first + step)).map(_digest, HASHED):
                digest.update(own)
        return digest.hexdigest()

    def by_variable(self, bound: Any) -> Any:
        return bound


def _digest(table: Table) -> bytes:
    digest = hashlib.sha256()
    for own in table.entries(slice(None), CPU):
        digest.update(b"" if own is None else own.detach().contiguous().numpy().data)
    return digest.digest()


@dataclass(frozen=True)
class TablePart(Part):
    table: Table

    def tables(self, rows: int) -> Iterator[Table]:
        def cut(own: Any, run: slice) -> Any:
            return [x[run] for x in own] if isinstance(own, list) else own[run]

        for first in range(0, max(1, int(self.table.lengths.max())), rows):
            run, table = slice(first, first + rows), self.table
            weights, highs = (x if x is None else cut(x, run) for x in (table.weights, table.highs))
            yield dataclasses.replace(
                table, values=cut(table.values, run), weights=weights, highs=highs
            )


class TableSource(BlockSource):
    """Samples that are in memory already."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.names, table.batch_shape, int(table.widths.max()))
        self._table, self.is_single = table, table.is_single
        self.device, self.dtype = table.device, table.dtype

    def part(self, columns: slice) -> Part:
        own = self._table.columns(columns)
        values, weights, highs = map(_plain, (own.values, own.weights, own.highs))
        return TablePart(dataclasses.replace(own, values=values, weights=weights, highs=highs))


def _plain(array: Any) -> Any:
    """A view of a tensor would be sent with all that it is a view of."""
    if isinstance(array, list):
        return list(map(_plain, array))
    if isinstance(array, SparseColumns):
        return SparseColumns(array.matrix, _plain(array.like))
    if not isinstance(array, torch.Tensor):
        return array
    return array.detach().cpu().to(torch.promote_types(array.dtype, torch.float32)).numpy()
