"""A transformed mixture with atoms, as a distribution in original units."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from mogtorch.distributions import moments
from mogtorch.distributions.gaussians import Gaussians
from mogtorch.distributions.mixed import Atoms, MixedDistribution
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.transform import PowerTransform


class FittedDistribution(MixedDistribution):
    """With probability `atoms.probs` an atom, and otherwise `transform.inv` of the mixture.

    The mixture is cut to the transform's range and renormalised. Its stds are positive, and its
    weights sum to 1, or are all 0 where the atoms are everything. `component_probs` lists the
    Gaussians and then the atoms.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, mixture: GaussianMixture, transform: PowerTransform, atoms: Atoms) -> None:
        self.mixture, self.transform, self.atoms = mixture, transform, atoms
        super().__init__(mixture.batch_shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(*self._ends)

    @property
    def outside(self) -> Tensor:
        """The mixture's mass beyond the transform's range."""
        below, above = self._outside
        return torch.where(self._continuous_mass == 0, 0.0, below + above)

    @property
    def mean(self) -> Tensor:
        return self.mean_and_variance()[0]

    @property
    def variance(self) -> Tensor:
        return self.mean_and_variance()[1]

    def mean_and_variance(self, nodes: int = moments.NODES) -> tuple[Tensor, Tensor]:
        """Both moments from one quadrature in float64. A negative power can make them infinite."""
        transform = self.transform.map(Tensor.double)
        weights, centres, stds = (part.double() for part in self._gaussians)
        each = [
            _component_moments(centre, std, transform, nodes)
            for centre, std in zip(centres.unbind(-1), stds.unbind(-1), strict=True)
        ]
        inside, means, variances = (torch.stack(part, -1) for part in zip(*each, strict=True))
        masses = weights * inside
        masses = masses * (self._continuous_mass / masses.sum(-1)).unsqueeze(-1)
        values, probs = (part.double() for part in self.atoms)
        masses = torch.cat([masses, probs], -1)
        means = torch.where(masses == 0, 0.0, torch.cat([means, values], -1))
        variances = torch.cat([variances, torch.zeros_like(values)], -1)
        mean = (masses * means).sum(-1)
        spread = variances + (means - torch.where(mean.isinf(), 0.0, mean).unsqueeze(-1)) ** 2
        variance = (masses * torch.where(masses == 0, 0.0, spread)).sum(-1)
        return mean.to(self.mixture.means.dtype), variance.to(self.mixture.means.dtype)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "FittedDistribution":
        return FittedDistribution(
            self.mixture.expand(batch_shape),
            self.transform.map(lambda part: part.expand(batch_shape)),
            Atoms(*(part.expand(*batch_shape, -1) for part in self.atoms)),
        )

    @property
    def _atoms(self) -> Atoms:
        return self.atoms

    @property
    def _gaussians(self) -> Gaussians:
        return self.mixture._gaussians

    @property
    def _continuous_mass(self) -> Tensor:
        return self.mixture.weights.sum(-1) * (1 - self.atoms.probs.sum(-1)).clamp(min=0)

    @property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        return self.transform.lower, self.transform.upper

    @property
    def _range(self) -> tuple[Tensor, Tensor]:
        return self.transform.range

    def _forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lower, upper = self._bounds
        on_bound = ((x == lower) | (x == upper)) & x.isfinite()
        inside = ((x > lower) & (x < upper)) | (on_bound & self.transform.is_identity)
        middle = self.transform.inv(torch.zeros_like(lower)).detach()
        return inside, *self.transform.with_log_slope(torch.where(inside, x, middle))

    def _backward(self, y: Tensor) -> Tensor:
        return self.transform.inv(y)

    def __repr__(self) -> str:
        return f"FittedDistribution(batch_shape={tuple(self.batch_shape)})"


def _component_moments(
    centre: Tensor, std: Tensor, transform: PowerTransform, nodes: int
) -> tuple[Tensor, Tensor, Tensor]:
    """One Gaussian's mass within the range, and its mean and variance there in original units."""
    plain = transform.is_identity & transform.lower.isinf() & transform.upper.isinf()
    x, masses = moments.component_nodes(centre, std, transform, nodes)
    mass = masses.sum(0)
    share = 1 / torch.where(mass == 0, 1.0, mass)
    mean = (masses * x).sum(0) * share
    variance = (masses * (x - mean) ** 2).sum(0) * share
    first, second = (moments.pole_moment(centre, std, transform, order) * share for order in (1, 2))
    mean = mean + torch.where(transform.lower.isinf(), -first, first)
    return (
        torch.where(plain, 1.0, mass),
        torch.where(plain, centre, mean),
        torch.where(plain, std**2, variance + second),
    )
