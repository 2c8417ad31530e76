"""The tree of Chow and Liu (1968) over selectors, less the edges that chance explains."""

import math
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array, csgraph
from torch import Tensor

# Pairs of states whose counts are held at a time.
BLOCK = 1 << 23


def find_parents(shares: Tensor, sizes: Tensor, weights: Tensor) -> list[int]:
    """`shares`, `(states, n)`, has the responsibilities of each variable's `sizes` states in turn,
    and 0 where a value is missing. A root has the parent -1."""
    d = len(sizes)
    owner = torch.arange(d, device=sizes.device).repeat_interleave(sizes)
    edges = [0, *sizes.cumsum(0).tolist()]
    weights = weights.to(shares.dtype)
    # Overlapping components blur the counts, so there are fewer degrees of freedom than states.
    sharpness = (shares.square() @ weights) / (shares @ weights).clamp(min=1e-30)
    freedom = (shares.new_zeros(d).index_add_(0, owner, sharpness) - 1).clamp(min=0)
    surprise = 2 * math.log(d) + 1
    step, found = max(1, BLOCK // (len(shares) * int(sizes.max()))), []
    for first in range(0, d, step):
        last = min(d, first + step)
        rows, columns = slice(edges[first], edges[last]), slice(edges[first], None)
        counts = (shares[rows] * weights) @ shares[columns].T
        nats = _information(counts, owner[rows] - first, owner[columns] - first)
        # Twice the nats of independent selectors is about chi-squared; this bounds its tail.
        degrees = freedom[first:last, None] * freedom[first:]
        chance = degrees / 2 + (degrees * surprise).sqrt() + surprise * degrees.clamp(max=1).sqrt()
        i, j = ((nats > chance) & (degrees > 1e-4)).triu(1).nonzero(as_tuple=True)
        found.append([(nats - degrees / 2)[i, j].double(), i + first, j + first])
    gains, one, other = (torch.cat(part).cpu().numpy() for part in zip(*found, strict=True))
    pairs = coo_array((-gains, (one.astype(np.int32), other.astype(np.int32))), shape=(d, d))
    return _rooted(csgraph.minimum_spanning_tree(pairs.tocsr()))


def _information(counts: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """For each pair of variables, their mutual information times the rows that have both."""

    def summed(table: Tensor, dim: int) -> Tensor:
        owner = (left, right)[dim]
        shape = [int(owner[-1]) + 1 if at == dim else n for at, n in enumerate(table.shape)]
        return table.new_zeros(shape).index_add_(dim, owner, table)

    by_row, by_column = summed(counts, 1), summed(counts, 0)
    shares = by_row / summed(by_row, 0)[left].clamp(min=1e-30)
    expected = (shares[:, right] * by_column[left]).clamp_(min=1e-30)
    terms = expected.reciprocal_().mul_(counts).clamp_(min=1e-30).log_().mul_(counts)
    return summed(summed(terms, 0), 1)


def _rooted(forest: Any) -> list[int]:
    _, labels = csgraph.connected_components(forest, directed=False)
    parents = np.full(len(labels), -1)
    _, roots, sizes = np.unique(labels, return_index=True, return_counts=True)
    for root in roots[sizes > 1]:
        order, before = csgraph.breadth_first_order(forest, root, directed=False)
        parents[order[1:]] = before[order[1:]]
    return parents.tolist()
