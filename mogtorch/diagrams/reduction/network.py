"""A diagram in the middle of its reduction."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple, TypeVar

import torch

from mogtorch.diagrams.algebra.conditionals import Chances, Gaussian, Likelihood
from mogtorch.diagrams.algebra.functions import NAMED, Operation
from mogtorch.diagrams.algebra.polynomials import Polynomial, total
from mogtorch.diagrams.algebra.tables import Point, Table
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.reduction.value import ValueTerms

# A longer sum becomes a chain of partial sums, so that no step squares more terms than this.
LONGEST_SUM = 6
# The stages at which evidence, and a node that no decision sees, become known.
AT_ONCE, NEVER = -1, math.inf

Item = TypeVar("Item", bound=int)


class Factor(NamedTuple):
    """Weights for `heads` given its other axes. Evidence is a head that is never summed out."""

    heads: frozenset[Variable]
    weights: Weights


class Step(NamedTuple):
    """One operation of the reduction procedure. `child` is the other end of a reversed arc.

    A numerical method names all the nodes that it takes together in `node`.
    """

    operation: str
    node: str
    child: str | None = None

    def __str__(self) -> str:
        return f"{self.operation}: {self.node!r}" + (f" -> {self.child!r}" if self.child else "")


class Network:
    """Each node is a Gaussian, a discrete node with a `Factor` or with `Chances`, or an operation.

    `rank` is an order that all arcs follow, and `stage` is the number of the first decision that
    knows a variable. Nodes that are known by `now` are observed; the others are hidden.
    `statistics` has the variables that only follow from others, whether removed or not.

    `noise` has the standard normals that removed nodes left in the value, and `drawn` those of
    them that pick a state. `sampled` says that points were used, and `choosing` that a decision
    which is yet to be optimised will see the result. `guides` has an earlier round's policies.
    """

    def __init__(self, risk_tolerance: Table | None = None) -> None:
        self.risk_tolerance = risk_tolerance
        self.gaussians: dict[Variable, Gaussian] = {}
        self.factors: dict[Variable, Factor] = {}
        self.chances: dict[Variable, Chances] = {}
        self.operations: dict[Variable, Operation] = {}
        self.outcomes: dict[Variable, Table] = {}
        self.bounds: dict[Variable, tuple[Table, Table]] = {}
        self.decisions: list[Variable] = []
        self.value = ValueTerms()
        self.rank: dict[Variable, tuple[float, ...]] = {}
        self.building: tuple[float, ...] = (0,)
        self.stage: dict[Variable, float] = {}
        self.now: float = AT_ONCE
        self.statistics: dict[Variable, Polynomial | Operation] = {}
        self.noise: set[Variable] = set()
        self.drawn: set[Variable] = set()
        self.sampled = self.choosing = self.unguided = False
        self.guides: dict[Variable, Callable[[Point], Table]] = {}
        self.steps: list[Step] = []
        self.removed: list[tuple[Variable, Gaussian | Operation | None]] = []
        self.error: Table | None = None
        self._children: dict[Variable, set[Variable]] = defaultdict(set)
        self._parents: dict[Variable, set[Variable]] = {}

    def __contains__(self, variable: Variable) -> bool:
        return variable in self._parents

    @property
    def chance_nodes(self) -> list[Variable]:
        return self.ranked(self._parents)

    def hidden(self, variable: Variable) -> bool:
        return self.stage.get(variable, NEVER) > self.now

    def ranked(self, variables: Iterable[Variable]) -> list[Variable]:
        return sorted(variables, key=self.rank.__getitem__)

    def parents(self, variable: Variable) -> set[Variable]:
        return self._parents.get(variable, set())

    def children(self, variable: Variable) -> set[Variable]:
        return self._children[variable]

    def set_gaussian(self, variable: Variable, gaussian: Gaussian) -> None:
        self._link(variable, gaussian.parents)
        self.gaussians[variable] = gaussian

    def set_weights(self, variable: Variable, weights: Weights) -> None:
        self._link(variable, weights.axes - {variable})
        self.factors[variable] = Factor(frozenset([variable]), weights)

    def set_discrete(self, variable: Variable, own: Weights | Chances) -> None:
        if isinstance(own, Weights):
            self.set_weights(variable, own)
        else:
            self._link(variable, own.parents)
            self.chances[variable] = own

    def place(self, variable: Variable) -> None:
        """Rank a variable that is no node of the diagram, just before the node being built."""
        self.rank.setdefault(variable, (self.building[0] - 1, math.inf, len(self.rank)))

    def drop(self, variable: Variable) -> None:
        self._link(variable, set())
        del self._parents[variable]
        for kind in (self.gaussians, self.factors, self.chances, self.operations):
            kind.pop(variable, None)

    def outcome(self, variable: Variable) -> Polynomial:
        known = self.outcomes.get(variable)
        return Polynomial.constant(known) if known else Polynomial.of(variable)

    def likelihood(self, variable: Variable) -> Likelihood:
        return Likelihood.of(self.outcome(variable), self.gaussians[variable])

    def log(self, operation: str, variable: Variable, child: Variable | None = None) -> None:
        if variable not in self.statistics and child not in self.statistics:
            self.steps.append(Step(operation, variable.name, child.name if child else None))

    def log_method(self, method: str, variables: Iterable[Variable]) -> None:
        self.steps.append(Step(method, ", ".join(dict.fromkeys(x.name for x in sorted(variables)))))

    def add_statistic(self, variable: Variable, own: Polynomial | Operation) -> None:
        """A node that follows from others. It comes straight after the last of them."""
        if isinstance(own, Operation):
            self._link(variable, own.parents)
            self.operations[variable] = own
        else:
            self.set_gaussian(variable, Gaussian(own, Table.number(0)))
        parents = self.parents(variable)
        last = max((self.rank[parent] for parent in parents), default=(-1,))
        self.rank[variable] = (*last, -len(self.rank))
        self.stage[variable] = max((self.stage.get(p, NEVER) for p in parents), default=0)
        self.statistics[variable] = own

    def within_bounds(self, decision: Variable, amount: Variable) -> Polynomial:
        for name, bound in zip(("maximum", "minimum"), self.bounds[decision], strict=True):
            if bound.map(torch.isfinite).any():
                inputs = Polynomial.of(amount), Polynomial.constant(bound)
                self.add_statistic(amount := Variable(amount.name), Operation(NAMED[name], inputs))
        return Polynomial.of(amount)

    def before_decisions(self) -> "Network":
        """A view in which only the evidence is observed."""
        view = copy.copy(self)
        view.now = AT_ONCE
        return view

    def shorten(self, linear: Polynomial, observed_only: bool = False) -> Polynomial:
        """The same sum with few terms. Over observed nodes, this is a filter's running estimate."""
        if len(linear.terms) <= LONGEST_SUM:
            return linear
        groups: dict[Variable, Polynomial] = defaultdict(Polynomial)
        rest = Polynomial()
        for (monomial, axes), c in linear.terms.items():
            used = monomial + axes
            if not used or (observed_only and any(map(self.hidden, used))):
                rest.terms[monomial, axes] = c
            else:
                groups[max(used, key=self.rank.__getitem__)].terms[monomial, axes] = c
        waiting = [groups[last] for last in reversed(self.ranked(groups))]
        while len(waiting) > LONGEST_SUM:
            variable = Variable("a partial sum")
            self.add_statistic(variable, total([waiting.pop() for _ in range(LONGEST_SUM)]))
            waiting.append(Polynomial.of(variable))
        return total([rest, *waiting])

    def shorten_slope(self, value: Polynomial, variable: Variable) -> Polynomial:
        """The same value, with few observed terms in what multiplies `variable`."""
        rest, slope, curvature = value.powers(variable)
        short, own = self.shorten(slope, observed_only=True), Polynomial.of(variable)
        return value if short is slope else rest + (short + curvature * own) * own

    def ancestors(self, variables: Iterable[Variable]) -> set[Variable]:
        """These included."""
        return reach(variables, lambda x: [self.parents(x)], lambda _: True)

    def connected(
        self,
        seeds: Iterable[Variable],
        through_value: bool = False,
        among: Callable[[Variable], bool] = lambda _: True,
    ) -> set[Variable]:
        """The hidden variables that a chain of hidden ones links to the seeds."""

        def scopes(variable: Variable) -> Iterable[Iterable[Variable]]:
            for head in (variable, *self.children(variable)):
                if head not in visited and among(head):
                    visited.add(head)
                    yield (head, *self.parents(head))
            if through_value:
                yield from self.value.scopes(variable)

        visited: set[Variable] = set()
        return reach(seeds, scopes, lambda x: x != SCENARIO and self.hidden(x))

    def part(self, hidden: Collection[Variable], others: Iterable[Variable] = ()) -> "Network":
        """A copy of these nodes and of the hidden ones' observed children, without the value."""
        own = Network()
        observed = {c for x in hidden for c in self.children(x) if not self.hidden(c)}
        own.outcomes, own.statistics = self.outcomes, self.statistics
        for variable in self.ranked({*hidden, *observed, *others}):
            own.rank[variable] = self.rank[variable]
            own.stage[variable] = self.stage.get(variable, NEVER)
            if variable in self.gaussians:
                own.set_gaussian(variable, self.gaussians[variable])
            elif variable in self.factors:
                own.set_weights(variable, self.factors[variable].weights)
            elif variable in self.chances:
                own.set_discrete(variable, self.chances[variable])
            elif variable in self.operations:
                own._link(variable, self.parents(variable))
                own.operations[variable] = self.operations[variable]
        return own

    def _link(self, variable: Variable, parents: set[Variable]) -> None:
        parents = parents - {SCENARIO}
        for parent in self.parents(variable) - parents:
            self._children[parent].discard(variable)
        for parent in parents:
            self._children[parent].add(variable)
        self._parents[variable] = parents


def groups(
    variables: Collection[Item], scopes: Callable[[Item], Iterable[Iterable[Item]]]
) -> Iterator[set[Item]]:
    """The variables in the groups that their scopes link."""
    left = set(variables)
    for seed in sorted(variables):
        if seed in left:
            group = reach([seed], scopes, left.__contains__)
            left -= group
            yield group


def reach(
    seeds: Iterable[Item],
    scopes: Callable[[Item], Iterable[Iterable[Item]]],
    passable: Callable[[Item], bool],
) -> set[Item]:
    """The passable variables that share scopes with the seeds, step by step."""
    found = set(filter(passable, seeds))
    pending = list(found)
    while pending:
        for scope in scopes(pending.pop()):
            new = [x for x in scope if x not in found and passable(x)]
            found.update(new)
            pending.extend(new)
    return found
