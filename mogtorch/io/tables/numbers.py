"""Columns of text as numbers, with an account of every cell that is not one."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mogtorch import terminal
from mogtorch.errors import InputError
from mogtorch.io.tables.cells import MISSING, looks_like_a_date, read_cell
from mogtorch.io.tables.reading import Account, Reading

# A column keeps its place with this many stray cells, or this share of them.
FEW_STRAYS = 2
STRAY_SHARE = 0.05
# Cells are named in a message up to this many for each column.
NAMED = 3

_SIMPLE = r"^[+-]?[0-9]*[.,]?[0-9]+$"
_MAY_BE_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


@dataclass
class _Tally:
    numbers: int = 0
    strays: int = 0
    examples: list[tuple[int, str]] = field(default_factory=list)
    mark: str | None = None
    unit: str | None = None


class _Cells(NamedTuple):
    """Each is `(columns, rows)`. `units` are positions in a list of names."""

    with_point: np.ndarray
    with_comma: np.ndarray
    units: np.ndarray
    missing: np.ndarray


class Converter:
    """Takes a table piece by piece. `points` says that 1.234 is no thousand, unless shown so."""

    def __init__(self, names: Sequence[str], reading: Reading, points: bool) -> None:
        self.names, self.points = names, points
        self.missing = [*MISSING, *(word.strip().lower() for word in reading.missing)]
        self.tallies = [_Tally(mark=reading.decimal) for _ in names]
        self._units = [""]
        self._codes = reading.codes

    @property
    def has_commas(self) -> bool:
        return any(tally.mark == "," for tally in self.tallies)

    def saved(self) -> list[tuple[int, int, int]]:
        return [(own.numbers, own.strays, len(own.examples)) for own in self.tallies]

    def restore(self, counts: Sequence[tuple[int, int, int]]) -> None:
        """Forget the cells since `saved`, but not the decimal marks that they showed."""
        for own, (numbers, strays, examples) in zip(self.tallies, counts, strict=True):
            own.numbers, own.strays, own.examples = numbers, strays, own.examples[:examples]

    def convert(self, columns: Sequence[Any], first_row: int) -> list[np.ndarray]:
        """From Arrow columns: of numbers, of text or of dates. What is not a number is NaN."""
        results: dict[int, np.ndarray] = {}
        texts = {}
        for at, column in enumerate(columns):
            kind = column.type
            if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind):
                own = column if kind == pa.float64() else column.cast(pa.float64(), safe=False)
                results[at] = own.to_numpy()
                self.tallies[at].numbers += len(column) - column.null_count
            else:
                texts[at] = column.cast(pa.string())
        if texts:
            cells = self._read(list(texts.values()))
            self._find_marks(list(texts), cells, results)
            for place, (at, text) in enumerate(texts.items()):
                results[at] = self._numbers(at, _Cells(*(x[place] for x in cells)), text, first_row)
        values = [results[at] for at in range(len(columns))]
        return (
            [np.where(np.isin(x, self._codes), np.nan, x) for x in values]
            if self._codes
            else values
        )

    def settle(self, account: Account) -> list[str]:
        """The columns that are numbers. The account gets the others, and the stray cells."""
        kept, strays = [], []
        for name, tally in zip(self.names, self.tallies, strict=True):
            cells = ", ".join(f"row {row} holds {text!r}" for row, text in tally.examples)
            cells += f" and {tally.strays - NAMED:,} more" * (tally.strays > NAMED)
            if tally.strays > tally.numbers:
                dates = all(
                    looks_like_a_date(text) for _, text in tally.examples[1:] or tally.examples
                )
                account.skipped[name] = "dates or times" if dates else "text"
            elif tally.strays > max(FEW_STRAYS, STRAY_SHARE * tally.numbers):
                account.skipped[name] = f"{cells}; --missing reads such text as missing"
            else:
                kept.append(name)
                strays += [f"In {name!r}, {cells}; read as missing."] * bool(tally.strays)
        account.problems += strays
        if signed := [
            name for name, own in zip(self.names, self.tallies, strict=True) if own.unit == "%"
        ]:
            account.note(
                f"Percent signs were dropped, so 12% is 12, in {terminal.listed(signed, 5)}."
            )
        return kept

    def _read(self, columns: Sequence[Any]) -> _Cells:
        chunks = [chunk for column in columns for chunk in column.chunks]
        text = pc.utf8_trim_whitespace(pa.chunked_array(chunks, pa.string()).fill_null(""))
        simple = pc.match_substring_regex(text, _SIMPLE)
        plain, rest = text.filter(simple), text.filter(pc.invert(simple))
        simple, tables = _array(simple), np.zeros((4, len(text)))
        values = pc.replace_substring(plain, ",", ".").cast(pa.float64()).to_numpy()
        with np.errstate(over="ignore"):
            thousands = np.where(
                _array(pc.match_substring_regex(plain, _MAY_BE_THOUSANDS)),
                (values * 1000).round(),
                np.nan,
            )
        for table, other in zip(tables, ",.", strict=False):
            table[simple] = np.where(_array(pc.match_substring(plain, other)), thousands, values)
        distinct = pc.unique(rest)
        missing = _array(pc.is_in(pc.utf8_lower(distinct), pa.array(self.missing)))
        found = np.array([self._cell(own) for own in distinct.to_pylist()]).reshape(-1, 3)
        found[missing, :2] = np.nan
        tables[:, ~simple] = np.c_[found, missing][_array(pc.index_in(rest, distinct))].T
        point, comma, units, absent = tables.reshape(4, len(columns), -1)
        return _Cells(point, comma, units.astype(int), absent > 0)

    def _cell(self, text: str) -> tuple[float, float, int]:
        if (cell := read_cell(text)) is None:
            return math.nan, math.nan, 0
        if cell.unit not in self._units:
            self._units.append(cell.unit)
        return cell.with_point, cell.with_comma, self._units.index(cell.unit)

    def _find_marks(
        self, places: Sequence[int], cells: _Cells, parsed: dict[int, np.ndarray]
    ) -> None:
        """A column's own cells decide its decimal mark, and failing that the rest of the file."""
        no_point, no_comma = np.isnan(cells.with_point), np.isnan(cells.with_comma)
        for_point, for_comma = (no_comma & ~no_point).sum(1), (no_point & ~no_comma).sum(1)
        numeric = 2 * (no_point & no_comma & ~cells.missing).sum(1) <= (~cells.missing).sum(1)
        unclear = ~no_point & ~no_comma & (cells.with_point != cells.with_comma)
        for place, at in enumerate(places):
            tally = self.tallies[at]
            if tally.mark is None and numeric[place] and for_point[place] + for_comma[place]:
                tally.mark = "." if for_point[place] >= for_comma[place] else ","
        waiting = [
            p
            for p, at in enumerate(places)
            if self.tallies[at].mark is None and numeric[p] and unclear[p].any()
        ]
        if not waiting:
            return
        marks = {tally.mark for tally in self.tallies} - {None}
        if not marks and any(
            (np.nan_to_num(x, posinf=0, neginf=0) % 1).any() for x in parsed.values()
        ):
            marks = {"."}
        for place in waiting:
            own = unclear[place]
            points = (abs(cells.with_point[place, own]) < abs(cells.with_comma[place, own])).all()
            if len(marks) == 1 or (not marks and points and self.points):
                self.tallies[places[place]].mark = min(marks, key=str, default=".")

    def _numbers(self, at: int, cells: _Cells, text: Any, first_row: int) -> np.ndarray:
        tally = self.tallies[at]
        values = cells.with_comma if tally.mark == "," else cells.with_point
        present = ~np.isnan(values)
        if tally.mark is None and 2 * present.sum() >= (~cells.missing).sum():
            for row in np.flatnonzero((values < cells.with_comma) | (values > cells.with_comma))[
                :1
            ]:
                low, high = sorted([cells.with_point[row], cells.with_comma[row]], key=abs)
                raise InputError(
                    f"row {row + first_row} of {self.names[at]!r} holds "
                    f"{text[int(row)].as_py()!r}, "
                    f"which could be {low:g} or {high:g}; settle it with --decimal . or --decimal ,"
                )
        if (units := cells.units[present & (values != 0)]).any():
            # A currency may be shown on some cells only. Percentages among fractions are strays.
            counts = Counter({self._units[k]: n for k, n in enumerate(np.bincount(units)) if n})
            plain = counts.pop("", 0)
            usual, count = counts.most_common(1)[0]
            tally.unit = (
                ("" if usual == "%" and plain > count else usual)
                if tally.unit is None
                else tally.unit
            )
            allowed = [self._units.index(tally.unit)] + [0] * (tally.unit != "%")
            present &= np.isin(cells.units, allowed) | (values == 0)
        strays = np.flatnonzero(~present & ~cells.missing)
        tally.numbers, tally.strays = tally.numbers + int(present.sum()), tally.strays + len(strays)
        for row in strays[: NAMED - len(tally.examples)].tolist():
            tally.examples.append((row + first_row, text[row].as_py().strip()[:40]))
        return np.where(present, values, np.nan)


def _array(column: Any) -> np.ndarray:
    values: np.ndarray = column.to_numpy(zero_copy_only=False)
    return values
