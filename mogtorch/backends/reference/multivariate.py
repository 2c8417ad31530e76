"""The E-step for a few variables together.

A log density is linear in 1, the values and their products, and so are a component's moments.
"""

import torch
from torch import Tensor

from mogtorch import devices
from mogtorch.backends.reference.em import LOG_NEGLIGIBLE


def multivariate_e_step(
    z: Tensor, log_min_std: Tensor, weights: Tensor, rows: Tensor, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """The log-likelihoods, `(rows, starts)`, and the sums, `(rows, starts, m, features + k)`.

    `rows` picks from `z`, `(groups, d, n)`, and from `weights`, `(groups, n)`. The features are 1,
    z, and z[i] z[j] for i <= j. `coefficients`, `(rows, starts, m, features)`, multiply them to
    give each log density. `log_min_std`, `(groups, k, n)`, is summed last; k is 0 for constant
    floors.
    """
    _, starts, m, used = coefficients.shape
    total = z.new_zeros(len(rows), starts)
    sums = z.new_zeros(len(rows), starts * m, used + log_min_std.shape[1])
    row_tiles, point_tiles = tiles(z, len(rows), max(starts * m, used // 2))
    for some in row_tiles:
        for points in point_tiles:
            own, min_stds = (
                table[:, :, points].index_select(0, rows[some]) for table in (z, log_min_std)
            )
            products = [own[:, at : at + 1] * own[:, at:] for at in range(z.shape[1])]
            features = torch.cat([torch.ones_like(own[:, :1]), own, *products, min_stds], 1)
            joint = (coefficients[some].flatten(1, 2) @ features[:, :used]).unflatten(
                1, (starts, m)
            )
            total[some] += share_out(
                joint, weights[:, None, None, points].index_select(0, rows[some])
            )
            sums[some].baddbmm_(joint.flatten(1, 2), features.mT)
    return total, sums.unflatten(1, (starts, m))


def tiles(z: Tensor, rows: int, per_point: int) -> tuple[list[slice], list[slice]]:
    """Runs of rows and of points, such that a pair of them fits the cache."""
    n, tile = z.shape[2], 2 * devices.tuning(z.device).tile
    points = min(n, max(64, tile // per_point))
    step = max(1, tile // (per_point * points))
    return (
        [slice(at, at + step) for at in range(0, rows, step)],
        [slice(at, at + points) for at in range(0, n, points)],
    )


def share_out(joint: Tensor, weights: Tensor) -> Tensor:
    """Turn `(rows, starts, m, n)` log densities into weighted responsibilities, in place, and
    return the log-likelihoods."""
    peak = joint.amax(2, keepdim=True)
    density = joint.sub_(peak).clamp_(min=LOG_NEGLIGIBLE).exp_().sum(2, keepdim=True)
    joint.mul_(weights / density)
    return density.log_().add_(peak).mul_(weights).sum((2, 3))
