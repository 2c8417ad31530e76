"""Fits and mixtures as nodes: selectors, and Gaussians whose parents they are."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from mogtorch.diagrams.model.expressions import Constant, Expression, Sum
from mogtorch.diagrams.model.graph import Graph
from mogtorch.diagrams.model.nodes import Chance, Continuous, Node, Nodes
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.multivariate import MultivariateMixture
from mogtorch.distributions.selector_tree import parents_first
from mogtorch.errors import InputError
from mogtorch.fitting.multivariate.result import MultivariateFit
from mogtorch.fitting.result import Fit
from mogtorch.fitting.tree.result import TreeFit
from mogtorch.names import about
from mogtorch.sources.table import position_names

SELECTOR = ".selector"


def add_one(graph: Graph, name: str, source: Any) -> Continuous:
    with about(f"node {name!r}"):
        mixture = as_mixture(source)
    nodes = list(_mixture(name, mixture.weights, mixture.means, mixture.stds))
    _add(graph, iter(nodes))
    return nodes[1]


def add_many(graph: Graph, source: Any, names: Any) -> Nodes:
    nodes: Iterator[Node]
    if isinstance(source, TreeFit):
        names = _names(source, names, len(source.names))
        nodes = _tree(names, source)
    elif isinstance(source, MultivariateFit | MultivariateMixture):
        joint = source.to_mixture() if isinstance(source, MultivariateFit) else source
        if not bool(joint.weights.isfinite().all()):
            raise InputError("a group of the fit is empty or invalid; leave it out")
        names = _names(source, names, joint.event_shape[0])
        nodes = _common_selector(names, joint)
    else:
        mixture = as_mixture(source)
        tables = mixture.weights, mixture.means, mixture.stds
        columns = [table.unbind(-2) if mixture.batch_shape else (table,) for table in tables]
        names = _names(source, names, len(columns[0]))
        nodes = (node for own in zip(names, *columns, strict=True) for node in _mixture(*own))
    _add(graph, nodes)
    return Nodes([graph.nodes[name] for name in names])


def as_mixture(source: Any) -> GaussianMixture:
    if isinstance(source, Fit):
        for name, status in zip(source.names, source.status.flat, strict=True):
            if status in ("empty", "invalid"):
                raise InputError(f"the fit of {name!r} is {status}; leave it out")
        return source.to_mixture()
    if not isinstance(source, GaussianMixture):
        several = isinstance(source, TreeFit | MultivariateFit | MultivariateMixture)
        raise InputError(
            f"expected a Fit or a GaussianMixture, but got a {type(source).__name__}; "
            + ("d.mixtures(fit) adds its variables" if several else "pass it through mogtorch.fit")
        )
    if not bool((source.weights + source.means + source.stds).isfinite().all()):
        raise InputError("the mixture has parameters that are not finite")
    return source


def _names(source: Any, given: Any, count: int) -> list[str]:
    if given is None:
        own = getattr(source, "names", ())
        given = own if len(own) == count and own != position_names((count,)) else "x"
    names = [f"{given}{at}" for at in range(count)] if isinstance(given, str) else list(given)
    if len(names) != count:
        raise InputError(f"{len(names)} names were given for {count} variables")
    return names


def _add(graph: Graph, nodes: Iterator[Node]) -> None:
    """All of them, or none."""
    with graph.transaction():
        for node in nodes:
            owner = getattr(node, "selects", None) or node
            with about(f"node {owner.name!r}"):
                graph.check_name(owner.name)
                graph.add(node, checked=True)


def _used(weights: Tensor) -> Tensor:
    return (weights > 0).reshape(-1, weights.shape[-1]).any(0)


def _mixture(name: str, weights: Tensor, means: Tensor, stds: Tensor) -> Iterator[Any]:
    if not bool((used := _used(weights)).all()):
        weights, means, stds = weights[..., used], means[..., used], stds[..., used]
    return _selected(name, weights, [], means, stds)


def _selected(
    name: str, probs: Tensor, given: Sequence[Chance], means: Tensor, stds: Tensor
) -> Iterator[Any]:
    selector = Chance(f"{name}{SELECTOR}", range(probs.shape[-1]), probs, given)
    selector.selects = Continuous(
        name, Constant(means, [selector]), Constant(stds, [selector]), selector
    )
    return iter((selector, selector.selects))


def _tree(names: Sequence[str], fit: TreeFit) -> Iterator[Node]:
    mixture, transitions, selectors = fit.mixture, fit.transitions, dict[int, Chance]()
    used = mixture.weights > 0
    for at in parents_first(fit._parents):
        parent, own = fit._parents[at], used[at]
        probs = mixture.weights[at, own] if parent < 0 else transitions[at][used[parent]][:, own]
        given = [selectors[parent]] if parent >= 0 else []
        selectors[at], node = _selected(
            names[at], probs, given, mixture.means[at, own], mixture.stds[at, own]
        )
        yield from (selectors[at], node)


def _common_selector(names: Sequence[str], mixture: MultivariateMixture) -> Iterator[Node]:
    """Each variable given the selector and those before it."""
    used = _used(mixture.weights)
    means, factors = mixture.means[..., used, :], mixture.factors[..., used, :, :]
    stds = factors.diagonal(dim1=-2, dim2=-1)
    identity = torch.eye(len(names), dtype=stds.dtype, device=stds.device)
    unit = (factors / stds.where(stds > 0, 1.0).unsqueeze(-2)).tril(-1) + identity
    slopes = identity - torch.linalg.solve_triangular(unit, identity, upper=False)
    offsets = means - (slopes @ means.unsqueeze(-1)).squeeze(-1)
    selector = Chance(
        f"{names[0]}{SELECTOR}", range(int(used.sum())), mixture.weights[..., used], []
    )
    yield selector
    nodes: list[Continuous] = []
    for j, name in enumerate(names):
        terms: list[Expression] = [Constant(offsets[..., j], [selector])]
        arcs = (slopes[..., j, :j] != 0).reshape(stds[..., 0].numel(), j).any(0).tolist()
        terms += [
            x * Constant(slopes[..., j, i], [selector]) for i, x in enumerate(nodes) if arcs[i]
        ]
        nodes.append(Continuous(name, Sum(terms), Constant(stds[..., j], [selector]), selector))
        yield nodes[-1]
