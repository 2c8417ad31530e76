"""Expressions as text, in the language of model files."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from mogtorch.diagrams.algebra.functions import BOTH, COMPARISONS, EITHER, NEITHER
from mogtorch.diagrams.model import expressions as ex
from mogtorch.diagrams.model.nodes import DiscreteNode, OwnScale

NAME = r"[^\W\d]\w*(?:\.(?!cases\b)\w+)*"
# How tightly each kind of text binds.
OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGNED, POWER, ATOM = range(9)
# In a message, a longer part of a formula is left out.
LONGEST = 60


class Label(NamedTuple):
    """A formula and the node that it is in. It is only spelt out if a message needs it."""

    owner: str
    expression: ex.Expression

    def __str__(self) -> str:
        texts: dict[ex.Expression, tuple[str, int]] = {}
        for part in self.expression.walk():
            own = [texts[x] if len(texts[x][0]) < LONGEST else ("...", ATOM) for x in part.operands]
            try:
                texts[part] = spelled(part, own)
            except (RuntimeError, ValueError):  # a batch of numbers has no text
                texts[part] = "...", ATOM
        text = texts[self.expression][0]
        return f"node {self.owner!r}: " * bool(self.owner) + text[: 3 * LONGEST]


def quoted(name: str) -> str:
    return name if re.fullmatch(NAME, name) else "`" + name.replace("`", "``") + "`"


def spelled(part: ex.Expression, operands: Sequence[tuple[str, int]]) -> tuple[str, int]:
    """A part's text and how tightly it binds, from those of its operands."""

    def bound(at: int, level: int) -> str:
        text, own = operands[at]
        return text if own >= level else f"({text})"

    if part.is_named:
        return quoted(vars(part)["name"]), ATOM
    if isinstance(part, OwnScale):
        name = quoted(part.node.name)
        return f"own_scale({name})" if part.node.shaped else name, ATOM
    if isinstance(part, ex.InState):
        state = part.given[0].states[part.position]
        if isinstance(state, str) and '"' not in state:
            return f'{quoted(part.given[0].name)} == "{state}"', COMPARISON
        return f"{_nested(plain_list(part), part.given)} == 1", COMPARISON
    if isinstance(part, ex.Constant):
        text = _nested(plain_list(part), part.given)
        if part.is_condition:
            return f"{text} == 1", COMPARISON
        return text, SIGNED if text.startswith("-") else ATOM
    if isinstance(part, ex.Cases):
        return _cases(part.node, [text for text, _ in operands]), ATOM
    if isinstance(part, ex.Sum):
        terms = [bound(at, PRODUCT) for at in range(len(operands))]
        return terms[0] + "".join(
            f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in terms[1:]
        ), SUM
    if isinstance(part, ex.Negative):
        return "-" + bound(0, PRODUCT), PRODUCT
    if isinstance(part, ex.Power):
        return f"{bound(0, ATOM)} ** {bound(1, ATOM)}", POWER
    if isinstance(part, ex.Product | ex.Quotient):
        operator = "/" if isinstance(part, ex.Quotient) else "*"
        return f"{bound(0, PRODUCT)} {operator} {bound(1, SIGNED)}", PRODUCT
    if not isinstance(part, ex.Call):
        return "...", ATOM
    name = vars(part.function)["name"]
    if part.function in COMPARISONS.values():
        return f"{bound(0, SUM)} {name} {bound(1, SUM)}", COMPARISON
    if part.function is NEITHER:
        return f"~{bound(0, ATOM)}", NOT
    if part.function in (BOTH, EITHER):
        return f"{bound(0, ATOM)} {name} {bound(1, ATOM)}", AND if part.function is BOTH else OR
    return f"{name}({', '.join(text for text, _ in operands)})", ATOM


def plain_list(constant: ex.Constant) -> Any:
    """A constant of one scenario, as nested lists of floats."""
    return constant.data.reshape([len(node.states) for node in constant.given]).tolist()


def _nested(numbers: Any, given: Sequence[DiscreteNode]) -> str:
    if given:
        return _cases(given[0], [_nested(part, given[1:]) for part in numbers])
    if math.isinf(numbers):
        return "-1e999" if numbers < 0 else "1e999"  # too large for a float, so it reads back
    return repr(numbers).removesuffix(".0")


def _cases(node: DiscreteNode, branches: Sequence[str]) -> str:
    if all(isinstance(state, str) and state for state in node.states):
        pairs = zip(node.states, branches, strict=True)
        branches = [f"{quoted(str(state))} = {text}" for state, text in pairs]
    return f"{quoted(node.name)}.cases({', '.join(branches)})"
