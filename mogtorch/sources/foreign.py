"""Distributions of SciPy and PyTorch, and our own, as laws."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, Transform

from mogtorch.distributions.mixed import Atoms, MixedDistribution
from mogtorch.errors import InputError
from mogtorch.sources import discrete
from mogtorch.sources.law import Law
from mogtorch.sources.quadrature import Density, integrate
from mogtorch.sources.table import CPU

# The quantiles, or the distances from the mean in stds, at which quadrature starts its panels.
LEVELS = (0.02, 0.5, 0.98)
DISTANCES = (-2.0, 0.0, 2.0)

Function = Callable[[Tensor], Tensor]


def is_distribution(source: Any) -> bool:
    return isinstance(source, Distribution) or _is_scipy(source)


def _is_scipy(source: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(source).__mro__)


def batch_shape(source: Any) -> tuple[int, ...]:
    """The shape of a batch of distributions of single numbers."""
    if isinstance(source, Distribution):
        if not source.event_shape:
            return tuple(source.batch_shape)
    elif hasattr(source, "support"):
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_shapes(*map(np.shape, source.support()))
        except TypeError:
            raise InputError(
                "this SciPy distribution has no parameters yet; pass one such as gamma(2)"
            ) from None
    raise InputError(
        f"source must be a distribution of single numbers, not a {type(source).__name__}"
    )


def stack_frozen(sources: Sequence[Any]) -> Any:
    """SciPy's frozen distributions of one `family`, as one with array parameters."""
    first = sources[0]
    keywords = {key: np.array([source.kwds[key] for source in sources]) for key in first.kwds}
    return first.dist(*np.array([source.args for source in sources]).T, **keywords)


def family(source: Any) -> object:
    """Equal for sources that `stack_frozen` can join, and None for all others."""
    if not (_is_scipy(source) and hasattr(source, "dist")):
        return None
    import scipy.stats

    own = source.dist
    standard = type(getattr(scipy.stats, str(own.name), None)) is type(own)
    return (type(own), len(source.args), *sorted(source.kwds)) if standard else None


def to_law(source: Any, names: Sequence[str]) -> Law:
    if not isinstance(source, Distribution):
        return _scipy_law(source, names)
    source = _in_float64(source)
    return (
        _our_law(source, names)
        if isinstance(source, MixedDistribution)
        else _torch_law(source, names)
    )


def _by_rows(function: Function, shape: Sequence[int]) -> Function:
    """From a function of `(points, *batch)` to one of `(variables, points)`."""

    def wrapped(x: Tensor) -> Tensor:
        return function(x.T.reshape(x.shape[1], *shape)).reshape(x.shape[1], -1).T

    return wrapped


def _support(lower: Any, upper: Any, shape: Sequence[int], device: torch.device) -> Tensor:
    ends = (torch.as_tensor(end, dtype=torch.float64, device=device) for end in (lower, upper))
    return torch.stack([end.expand(tuple(shape)).flatten() for end in ends], 1)


def _scipy_law(source: Any, names: Sequence[str]) -> Law:
    shape = batch_shape(source)

    def method(*spellings: str) -> Function:
        own = next(getattr(source, name) for name in spellings if hasattr(source, name))

        def call(x: Tensor) -> Tensor:
            # Probes far into the tails overflow, to no harm.
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return torch.from_numpy(np.array(own(x.numpy()), float))

        return _by_rows(call, shape)

    with np.errstate(all="ignore"):
        support = _support(*(np.array(end, float) for end in source.support()), shape, CPU)
    for at in support.isnan().any(1).nonzero()[:1, 0].tolist():
        given = [*getattr(source, "args", ()), *getattr(source, "kwds", {}).values()]
        values = ", ".join(f"{np.broadcast_to(value, shape).flat[at]:g}" for value in given)
        raise InputError(
            f"variable {names[at]!r} has invalid parameters{values and f' ({values})'}"
        )
    hints = method("ppf", "icdf")(support.new_tensor(LEVELS).expand(len(support), -1))
    own = getattr(source, "dist", source)
    if hasattr(own, "xk"):
        values = support[:, :1] + support.new_tensor(own.xk - own.xk[0])
        return discrete.listed(values, support.new_tensor(own.pk).expand_as(values), support)
    if any("discrete" in kind.__name__.lower() for kind in type(own).__mro__):
        return discrete.on_lattice(method("logpmf"), hints[:, 1:2], support, names)
    return integrate(Density(method("logpdf"), method("cdf"), support, hints), names)


def _our_law(source: MixedDistribution, names: Sequence[str]) -> Law:
    shape, count = source.batch_shape, len(names)
    for at in source.continuous_mass.flatten().isnan().nonzero()[:1, 0].tolist():
        raise InputError(f"variable {names[at]!r} has no distribution, since its own fit failed")
    body = source.without_atoms()
    support = _support(*body.ends, shape, body.continuous_mass.device)
    with torch.no_grad():
        hints = _by_rows(body.icdf, shape)(support.new_tensor(LEVELS).expand(count, -1))
    law = integrate(
        Density(_by_rows(body.log_prob, shape), _by_rows(body.cdf, shape), support, hints), names
    )
    values, probs = (part.reshape(count, -1) for part in source.point_masses)
    stuck = law.atoms.probs * source.continuous_mass.reshape(count, 1)
    atoms = Atoms(torch.cat([values, law.atoms.values], 1), torch.cat([probs, stuck], 1))
    return law._replace(atoms=atoms)


