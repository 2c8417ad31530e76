"""A table that has been opened: its variables by name, read when they are asked for."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mogtorch.errors import InputError, UnknownVariableError
from mogtorch.io.tables.reading import MOST_COLUMNS, Account
from mogtorch.io.tables.stores import Chunk, Store
from mogtorch.names import nearest
from mogtorch.sources.assessed import Assessed
from mogtorch.sources.blocks import BlockSource, Part, TablePart
from mogtorch.sources.table import Table, as_table

# Rows that are read at a time to find the groups.
GROUPED_ROWS = 1 << 22
BLANK = "(blank)"
# Marks the slashes that join labels, and no label's own.
_JOINT = "\x1f"


@dataclass(frozen=True)
class FilePart(Part):
    """Some columns of a store. In long form, each is a variable for each of the `groups`."""

    store: Store
    columns: Sequence[str]
    weights: str | None
    by: Sequence[str]
    groups: Sequence[str]
    plain_names: bool

    @property
    def names(self) -> list[str]:
        if not self.by:
            return list(self.columns)
        return [
            g if self.plain_names else f"{g}/{name}" for name in self.columns for g in self.groups
        ]

    def tables(self, rows: int) -> Iterator[Table]:
        numbers = [*self.columns, *filter(None, [self.weights])]
        for chunk in self.store.chunks(numbers, self.by, rows):
            values, weights = [chunk[name] for name in self.columns], chunk.get(self.weights or "")
            if self.by:
                rows_of = self._rows_of(chunk)
                values = [column[own] for column in values for own in rows_of]
                if weights is not None:
                    own_weights = [weights[own] for own in rows_of] * len(self.columns)
                    weights = dict(zip(self.names, own_weights, strict=True))
            yield as_table(dict(zip(self.names, values, strict=True)), weights)

    def portable(self) -> Part:
        return self if self.store.shared else TablePart(self.whole())

    def _rows_of(self, chunk: Chunk) -> list[np.ndarray]:
        codes = pc.index_in(labels_of(chunk, self.by), pa.array(self.groups, pa.string())).to_numpy(
            zero_copy_only=False
        )
        edges = np.cumsum(np.bincount(codes, minlength=len(self.groups)))
        return np.split(np.argsort(codes, kind="stable"), edges[:-1])


class DataFile(Mapping[str, Any]):
    """Made by `read_table`: each variable's values by name, or its `Assessed`.

    Attributes:
        rows: The number of rows that hold anything.
        skipped: Why each column that is no variable was left out.
        notes: What had to be assumed.
        problems: Stray cells, short rows and repeated names.
    """

    def __init__(
        self,
        source: FilePart | dict[str, Assessed],
        rows: int,
        account: Account,
        folder: object = None,
    ) -> None:
        self._source, self._folder, self.rows = source, folder, rows  # the folder lives as long
        self.skipped, self.notes, self.problems = account.skipped, account.notes, account.problems
        names = source.names if isinstance(source, FilePart) else list(source)
        self._places = {name: at for at, name in enumerate(names)}
        if len(self._places) < len(names):
            raise InputError("two groups and columns make the same name; rename those with a /")

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Any:
        if name not in self._places:
            hint = self.skipped.get(name) or nearest(name, self._places, "variables")
            raise UnknownVariableError(f"the table has no variable {name!r}; {hint}")
        if not isinstance(self._source, FilePart):
            return self._source[name]
        column, group = divmod(self._places[name], max(1, len(self._source.groups)))
        part = dataclasses.replace(self._source, columns=self._source.columns[column : column + 1])
        columns: Any = part.whole().values
        return columns[group]

    def items(self) -> Any:
        """In one read of the file."""
        if not isinstance(self._source, FilePart):
            return self._source.items()
        columns: Any = self._source.whole().values if self else ()
        return dict(zip(self, columns, strict=True)).items()

    def values(self) -> Any:
        return [column for _, column in self.items()]

    @property
    def weights(self) -> Any:
        """The weight column; in long form, a dict by variable. None if there is none."""
        source = self._source
        if not isinstance(source, FilePart) or source.weights is None:
            return None
        if not source.by:
            return source.store.whole([source.weights])[source.weights]
        return dict(zip(self, source.whole().weights, strict=True))  # type: ignore[arg-type]

    def block_source(self) -> BlockSource | None:
        source = self._source
        return _FileSource(source) if isinstance(source, FilePart) and self else None

    def __repr__(self) -> str:
        skipped = [f"Skipped {name!r}: {reason}" for name, reason in self.skipped.items()]
        head = f"<table of {len(self):,} variables, from {self.rows:,} rows>"
        return "\n".join([head, *[*self.notes, *self.problems, *skipped][:20]])


class _FileSource(BlockSource):
    def __init__(self, whole: FilePart) -> None:
        self._whole, self.workers_can_read = whole, whole.store.shared
        super().__init__(whole.names, (len(whole.names),), whole.store.rows, len(whole.groups) or 1)
        self.is_single = np.repeat(
            [x in whole.store.single for x in whole.columns], self.per_column
        )

    def part(self, columns: slice) -> Part:
        return dataclasses.replace(self._whole, columns=self._whole.columns[columns])

    def digest(self) -> str:
        own = self._whole
        return f"{own.store.digest()} {own.store.rows} {[own.weights, *own.by]!a}"

    def by_variable(self, bound: Any) -> Any:
        """In long form, a column's bound is that of all its groups."""
        own = self._whole
        if not (own.by and isinstance(bound, Mapping)):
            return bound
        shared = {
            name: bound[column]
            for column in own.columns
            if column in bound
            for name in dataclasses.replace(own, columns=[column]).names
        }
        return shared | {name: value for name, value in bound.items() if name not in own.columns}


def labels_of(chunk: Chunk, by: Sequence[str], joint: str = "/") -> Any:
    columns = [pc.if_else(pc.equal(chunk[name], ""), BLANK, chunk[name]) for name in by]
    return pc.binary_join_element_wise(*columns, joint)


def find_groups(store: Store, by: Sequence[str], columns: int) -> list[str]:
    """In the order in which they first appear."""
    groups: dict[str, None] = {}
    for chunk in store.chunks((), by, GROUPED_ROWS):
        groups |= dict.fromkeys(pc.unique(labels_of(chunk, by, "/" + _JOINT)).to_pylist())
        if len(groups) * columns > MOST_COLUMNS:
            raise InputError(f"its groups make more than the limit of {MOST_COLUMNS:,} variables")
    names = [group.replace("/" + _JOINT, "/") for group in groups]
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"two groups would both be named {name!r}; rename those with a /")
    return names
