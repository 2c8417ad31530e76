"""Dask arrays and DataFrames as sources."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from mogtorch.devices import T
from mogtorch.errors import InputError
from mogtorch.names import position_names
from mogtorch.sources.blocks import BlockSource, Part
from mogtorch.sources.table import Table, as_table, check_names

# Runs of rows that are computed together.
AT_ONCE = 8


@dataclass(frozen=True)
class _DaskPart(Part):
    """`values` is `(n, variables)`. Columns that are not numbers are NaN in it."""

    names: Sequence[str]
    values: Any
    weights: Any
    not_numeric: np.ndarray

    def tables(self, rows: int) -> Iterator[Table]:
        return self.map(_same, rows)

    def map(self, function: Callable[[Table], T], rows: int) -> Iterator[T]:
        tasks = self._tasks(function, rows)
        for first in range(0, len(tasks), AT_ONCE):
            yield from dask.compute(*tasks[first : first + AT_ONCE])

    def submit(self, client: Any, function: Callable[[Table], Any]) -> Any:
        return client.compute(self._tasks(function, len(self.values))[0])

    def _tasks(self, function: Callable[[Table], Any], rows: int) -> list[Any]:
        rows = max(1, min(rows, len(self.values)))
        arrays = [own for own in (self.values, self.weights) if own is not None]
        runs = [own.rechunk((rows, -1)).to_delayed()[:, 0] for own in arrays]
        task = dask.delayed(partial(_on_arrays, function, self.names, self.not_numeric), pure=False)
        return [task(*own) for own in zip(*runs, strict=True)]


def _same(table: Table) -> Table:
    return table


def _on_arrays(
    function: Callable[[Table], T],
    names: Sequence[str],
    not_numeric: np.ndarray,
    values: Any,
    weights: Any = None,
) -> T:
    own = as_table(values).values
    return function(Table(tuple(names), (len(names),), own, weights, not_numeric))


class DaskSource(BlockSource):
    is_dask = True

    def __init__(self, data: Any, weights: Any, labels: Sequence[str] | None) -> None:
        if hasattr(data, "dtypes"):
            self._frame = data if data.ndim == 2 else data.to_frame()
            self._lengths = self._frame.map_partitions(len).compute().tolist()
            names, rows = list(map(str, self._frame.columns)), sum(self._lengths)
            kinds, shape = list(self._frame.dtypes), (len(names),)[: data.ndim - 1]
        else:
            data = data.copy().compute_chunk_sizes() if math.isnan(data.size) else data
            if not data.ndim or data.dtype.kind not in "biuf":
                raise InputError("a Dask array must hold real numbers, of shape (n, *batch)")
            shape, rows = tuple(data.shape[1:]), len(data)
            names = list(labels or position_names(shape or (1,)))
            self._frame, self._array, kinds = (
                None,
                data.reshape(rows, len(names)),
                [data.dtype] * len(names),
            )
        check_names(names)
        super().__init__(names, shape, rows)
        self._not_numeric = np.array([kind.kind not in "biuf" for kind in kinds])
        self.is_single = np.array([str(kind).lower() == "float32" for kind in kinds])
        self._weights = None if weights is None else self._read_weights(weights)

    def part(self, columns: slice) -> Part:
        weights, not_numeric = self._weights, self._not_numeric[columns]
        if weights is not None and weights.shape[1] > 1:
            weights = weights[:, columns]
        if self._frame is None:
            return _DaskPart(self.names[columns], self._array[:, columns], weights, not_numeric)
        pieces = [
            da.from_delayed(dask.delayed(_floats)(piece, not_numeric), (n, len(not_numeric)), float)
            for piece, n in zip(
                self._frame[list(self._frame.columns[columns])].to_delayed(),
                self._lengths,
                strict=True,
            )
        ]
        return _DaskPart(self.names[columns], da.concatenate(pieces), weights, not_numeric)

    def _read_weights(self, weights: Any) -> Any:
        if isinstance(weights, str):
            raise InputError(f"weights takes a column itself, as in table[{weights!r}]")
        array = (
            weights.to_dask_array(lengths=True) if hasattr(weights, "to_dask_array") else weights
        )
        array = da.asarray(array if dask.is_dask_collection(array) else np.asarray(array))
        if array.shape not in ((self.rows,), (self.rows, *self.batch_shape)):
            raise InputError(
                f"weights has shape {array.shape}; it must be ({self.rows},) or the data's"
            )
        return array.reshape(self.rows, -1).astype(float)


def _floats(frame: Any, not_numeric: np.ndarray) -> np.ndarray:
    values = np.full(frame.shape, np.nan)
    values[:, ~not_numeric] = frame.iloc[:, ~not_numeric].to_numpy(float, na_value=np.nan)
    return values
