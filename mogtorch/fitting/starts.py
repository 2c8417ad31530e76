"""Starting mixtures for each size, grown from the best mixture one size down."""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch import devices
from mogtorch.distributions.gaussians import LOG_SQRT_2PI
from mogtorch.fitting.scales import Scales
from mogtorch.kernels.plain import LOG_NEGLIGIBLE

# Starts lean a little to one side, so that on symmetric data rounding never picks the side.
LEAN = 0.02
# How far the halves of a split move apart, in stds to each side.
SPLIT = 0.7
# A start for heavy tails: log weight, offset from the mean and log std, in stds of the variable.
WIDE = (math.log(0.1), LEAN, math.log(1.7))
# A run of up to this share of a variable's points counts as narrow.
NARROW_SHARE = 1 / 16
# A point is due at most this many times its weight, so an empty stretch beside it does not count.
CAP = 4
# The least mass that a run is due, and the least weight of a new component.
LEAST_MASS, LEAST_WEIGHT = 1e-15, 1e-9
# Handicaps that break ties between runs.
LATER, LONGER = 1e-3, 1e-4


def propose(scales: Scales, rows: Tensor, smaller: Tensor, added: Tensor) -> Tensor:
    """Starts with one component more than `smaller`, for some rows: `(3, rows, starts, m)`.

    `added` is their `shortfalls`.
    """
    wide = added.new_tensor(WIDE).view(3, 1, 1).repeat(1, len(rows), 1)
    wide[1] += (smaller[0].exp() * smaller[1]).sum(1, keepdim=True)
    insertions = _insertions(smaller, torch.cat([added, wide], 2))
    slices = _equal_shares(scales, rows, smaller.shape[2] + 1)
    return torch.cat([_splits(smaller), insertions, slices], 2)


def _splits(smaller: Tensor) -> Tensor:
    """Each component in turn becomes two side by side, with the same mean and variance."""
    log_weight, mean, log_std = smaller
    shift = SPLIT * log_std.exp()
    log_std = log_std + 0.5 * math.log(1 - SPLIT**2)
    left = torch.stack([log_weight + math.log(0.5 + LEAN), mean - shift, log_std])
    right = torch.stack([log_weight + math.log(0.5 - LEAN), mean + shift, log_std])
    kept = smaller.unsqueeze(2).repeat(1, 1, smaller.shape[2], 1)
    kept.diagonal(dim1=2, dim2=3).copy_(left)
    return torch.cat([kept, right.unsqueeze(3)], 3)


def _insertions(smaller: Tensor, added: Tensor) -> Tensor:
    """Each of the `added` components, `(3, rows, starts)`, joins the whole smaller mixture."""
    kept = smaller.unsqueeze(2).repeat(1, 1, added.shape[2], 1)
    kept[0] += torch.log1p(-added[0].exp()).unsqueeze(2)
    return torch.cat([kept, added.unsqueeze(3)], 3)


def shortfalls(scales: Scales, rows: Tensor, smaller: Tensor) -> Tensor:
    """Components for the narrow and the broad run of points that the mixture covers worst."""
    at_once = max(1, devices.tuning(rows.device).tile // (2 * scales.cells.shape[1]))
    parts = zip(rows.split(at_once), smaller.split(at_once, 1), strict=True)
    return torch.cat([_shortfalls(scales, *part) for part in parts], 1)


def _shortfalls(scales: Scales, rows: Tensor, smaller: Tensor) -> Tensor:
    values, weights, marks, lengths = (table.index_select(0, rows) for table in scales.grid)
    log_weight, mean, log_std = smaller.unsqueeze(3)
    z = (values.unsqueeze(1) - mean).mul_(torch.exp(-log_std))
    joint = torch.addcmul(log_weight - log_std - LOG_SQRT_2PI, z, z, value=-0.5)
    density = joint.clamp_(min=LOG_NEGLIGIBLE).exp_().sum(1)
    expected = density.mul_(scales.cells.index_select(0, rows)).clamp_(max=CAP * weights)

    # Points go first, so that runs are differences of whole rows. float32 is enough to rank them.
    first, last, handicap = _runs(values.shape[1], values.device)
    inside = last.clamp(max=values.shape[1])
    totals = pad(torch.cat([weights, expected]).cumsum_(1), (1, 0)).T.contiguous()
    masses = totals.index_select(0, inside).sub_(totals.index_select(0, first)).float()
    seen, due = masses.clamp_(min=LEAST_MASS).chunk(2, 1)
    excess = (seen - due).clamp_(min=0)
    deviance = (seen / due).clamp_(min=1).log_().mul_(seen).sub_(excess).mul_(handicap)
    share = (last - first).float().unsqueeze(1) / lengths
    narrow = deviance * (share <= NARROW_SHARE)
    broad = deviance.sub_(narrow).mul_(share <= 0.5)
    best = torch.cat([narrow, broad], 1).max(0).indices.view(2, -1)

    first, last = first[best.T], inside[best.T]
    low, high = values.gather(1, first), values.gather(1, last - 1)
    std = torch.maximum((high - low) / 3, marks.gather(1, first).exp())
    weight = excess.gather(0, best).T.double().clamp(LEAST_WEIGHT, 0.5)
    return torch.stack([weight.log(), (low + high) / 2, std.log()])


@functools.lru_cache(maxsize=16)
def _runs(width: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Runs of 1, 2, 4, ... points that overlap by half, and a factor that breaks their ties."""
    sizes = [2**k for k in range(max(1, width.bit_length() - 1))]
    starts = [np.arange(0, width, max(1, size // 2)) for size in sizes]
    first = np.concatenate(starts)
    last = np.concatenate([start + size for start, size in zip(starts, sizes, strict=True)])
    handicap = (1 - LATER * np.log1p(first) - LONGER * np.log(last - first))[:, None]
    return (
        torch.tensor(first, device=device),
        torch.tensor(last, device=device),
        torch.tensor(handicap, dtype=torch.float32, device=device),
    )


def _equal_shares(scales: Scales, rows: Tensor, size: int) -> Tensor:
    """One start that owes nothing to the smaller fit: a component for each slice of the data."""
    values, _, marks, lengths = scales.grid
    ramp = torch.arange(size, dtype=values.dtype, device=values.device).unsqueeze(1)
    ranks = (ramp + values.new_tensor([0.16, 0.5, 0.84]) + LEAN / math.pi) / size
    index = torch.searchsorted(scales.cumulative[rows], ranks.view(1, -1).repeat(len(rows), 1))
    index = index.minimum(lengths[rows].unsqueeze(1) - 1)
    low, middle, high = values[rows.unsqueeze(1), index].view(-1, size, 3).unbind(2)
    floor = marks[rows.unsqueeze(1), index[:, 1::3]]
    log_std = torch.maximum(((high - low) / 2).log(), floor)
    return torch.stack([torch.full_like(middle, -math.log(size)), middle, log_std]).unsqueeze(2)
