"""Noisy estimates, drawn together as far as their noise explains their spread."""

import torch
from torch import Tensor

# No estimate moves by more than this many standard errors, so that a few true large ones stay.
FARTHEST_MOVE = 2.0
# It takes more than this many estimates to tell their spread (Stein 1956).
FEWEST = 3


def toward_their_mean(estimates: Tensor, noise: Tensor) -> Tensor:
    """Each column by the limited translation rule of Efron and Morris (1972).

    `noise` has their variances, which may be infinite. The mean is kept, and so the risk of a sum.
    """
    known = noise.isfinite()
    precisions = known / noise.clamp(min=1e-300)
    total = precisions.sum(0).clamp(min=1e-300)
    count, offsets = known.sum(0), estimates - (precisions * estimates).sum(0) / total
    # The true spread is by the moments, as in DerSimonian and Laird (1986).
    spread = ((precisions * offsets**2).sum(0) - (count - FEWEST)).clamp(min=0) / total
    share = (1 / (1 + spread * precisions)).where((count > FEWEST) | ~known, 0.0)
    limit = FARTHEST_MOVE * noise.sqrt()
    return estimates - torch.clamp(share * offsets, -limit, limit)
