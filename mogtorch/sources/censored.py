"""Samples whose values are known only to lie in intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Censored:
    """Samples known to lie from `low` to `high`: equal where exact, and infinite where open.

    Both have any form that samples have, such as `(n, *batch)` or a table. NaN in both is missing.

    >>> import mogtorch as mt
    >>> from math import inf
    >>> weeks = Censored([6, 7, 10, 13, 9, 20], [6, 7, 10, 13, inf, inf])
    >>> round(mt.fit(weeks, size=1, power=0).distribution.icdf(0.5).item(), 1)
    11.3
    """

    low: Any
    high: Any


def is_censored(source: Any) -> bool:
    return isinstance(source, Censored) or type(source).__name__ == "CensoredData"


def is_regrouped(source: Any) -> bool:
    """Whether any part is SciPy's, which sorts its rows by their kind of censoring."""
    parts = (
        source.values()
        if isinstance(source, Mapping)
        else source
        if isinstance(source, list | tuple)
        else [source]
    )
    return any(is_censored(own) and not isinstance(own, Censored) for own in parts)


def ends_of(source: Any) -> tuple[Any, Any] | None:
    """The lows and the highs, if the source or any entry of a dict or list of them is censored."""
    if isinstance(source, Censored):
        return source.low, source.high
    if is_censored(source):  # SciPy offers no other way to read its values
        exact, left, right = source._uncensored, source._left, source._right
        low = np.r_[exact, np.full(len(left), -np.inf), right, source._interval[:, 0]]
        return low, np.r_[exact, left, np.full(len(right), np.inf), source._interval[:, 1]]
    if isinstance(source, list | tuple) and source and is_censored(source[0]):
        source = dict(enumerate(source))
    if not (isinstance(source, Mapping) and any(map(is_censored, source.values()))):
        return None
    pairs = {name: ends_of(own) if is_censored(own) else (own, own) for name, own in source.items()}
    low, high = ({name: own[side] for name, own in pairs.items() if own} for side in (0, 1))
    return low, high
