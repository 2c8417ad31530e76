"""Fits and mixtures as nodes: a selector, and a Gaussian whose parent it is."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mogtorch.diagrams.model.expressions import Constant
from mogtorch.diagrams.model.graph import Graph
from mogtorch.diagrams.model.names import about
from mogtorch.diagrams.model.nodes import Chance, Continuous, Nodes
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.errors import InputError
from mogtorch.fitting.result import Fit
from mogtorch.sources.table import position_names


def add_one(graph: Graph, name: str, source: Any) -> Continuous:
    with about(f"node {name!r}"):
        mixture = as_mixture(source)
    return _add(graph, [name], [(mixture.weights, mixture.means, mixture.stds)])[0]


def add_many(graph: Graph, source: Any, names: Any) -> Nodes:
    mixture = as_mixture(source)
    tables = mixture.weights, mixture.means, mixture.stds
    columns = [table.unbind(-2) if mixture.batch_shape else (table,) for table in tables]
    count = len(columns[0])
    if names is None:
        own = source.names if isinstance(source, Fit) else ()
        names = own if len(own) == count and own != position_names((count,)) else "x"
    names = [f"{names}{at}" for at in range(count)] if isinstance(names, str) else list(names)
    if len(names) != count:
        raise InputError(f"{len(names)} names were given for {count} variables")
    return Nodes(_add(graph, names, list(zip(*columns, strict=True))))


def as_mixture(source: Any) -> GaussianMixture:
    if isinstance(source, Fit):
        for name, status in zip(source.names, source.status.flat, strict=True):
            if status in ("empty", "invalid"):
                raise InputError(f"the fit of {name!r} is {status}; leave it out")
        return source.to_mixture()
    if not isinstance(source, GaussianMixture):
        raise InputError(
            f"expected a Fit or a GaussianMixture, but got a {type(source).__name__}; "
            "pass it through mogtorch.fit first"
        )
    if not bool((source.weights + source.means + source.stds).isfinite().all()):
        raise InputError("the mixture has parameters that are not finite")
    return source


def _add(
    graph: Graph, names: Sequence[str], components: Sequence[tuple[Tensor, ...]]
) -> list[Continuous]:
    """All of them, or none."""
    nodes = []
    with graph.transaction():
        for name, tables in zip(names, components, strict=True):
            with about(f"node {name!r}"):
                graph.check_name(name)
                used = (tables[0] > 0).reshape(-1, tables[0].shape[-1]).any(0)
                weights, means, stds = tables if used.all() else (x[..., used] for x in tables)
                selector = Chance(f"{name}.selector", range(weights.shape[-1]), weights, [])
                mean, std = Constant(means, [selector]), Constant(stds, [selector])
                nodes.append(Continuous(name, mean, std, selector))
                graph.add(selector, checked=True)
                graph.add(nodes[-1], checked=True)
    return nodes
