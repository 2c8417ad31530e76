"""Writing a diagram down, a node at a time."""

from collections.abc import Mapping, Sequence
from numbers import Real
from types import MappingProxyType
from typing import Any

from mogtorch.diagrams.algebra.workspace import MEMORY_LIMIT
from mogtorch.diagrams.model import dependence, mixtures
from mogtorch.diagrams.model.expressions import Parameter
from mogtorch.diagrams.model.graph import Graph
from mogtorch.diagrams.model.nodes import (
    Chance,
    Continuous,
    Decision,
    DiscreteDecision,
    DiscreteNode,
    Node,
    Nodes,
    RealDecision,
    State,
    Value,
)
from mogtorch.diagrams.reduction.query import finite_numbers
from mogtorch.errors import InputError
from mogtorch.names import about
from mogtorch.results import Result


class Builder:
    """A graph, and the calls that add to it. `mogtorch.Diagram` adds those that ask about it."""

    def __init__(self, title: str = "", *, memory_limit: float = MEMORY_LIMIT) -> None:
        if not isinstance(title, str):
            raise InputError(f"title must be a string, but got {title!r:.60}")
        self.title, self._graph = title, Graph()
        self.memory_limit = memory_limit

    @property
    def memory_limit(self) -> float:
        return self._graph.memory_limit

    @memory_limit.setter
    def memory_limit(self, limit: float) -> None:
        if not isinstance(limit, Real) or not limit > 0:
            raise InputError(f"memory_limit must be a number of bytes, but got {limit!r:.60}")
        self._graph.memory_limit = limit

    @property
    def nodes(self) -> Mapping[str, Node]:
        """By name, in the order added."""
        return MappingProxyType(self._graph.nodes)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return MappingProxyType(self._graph.parameters)

    def __getitem__(self, name: str) -> Any:
        """The node or parameter of this name."""
        return self._graph.parameters.get(name) or self._graph.node(name)

    def __contains__(self, name: object) -> bool:
        return name in self._graph.nodes or name in self._graph.parameters

    def parameter(
        self, name: str, value: Any, low: float | None = None, high: float | None = None
    ) -> Parameter:
        """A named number for use in expressions. A tornado swings it from `low` to `high`."""
        with about(f"parameter {name!r}"):
            self._graph.check_name(name)
            data = finite_numbers(value)
            ends = [None if end is None else finite_numbers(end) for end in (low, high)]
            if any(end is not None and end.ndim for end in ends):
                raise InputError("low and high must be single numbers")
            low, high = (None if end is None else float(end) for end in ends)
            if low is not None and high is not None and low > high:
                raise InputError(f"low must not be above high, but got {low:g} and {high:g}")
        self._graph.parameters[name] = Parameter(name, data, low, high)
        return self._graph.parameters[name]

    def discrete(self, name: str, states: Sequence[State], probs: Any, given: Any = ()) -> Chance:
        """A chance node. `probs` is `(*batch, *given, states)`, or nested dicts by state.

        Its entries may be expressions, also of continuous nodes and real decisions.
        """
        with about(f"node {name!r}"):
            parents = self._graph.several(given)
            if len(set(parents)) < len(parents):
                raise InputError("`given` lists a node twice")
            node = Chance(name, states, probs, [x for x in parents if isinstance(x, DiscreteNode)])
            used = {*node.given, *node.probs.walk()}
            if wrong := [parent.name for parent in parents if parent not in used]:
                raise InputError(
                    f"`given` lists {wrong[0]!r}, which is not discrete; use it in `probs`"
                )
            self._graph.add(node)
        return node

    def gaussian(self, name: str, mean: Any, std: Any) -> Continuous:
        """A Gaussian whose mean and std are any expressions. With a std of 0 it is that mean."""
        with about(f"node {name!r}"):
            self._graph.add(node := Continuous(name, mean, std))
        return node

    def continuous(self, name: str, source: Any) -> Continuous:
        """A node with the shape of `source`: its skew, its bounds and its atoms.

        `source` is a SciPy or torch distribution, a `Fit`, an `Assessed` or a `Histogram`, which
        are fitted, or `node.cases([...])` of those and of numbers. A batch is one of scenarios.

        >>> from scipy import stats
        >>> from mogtorch import Diagram
        >>> d = Diagram()
        >>> _ = d.value("gain", d.continuous("sales", stats.lognorm(1.5, scale=100)) - 20)
        >>> round(d.solve(risk_tolerance=1000).certainty_equivalent.item(), 2)
        181.28
        """
        return mixtures.add_continuous(self._graph, name, source)

    def mixture(self, name: str, fit_or_mixture: Any) -> Continuous:
        """One variable in original units, from a `Fit` or a `GaussianMixture`.

        A fit keeps its transform, bounds and atoms. The node's `selector` is a discrete node named
        "<name>.selector", which says which component the value came from. A batch is one of
        scenarios.
        """
        return mixtures.add_one(self._graph, name, fit_or_mixture)

    def mixtures(self, fit_or_mixture: Any, names: str | Sequence[str] | None = None) -> Nodes:
        """A node for each variable along the batch's last axis; other axes are scenarios.

        From `fit_copula`, `fit_multivariate` or `fit_tree`, the nodes keep their dependence.
        `names` is a list or a prefix for their numbers. A fit's own names are the default.
        """
        model = (
            getattr(fit_or_mixture, "_model", None) if isinstance(fit_or_mixture, Result) else None
        )
        if model is None:
            return mixtures.add_many(self._graph, fit_or_mixture, names)
        nodes = mixtures.add_many(self._graph, fit_or_mixture.marginals, names)
        if len(places := model.loadings.any(1).nonzero()[:, 0].tolist()) > 1:
            loadings = model.loadings[places].cpu().numpy()
            dependence.add_correlation(self._graph, [nodes[at] for at in places], loadings, True)
        return nodes

    def compound(self, name: str, count: Any, each: Any, shared: Any = ()) -> Continuous:
        """The sum of `count` copies of the expression `each`, such as a year's claims.

        `count` is a whole number, a discrete distribution, or a node whose states are whole
        numbers. Each copy draws the chance nodes behind `each` afresh, but for those in `shared`
        and their ancestors.
        """
        return dependence.add_compound(self._graph, name, count, each, shared)

    def correlate(self, nodes: Any, rank_correlation: Any) -> None:
        """Join continuous nodes that have no parents by a Gaussian copula. Each keeps its shape.

        `rank_correlation` is Spearman's: one number for every pair, or a matrix.
        """
        dependence.add_correlation(self._graph, nodes, rank_correlation)

    def decision(
        self,
        name: str,
        options: Sequence[State] | None = None,
        observes: Any = (),
        *,
        lower: Any = None,
        upper: Any = None,
    ) -> Any:
        """A choice among `options`, or without them a real amount, which may have bounds.

        Decisions are taken in the order added. Each remembers what earlier ones saw and chose.
        """
        with about(f"node {name!r}"):
            if options is not None and (lower is not None or upper is not None):
                raise InputError("only a real decision, which has no options, takes bounds")
            node: Decision = (
                RealDecision(name, lower, upper)
                if options is None
                else DiscreteDecision(name, options)
            )
            node.observes = tuple(dict.fromkeys(self._graph.several(observes)))
            if wrong := [each.name for each in node.observes if isinstance(each, Value)]:
                raise InputError(f"it cannot observe the value node {wrong[0]!r}")
            self._graph.add(node)
        return node

    def value(self, name: str, expression: Any) -> Value:
        """An amount to maximise, which may be any expression. Value nodes add up."""
        with about(f"node {name!r}"):
            self._graph.add(node := Value(name, expression))
        return node

    def __repr__(self) -> str:
        kinds = [
            node.kind for node in self._graph.nodes.values() if not getattr(node, "selects", 0)
        ]
        counts = ", ".join(f"{kinds.count(kind):,} {kind}" for kind in dict.fromkeys(kinds))
        return f"<diagram{f' {self.title!r}' if self.title else ''}: {counts or 'empty'}>"
