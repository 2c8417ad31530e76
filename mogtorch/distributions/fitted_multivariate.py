"""A multivariate mixture behind a power for each variable, in original units."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.gaussians import LOG_SQRT_2PI, normal_cdf, sobol_points
from mogtorch.distributions.mixed import Atoms
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.multivariate import MultivariateMixture, as_points
from mogtorch.distributions.named import NamedDistribution
from mogtorch.distributions.transform import PowerTransform
from mogtorch.errors import InputError

# With less mass than this past its bounds, a Gaussian counts as whole: it needs no integral over
# several variables, and no shape in a diagram.
NEGLIGIBLE_LEAK = 1e-9
# Points for such an integral, and components integrated at a time.
LEAK_POINTS = 1024
CHUNK = 256
MOST_REDRAWS = 1000


class FittedMultivariate(NamedDistribution):
    """`transform.inv` of `mixture`, cut to the transforms' ranges and renormalised.

    The transform is `(*batch, d)`, and `constants` is `(*batch, m, d)`. A variable whose constants
    are not NaN has that value in each component, and the mixture holds an independent standard
    normal in its place.
    """

    def __init__(
        self,
        names: Sequence[str],
        mixture: MultivariateMixture,
        transform: PowerTransform,
        constants: Tensor,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        shape = (*mixture.batch_shape, len(names))
        self._mixture, self.transform = mixture, transform.map(lambda part: part.expand(shape))
        self._constants, self.dtype = constants.expand_as(mixture.means), dtype
        super().__init__(names, mixture.batch_shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have one constant for all the components."""
        vars(self).update(state)
        if self._constants.ndim < self._mixture.means.ndim:
            self._constants = self._constants.unsqueeze(-2).expand_as(self._mixture.means)

    @property
    def _varies(self) -> Tensor:
        return self._constants[..., 0, :].isnan()

    @property
    def mixture(self) -> MultivariateMixture:
        """On the transformed scale. A constant has no variance in it."""
        own = self._with_constants
        return MultivariateMixture(
            *(x.to(self.dtype) for x in (own.weights, own.means, own.factors))
        )

    @property
    def _with_constants(self) -> MultivariateMixture:
        own, varies = self._mixture, self._constants.isnan()
        return MultivariateMixture(
            own.weights,
            own.means.where(varies, self._constants),
            own.factors * varies.unsqueeze(-1),
        )

    @property
    def outside(self) -> Tensor:
        """The mixture's mass beyond the ranges."""
        return (1 - self._inside).to(self.dtype)

    @cached_property
    def marginals(self) -> FittedDistribution:
        return self._marginals(slice(None))

    def marginal(self, name: Any) -> "FittedDistribution | FittedMultivariate":
        """Of one variable, or of a list. It leaves out the cut at the other variables' ranges."""
        if not isinstance(name, list | tuple):
            return self._marginals(self._place(name))
        places = self._several(name)
        return self._part(places, self._mixture.reordered(places))

    def condition(self, given: Any) -> "FittedMultivariate":
        """The other variables given these values, whose shape becomes a batch."""
        places, x = self._given(given, self._constants)
        rest = [at for at in range(len(self.names)) if at not in places]
        inside, y, _ = self._forward(x, places)
        for at in (~inside).reshape(-1, len(places)).any(0).nonzero()[:1, 0].tolist():
            raise InputError(f"{self.names[places[at]]!r} has a value that the fit rules out")
        allowed = self._agrees(x, places).all(-1)
        if not bool((allowed.any(-1) | self._mixture.weights[..., 0].isnan()).all()):
            raise InputError("these values never occurred together, so the fit rules them out")
        return self._part(rest, self._mixture.reordered(places + rest).given_first(y, allowed))

    def log_prob(self, value: Any) -> Tensor:
        """Of `(..., *batch, d)` values, or of a table by name."""
        x = as_points(self._by_name(value, self._constants), self._mixture.means)
        inside, y, log_slope = self._forward(x, slice(None))
        joint = self._mixture._standardised(y)[1].where(
            self._agrees(x, slice(None)).all(-1), -math.inf
        )
        density = joint.logsumexp(-1) + log_slope.sum(-1) - self._inside.log()
        density = torch.where(inside.all(-1), density, -math.inf)
        return torch.where(x.isnan().any(-1), math.nan, density).to(self.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        mixture, (low, high) = self._with_constants, self.transform.range
        y = mixture.sample(sample_shape)
        for _ in range(MOST_REDRAWS):
            beyond = (((y <= low) | (y >= high)) & self._varies).any(-1, keepdim=True)
            if not bool(beyond.any()):
                return self.restored(y).to(self.dtype)
            y = torch.where(beyond, mixture.sample(sample_shape), y)
        raise InputError(
            "nearly all of the mixture lies beyond the bounds, so it cannot be sampled"
        )

    def restored(self, y: Tensor) -> Tensor:
        """From the scale of `mixture` to original units."""
        only = self._constants[..., 0, :]
        return only.where((self._constants == only.unsqueeze(-2)).all(-2), self.transform.inv(y))

    def _part(self, places: list[int], mixture: MultivariateMixture) -> "FittedMultivariate":
        transform = self.transform.map(lambda part: part[..., places])
        names = [self.names[at] for at in places]
        return FittedMultivariate(
            names, mixture, transform, self._constants[..., places], self.dtype
        )

    def _marginals(self, places: int | slice) -> FittedDistribution:
        own, varies = self._mixture, self._varies.unsqueeze(-1)
        stds = torch.linalg.vector_norm(own.factors, dim=-1)
        parts = own.weights.unsqueeze(-2) * varies, own.means.mT, stds.mT
        weights, means, stds = (part[..., places, :] for part in parts)
        atoms = self._constants.nan_to_num().mT, own.weights.nan_to_num().unsqueeze(-2) * ~varies
        if bool(varies.all()):
            atoms = atoms[0][..., :1], atoms[1][..., :1]
        return FittedDistribution(
            GaussianMixture(weights, means, stds, validate_args=False),
            self.transform.map(lambda part: part[..., places]),
            Atoms(*(part[..., places, :] for part in atoms)),
            self.dtype,
        )

    def _forward(self, x: Tensor, places: list[int] | slice) -> tuple[Tensor, Tensor, Tensor]:
        """Where each value is possible; and there, its image and its log slope."""
        transform = self.transform.map(lambda part: part[..., places])
        varies, lower, upper = self._varies[..., places], transform.lower, transform.upper
        on_bound = ((x == lower) | (x == upper)) & transform.is_identity & x.isfinite()
        inside = (((x > lower) & (x < upper)) | on_bound) & varies
        middle = transform.inv(torch.zeros_like(lower))
        y, log_slope = transform.with_log_slope(torch.where(inside, x, middle))
        log_slope = torch.where(varies, log_slope, LOG_SQRT_2PI)
        return inside | (self._agrees(x, places).any(-2) & ~varies), y, log_slope

    def _agrees(self, x: Tensor, places: list[int] | slice) -> Tensor:
        """Whether each component that is used allows each value, `(..., m, k)`."""
        constants = self._constants[..., places]
        equal = constants.isnan() | (x.unsqueeze(-2).float() == constants.float())
        return equal & (self._mixture.weights != 0).unsqueeze(-1)

    @cached_property
    def _inside(self) -> Tensor:
        own = self._mixture
        stds = torch.linalg.vector_norm(own.factors, dim=-1)
        varies = self._varies
        ends = zip(self.transform.range, (-math.inf, math.inf), strict=True)
        low, high = (end.where(varies, far).unsqueeze(-2) - own.means.detach() for end, far in ends)
        cut = normal_cdf(low / stds.detach()) + normal_cdf(-high / stds.detach())
        inside = 1 - cut.sum(-1)
        hard = (cut.sum(-1) - cut.amax(-1) > NEGLIGIBLE_LEAK) & (own.weights > 0)
        if bool(hard.any()):
            parts = (table[hard].split(CHUNK) for table in (low, high, own.factors.detach()))
            inside[hard] = torch.cat(list(map(_box_probability, *parts)))
        return (own.weights * inside).sum(-1)


def _box_probability(low: Tensor, high: Tensor, factors: Tensor) -> Tensor:
    """P(low < factors @ z < high) for standard normals z, by Genz's (1992) separation."""
    uniform = sobol_points(low.shape[1], LEAK_POINTS, low.device)
    z, probability = low.new_zeros(*low.shape, LEAK_POINTS), low.new_ones(len(low), LEAK_POINTS)
    for j in range(low.shape[1]):
        shift = (factors[:, j : j + 1, :j] @ z[:, :j]).squeeze(1)
        start, stop = (
            normal_cdf((end[:, j, None] - shift) / factors[:, j, j, None]) for end in (low, high)
        )
        probability *= stop - start
        z[:, j] = torch.special.ndtri(start.lerp(stop, uniform[:, j]).clamp(1e-300, 1 - 1e-16))
    return probability.mean(1)
