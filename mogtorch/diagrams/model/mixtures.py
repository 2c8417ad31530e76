"""Fits and distributions as nodes: selectors, Gaussians on their own scales, and shapes."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from mogtorch.diagrams.model import expressions as ex
from mogtorch.diagrams.model.graph import Graph
from mogtorch.diagrams.model.nodes import Chance, Continuous, Node, Nodes, OwnScale
from mogtorch.diagrams.model.shapes import MixtureShape, SciPyShape, Shape, TorchShape
from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.fitted_multivariate import NEGLIGIBLE_LEAK, FittedMultivariate
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.multivariate import MultivariateMixture
from mogtorch.distributions.selector_tree import SelectorTree, parents_first
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.errors import InputError
from mogtorch.fitting.batching import fitted_distribution
from mogtorch.fitting.estimates import Estimates
from mogtorch.names import about, position_names
from mogtorch.results import Result
from mogtorch.sources import from_scipy, from_torch
from mogtorch.sources.assessed import Assessed
from mogtorch.sources.batch import read_batch
from mogtorch.sources.histogram import Histogram

SELECTOR = ".selector"


def add_one(graph: Graph, name: str, source: Any) -> Continuous:
    with about(f"node {name!r}"):
        nodes = list(_mixture(name, *as_mixture(source)))
    _add(graph, iter(nodes))
    return nodes[1]


def add_continuous(graph: Graph, name: str, source: Any) -> Continuous:
    with about(f"node {name!r}"):
        source = _fitted(source)
        if isinstance(source, Result | FittedDistribution | GaussianMixture | ShapedMixture):
            nodes = list(_mixture(name, *as_mixture(source)))
        elif (normal := _as_normal(source)) is not None:
            graph.add(node := Continuous(name, *normal))
            return node
        else:
            nodes = [_shaped(Continuous(name, 0, 1), as_shape(source))]
            nodes[0].kind = "continuous"
    _add(graph, iter(nodes))
    return nodes[-1]


def add_joint(graph: Graph, node: Continuous, target: ShapedMixture, origin: ShapedMixture) -> None:
    """One of several dependent variables, as a model file holds it."""
    with about(f"node {node.name!r}"):
        if not isinstance(node.selector, Chance) or len(node.selector.states) != len(origin.stds):
            raise InputError("its selector must be a discrete node with a state for each component")
        graph.add(_joint(node, target, origin, cut=True))


def add_many(graph: Graph, source: Any, names: Any) -> Nodes:
    nodes: Iterator[Node]
    fitted = source.distribution if isinstance(source, Result) else None
    if isinstance(fitted, SelectorTree):
        names = _names(source, names, len(source.names))
        nodes = _tree(names, source)
    elif isinstance(fitted, FittedMultivariate) or isinstance(source, MultivariateMixture):
        joint = source if fitted is None else fitted.mixture
        if not bool(joint.weights.isfinite().all()):
            raise InputError("a group of the fit is empty or invalid; leave it out")
        names = _names(source, names, joint.event_shape[0])
        nodes = _common_selector(names, joint, fitted)
    else:
        mixture, dtype, cut = as_mixture(source)
        columns = mixture.variables() if mixture.power.ndim else [mixture]
        names = _names(source, names, len(columns))
        pairs = zip(names, columns, strict=True)
        nodes = (node for name, own in pairs for node in _mixture(name, own, dtype, cut))
    _add(graph, nodes)
    return Nodes([graph.nodes[name] for name in names])


def as_mixture(source: Any) -> tuple[ShapedMixture, torch.dtype, bool]:
    """Also the dtype of results, and whether its bounds are meant to cut it."""
    if isinstance(estimates := getattr(source, "_estimates", None), Estimates):
        estimates.require_fitted(source.names)
        source = source.distribution
    if isinstance(source, ShapedMixture):
        return source, source.weights.dtype, True
    if isinstance(source, FittedDistribution):
        mixture, cut = ShapedMixture.of(source), True
    elif isinstance(source, GaussianMixture):
        mixture, cut = ShapedMixture.plain(source.weights, source.means, source.stds), False
        if source._bounds_left is not None:
            lower, upper = (end.expand_as(mixture.power) for end in source._bounds_left)
            mixture = mixture._replace(lower=lower, upper=upper)
    else:
        several = isinstance(source, Result | MultivariateMixture)
        raise InputError(
            f"expected a Fit or a GaussianMixture, but got a {type(source).__name__}; "
            + (
                "d.mixtures(fit) adds its variables"
                if several
                else "pass it through mogtorch.fit, or give a distribution to d.continuous"
            )
        )
    if not bool((mixture.weights + mixture.means + mixture.stds).isfinite().all()):
        raise InputError("the mixture has parameters that are not finite")
    return mixture, source.dtype, cut


def as_shape(source: Any) -> ex.Expression:
    """A shape, or the cases of several."""
    source = ex.as_expression(source) if isinstance(source, Real) else source
    if isinstance(source, ex.Cases):
        return ex.Cases(source.node, [as_shape(branch) for branch in source.operands])
    if isinstance(source, ex.Faulty) and not isinstance(source, ex.Word):
        if source.value is None:
            raise InputError(source.message)
        return as_shape(source.value)
    if isinstance(source, Shape):
        return source
    if (number := ex.plain_number(source)) is not None and math.isfinite(number):
        return _atoms(
            *(torch.tensor([x], dtype=torch.float64, device="cpu") for x in (number, 1.0))
        )
    source = _fitted(source)
    if isinstance(source, Result | FittedDistribution | GaussianMixture | ShapedMixture):
        mixture, dtype, cut = as_mixture(source)
        return MixtureShape(
            (mixture if cut else ShapedMixture.plain(*mixture[:3])).trimmed(), dtype
        )
    if isinstance(source, distributions.Distribution):
        from_torch.check_parameters(source, position_names(from_torch.batch_shape(source) or (1,)))
        if not from_torch.is_discrete(source):
            return TorchShape(source).checked()
    elif not from_scipy.is_scipy(source):
        raise InputError(
            "expected a SciPy or torch distribution, a Fit, an Assessed, a Histogram or the cases "
            f"of those, but got {source!r:.60}; d.gaussian(name, formula, 0) names a formula"
        )
    elif np.isnan(from_scipy.support_of(source)).any():
        raise InputError("the distribution has invalid parameters")
    elif not from_scipy.is_discrete(source):
        return SciPyShape(source)
    batch = read_batch(source)
    discretized: Any = batch.groups[0].source
    values, probs = (table.reshape(*batch.batch_shape, -1) for table in discretized.nodes())
    shape = _atoms(values.where(probs > 0, 0.0), probs / probs.sum(-1, True))
    shape.endless, shape.source = bool(discretized.support.isinf().any()), source
    return shape


def _atoms(values: Tensor, probs: Tensor) -> MixtureShape:
    return MixtureShape(ShapedMixture.plain(probs, values, torch.zeros_like(values)).trimmed())


def _fitted(source: Any) -> Any:
    if isinstance(source, distributions.MixtureSameFamily):
        normal = isinstance(source.component_distribution, distributions.Normal)
        return GaussianMixture.from_torch(source) if normal else fitted_distribution(source)
    return fitted_distribution(source) if isinstance(source, Assessed | Histogram) else source


def _as_normal(source: Any) -> tuple[Any, Any] | None:
    if isinstance(source, distributions.Normal):
        return source.loc, source.scale
    if from_scipy.family(source) and source.dist.name == "norm":
        return source.mean(), source.std()
    if from_scipy.is_scipy(source) and type(source).__name__ in ("Normal", "StandardNormal"):
        return source.mean(), source.standard_deviation()
    return None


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


def _shaped(node: Continuous, shape: ex.Expression, shaped: bool = True) -> Continuous:
    node.shape, node.shaped = shape, shaped
    return node


def _needs_shape(mixture: ShapedMixture) -> bool:
    if bool((mixture.power.isfinite() & (mixture.weights * mixture.stds).any(-1)).any()):
        return True
    return mixture.is_bounded and bool((mixture.leak > NEGLIGIBLE_LEAK).any())


def _mixture(name: str, mixture: ShapedMixture, dtype: torch.dtype, cut: bool) -> Iterator[Any]:
    mixture = mixture.trimmed()
    shaped = cut and _needs_shape(mixture)
    probs, means, stds = (
        x.to(dtype) for x in (mixture.probs if shaped else mixture.weights, *mixture[1:3])
    )
    selector = Chance(f"{name}{SELECTOR}", range(probs.shape[-1]), probs, [])
    mean, std = (
        (0, 1) if shaped else (ex.Constant(means, [selector]), ex.Constant(stds, [selector]))
    )
    selector.selects = _shaped(
        Continuous(name, mean, std, selector), MixtureShape(mixture, dtype), shaped
    )
    return iter((selector, selector.selects))


def _joint(
    node: Continuous, target: ShapedMixture | None, origin: ShapedMixture, cut: bool
) -> Continuous:
    """A node whose own scale has the mixture `origin`, and whose units have `target`."""
    if target is None:
        return node
    shape = MixtureShape(target.trimmed(), origin.weights.dtype, origin)
    return _shaped(node, shape, cut and _needs_shape(target))


def _tree(names: Sequence[str], fit: Any) -> Iterator[Node]:
    """`fit` is a `TreeFit`."""
    mixture, transitions, selectors = fit.mixture, fit.transitions, dict[int, Chance]()
    used, targets = mixture.weights > 0, fit._marginals and fit._marginals.variables()
    for at in parents_first(fit._parents):
        parent, own = fit._parents[at], used[at]
        weights, means, stds = (x[at, own] for x in (mixture.weights, mixture.means, mixture.stds))
        probs = weights if parent < 0 else transitions[at][used[parent]][:, own]
        given = [selectors[parent]] if parent >= 0 else []
        selector = selectors[at] = Chance(
            f"{names[at]}{SELECTOR}", range(len(weights)), probs, given
        )
        mean, std = (ex.Constant(table, [selector]) for table in (means, stds))
        selector.selects = _joint(
            Continuous(names[at], mean, std, selector),
            targets[at] if targets else None,
            ShapedMixture.plain(weights, means, stds),
            cut=True,
        )
        yield from (selector, selector.selects)


def _common_selector(
    names: Sequence[str], mixture: MultivariateMixture, fitted: FittedMultivariate | None
) -> Iterator[Node]:
    """Each variable's own scale, given the selector and those of the variables before it."""
    used = (mixture.weights > 0).reshape(-1, mixture.weights.shape[-1]).any(0)
    weights = mixture.weights[..., used]
    means, factors = mixture.means[..., used, :], mixture.factors[..., used, :, :]
    stds = factors.diagonal(dim1=-2, dim2=-1)
    identity = torch.eye(len(names), dtype=stds.dtype, device=stds.device)
    unit = (factors / stds.where(stds > 0, 1.0).unsqueeze(-2)).tril(-1) + identity
    slopes = identity - torch.linalg.solve_triangular(unit, identity, upper=False)
    offsets = means - (slopes @ means.unsqueeze(-1)).squeeze(-1)
    selector = Chance(f"{names[0]}{SELECTOR}", range(int(used.sum())), weights, [])
    yield selector
    targets = ShapedMixture.of(fitted.marginals).variables() if fitted else None
    scales: list[OwnScale] = []
    for j, name in enumerate(names):
        terms: list[ex.Expression] = [ex.Constant(offsets[..., j], [selector])]
        arcs = (slopes[..., j, :j] != 0).reshape(stds[..., 0].numel(), j).any(0).tolist()
        terms += [
            x * ex.Constant(slopes[..., j, i], [selector]) for i, x in enumerate(scales) if arcs[i]
        ]
        node = Continuous(name, ex.Sum(terms), ex.Constant(stds[..., j], [selector]), selector)
        spreads = torch.linalg.vector_norm(factors[..., j, :], dim=-1)
        origin, target = ShapedMixture.plain(weights, means[..., j], spreads), None
        if targets:
            target = targets[j]
        elif mixture._bounds_left is not None:
            lower, upper = (end[..., j] for end in mixture._bounds_left)
            target = origin._replace(lower=lower, upper=upper)
        scales.append(OwnScale(_joint(node, target, origin, fitted is not None)))
        yield node
