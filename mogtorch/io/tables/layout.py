"""Where a table's names and data start, judged from its first rows."""

import itertools
from collections import Counter
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from mogtorch.errors import InputError
from mogtorch.io.levels import read_level
from mogtorch.io.tables.assessments import LABELS
from mogtorch.io.tables.cells import MISSING, PLAIN, read_cell
from mogtorch.io.tables.reading import Account, Reading

# So many rows are looked at, and so many cells of each.
HEAD_ROWS = 80
HEAD_COLUMNS = 200
# Names that follow an empty row are trusted over this many rows above it, whatever those hold.
MOST_ABOVE = 10
YEARS = range(1800, 2200)

Row = Sequence[str]


class Layout(NamedTuple):
    """`start` counts the rows before the data. A name is empty where the file gives none."""

    names: list[str]
    start: int


class _Line(NamedTuple):
    """The distinct cells that are filled; and the numbers and words in the numeric columns."""

    at: int
    filled: int
    numbers: int
    words: int


def find_layout(
    rows: Sequence[Row], reading: Reading, account: Account, row_names: bool = False
) -> Layout:
    """With `row_names`, the first column may have no cell in the header, as R writes it."""
    used = [at for at, row in enumerate(rows) if any(cell.strip() for cell in row)]
    if not used:
        raise InputError("it is empty")
    absent = MISSING | {word.strip().lower() for word in reading.missing}
    later = [rows[at] for at in used[len(used) // 2 :]]
    width = Counter(map(len, later)).most_common(1)[0][0]
    kinds = {at: [_kind(cell, absent) for cell in rows[at][:HEAD_COLUMNS]] for at in used}
    columns = itertools.zip_longest(*(kinds[at] for at in used[len(used) // 2 :]), fillvalue=0)
    numeric = [place for place, own in enumerate(columns) if own.count(1) > 0 <= sum(own)]
    lines = []
    for at in used:
        own = [kinds[at][place] for place in numeric if place < len(kinds[at])]
        cells = [cell.strip() for cell in rows[at][:HEAD_COLUMNS] if cell.strip()]
        filled = len(cells) if own.count(1) else len(set(cells))
        lines.append(_Line(at, filled, own.count(1), own.count(-1)))
    usual = median(line.filled for line in lines[len(lines) // 2 :])

    whole = all(cell.strip().lstrip("-").isdigit() for row in later for cell in row)

    def is_thin(line: _Line) -> bool:
        if whole and 2 * line.filled == usual > 2:  # names over numbers cut at their commas
            return False
        if not line.numbers and line.filled < usual and len(rows[line.at]) < width - 1:
            return True
        return line.filled <= usual / 2 and (
            usual > 2 or len(rows[line.at]) < width or not line.numbers
        )

    data = [x for x in lines if x.numbers > x.words and not is_thin(x)]
    first = data[0] if data else lines[min(1, len(lines) - 1)]
    above = [line for line in lines if line.at < first.at] if data else lines[:1]
    for before, line, after in zip(lines[:MOST_ABOVE], lines[1:], lines[2:], strict=False):
        if before.numbers == len(numeric) > 1:
            break
        if line.at > before.at + 1 and line.words == len(numeric) and after in data and usual > 1:
            first, above = after, [line]
            break

    header = _header(
        [line for line in above if not is_thin(line) or line.words == len(numeric)], rows, usual
    )
    if reading.header is False:
        header, first = None, header or first
    elif header is None and (
        reading.header or _holds_names(rows[first.at], later, numeric, reading, account)
    ):
        header = first
    top = (header or first).at
    if header is None:  # rows that are mostly blank may open the data
        top = min(
            [top, *(x.at for x in above if x.numbers and not x.words and len(rows[x.at]) == width)]
        )
    if skipped := [at for at in used if at < top]:
        text = " ".join(filter(None, (cell.strip() for cell in rows[skipped[0]])))[:40]
        lost = sum(x.at < top and x.numbers == len(numeric) and x.filled >= usual for x in data) > 1
        said = f"Left out {len(skipped)} row{'s' * (len(skipped) > 1)} above the table: {text!r}."
        (account.problems.append if lost else account.note)(said)
    if header is None:
        return Layout([""] * max(len(rows[at]) for at in used if at >= top), top)
    start = top + 1
    for line in lines[lines.index(header) + 1 :][:2]:
        if line.numbers or line.words < max(2, len(numeric) / 2):
            break
        account.note(
            f"Row {line.at + 1 + reading.skip_rows} holds words under the names and was left out."
        )
        start = line.at + 1
    return Layout(_names(rows[top], later if row_names else [], width), start)


def _kind(cell: str, absent: frozenset[str]) -> int:
    """1 for a number, 0 for a missing value and -1 for anything else."""
    if cell.strip().lower() in absent:
        return 0
    return 1 if PLAIN.fullmatch(cell) or read_cell(cell) else -1


def _header(lines: Sequence[_Line], rows: Sequence[Row], usual: float) -> _Line | None:
    """The fullest, and the first of equals. Over one column, a title is a phrase or set apart."""
    if usual <= 1:
        for line, following in itertools.pairwise(lines):
            if following.at > line.at + 1 or len(" ".join(rows[line.at]).split()) > 1:
                return _header(lines[lines.index(following) :], rows, usual)
    return max(lines, key=lambda line: line.filled, default=None)


def _holds_names(
    row: Row, later: Sequence[Row], numeric: Sequence[int], reading: Reading, account: Account
) -> bool:
    """Whether a row of numbers is names: probabilities, or whole numbers that rise as years do."""
    cells = [row[at].strip() for at in numeric if at < len(row) and row[at].strip()]
    numbers = [cell for cell in cells if read_cell(cell)]
    levels = [own for cell in cells if (own := read_level(cell))]
    if len(levels) > 1 and all(map(read_level, numbers)):
        probs = [x / 100 if marked else x for x, marked in levels]
        labelled = reading.assessed or any(cell.strip() for cell in row[: numeric[0]])
        percent_data = all(any("%" in cell for cell in own) for own in later)
        if _rises(probs) and probs[-1] <= 1 and all(len(cell) <= 5 for cell in numbers):
            marked = any(marked for _, marked in levels) and not percent_data
            if marked or labelled or len(numbers) < len(cells):
                return True
    whole = [int(x) for x in numbers if x.isascii() and x.isdigit() and len(x) < 20]
    years = all(x in YEARS for x in whole) and _rises(whole[::-1])
    counts = cells == ["0"] or (len(whole) == len(numbers) and (years or _rises(whole)))
    if counts or row[0].strip().lower() in LABELS:
        account.note("The first row's numbers were read as names; --no-header overrides.")
        return True
    account.note("The first row holds numbers, so it was read as data; --header overrides.")
    return False


def _rises(values: Sequence[float]) -> bool:
    return len(values) > 1 and all(a < b for a, b in itertools.pairwise(values))


def _names(header: Row, later: Sequence[Row], width: int) -> list[str]:
    names = list(header)
    if names[0].lstrip().startswith("# "):  # as NumPy writes it
        names[0] = names[0].lstrip()[2:]
    labels = [row[0].strip() for row in later if len(row) == width]
    counting = all(x.isdigit() and len(x) < 10 for x in labels) and all(
        int(b) == int(a) + 1 for a, b in itertools.pairwise(labels)
    )
    named_rows = len(labels) > 1 and (counting or not any(map(read_cell, labels)))
    if len(names) == width - 1 and named_rows and any(row[-1].strip() for row in later):
        return ["", *names]  # R gives no name to its row names
    return names
