"""How groups are cut into blocks, and shared between threads."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mogtorch import threads
from mogtorch.fitting.multivariate.clouds import take_in
from mogtorch.fitting.multivariate.estimates import GroupEstimates
from mogtorch.fitting.multivariate.passes import FEW
from mogtorch.fitting.multivariate.search import Method, fit_groups
from mogtorch.fitting.options import Options
from mogtorch.fitting.schedule import MAX_BLOCK, cut_blocks, workers_for
from mogtorch.kernels.backend import choose_product_pass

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

    def run(block: slice) -> GroupEstimates:
        with torch.inference_mode(False), torch.no_grad():
            lower, upper = bounds[0][block], bounds[1][block]
            return fit_groups(take_in(*read(block), lower, upper), lower, upper, options, method)

    held = 4 * n * d + 8 * options.max_size * d * d
    workers = workers_for(device)
    blocks = cut_blocks(np.full(count, held), workers, MAX_BLOCK if device.type == "cpu" else count)
    parts = []
    for part in threads.map_in_threads(run, blocks) if workers > 1 else map(run, blocks):
        parts.append(part)
        advance(len(part.size))
    return GroupEstimates(*map(torch.cat, zip(*parts, strict=True))).trimmed()
