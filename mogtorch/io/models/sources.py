"""The sources of a model file's continuous nodes, to and from a table of keys."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from scipy import stats
from torch import distributions

from mogtorch.diagrams.model import expressions as ex
from mogtorch.diagrams.model.shapes import MixtureShape, PointsShape, Shape
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.errors import InputError
from mogtorch.io.models.fields import Fields
from mogtorch.names import nearest
from mogtorch.sources import from_scipy

COMPONENTS = ("weights", "means", "stds")
# The keys of a mixture's transform, and what each is when it is left out.
TRANSFORM = {"power": math.nan, "scale": 1.0, "lower": -math.inf, "upper": math.inf}
# A distribution that a file has no name for is written as its quantiles at this many scores.
SCORES = 513
FARTHEST = 8.0


def _lognormal(mean: float, std: float) -> Any:
    ratio = 1 + (std / mean) ** 2
    return stats.lognorm(math.sqrt(math.log(ratio)), scale=mean / math.sqrt(ratio))


def _pert(lower: float, mode: float, upper: float) -> Any:
    share = (mode - lower) / (upper - lower) if lower <= mode <= upper else math.nan
    return stats.beta(1 + 4 * share, 5 - 4 * share, lower, upper - lower)


def _beta(mean: float, std: float) -> Any:
    count = mean * (1 - mean) / std**2 - 1
    return stats.beta(mean * count, (1 - mean) * count)


DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "normal": lambda mean, std: stats.norm(mean, std),
    "lognormal": _lognormal,
    "gamma": lambda mean, std: stats.gamma((mean / std) ** 2, scale=std**2 / mean),
    "beta": _beta,
    "exponential": lambda mean: stats.expon(scale=mean),
    "poisson": lambda mean: stats.poisson(mean),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "triangular": lambda lower, mode, upper: stats.triang(
        (mode - lower) / (upper - lower), lower, upper - lower
    ),
    "pert": _pert,
}


# PyTorch's distributions that SciPy has too.
_TWINS: dict[type, Callable[[Any], Any]] = {
    distributions.LogNormal: lambda d: stats.lognorm(
        d.scale.item(), scale=d.loc.double().exp().item()
    ),
    distributions.Gamma: lambda d: stats.gamma(d.concentration.item(), scale=1 / d.rate.item()),
    distributions.Beta: lambda d: stats.beta(d.concentration1.item(), d.concentration0.item()),
    distributions.Exponential: lambda d: stats.expon(scale=1 / d.rate.item()),
    distributions.Poisson: lambda d: stats.poisson(d.rate.item()),
}


def read_distribution(fields: Fields) -> Any:
    name = fields.need("name", str)
    make: Any = DISTRIBUTIONS.get(name)
    optional: list[str] = []
    if make is not None:
        needed = list(make.__code__.co_varnames[: make.__code__.co_argcount])
    else:
        make = vars(stats).get(name.removeprefix("scipy.")) if name.startswith("scipy.") else None
        if not isinstance(make, stats.rv_continuous | stats.rv_discrete):
            hint = nearest(name, DISTRIBUTIONS, "names")
            raise InputError(f"no distribution is named {name!r}; {hint} (or scipy.NAME)")
        needed = (make.shapes or "").replace(",", " ").split()
        optional = ["loc", "scale"] if isinstance(make, stats.rv_continuous) else ["loc"]
    fields.allow(["name", *needed, *optional])
    arguments = {
        key: fields.need(key, float) for key in needed + [k for k in optional if k in fields]
    }
    try:
        made = make(**arguments)
        if arguments.get("std", 1) > 0 and not math.isnan(made.support()[0]):
            return made
    except (ArithmeticError, ValueError, TypeError):
        pass
    raise InputError(f"no {name} distribution has {arguments}")


def read_mixture(fields: Fields) -> ShapedMixture:
    weights, means, stds = (fields.numbers(key) for key in COMPONENTS)
    plain = GaussianMixture(weights, means, stds)
    power, scale, lower, upper = (fields.get(key, float, blank) for key, blank in TRANSFORM.items())
    if not (0 < scale < math.inf and lower < upper and abs(power) != math.inf):
        raise InputError("power must be finite, scale above 0, and lower below upper")
    ends = (plain.means.new_tensor(x) for x in (power, scale, lower, upper))
    mixture = ShapedMixture(plain.weights, plain.means, plain.stds, *ends)
    if not bool((mixture.probs.sum() - 1).abs() < 1e-6):
        raise InputError("its Gaussians lie wholly beyond its bounds")
    return mixture


def read_quantiles(fields: Fields) -> PointsShape:
    scores, values = fields.numbers("scores"), fields.numbers("quantiles")
    lower, upper = (fields.get(key, float, TRANSFORM[key]) for key in ("lower", "upper"))
    rising = all(
        a < b for own in (scores, [lower, *values, upper]) for a, b in itertools.pairwise(own)
    )
    if (
        len(scores) != len(values)
        or not rising
        or not (scores and -40 < scores[0] <= -2 <= 2 <= scores[-1] < 40)
    ):
        raise InputError(
            "scores must rise from -2 or less to 2 or more, and quantiles must have a value for "
            "each, rising within the bounds"
        )
    return PointsShape(scores, values, (lower, upper))


def mixture_fields(mixture: ShapedMixture) -> dict[str, Any]:
    """Of one scenario."""
    fields: dict[str, Any] = {
        key: table.flatten().tolist() for key, table in zip(COMPONENTS, mixture, strict=False)
    }
    for (key, blank), table in zip(TRANSFORM.items(), mixture[3:], strict=True):
        if math.isfinite(table.item()) and table.item() != blank:
            fields[key] = table.item()
    return fields


def shape_fields(shape: ex.Expression) -> Any:
    """Of a shape or the cases of several, in one scenario."""
    if isinstance(shape, ex.Cases):
        return {"by": shape.node.name, "cases": [shape_fields(own) for own in shape.operands]}
    assert isinstance(shape, Shape)
    source = (
        _TWINS[type(shape.source)](shape.source) if type(shape.source) in _TWINS else shape.source
    )
    if from_scipy.family(source):
        names = [*(source.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, source.args, strict=False)) | source.kwds
        numbers = {
            key: float(torch.as_tensor(own, dtype=torch.float64, device="cpu"))
            for key, own in given.items()
        }
        return {"distribution": {"name": f"scipy.{source.dist.name}", **numbers}}
    if isinstance(shape, MixtureShape):
        return mixture_fields(shape.mixture)
    curve = shape.curve([], requires_grad=False)
    z = torch.linspace(
        -FARTHEST, FARTHEST, SCORES, dtype=torch.float64, device=curve.support.device
    )
    x, (lower, upper) = curve.at(z, torch.zeros_like(z)), curve.support[0].tolist()
    kept = (x.diff(prepend=x.new_tensor([lower])) > 0) & (x < upper) & (x >= x.cummax(0).values)
    ends = {key: end for key, end in (("lower", lower), ("upper", upper)) if math.isfinite(end)}
    return {"scores": z[kept].tolist(), "quantiles": x[kept].tolist(), **ends}
