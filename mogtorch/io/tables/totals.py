"""Rows that sum up the others, and so are no observations."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mogtorch import terminal
from mogtorch.io.tables.reading import Account
from mogtorch.io.tables.stores import Store

# A total matches its column to this, since both may be rounded, and dwarfs its values by this.
TOTAL_TOLERANCE = 1e-3
RATIO = 3
ROWS_AT_ONCE = 1 << 22
# Labels are looked for in this many columns, and those of other statistics in this many last rows.
FIRST_COLUMNS, LAST_ROWS = 3, 8
_TOTAL = r"(?i)^\s*((.+ )?(sub-?)?totals?|sum|summe|gesamt|totaal|totale)\s*:?\s*$"
_STATISTIC = r"(?i)^\s*(average|avg|mean|median|min|max|count|std|st\.? ?dev)\.?\s*:?\s*$"


def without_labelled(columns: Sequence[Any], first_row: int, account: Account) -> Sequence[Any]:
    """Arrow columns, with the rows blanked that have a label such as Total all to themselves.

    A label that repeats may be a category, so its rows stay and are reported.
    """
    count, found = len(columns[0]), dict[int, str]()
    for column in columns[:FIRST_COLUMNS]:
        if pa.types.is_string(column.type):
            for pattern, start in (_TOTAL, 0), (_STATISTIC, count - LAST_ROWS):
                rows = pc.indices_nonzero(pc.match_substring_regex(column, pattern))
                labels = [text.strip() for text in column.take(rows).to_pylist()]
                uses = Counter(labels)
                if 2 * len(labels) > count:
                    continue
                for row, text in zip(rows.to_pylist(), labels, strict=True):
                    if row >= start and (uses[text] == 1 or text.lower().startswith("sub")):
                        found[row] = text
                    elif pattern is _TOTAL:
                        account.note(f"The rows labelled {text!r:.40} were read as data.")
    if not found:
        return columns
    numbers = ", ".join(str(row + first_row) for row in sorted(found)[:5]) + " ..." * (
        len(found) > 5
    )
    labelled = terminal.listed(list(dict.fromkeys(found.values())), 5)
    account.note(f"Left out as summaries: row {numbers}, labelled {labelled}.")
    kept = pa.array(np.arange(count), mask=np.isin(np.arange(count), list(found)))
    return [column.take(kept) for column in columns]


def ends_in_totals(store: Store, names: Sequence[str]) -> bool:
    """Whether every number in the last row is the sum of its column, and not by coincidence."""
    dwarfs = False
    for name in names if store.rows > 2 else ():
        total, largest, last = 0.0, 0.0, np.nan
        with np.errstate(all="ignore"):
            for chunk in store.chunks([name], (), ROWS_AT_ONCE):
                values = np.r_[last, chunk[name]]
                earlier, last = np.nan_to_num(values[:-1]), values[-1]
                total, largest = total + earlier.sum(), max(largest, abs(earlier).max(initial=0))
            if np.isfinite(last):
                if not np.isclose(total, last, TOTAL_TOLERANCE, 0):
                    return False
                dwarfs |= abs(last) > RATIO * largest > 0
    return dwarfs
