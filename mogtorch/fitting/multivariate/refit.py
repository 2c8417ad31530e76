"""A multivariate fit as a plain mixture in original units."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.distributions.fitted_multivariate import sobol_points
from mogtorch.distributions.multivariate import MultivariateMixture
from mogtorch.errors import InputError
from mogtorch.fitting.multivariate.blocks import fit_blocks
from mogtorch.fitting.multivariate.estimates import GroupEstimates
from mogtorch.fitting.options import check_options
from mogtorch.fitting.refit import DEFAULT_CRITERION

POINTS = 1 << 13


def to_mixture(estimates: GroupEstimates, max_size: Any) -> list[Tensor]:
    """Weights, means and factors. A group with a power is refitted to points from its own fit."""
    options = check_options(max_size=max_size, criterion=DEFAULT_CRITERION, power=None)
    own = estimates.distribution().mixture
    parts = [own.weights, own.means, own.factors]
    rows = estimates.power.isfinite().any(1).nonzero().squeeze(1)
    if not len(rows):
        return parts
    powered = estimates.take(rows)
    mean, variance = powered.distribution().marginals.mean_and_variance()
    if not bool(variance.isfinite().all()):
        raise InputError("a negative power made a variance infinite; fit with power='auto'")
    bounds = torch.full_like(mean, -math.inf), torch.full_like(mean, math.inf)
    found = fit_blocks(
        lambda block: (_points(powered, block), None), POINTS, bounds, options, "full"
    )
    new = _rescaled(found.distribution().mixture, mean, variance)
    width = max(own.weights.shape[1], new.weights.shape[1])

    def padded(table: Tensor) -> Tensor:
        return pad(table, (0, 0) * (table.ndim - 2) + (0, width - table.shape[1]))

    pairs = zip(parts, (new.weights, new.means, new.factors), strict=True)
    return [padded(old).index_copy(0, rows, padded(table)) for old, table in pairs]


def _points(estimates: GroupEstimates, block: slice) -> Tensor:
    """`(groups, d, POINTS)`, with NaN for those beyond the ranges."""
    own = GroupEstimates(*(table[block] for table in estimates))
    uniform = sobol_points(own.means.shape[2] + 1, POINTS, own.means.device)
    selector = (own.weights.cumsum(1)[:, :-1] < uniform[:, :1, None]).sum(2, keepdim=True)
    z, y = torch.special.ndtri(uniform[:, 1:]), own.means.new_zeros(())
    for at in range(own.weights.shape[1]):
        drawn = own.means[:, at] + torch.einsum("gij,nj->ngi", own.factors[:, at], z)
        y = torch.where(selector == at, drawn, y)
    distribution = own.distribution()
    low, high = distribution.transform.range
    inside = (((y > low) & (y < high)) | ~own.constants.isnan()).all(2, keepdim=True)
    return distribution.restored(y).where(inside, math.nan).permute(1, 2, 0).contiguous()


def _rescaled(mixture: MultivariateMixture, mean: Tensor, variance: Tensor) -> MultivariateMixture:
    """With exactly these means and variances, which the points have only nearly."""
    ratio = (variance / mixture.variance).sqrt().nan_to_num(1.0, 1.0).unsqueeze(1)
    means = mean.unsqueeze(1) + ratio * (mixture.means - mixture.mean.unsqueeze(1))
    return MultivariateMixture(mixture.weights, means, ratio.unsqueeze(-1) * mixture.factors)
