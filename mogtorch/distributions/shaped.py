"""A fitted distribution as one table of components, which is how a diagram reads it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.gaussians import Gaussians, normal_cdf
from mogtorch.distributions.mixed import Atoms
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.transform import PowerTransform


class ShapedMixture(NamedTuple):
    """The first three are `(*batch, m)`, and the transform's four are `(*batch,)`.

    A component with a std of 0 is an atom, and its mean is in original units. The others are on
    the transform's scale, with the weights that they have before they are cut to its range.
    """

    weights: Tensor
    means: Tensor
    stds: Tensor
    power: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor

    @staticmethod
    def of(fitted: FittedDistribution) -> "ShapedMixture":
        """With the components and the atoms in the order of their centres."""
        own, (values, probs), transform = fitted.mixture, fitted.atoms, fitted.transform
        centres = transform.inv(own.means.movedim(-1, 0)).movedim(0, -1).detach()
        weights = torch.cat([own.weights * (1 - probs.sum(-1, True)).clamp(min=0), probs], -1)
        places = torch.cat([centres, values.detach()], -1).nan_to_num()
        order = places.where(weights > 0, math.inf).argsort(dim=-1, stable=True)
        tables = (
            weights,
            torch.cat([own.means, values], -1),
            torch.cat([own.stds, torch.zeros_like(probs)], -1),
        )
        return ShapedMixture._make([*(x.gather(-1, order) for x in tables), *transform.parameters])

    @staticmethod
    def plain(weights: Tensor, means: Tensor, stds: Tensor) -> "ShapedMixture":
        """With no transform and no bounds."""
        one = torch.ones_like(weights[..., 0])
        return ShapedMixture(weights, means, stds, one * math.nan, one, -one / 0, one / 0)

    @staticmethod
    def stack(parts: Sequence["ShapedMixture"]) -> "ShapedMixture":
        """The flattened batches, one after another."""
        width = max(part.weights.shape[-1] for part in parts)

        def rows(table: Tensor) -> Tensor:
            return pad(table.reshape(-1, table.shape[-1]), (0, width - table.shape[-1]))

        columns = list(zip(*parts, strict=True))
        return ShapedMixture(
            *(torch.cat([rows(table) for table in column]) for column in columns[:3]),
            *(torch.cat([table.flatten() for table in column]) for column in columns[3:]),
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "ShapedMixture":
        return ShapedMixture(*map(function, self))

    def take(self, places: Tensor) -> "ShapedMixture":
        return self.map(lambda table: table[places])

    def variables(self) -> list["ShapedMixture"]:
        """One for each place on the batch's last axis."""
        axis = self.power.ndim - 1
        return [ShapedMixture(*own) for own in zip(*(x.unbind(axis) for x in self), strict=True)]

    def trimmed(self) -> "ShapedMixture":
        """Without the components that nothing in the batch uses."""
        used = (self.weights > 0).reshape(-1, self.weights.shape[-1]).any(0)
        if bool(used.all()):
            return self
        return ShapedMixture._make([*(table[..., used] for table in self[:3]), *self[3:]])

    def components(self) -> "ShapedMixture":
        """Each Gaussian alone, along one more batch axis."""
        live = (self.probs > 0) & (self.stds > 0)
        return ShapedMixture(
            *(table.unsqueeze(-1) for table in (live.to(self.means.dtype), self.means, self.stds)),
            *(table.unsqueeze(-1).expand_as(self.means) for table in self[3:]),
        )

    @property
    def gaussians(self) -> Gaussians:
        """Without the atoms, and with weights that sum to 1."""
        return GaussianMixture(*self[:3], validate_args=False)._gaussians

    def continuous(self) -> FittedDistribution:
        """Without the atoms. Where they are everything, a standard normal stands in."""
        none = ((self.weights * self.stds) == 0).all(-1)
        weights, means, stds = self.gaussians
        mixture = GaussianMixture(
            weights, means.where(~none.unsqueeze(-1), 0.0), stds, validate_args=False
        )
        blanks = math.nan, 1.0, -math.inf, math.inf
        transform = PowerTransform(
            *(x.where(~none, y) for x, y in zip(self[3:], blanks, strict=True))
        )
        return FittedDistribution(mixture, transform, Atoms(weights[..., :0], weights[..., :0]))

    @property
    def inside(self) -> Tensor:
        """The share of each component that lies within the transform's range."""
        low, high = map(self.gaussians.standardize, PowerTransform(*self[3:]).range)
        share = torch.where(
            low > 0, normal_cdf(-low) - normal_cdf(-high), normal_cdf(high) - normal_cdf(low)
        )
        return share.where(self.stds > 0, 1.0)

    @property
    def is_bounded(self) -> bool:
        return bool((self.lower.isfinite() | self.upper.isfinite()).any())

    @property
    def leak(self) -> Tensor:
        """The probability that the cut takes away."""
        return (self.weights * (1 - self.inside)).sum(-1)

    @property
    def probs(self) -> Tensor:
        """Of each component, once the Gaussians are cut and renormalised."""
        smooth = self.weights * (self.stds > 0)
        kept = smooth * self.inside
        total = kept.sum(-1, True)
        scaled = kept * smooth.sum(-1, True) / total.where(total > 0, 1.0)
        return scaled.where(self.stds > 0, self.weights)

    def component_probs(self, x: Tensor) -> Tensor:
        """The probability that each component produced `x`, on a last axis."""
        masses = self.weights * ((self.stds == 0) & (self.means == x.unsqueeze(-1)))
        shares = self.continuous().component_probs(x).nan_to_num(1.0) * (self.stds > 0)
        chosen = torch.where(masses.sum(-1, True) > 0, masses, shares)
        return chosen / chosen.sum(-1, True)
