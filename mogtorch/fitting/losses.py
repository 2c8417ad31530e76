"""The relative-entropy losses of Poland and Shachter (1993), on weighted points.

The source's own entropy does not depend on the model, so all of them leave it out: they are the
cross entropy of equation 3. `weights` sum to 1 along the last axis.
"""

import torch
from torch import Tensor

from mogtorch.distributions.mixed import MixedDistribution
from mogtorch.distributions.transform import box_cox


def expected_surprise(log_density: Tensor, weights: Tensor) -> Tensor:
    """Equation 3, `-E[log f(X)]`. A point of weight 0 counts for nothing, even if impossible."""
    return -(weights * torch.where(weights == 0, 0.0, log_density)).sum(-1)


def log_cell_mass(model: MixedDistribution, x: Tensor, half: Tensor) -> Tensor:
    """The log probability that `model` rounds to `x`, from whichever tail keeps the digits."""
    below = model.cdf(x + half)
    mass = torch.where(
        below < 0.5, below - model.cdf(x - half), model.sf(x - half) - model.sf(x + half)
    )
    return mass.clamp(min=torch.finfo(mass.dtype).tiny).log()


def power_loss(power: Tensor, log_x: Tensor, weights: Tensor, drop: Tensor | None = None) -> Tensor:
    """Equation 9: the loss of the best Gaussian for the Box-Cox power of x, less a constant.

    It is `log Var[t(X)] / 2 - (power - 1) E[log X]`, convex in `power` and smooth through 0.
    For Yeo-Johnson, `log_x` is the signed `log(1 + |x|)` and `drop` is 2 where that is negative.
    """
    y = box_cox(log_x, power.unsqueeze(-1) if drop is None else power.unsqueeze(-1) - drop)
    centred = y - (weights * y).sum(-1, keepdim=True)
    variance = (weights * centred * centred).sum(-1)
    return gaussian_loss(variance.log(), (power - 1) * (weights * log_x).sum(-1))


def gaussian_loss(log_determinant: Tensor, log_slope: Tensor) -> Tensor:
    """The loss of the best Gaussian after a transform of this mean log slope, less a constant."""
    return 0.5 * log_determinant - log_slope
