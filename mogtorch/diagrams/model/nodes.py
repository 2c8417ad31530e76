"""The kinds of node."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NoReturn, overload

import numpy as np
from torch import Tensor

from mogtorch import terminal
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.model.expressions import (
    Cases,
    Constant,
    Expression,
    Faulty,
    InState,
    Sum,
    as_expression,
    as_numbers,
    plain_number,
)
from mogtorch.errors import InputError, UnknownVariableError
from mogtorch.names import nearest

State = str | int | float | bool


class Node(Expression):
    """`parents` follow from its expressions; for a decision, they include what it observes."""

    kind = ""
    is_named = True

    def __init__(self, name: str, size: int = 0) -> None:
        self.name, self.variable = name, Variable(name, size)
        self.parents: tuple[Node, ...] = ()

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return ()

    def cases(self, branches: Any) -> Expression:
        return Faulty(f"{self.name!r} is not discrete, so it has no cases")

    def __iter__(self) -> NoReturn:
        raise InputError(
            f"{self.name!r} is one node, and any batch in it is a batch of scenarios; "
            "d.mixtures(fit) adds a node for each variable"
        )

    def __repr__(self) -> str:
        return f"<{self.kind} node {self.name!r}>"


class DiscreteNode(Node):
    def __init__(self, name: str, states: Any) -> None:
        self.states = _checked_states(states)
        super().__init__(name, len(self.states))
        self._positions = {state: at for at, state in enumerate(self.states)}

    def position(self, state: Any) -> int:
        if isinstance(state, str | Real | np.bool_) and state in self._positions:
            return self._positions[state]  # type: ignore[index]
        hint = nearest(state, self.states, "states")
        raise InputError(f"{self.name!r} has no state {state!r}; {hint}")

    @property
    def is_numeric(self) -> bool:
        """Whether its states are numbers, so that it can stand in a formula as one."""
        return not any(isinstance(state, str) for state in self.states)

    def equals(self, other: Any) -> Expression:
        if isinstance(other, State | np.generic):
            return InState(
                self, self.position(other.item() if isinstance(other, np.generic) else other)
            )
        return super().equals(other)

    def cases(self, branches: Any) -> Expression:
        """An expression for each state: a list, a dict by state, or a `(*batch, states)` tensor."""
        if isinstance(branches, list | tuple | Mapping | Nodes):
            return _by_state(branches, [self])
        return table(branches, [self])

    def in_order(self, entries: Any) -> list[Any]:
        """A list or dict with an entry for each state, as a list."""
        if isinstance(entries, Mapping):
            found = {self.position(state): entry for state, entry in entries.items()}
            if missing := [state for at, state in enumerate(self.states) if at not in found]:
                raise InputError(f"{self.name!r} has no entry for {terminal.listed(missing, 10)}")
            return [found[at] for at in range(len(found))]
        if len(entries) != len(self.states):
            raise InputError(
                f"the shape is wrong: {self.name!r} has {len(self.states)} states, "
                f"but {len(entries)} entries were given for it"
            )
        return list(entries)


class Chance(DiscreteNode):
    """A discrete chance node. `selects` is the one mixture whose selector it is, if any.

    `given` has its discrete parents. Its continuous ones follow from `probs`.
    """

    kind = "discrete"

    def __init__(self, name: str, states: Any, probs: Any, given: Sequence[DiscreteNode]) -> None:
        super().__init__(name, states)
        self.given, self.probs = tuple(given), table(probs, [*given, self])
        self.selects: Node | None = None

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.probs,)


class Continuous(Node):
    """A Gaussian given its parents. A mixture is one whose parent is its `selector`.

    A node from a fit or a distribution has a `shape`. If it is `shaped`, then `mean` and `std`
    describe its own scale, and the shape's quantiles take that to the user's units. Otherwise the
    Gaussians are in those units already, and the shape has the bounds that they leak past.
    """

    degree = 1
    # A shape, or the cases of several.
    shape: Expression | None = None
    shaped = False

    def __init__(self, name: str, mean: Any, std: Any, selector: Chance | None = None) -> None:
        super().__init__(name)
        self.mean, self.std, self.selector = as_expression(mean), as_expression(std), selector
        self.kind = "gaussian" if selector is None else "mixture"

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (
            (self.mean, self.std, self.shape)
            if self.shaped and self.shape
            else (self.mean, self.std)
        )

    @property
    def is_random(self) -> bool:
        """False if it only follows from its parents."""
        return self.shaped or plain_number(self.std) != 0


class Compound(Continuous):
    """The sum of `count` copies of `each`, with the `fresh` nodes drawn anew for every copy."""

    def __init__(self, name: str, count: Expression, each: Any, shared: Sequence[Node]) -> None:
        super().__init__(name, 0, 0)
        self.count, self.each, self.shared = count, as_expression(each), tuple(shared)
        self.fresh: tuple[Node, ...] = ()
        self.kind = "compound"

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.count, self.each

    @property
    def is_random(self) -> bool:
        return True


class OwnScale(Expression):
    """A continuous node's value before its shape is applied."""

    degree = 1

    def __init__(self, node: Continuous) -> None:
        self.node = node


