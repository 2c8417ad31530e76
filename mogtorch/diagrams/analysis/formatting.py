"""Numbers and polynomials as text."""

import math
from collections.abc import Iterable
from typing import Any

from mogtorch.diagrams.algebra.polynomials import Monomial

# A long rule shows its largest terms only.
MOST_TERMS = 12


def number(value: float, digits: int = 6) -> str:
    """So many digits, and all of a large whole part."""
    whole = 10 ** (digits - 1) <= abs(value) < 1e15
    return f"{value:.0f}" if whole else f"{value + 0.0:.{digits}g}"


def shown(value: object) -> str:
    """A state or a number."""
    if isinstance(value, float):
        return "-" if math.isnan(value) else number(value)
    return str(value)


def expression(terms: Iterable[tuple[Monomial, float]]) -> str:
    """Variables in the order added, and the constant last."""
    used = [(monomial, c) for monomial, c in terms if c]
    shown = sorted(used, key=lambda term: -abs(term[1]) if term[0] else -math.inf)[:MOST_TERMS]
    text = ""
    for monomial, c in sorted(shown, key=lambda term: (-len(term[0]), term[0])):
        factors = [x.name for x in monomial]
        if number(abs(c)) != "1" or not factors:
            factors.insert(0, number(abs(c)))
        sign = (" - " if c < 0 else " + ") if text else "-" * (c < 0)
        text += sign + " * ".join(factors)
    left = len(used) - len(shown)
    return (text or "0") + (f" + {left} smaller terms" if left else "")


def brief(value: Any) -> str:
    return number(value, 4) if isinstance(value, float) else str(value)
