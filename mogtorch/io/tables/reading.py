"""How to read a table, and what was found on the way."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from mogtorch import terminal
from mogtorch.errors import InputError
from mogtorch.io.tables.cells import read_cell
from mogtorch.names import nearest

MOST_COLUMNS = 1_000_000
MOST_BYTES = 10**12


@dataclass(frozen=True)
class Reading:
    """The options of `read_table`."""

    columns: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    weights: str | None = None
    assessed: bool | None = None
    header: bool | None = None
    skip_rows: int = 0
    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()

    @property
    def codes(self) -> list[float]:
        """The numbers that mean a missing value."""
        return [cell.with_point for word in self.missing if (cell := read_cell(word))]


@dataclass
class Account:
    """`notes` says what was assumed, and `problems` what was lost. `skipped` is by column."""

    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def check_width(count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"it has {count:,} columns, and the limit is {MOST_COLUMNS:,}")


def unique_names(given: Sequence[str], account: Account, blank: str = "column") -> list[str]:
    names = [" ".join(name.split()) or f"{blank} {at + 1}" for at, name in enumerate(given)]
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
        account.problems.append(f"Repeated names were numbered: {terminal.listed(renamed, 5)}.")
    return names


def find_columns(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Each entry is a name, in any case if that is clear, or several joined by commas."""
    exact, folded = set(names), Counter(name.casefold() for name in names)
    by_fold = {name.casefold(): name for name in names if folded[name.casefold()] == 1}

    def find(text: str) -> str | None:
        name = " ".join(text.split())
        return text if text in exact else name if name in exact else by_fold.get(name.casefold())

    found = []
    for entry in wanted:
        for text in [entry] if find(entry) else entry.split(","):
            if (name := find(text)) is None:
                raise InputError(f"it has no column {text!r}; {nearest(text, names, 'columns')}")
            found.append(name)
    return list(dict.fromkeys(found))