class Decision(Node):
    kind = "decision"
    observes: tuple[Node, ...] = ()


class DiscreteDecision(DiscreteNode, Decision):
    @property
    def options(self) -> tuple[State, ...]:
        return self.states


class RealDecision(Decision):
    degree = 1

    def __init__(self, name: str, lower: Any, upper: Any) -> None:
        super().__init__(name)
        self.lower = as_expression(-np.inf if lower is None else lower)
        self.upper = as_expression(np.inf if upper is None else upper)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.lower, self.upper


class Value(Node):
    kind = "value"

    def __init__(self, name: str, expression: Any) -> None:
        super().__init__(name)
        self.expression = as_expression(expression)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.expression,)


class Nodes(Sequence[Node]):
    """Nodes that were added together. Index them by name or position."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = tuple(nodes)
        self._named = {node.name: node for node in nodes}

    def __len__(self) -> int:
        return len(self._nodes)

    def __iter__(self) -> Iterator[Node]:
        return iter(self._nodes)

    @overload
    def __getitem__(self, key: int | str) -> Node: ...
    @overload
    def __getitem__(self, key: slice) -> "Nodes": ...
    def __getitem__(self, key: int | str | slice) -> "Node | Nodes":
        if not isinstance(key, str):
            return Nodes(self._nodes[key]) if isinstance(key, slice) else self._nodes[key]
        if key not in self._named:
            hint = nearest(key, self._named, "nodes")
            raise UnknownVariableError(f"no node here is named {key!r}; {hint}")
        return self._named[key]

    def sum(self, weights: Any = None) -> Expression:
        """Their sum. `weights` is a list with an entry for each, or a `(*batch, nodes)` tensor."""
        if weights is None:
            return Sum(self._nodes) if self._nodes else as_expression(0)
        if not isinstance(weights, list | tuple | Nodes):
            data = as_numbers(weights)
            count = data.shape[-1] if data is not None and data.ndim else 0
            weights = [data[..., at] for at in range(count)] if data is not None else []
        if len(weights) != len(self):
            return Faulty(f"a sum of {len(self)} nodes got {len(weights)} weights")
        return Sum([node * weight for node, weight in zip(self, weights, strict=True)])

    def __repr__(self) -> str:
        return f"<nodes {terminal.listed(list(self._named), 5)}>"


def table(entries: Any, axes: Sequence[DiscreteNode]) -> Expression:
    """From an array of shape `(*batch, *states)`, or from nested lists and dicts."""
    data = as_numbers(entries)
    if not axes or (data is None and not isinstance(entries, list | tuple | Mapping)):
        return as_expression(entries)
    if data is None:
        return _by_state(entries, axes)
    wanted = tuple(len(axis.states) for axis in axes)
    if tuple(data.shape[max(0, data.ndim - len(axes)) :]) != wanted:
        return Faulty(
            f"the table has shape {tuple(data.shape)}, but must end in {wanted}, "
            f"for {terminal.listed([axis.name for axis in axes])}"
        )
    return Constant(data, axes)


def _by_state(entries: Any, axes: Sequence[DiscreteNode]) -> Expression:
    try:
        branches = [  # in a dict, one number stands for all the states of the later axes
            table(
                entry, () if isinstance(entry, Real) and isinstance(entries, Mapping) else axes[1:]
            )
            for entry in axes[0].in_order(entries)
        ]
    except InputError as error:
        return Faulty(str(error))
    numbers = [plain_number(branch) for branch in branches]
    if len(axes) == 1 and None not in numbers:
        return Constant(np.array(numbers), axes)
    return Cases(axes[0], branches)


def _checked_states(states: Any) -> tuple[State, ...]:
    if isinstance(states, np.ndarray | Tensor):
        states = states.tolist()
    if not isinstance(states, list | tuple | range) or not states:
        raise InputError(f"the states must be a list of names, but got {states!r:.60}")
    checked = tuple(state.item() if isinstance(state, np.generic) else state for state in states)
    seen = set()
    for state in checked:
        if not isinstance(state, State) or state != state:
            raise InputError(f"a state must be a string or a number, but got {state!r:.60}")
        if state in seen:
            raise InputError(f"the state {state!r} is listed twice")
        seen.add(state)
    return checked
