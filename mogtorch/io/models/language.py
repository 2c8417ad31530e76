"""Expressions as text, and back. `docs/model-files.md` describes the language."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from operator import and_, ge, gt, le, lt, or_
from typing import Any

from mogtorch.diagrams.algebra.functions import NAMED, Applied
from mogtorch.diagrams.model import expressions as ex
from mogtorch.diagrams.model.nodes import Continuous, Node, OwnScale
from mogtorch.diagrams.model.spelling import ATOM, NAME, spelled
from mogtorch.errors import InputError
from mogtorch.io.models.drafts import MOST_NESTING
from mogtorch.io.models.tokens import UNSIGNED_NUMBER, Tokens
from mogtorch.names import nearest

_PATTERN = re.compile(
    rf"(?P<skip>\s+|#[^\n]*)|(?P<number>{UNSIGNED_NUMBER})|(?P<name>{NAME}|`(?:[^`]|``)++`)"
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<mark>\*\*|[<>=!]=|.)""",
    re.DOTALL,
)
_COMPARISONS: dict[str, Callable[[Any, Any], ex.Expression]] = {
    "<": lt,
    "<=": le,
    ">": gt,
    ">=": ge,
    "==": lambda left, right: _equal(left, right),
    "!=": lambda left, right: ~_equal(left, right),
}
_FOLDS = {"minimum": ex.minimum, "min": ex.minimum, "maximum": ex.maximum, "max": ex.maximum}
_CLOSING = {"[": "]", "{": "}"}
# A deeper expression is written in named parts, well within the reader's limit.
_DEEPEST = 12


def parse(text: str, lookup: Callable[[str], ex.Expression]) -> ex.Expression:
    def place(offset: int) -> str:
        near = " ".join(text[max(0, offset - 20) : offset + 20].split())
        return f"at character {offset + 1}, near {near!r}"

    parser = _Parser(Tokens.of(text, _PATTERN, place), lookup)
    expression = parser.either()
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

    def either(self) -> ex.Expression:
        return self.joined(or_, lambda: self.joined(and_, self.comparison, "&", "and"), "|", "or")

    def joined(self, join: Any, part: Callable[[], ex.Expression], *marks: str) -> ex.Expression:
        parts = [part()]
        while self.tokens.accept(*marks):
            parts.append(part())
        return self.of_conditions(lambda: reduce(join, parts), parts if len(parts) > 1 else [])

    def of_conditions(
        self, make: Callable[[], Any], parts: Sequence[ex.Expression]
    ) -> ex.Expression:
        """A name is not known to be a condition until it is looked up for real."""
        if all(part.is_condition for part in parts):
            return make()
        return ex.Faulty("&, | and ~ take conditions, such as x > 1 or oil == 'wet'")

    def comparison(self) -> ex.Expression:
        left, conditions = self.sum(), []
        while mark := self.tokens.accept(*_COMPARISONS):
            conditions.append(_COMPARISONS[mark](left, left := self.sum()))
        return reduce(and_, conditions) if conditions else left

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
        elif self.tokens.accept("~"):
            own = self.signed()
            result = self.of_conditions(lambda: ~own, [own])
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
        if tokens.next.kind == "text":
            return ex.Word(_unquoted(tokens.take().text))
        if tokens.accept("("):
            inner = self.either()
            tokens.expect(")")
            return inner
        if tokens.next.kind != "name":
            tokens.unexpected("a number, a name or '('")
        if tokens.after.text == "(":
            return self.call()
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

    def call(self) -> ex.Expression:
        token, known = self.tokens.take(), [*NAMED, "min", "max", "own_scale"]
        if (name := token.text) not in known:
            hint = nearest(name, known, "functions")
            self.tokens.fail(f"there are no functions such as {name[:40]}(); {hint}", token)
        terms = self.branches()
        wanted = NAMED[name].arity if name in NAMED else 1
        if isinstance(terms, dict) or not terms or (name not in _FOLDS and len(terms) != wanted):
            self.tokens.fail(
                f"{name}() takes {wanted if name not in _FOLDS else 'some'} terms", token
            )
        if name != "own_scale":
            return _FOLDS[name](*terms) if name in _FOLDS else ex.Call(NAMED[name], *terms)
        if isinstance(terms[0], Continuous) and getattr(terms[0].shape, "origin", None):
            return OwnScale(terms[0])
        return ex.Faulty("own_scale() takes a node that has an `origin`")

    def branches(self) -> list[ex.Expression] | dict[str, ex.Expression]:
        tokens, listed, labelled = self.tokens, list[ex.Expression](), dict[str, ex.Expression]()
        tokens.expect("(")
        closing = _CLOSING.get(tokens.accept(*_CLOSING))
        while tokens.next.text != (closing or ")"):
            if tokens.after.text in ("=", ":") and not listed:
                if (label := _unquoted(tokens.next.text)) in labelled:
                    tokens.fail(f"the state {label!r} is given twice")
                tokens.take(), tokens.take()
                labelled[label] = self.either()
            elif labelled:
                tokens.unexpected("a state and '='")
            else:
                listed.append(self.either())
            if not tokens.accept(","):
                break
        for text in filter(None, (closing, ")")):
            tokens.expect(text)
        return labelled or listed


def _equal(left: ex.Expression, right: ex.Expression) -> ex.Expression:
    left, right = (right, left) if isinstance(left, ex.Word) else (left, right)
    states = getattr(left, "states", ())
    if isinstance(right, ex.Word):
        return left.equals(state_named(states, right.text))
    number = ex.plain_number(right)
    return left.equals(right if number is None else number)


def _unquoted(text: str) -> str:
    if text[0] == "`":
        return text[1:-1].replace("``", "`")
    return text[1:-1] if text[0] in "\"'" else text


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
            if isinstance(part, ex.Call) and isinstance(part.function, Applied):
                raise InputError(
                    f"a file cannot hold the Python function {part.function.name}; write it with "
                    f"arithmetic, conditions and {', '.join(NAMED)}"
                )
            own = [self._written[operand] for operand in part.operands]
            text, level = spelled(part, [each[:2] for each in own])
            depth = 1 + max((each[2] for each in own), default=0)
            if depth > _DEEPEST or (self._uses[part] > 1 and part.operands and len(text) > 40):
                self.definitions[name := next(self._names)] = text
                text, level, depth = name, ATOM, 1
            self._written[part] = text, level, depth
        return self._written[expression][0]


def _fresh_names(taken: set[str]) -> Iterator[str]:
    count = 0
    while True:
        count += 1
        if (name := f"part{count}") not in taken:
            yield name
