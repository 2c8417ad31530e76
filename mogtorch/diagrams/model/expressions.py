"""Expressions on nodes, kept as they were written."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from torch import Tensor

from mogtorch.errors import InputError

if TYPE_CHECKING:
    from mogtorch.diagrams.model.nodes import DiscreteNode

# The degree of anything that is no polynomial, such as 1 / x.
NOT_POLYNOMIAL = 1000


class Expression:
    """`degree` counts continuous nodes only: 0 is constant given the discrete ones."""

    operands: tuple["Expression", ...] = ()
    degree = 0
    __array_ufunc__ = None  # so that `array * node` comes here

    def __add__(self, other: Any) -> "Expression":
        return Sum([self, as_expression(other)])

    def __radd__(self, other: Any) -> "Expression":
        start_of_sum = type(other) is int and other == 0
        return self if start_of_sum else Sum([as_expression(other), self])

    def __sub__(self, other: Any) -> "Expression":
        return self + -as_expression(other)

    def __rsub__(self, other: Any) -> "Expression":
        return as_expression(other) + -self

    def __neg__(self) -> "Expression":
        return Negative(self)

    def __pos__(self) -> "Expression":
        return self

    def __mul__(self, other: Any) -> "Expression":
        return Product(self, as_expression(other))

    def __rmul__(self, other: Any) -> "Expression":
        return Product(as_expression(other), self)

    def __truediv__(self, other: Any) -> "Expression":
        return Quotient(self, as_expression(other))

    def __rtruediv__(self, other: Any) -> "Expression":
        return Quotient(as_expression(other), self)

    def __pow__(self, other: Any) -> "Expression":
        return Power(self, as_expression(other))

    def __rpow__(self, other: Any) -> "Expression":
        return Power(as_expression(other), self)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError(
            "nodes cannot be compared, so max, min and `if` do not work on them; "
            "use a discrete node's cases, or a decision that observes the node"
        )

    __le__ = __gt__ = __ge__ = __lt__

    def walk(self, seen: set["Expression"] | None = None) -> Iterator["Expression"]:
        """Every part not yet seen, operands first. No recursion, since loops build deep ones."""
        seen = set() if seen is None else seen
        pending = [(self, False)]
        while pending:
            expression, ready = pending.pop()
            if ready:
                yield expression
            elif expression not in seen:
                seen.add(expression)
                pending.append((expression, True))
                pending.extend((operand, False) for operand in reversed(expression.operands))


class Constant(Expression):
    """Numbers of shape `(*batch, *states)`, with an axis for each node that is `given`."""

    def __init__(self, data: Tensor | np.ndarray, given: Sequence["DiscreteNode"] = ()) -> None:
        self.data, self.given = data, tuple(given)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[: self.data.ndim - len(self.given)])


class Parameter(Constant):
    """A named number, which `solve` can override and a tornado can swing from `low` to `high`."""

    def __init__(
        self, name: str, data: Tensor | np.ndarray, low: float | None, high: float | None
    ) -> None:
        super().__init__(data)
        self.name, self.low, self.high = name, low, high

    def __repr__(self) -> str:
        return f"<parameter {self.name!r}>"


class Sum(Expression):
    def __init__(self, terms: Sequence[Expression]) -> None:
        first = terms[0]
        self.operands = (*(first.operands if isinstance(first, Sum) else [first]), *terms[1:])
        self.degree = max(term.degree for term in terms)


class Negative(Expression):
    def __init__(self, operand: Expression) -> None:
        self.operands, self.degree = (operand,), operand.degree


class Product(Expression):
    def __init__(self, left: Expression, right: Expression) -> None:
        self.operands = left, right
        self.degree = min(left.degree + right.degree, NOT_POLYNOMIAL)


class Quotient(Expression):
    def __init__(self, top: Expression, bottom: Expression) -> None:
        self.operands = top, bottom
        self.degree = NOT_POLYNOMIAL if bottom.degree else top.degree


class Power(Expression):
    """`whole` is the exponent, where the base has continuous nodes."""

    def __init__(self, base: Expression, exponent: Expression) -> None:
        self.operands = base, exponent
        value = plain_number(exponent)
        self.whole = int(value) if value is not None and value >= 0 and value % 1 == 0 else None
        if exponent.degree or (base.degree and self.whole is None):
            self.degree = NOT_POLYNOMIAL
        else:
            self.degree = min(base.degree * max(1, self.whole or 0), NOT_POLYNOMIAL)


class Cases(Expression):
    """One operand for each state of `node`."""

    def __init__(self, node: "DiscreteNode", branches: Sequence[Expression]) -> None:
        self.node, self.operands = node, tuple(branches)
        self.degree = max(branch.degree for branch in branches)


class Faulty(Expression):
    """A mistake, held until the expression is given to a node that the error can name."""

    def __init__(self, message: str) -> None:
        self.message = message


class Word(Faulty):
    """Text, which only a policy can use, to name an option."""

    def __init__(self, text: str) -> None:
        super().__init__(f"expected a number or a node, but got the text {text!r:.60}")
        self.text = text


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, str):
        return Word(value)
    data = as_numbers(value)
    if data is None:
        return Faulty(f"expected a number, a tensor or an expression, but got {value!r:.60}")
    return Constant(data)


def as_numbers(value: Any) -> Tensor | np.ndarray | None:
    """A tensor as it is, so that it follows an optimiser; plain numbers as a float64 copy."""
    if isinstance(value, Tensor):
        if value.is_complex():
            return None
        return value if value.is_floating_point() else value.double()
    if not _all_plain(value):
        return None
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None


def has_nan(data: Tensor | np.ndarray) -> bool:
    return bool((data.isnan() if isinstance(data, Tensor) else np.isnan(data)).any())


def has_infinity(data: Tensor | np.ndarray) -> bool:
    return bool((data.isinf() if isinstance(data, Tensor) else np.isinf(data)).any())


def plain_number(expression: Expression) -> float | None:
    """The value of a single number that was not given as a tensor or a parameter."""
    if type(expression) is Constant and isinstance(expression.data, np.ndarray):
        return None if expression.data.ndim else float(expression.data)
    return None


def _all_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        return all(map(_all_plain, value))
    if isinstance(value, Real):
        return True
    arrayed = hasattr(value, "__array__") and not isinstance(value, Tensor)
    return arrayed and np.asarray(value).dtype.kind in "biuf"
