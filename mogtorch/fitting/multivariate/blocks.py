"""Fitting groups, block by block."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mogtorch.fitting.backend import choose_product_pass
from mogtorch.fitting.blocking import in_blocks
from mogtorch.fitting.multivariate.clouds import take_in
from mogtorch.fitting.multivariate.estimates import GroupEstimates
from mogtorch.fitting.multivariate.passes import FEW
from mogtorch.fitting.multivariate.search import Method, fit_groups
from mogtorch.fitting.options import Options

# From a run of groups to their values, `(groups, d, n)`, and their weights, `(groups, n)`.
Reader = Callable[[slice], tuple[Tensor, Tensor | None]]


def fit_blocks(
    read: Reader,
    n: int,
    bounds: tuple[Tensor, Tensor],
    options: Options,
    covariance: str,
    backend: str = "auto",
    advance: Callable[[int], None] = lambda done: None,
) -> GroupEstimates:
    """The bounds are `(groups, d)`."""
    (count, d), device = bounds[0].shape, bounds[0].device
    method = Method(covariance, choose_product_pass(backend, device, count * n * (d <= FEW)))

    def fit(block: slice) -> GroupEstimates:
        lower, upper = bounds[0][block], bounds[1][block]
        return fit_groups(take_in(*read(block), lower, upper), lower, upper, options, method)

    held = 4 * n * d + 8 * options.max_size * d * d
    parts = in_blocks(fit, np.full(count, held), device, advance)
    return GroupEstimates(*map(torch.cat, zip(*parts, strict=True))).trimmed()
