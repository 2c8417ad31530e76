"""Starting mixtures for each size, from the best one a size down and from seeds in the data."""

import math

import torch
from torch import Tensor

from mogtorch import devices
from mogtorch.fitting.multivariate.e_step import Mixtures
from mogtorch.fitting.multivariate.preprocess import TransformedGroups
from mogtorch.fitting.univariate.init import LEAN, SPLIT, WIDE

# Successive multiples of this spread evenly over 0 to 1, and stand in for random numbers.
GOLDEN = (math.sqrt(5) - 1) / 2
POWER_ITERATIONS = 4
# A seeded component starts with this share of each variable's variance.
SEED_VARIANCE = 0.15


def propose(
    data: TransformedGroups, rows: Tensor, smaller: Mixtures, whole: Mixtures, seedings: int
) -> Mixtures:
    """`whole` is each row's single Gaussian. Every start has one component more than `smaller`."""
    variances = whole.covariances.diagonal(dim1=-2, dim2=-1)
    size = smaller.means.shape[2] + 1
    step = max(1, 2 * devices.tuning(rows.device).tile // data.z[0].numel())
    parts = zip(rows.split(step), variances.split(step), strict=True)
    seeded = [_seeded(data, some, own, size, seedings) for some, own in parts]
    starts = [
        _splits(smaller, variances.sqrt()),
        _with(smaller, WIDE[0], whole.means, whole.covariances * math.exp(2 * WIDE[2])),
        Mixtures(*map(torch.cat, zip(*seeded, strict=True))),
    ]
    return Mixtures(*(torch.cat(tables, 1) for tables in zip(*starts, strict=True)))


def _splits(smaller: Mixtures, stds: Tensor) -> Mixtures:
    """Each component in turn becomes two along its longest axis, with the same moments."""
    log_weights, means, covariances = smaller
    m, d = means.shape[2:]
    shape = covariances / (stds.unsqueeze(-1) * stds.unsqueeze(-2))
    shape = shape * (1 + LEAN * torch.arange(d, device=means.device).double().cos())
    for _ in range(POWER_ITERATIONS):
        shape = shape @ shape
        shape = shape / shape.abs().amax((-2, -1), keepdim=True)
    longest = shape.square().sum(-1, keepdim=True).argmax(-2, keepdim=True)
    axis = shape.take_along_dim(longest, -2).mT / stds.unsqueeze(-1)
    moved = covariances @ axis
    shift = SPLIT * moved / (axis.mT @ moved).sqrt()
    narrower, shift = covariances - shift * shift.mT, shift.squeeze(-1)
    left = log_weights + math.log(0.5 + LEAN), means - shift, narrower
    right = log_weights + math.log(0.5 - LEAN), means + shift, narrower
    places, tables = torch.arange(m, device=means.device), []
    for own, one, other in zip(smaller, left, right, strict=True):
        kept = own.repeat_interleave(m, 1)
        kept[:, places, places] = one[:, 0]
        tables.append(torch.cat([kept, other.transpose(1, 2)], 2))
    return Mixtures(*tables)


def _with(smaller: Mixtures, log_weight: float, mean: Tensor, covariance: Tensor) -> Mixtures:
    kept = smaller._replace(log_weights=smaller.log_weights + math.log1p(-math.exp(log_weight)))
    added = torch.full_like(mean[..., 0], log_weight), mean, covariance
    return Mixtures(*(torch.cat(pair, 2) for pair in zip(kept, added, strict=True)))


def _seeded(
    data: TransformedGroups, rows: Tensor, variances: Tensor, size: int, count: int
) -> Mixtures:
    """The seeding of k-means++: each centre is drawn by its squared distance from the others."""
    scaled, weights = data.z[rows] / variances[:, 0].sqrt().mT, data.weights[rows].unsqueeze(1)
    lengths, nearest, centres = scaled.square().sum(1, keepdim=True), None, []
    turns = torch.arange(1, count + 1, device=rows.device).double()
    for at in range(size):
        cumulative = (
            weights.expand(-1, count, -1) if nearest is None else weights * nearest
        ).cumsum(2)
        levels = ((turns + 0.37 * size) * GOLDEN * (at + 1) ** 1.5 % 1).unsqueeze(1) * cumulative[
            ..., -1:
        ]
        index = torch.searchsorted(cumulative, levels).clamp(max=scaled.shape[2] - 1)
        centres.append(centre := scaled.take_along_dim(index.mT, 2).mT)
        if at + 1 < size:
            distance = (lengths + centre.square().sum(2, keepdim=True)).baddbmm_(
                centre, scaled, alpha=-2
            )
            nearest = (
                distance.clamp_(min=0)
                if nearest is None
                else distance.clamp_(min=0).minimum(nearest)
            )
    means = torch.stack(centres, 2) * variances.sqrt()
    covariances = torch.diag_embed(SEED_VARIANCE * variances).expand(*means.shape, -1)
    return Mixtures(torch.full_like(means[..., 0], -math.log(size)), means, covariances)
