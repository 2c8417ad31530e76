"""SciPy's distributions, frozen or of the newer kind, discretized."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.errors import InputError
from mogtorch.sources import discrete
from mogtorch.sources.discretized import Discretized
from mogtorch.sources.quadrature import HINT_LEVELS, Density, by_rows, integrate


def is_scipy(source: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(source).__mro__)


def batch_shape(source: Any) -> tuple[int, ...]:
    return support_of(source).shape[:-1]


def is_discrete(source: Any) -> bool:
    generator = getattr(source, "dist", source)
    return any("discrete" in kind.__name__.lower() for kind in type(generator).__mro__)


def family(source: Any) -> object:
    """Equal for frozen distributions that `stack` can join, and None for anything else."""
    if not (is_scipy(source) and hasattr(source, "dist")):
        return None
    import scipy.stats  # slow to load, unless a source such as this one already has

    kind = type(source.dist)
    standard = type(getattr(scipy.stats, source.dist.name, None)) is kind
    return (kind, len(source.args), *sorted(source.kwds)) if standard else None


def stack(sources: Sequence[Any]) -> Any:
    """Frozen distributions of one `family`, as one with array parameters."""
    first = sources[0]
    keywords = {key: np.array([source.kwds[key] for source in sources]) for key in first.kwds}
    if not first.args and not keywords:  # nothing else would give it a batch
        keywords["loc"] = np.zeros(len(sources))
    return first.dist(*np.array([source.args for source in sources]).T, **keywords)


def discretize(source: Any, names: Sequence[str]) -> Discretized:
    shape, support = batch_shape(source), torch.from_numpy(support_of(source)).view(-1, 2)
    for at in support.isnan().any(1).nonzero()[:1, 0].tolist():
        given = [*getattr(source, "args", ()), *getattr(source, "kwds", {}).values()]
        shown = ", ".join(f"{np.broadcast_to(value, shape).flat[at]:g}" for value in given)
        raise InputError(f"variable {names[at]!r} has invalid parameters{shown and f' ({shown})'}")

    def method(*spellings: str) -> Callable[[Tensor], Tensor]:
        own = next(getattr(source, name) for name in spellings if hasattr(source, name))

        def call(x: Tensor) -> Tensor:
            # Probes far into the tails overflow, to no harm.
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return torch.from_numpy(np.array(own(x.numpy()), float))

        return by_rows(call, shape)

    generator = getattr(source, "dist", source)
    if hasattr(generator, "xk"):  # made from a list of values
        values = support[:, :1] + support.new_tensor(generator.xk - generator.xk[0])
        return discrete.listed(values, support.new_tensor(generator.pk).expand_as(values), support)
    hints = method("ppf", "icdf")(support.new_tensor(HINT_LEVELS).expand(len(support), -1))
    if is_discrete(source):
        return discrete.on_lattice(method("logpmf"), hints[:, 1:2], support, names)
    return integrate(Density(method("logpdf"), method("cdf"), support, hints), names)


def support_of(source: Any) -> np.ndarray:
    """`(*batch, 2)`, with NaN for invalid parameters."""
    if not hasattr(source, "support"):
        kind = type(source).__name__
        raise InputError(f"source must be a distribution of single numbers, not a {kind}")
    try:
        with np.errstate(all="ignore"):
            return np.stack(np.broadcast_arrays(*source.support()), -1).astype(float)
    except TypeError:
        raise InputError(
            "this SciPy distribution has no parameters yet; pass one such as gamma(2)"
        ) from None
