"""The states of each variable's selector."""

import math

import numpy as np
import torch

from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.sources.points import pack

# A component with more than this share of its variable's variance is cut in slices.
BROAD = 0.25
SLICES = 5
# The share of the component's variance that then lies between its slices. More would carry more
# dependence, and would show as ripples in the density.
BETWEEN = 0.75


def with_slices(mixture: GaussianMixture) -> GaussianMixture:
    """Nearly the same `(variables, m)` mixtures, with selectors that say where a value lies.

    The slices sit at Gauss-Hermite nodes, which keeps a component's first nine moments.
    """
    nodes, shares = (
        mixture.weights.new_tensor(x) for x in np.polynomial.hermite_e.hermegauss(SLICES)
    )
    weights, means, stds = (x.unsqueeze(2) for x in (mixture.weights, mixture.means, mixture.stds))
    broad = weights * stds**2 > BROAD * mixture.variance.view(-1, 1, 1)
    whole = (torch.arange(SLICES, device=weights.device) == 0).to(weights.dtype)
    weights = (weights * torch.where(broad, shares / shares.sum(), whole)).flatten(1)
    means = (means + broad * stds * math.sqrt(BETWEEN) * nodes).flatten(1)
    stds = torch.where(broad, stds * math.sqrt(1 - BETWEEN), stds).expand(-1, -1, SLICES).flatten(1)
    order = means.argsort(dim=1, stable=True)
    weights, means, stds = (table.gather(1, order) for table in (weights, means, stds))
    weights, means, stds = pack(weights > 0, weights, means, stds)[1]
    return GaussianMixture(weights, means, stds, validate_args=False)
