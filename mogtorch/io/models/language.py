"""Expressions as text, and back. `docs/model-files.md` describes the language."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from mogtorch.diagrams.model import expressions as ex
from mogtorch.diagrams.model.nodes import DiscreteNode, Node
from mogtorch.io.models.drafts import MOST_NESTING
from mogtorch.io.models.tokens import UNSIGNED_NUMBER, Tokens

_NAME = r"[^\W\d]\w*(?:\.(?!cases\b)\w+)*"
_PATTERN = re.compile(
    rf"(?P<skip>\s+|#[^\n]*)|(?P<number>{UNSIGNED_NUMBER})|(?P<name>{_NAME}|`(?:[^`]|``)++`)"
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<mark>\*\*|.)""",
    re.DOTALL,
)
_CLOSING = {"[": "]", "{": "}"}
# How tightly each kind of text binds.
_SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(5)
# A deeper expression is written in named parts, well within the reader's limit.
_DEEPEST = 12


def parse(text: str, lookup: Callable[[str], ex.Expression]) -> ex.Expression:
    def place(offset: int) -> str:
        near = " ".join(text[max(0, offset - 20) : offset + 20].split())
        return f"at character {offset + 1}, near {near!r}"

    parser = _Parser(Tokens.of(text, _PATTERN, place), lookup)
    expression = parser.sum()
    if parser.tokens.next.kind != "end":
        parser.tokens.unexpected("an operator")
    return expression


def state_named(states: Sequence[Any], label: str) -> Any:
    """The state that a person means by this text; or the text, for the error that will follow."""
    if label not in states:
        for state in states:
            if not isinstance(state, str) and _same_label(state, label):
                return state
    return label


def _same_label(state: float, label: str) -> bool:
    if isinstance(state, bool):
        return label.lower() == str(state).lower()
    return bool(re.fullmatch(f"[+-]?{UNSIGNED_NUMBER}", label)) and float(label) == state


class _Parser:
    def __init__(self, tokens: Tokens, lookup: Callable[[str], ex.Expression]) -> None:
        self.tokens, self.lookup, self.depth = tokens, lookup, 0

    def sum(self) -> ex.Expression:
        terms = [self.product()]
        while sign := self.tokens.accept("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return ex.Sum(terms) if len(terms) > 1 else terms[0]

    def product(self) -> ex.Expression:
        result = self.signed()
        while operator := self.tokens.accept("*", "/"):
            result = result * self.signed() if operator == "*" else result / self.signed()
        return result

    def signed(self) -> ex.Expression:
        self.depth += 1
        if self.depth > MOST_NESTING:
            self.tokens.fail(f"it is nested deeper than the limit of {MOST_NESTING}")
        if sign := self.tokens.accept("+", "-"):
            result = self.signed()
            if sign == "-":
                number = ex.plain_number(result)
                result = -result if number is None else ex.as_expression(-number)
        else:
            result = self.atom()
            if self.tokens.accept("**", "^"):
                result = result ** self.signed()
        self.depth -= 1
        return result

    def atom(self) -> ex.Expression:
        tokens = self.tokens
        if tokens.next.kind == "number":
            return ex.as_expression(float(tokens.take().text))
        if tokens.accept("("):
            inner = self.sum()
            tokens.expect(")")
            return inner
        if tokens.next.kind != "name":
            tokens.unexpected("a number, a name or '('")
        if tokens.after.text == "(":
            tokens.fail(f"there are no functions such as {tokens.next.text}(), but for .cases()")
        name = _unquoted(tokens.take().text)
        if not tokens.accept("."):
            return self.lookup(name)
        tokens.expect("cases")
        node, branches = self.lookup(name), self.branches()
        if not isinstance(node, Node):
            return ex.Faulty(f"{name!r} is not a discrete node, so it has no cases")
        if isinstance(branches, dict):
            states = getattr(node, "states", ())
            branches = {state_named(states, label): own for label, own in branches.items()}
        return node.cases(branches)

    def branches(self) -> list[ex.Expression] | dict[str, ex.Expression]:
        tokens, listed, labelled = self.tokens, list[ex.Expression](), dict[str, ex.Expression]()
        tokens.expect("(")
        closing = _CLOSING.get(tokens.accept(*_CLOSING))
        while tokens.next.text != (closing or ")"):
            if tokens.after.text in ("=", ":") and not listed:
                if (label := _unquoted(tokens.next.text)) in labelled:
                    tokens.fail(f"the state {label!r} is given twice")
                tokens.take(), tokens.take()
                labelled[label] = self.sum()
            elif labelled:
                tokens.unexpected("a state and '='")
            else:
                listed.append(self.sum())
            if not tokens.accept(","):
                break
        for text in filter(None, (closing, ")")):
            tokens.expect(text)
        return labelled or listed


def _unquoted(text: str) -> str:
    if text[0] == "`":
        return text[1:-1].replace("``", "`")
    return text[1:-1] if text[0] in "\"'" else text


def quoted(name: str) -> str:
    return name if re.fullmatch(_NAME, name) else "`" + name.replace("`", "``") + "`"


class Writer:
    """Parts that are shared or deep become `definitions`, under names that are not `taken`."""

    def __init__(self, expressions: Iterable[ex.Expression], taken: Iterable[str]) -> None:
        self.definitions: dict[str, str] = {}
        self._written: dict[ex.Expression, tuple[str, int, int]] = {}
        self._seen: set[ex.Expression] = set()
        self._names = _fresh_names(set(taken))
        self._uses: Counter[ex.Expression] = Counter()
        seen: set[ex.Expression] = set()
        for expression in expressions:
            self._uses[expression] += 1
            for part in expression.walk(seen):
                self._uses.update(part.operands)

    def text(self, expression: ex.Expression) -> str:
        for part in expression.walk(self._seen):
            own = [self._written[operand] for operand in part.operands]
            text, level = _spelled(part, [each[:2] for each in own])
            depth = 1 + max((each[2] for each in own), default=0)
            if depth > _DEEPEST or (self._uses[part] > 1 and part.operands and len(text) > 40):
                self.definitions[name := next(self._names)] = text
                text, level, depth = name, _ATOM, 1
            self._written[part] = text, level, depth
        return self._written[expression][0]


def _fresh_names(taken: set[str]) -> Iterator[str]:
    count = 0
    while True:
        count += 1
        if (name := f"part{count}") not in taken:
            yield name


def _spelled(part: ex.Expression, operands: Sequence[tuple[str, int]]) -> tuple[str, int]:
    def bound(at: int, level: int) -> str:
        text, own = operands[at]
        return text if own >= level else f"({text})"

    if isinstance(part, Node | ex.Parameter):
        return quoted(part.name), _ATOM
    if isinstance(part, ex.Constant):
        text = _nested(plain_list(part), part.given)
        return text, _SIGNED if text.startswith("-") else _ATOM
    if isinstance(part, ex.Cases):
        return _cases(part.node, [text for text, _ in operands]), _ATOM
    if isinstance(part, ex.Sum):
        terms = [bound(at, _PRODUCT) for at in range(len(operands))]
        return terms[0] + "".join(
            f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in terms[1:]
        ), _SUM
    if isinstance(part, ex.Negative):
        return "-" + bound(0, _PRODUCT), _PRODUCT
    if isinstance(part, ex.Power):
        return f"{bound(0, _ATOM)} ** {bound(1, _ATOM)}", _POWER
    operator = "/" if isinstance(part, ex.Quotient) else "*"
    return f"{bound(0, _PRODUCT)} {operator} {bound(1, _SIGNED)}", _PRODUCT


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
