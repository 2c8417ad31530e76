"""Plain mixtures that stand in for fits, taken back to the fits' own shapes by rank."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.gaussians import normal_cdf
from mogtorch.distributions.mixed import FARTHEST_SCORE
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.shaped import ShapedMixture

# Gauss-Hermite nodes for each component's moments.
NODES = 48


class Reshaping(NamedTuple):
    """Between the continuous parts of `origin` and `target`, for the variables that are `used`."""

    origin: GaussianMixture
    target: FittedDistribution
    used: Tensor

    @staticmethod
    def of(origin: GaussianMixture, target: ShapedMixture, leak: float) -> "Reshaping | None":
        """For the variables that have more than `leak` past a bound, if there are any."""
        own = origin._gaussians
        used = (own.below(target.lower) + own.above(target.upper)) * origin.continuous_mass > leak
        used &= (target.weights * target.stds > 0).any(-1)
        return (
            Reshaping(origin.to(torch.float64), target.continuous(), used)
            if bool(used.any())
            else None
        )

    def take(self, places: Any) -> "Reshaping":
        weights, means, stds = (
            x[places] for x in (self.origin.weights, self.origin.means, self.origin.stds)
        )
        origin = GaussianMixture(weights, means, stds, validate_args=False)
        return Reshaping(origin, self.target.take(places), self.used[places])

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        lower, upper = self.target._bounds
        return lower.where(self.used, -math.inf), upper.where(self.used, math.inf)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The stand-in of each value, and the log slope there, which is -inf past a bound."""
        own, known = self.origin._gaussians, x.double().nan_to_num(0.0)
        z = self.target._scores(known, 0.0)[0].clamp(-FARTHEST_SCORE, FARTHEST_SCORE)
        y = own.quantile(normal_cdf(z), normal_cdf(-z))
        slope = self.target.log_prob(known) - own.log_joint(y).logsumexp(-1)
        moved = self.used & ~x.isnan()
        return y.to(x.dtype).where(moved, x), slope.to(x.dtype).where(moved, 0.0)

    def backward(self, y: Tensor) -> Tensor:
        own = self.origin._gaussians
        sides = (side(y.double()).clamp(min=1e-300) for side in (own.below, own.above))
        return self.target._continuous_quantile(*sides).to(y.dtype).where(self.used, y)


class ReshapedMixture(GaussianMixture):
    """Its components stand in for it, in the same units. Its probabilities keep its bounds."""

    def __init__(self, plain: GaussianMixture, reshaping: Reshaping) -> None:
        super().__init__(plain.weights, plain.means, plain.stds, validate_args=False)
        self._reshaping, self._bounds_left = reshaping, reshaping.bounds

    @property
    def mean(self) -> Tensor:
        values, masses = self._nodes()
        return (masses * values).sum((0, 1))

    @property
    def variance(self) -> Tensor:
        values, masses = self._nodes()
        return (masses * (values - (masses * values).sum((0, 1))) ** 2).sum((0, 1))

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ReshapedMixture":
        return ReshapedMixture(super().expand(batch_shape), self._reshaping)

    def to(self, device: Any = None, dtype: torch.dtype | None = None) -> "ReshapedMixture":
        plain, (origin, target, used) = super().to(device, dtype), self._reshaping
        device = plain.means.device
        return ReshapedMixture(
            plain, Reshaping(origin.to(device), target.to(device), used.to(device))
        )

    def without_atoms(self) -> "ReshapedMixture":
        return ReshapedMixture(super().without_atoms(), self._reshaping)

    def _nodes(self) -> tuple[Tensor, Tensor]:
        """Values and their masses, `(nodes, m, *batch)`."""
        weights, means, stds = (x.movedim(-1, 0) for x in (self.weights, self.means, self.stds))
        z, shares = (
            weights.new_tensor(x).view(-1, *[1] * weights.ndim)
            for x in np.polynomial.hermite_e.hermegauss(NODES)
        )
        values = self._backward(means + stds * z.clamp(-FARTHEST_SCORE, FARTHEST_SCORE))
        return values.where(stds > 0, means), weights * shares / shares.sum()

    @property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        lower, upper = (
            end.to(self.dtype).expand(self.batch_shape) for end in self._reshaping.bounds
        )
        return lower, upper

    @property
    def _range(self) -> tuple[Tensor, Tensor]:
        return super()._bounds

    def _forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y, slope = self._reshaping.forward(x)
        inside = x.isfinite() & slope.isfinite()
        return inside, y.where(inside, 0.0), slope.where(inside, 0.0)

    def _backward(self, y: Tensor) -> Tensor:
        return self._reshaping.backward(y)
