"""`fit_tree`: the door of this folder."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mogtorch import terminal
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.selector_tree import likelihood_ratios
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.errors import InputError
from mogtorch.fitting.api import fit
from mogtorch.fitting.multivariate.api import own_weights, read_rows, row_weights
from mogtorch.fitting.tree.couplings import fit_couplings
from mogtorch.fitting.tree.result import TreeFit
from mogtorch.fitting.tree.states import with_slices
from mogtorch.fitting.tree.structure import find_parents
from mogtorch.results import placement
from mogtorch.sources.points import as_counts
from mogtorch.sources.table import Table

# Pairs of a value and a state that are worked on at a time.
BLOCK = 1 << 21
# The most such pairs held for finding the tree, at four bytes each. Past it, rows are thinned.
HELD = 1 << 27


def fit_tree(data: Any, *, weights: Any = None, slices: bool = True, **options: Any) -> TreeFit:
    """Fit each column its own mixture, and learn a tree of dependence between their selectors.

    Args:
        data: A table, or an array `(n, d)`. NaN is missing.
        weights: `(n,)`.
        slices: Cut each broad component in five. Without that, a variable that is one Gaussian
            has a selector of one state, and can depend on nothing.
        options: Those of `fit`.

    >>> x = torch.linspace(0.01, 0.99, 300, dtype=torch.float64).logit()
    >>> fit_tree({"a": x, "b": 2 * x + (9 * x).sin()}).parents
    {'a': None, 'b': 'a'}
    """
    table, weights = read_rows(data), own_weights(data, weights)
    data = dict(data.items()) if hasattr(data, "block_source") else data
    if len(table.batch_shape) != 1:
        raise InputError(f"data must be a table or (n, d), but its rows are {table.batch_shape}")
    with torch.no_grad():
        _, dtype = placement(None, options.pop("dtype", None))
        n = int(table.lengths[0])
        counts = None if weights is None else as_counts(row_weights(weights, n, ()))[0][0]
        own = fit(data, weights=weights, dtype=torch.float64, **options)
        pairs = zip(own.names, own.status, strict=True)
        if failed := [name for name, status in pairs if status in ("empty", "invalid")]:
            raise InputError(f"{terminal.listed(failed, 10)} cannot be fitted; leave those out")
        mixture = with_slices(own.to_mixture()) if slices else own.to_mixture()
        counts = (
            mixture.weights.new_ones(n) if counts is None else counts.to(mixture.weights.device)
        )
        parents = _parents(table, mixture, counts)
        transitions = _transitions(table, mixture, counts, parents)
        marginals = ShapedMixture.of(own.distribution).trimmed()
    tables = mixture.weights, mixture.means, mixture.stds, transitions
    return TreeFit(table.names, tuple(parents), *tables, dtype or table.dtype, marginals)


def _ratios(
    table: Table, mixture: GaussianMixture, places: Sequence[int], stride: int = 1
) -> tuple[Tensor, Tensor]:
    """Likelihood ratios, `(variables, n, m)`, and which values are there."""
    device = mixture.weights.device
    x = torch.cat([table.rows(slice(at, at + 1), device)[0][:, ::stride] for at in places])
    weights, means, stds = (
        t[places].unsqueeze(1) for t in (mixture.weights, mixture.means, mixture.stds)
    )
    ratios = likelihood_ratios(GaussianMixture(weights, means, stds, validate_args=False), x)
    # In float32, what is smaller would be denormal, and slow.
    return torch.threshold(ratios.float(), 1e-12, 0.0), ~x.isnan()


def _parents(table: Table, mixture: GaussianMixture, counts: Tensor) -> list[int]:
    used = mixture.weights > 0
    (d, m), states = used.shape, int(used.sum())
    stride = -(-len(counts) * states // HELD)
    counts = counts[::stride]
    shares, first = counts.new_empty(states, len(counts), dtype=torch.float32), 0
    for block in torch.arange(d, device="cpu").split(max(1, BLOCK // (len(counts) * m))):
        ratios, present = _ratios(table, mixture, block.tolist(), stride)
        own = (ratios.mT * mixture.weights[block, :, None].float() * present.unsqueeze(1))[
            used[block]
        ]
        shares[first : first + len(own)], first = own, first + len(own)
    return find_parents(shares, used.sum(1), counts)


def _transitions(
    table: Table, mixture: GaussianMixture, counts: Tensor, parents: Sequence[int]
) -> Tensor:
    weights, m = mixture.weights, mixture.weights.shape[1]
    transitions = weights.unsqueeze(1).repeat(1, m, 1)
    sizes = (weights > 0).sum(1).tolist()
    children = [at for at, parent in enumerate(parents) if parent >= 0]
    children.sort(key=lambda at: max(sizes[at], sizes[parents[at]]))
    step = max(1, BLOCK // (len(counts) * m))
    for first in range(0, len(children), step):
        own = children[first : first + step]
        theirs, k = [parents[at] for at in own], max(sizes[own[-1]], sizes[parents[own[-1]]])
        (left, seen), (right, also) = _ratios(table, mixture, theirs), _ratios(table, mixture, own)
        ratios = left[..., :k].contiguous(), right[..., :k].contiguous()
        margins = weights[theirs, :k], weights[own, :k]
        joint = fit_couplings(ratios, margins, (counts * (seen & also)).float())
        rows = margins[0].unsqueeze(2)
        transitions[own, :k, :k] = torch.where(rows > 0, joint / rows, margins[1].unsqueeze(1))
    return transitions