def _torch_law(source: Distribution, names: Sequence[str]) -> Law:
    shape, count = source.batch_shape, len(names)
    _check_parameters(source, names)
    inner = source.component_distribution if isinstance(source, MixtureSameFamily) else source
    device = next((t.device for t in _tensors(source)), CPU)
    domain = inner.support
    lower, upper = (
        getattr(domain, "lower_bound", -math.inf),
        getattr(domain, "upper_bound", math.inf),
    )
    if domain is torch.distributions.constraints.boolean:
        lower, upper = 0, 1
    edges = _support(lower, upper, inner.batch_shape, device).view(count, -1, 2)
    support = torch.stack([edges[:, :, 0].amin(1), edges[:, :, 1].amax(1)], 1)
    log_prob = _by_rows(source.log_prob, shape)
    if inner is not source:
        log_prob = _by_rows(lambda x: _mixture_log_prob(source, x), shape)

    with torch.no_grad():
        hints = _hints(inner, edges.view(-1, 2)).reshape(count, -1)
        if domain is not None and domain.is_discrete:
            centre = hints.median(1, keepdim=True).values.round()
        else:
            centre = None
            jumps = edges.flatten(1)
            interior = (jumps > support[:, :1]) & (jumps < support[:, 1:])
            hints = (
                torch.cat([hints, jumps.where(interior, hints[:, :1])], 1)
                if bool(interior.any())
                else hints
            )
    if centre is not None:
        return discrete.on_lattice(log_prob, centre, support.detach(), names)
    cdf = _by_rows(source.cdf, shape)
    has_cdf = _attempt(lambda: cdf(hints)) is not None
    return integrate(Density(log_prob, cdf if has_cdf else None, support, hints), names)


def _mixture_log_prob(source: Any, x: Tensor) -> Tensor:
    """Unlike PyTorch's own, this allows a point outside some components' supports."""
    parts, x = source.component_distribution, x.unsqueeze(-1)
    each = parts.log_prob(x).where(parts.support.check(x), -math.inf)
    return (each + source.mixture_distribution.logits).logsumexp(-1)


def _hints(source: Distribution, support: Tensor) -> Tensor:
    """Typical values from whatever the distribution can tell, strictly inside its support."""
    shape, count = source.batch_shape, len(support)
    levels = support.new_tensor(LEVELS).expand(count, -1)
    quantiles = _attempt(lambda: _by_rows(source.icdf, shape)(levels))
    if quantiles is not None:
        return quantiles

    def first_finite(fallback: Tensor, *attributes: str) -> Tensor:
        for name in attributes[::-1]:
            value = _attempt(
                lambda name=name: getattr(source, name).expand(shape).reshape(count, 1)
            )  # type: ignore[misc]
            fallback = fallback if value is None else value.where(value.isfinite(), fallback)
        return fallback

    lower, upper = support[:, :1], support[:, 1:]
    anywhere = torch.zeros_like(lower).clamp(lower + 1, upper - 1).clamp(lower)
    centre = first_finite(anywhere, "mean", "loc", "mode")
    hints = centre + first_finite(torch.ones_like(lower), "stddev", "scale") * support.new_tensor(
        DISTANCES
    )
    return hints.clamp(
        (lower + 0.1 * (centre - lower)).nan_to_num(-math.inf),
        (upper - 0.1 * (upper - centre)).nan_to_num(math.inf),
    )


def _attempt(function: Callable[[], Tensor]) -> Tensor | None:
    try:
        return function()
    except (NotImplementedError, AttributeError):
        return None


def _check_parameters(source: Distribution, names: Sequence[str]) -> None:
    try:
        rules = source.arg_constraints
    except NotImplementedError:
        return
    for parameter, rule in rules.items():
        value = vars(source).get(
            parameter,
            getattr(source, parameter, None) if parameter not in ("probs", "logits") else None,
        )
        if isinstance(value, Tensor) and not torch.distributions.constraints.is_dependent(rule):
            for at in (
                (~rule.check(value).expand(source.batch_shape)).flatten().nonzero()[:1, 0].tolist()
            ):
                own = value.expand(
                    source.batch_shape + value.shape[value.ndim - rule.event_dim :]
                ).reshape(len(names), -1)[at]
                raise InputError(
                    f"variable {names[at]!r} has the invalid parameter {parameter}={own.squeeze().tolist()}"
                )


def _tensors(source: Any) -> list[Tensor]:
    if isinstance(source, Tensor):
        return [source]
    parts = vars(source).values() if isinstance(source, Distribution) else ()
    return [tensor for part in parts for tensor in _tensors(part)]


def _in_float64(source: Any, seen: dict[int, Any] | None = None) -> Any:
    """A copy with float64 parameters, still tied to the original's, that validates nothing."""
    seen = {} if seen is None else seen
    if isinstance(source, Tensor):
        return source.double() if source.is_floating_point() else source
    if isinstance(source, list | Atoms):
        parts = [_in_float64(part, seen) for part in source]
        return Atoms(*parts) if isinstance(source, Atoms) else parts
    if not isinstance(source, Distribution | Transform):
        return source
    if id(source) not in seen:
        twin = seen[id(source)] = copy.copy(source)
        vars(twin).update({key: _in_float64(part, seen) for key, part in vars(source).items()})
        if isinstance(twin, Distribution):
            twin._validate_args = False
    return seen[id(source)]
