"""Tables with a row for each variable and a column for each percentile."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mogtorch.errors import InputError
from mogtorch.io.levels import read_level
from mogtorch.io.tables.reading import Account, unique_names
from mogtorch.io.tables.stores import Store
from mogtorch.sources.assessed import Assessed

BOUNDS = {"lower": 0.0, "min": 0.0, "minimum": 0.0, "lower bound": 0.0}
BOUNDS |= {"upper": 1.0, "max": 1.0, "maximum": 1.0, "upper bound": 1.0}
LABELS = ("name", "variable", "quantity", "parameter", "item", "label", "id")


class Columns(NamedTuple):
    """The probability of each column that has one, and the columns that name the rows."""

    levels: dict[str, float]
    labels: list[str]


def find_levels(names: Sequence[str], by: Sequence[str], assessed: bool | None) -> Columns | None:
    """None for a table of samples, where P1, P2, P3 are people and 10, 20, 30 are doses."""
    found = {} if assessed is False else {name: own for name in names if (own := read_level(name))}
    plain = [number for number, marked in found.values() if not marked]
    fractions = all(number <= 1 for number in plain)
    levels = {
        name: x if fractions and not marked else x / 100 for name, (x, marked) in found.items()
    }
    numbers = sorted(number for number, _ in found.values())
    if not assessed:
        counting = numbers[:2] in ([0, 1], [1, 2]) or (
            len(numbers) > 2 and set(np.diff(numbers)) == {1}
        )
        inner = sum(0 < level < 1 for level in levels.values())
        if counting or not fractions or inner < 2 or 2 * len(levels) < len(names) - 3:
            return None
    if not levels or max(levels.values()) > 1:
        if assessed:
            raise InputError("it has no columns of percentiles, such as P10, 50% or 0.9")
        return None
    levels |= {
        name: BOUNDS[key] for name in names if (key := name.lower().replace("_", " ")) in BOUNDS
    }
    others = [name for name in names if name not in levels]
    named = [name for label in LABELS for name in others if name.lower() == label]
    return Columns(levels, list(by) or named[:1] or others[:3])


def read_assessments(
    store: Store, levels: Mapping[str, float], labels: Sequence[str], joined: bool, account: Account
) -> dict[str, Assessed]:
    """Rows are named by all the `labels` if `joined`, and else by the first that is filled."""
    table = store.whole(list(levels), labels)
    texts = [own for name in labels if any(own := table[name].to_pylist())]
    given = ["/".join(row) for row in zip(*(texts if joined else texts[:1]), strict=True)]
    values = np.stack([table[name] for name in levels], 1).astype(float)
    filled = ~np.isnan(values).all(1)
    names = unique_names(given or [""] * store.rows, account, "row")
    account.skipped |= {
        name: "no values" for name, own in zip(names, filled, strict=True) if not own
    }
    probs = np.array(list(levels.values()))
    return {
        name: Assessed(row[~np.isnan(row)], probs[~np.isnan(row)])
        for name, row, own in zip(names, values, filled, strict=True)
        if own
    }
