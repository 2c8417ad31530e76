"""What every backend takes and returns."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mogtorch.sources.points import Points, SortRows

# Rows of `Statistics.sums`: the powers 0 to 4 of z, then `log_min_std`.
MIN_STD_ROW = 5


class Detail(IntEnum):
    """How much an E-step computes. Each level includes the ones before it."""

    LIKELIHOOD = 0
    SUMS = 1
    CURVATURE = 2


class Grid(NamedTuple):
    """Weighted points, a row per variable, all finite and float64.

    `values` is `(variables, points)`. `weights` and `log_min_std` have that shape, or a single row
    that all variables share. `log_min_std` is the log of the smallest std that the spacing at a
    point can support. Past `lengths`, shape `(variables,)`, the weights are 0.
    """

    values: Tensor
    weights: Tensor
    log_min_std: Tensor
    lengths: Tensor


class Statistics(NamedTuple):
    """Weighted sums over the points, for each row of parameters.

    With z a point's distance from a component in stds, and r its responsibility:

    - `log_likelihood`, `(rows,)`: the log density.
    - `sums`, `(6, rows, m)`: r z**j for j from 0 to 4, then r times `log_min_std`.
    - `outer`, `(rows, 3m, 3m)`: the outer product of the score `r * (1, z, z**2 - 1)`.

    What the level of detail leaves out is empty.
    """

    log_likelihood: Tensor
    sums: Tensor
    outer: Tensor

    def take(self, rows: Tensor) -> "Statistics":
        return Statistics(
            *(t.index_select(axis, rows) for t, axis in zip(self, _ROW_AXES, strict=True))
        )

    def where(self, kept: Tensor, other: "Statistics") -> "Statistics":
        """The rows that are `kept`, and the rest from `other`."""
        masks = kept, kept[:, None], kept[:, None, None]
        return Statistics(*map(torch.where, masks, self, other))


_ROW_AXES = (0, 1, 0)


class Stopping(NamedTuple):
    """A row stops when it has less than `tolerance` to gain, or cannot reach `loss_to_beat`."""

    tolerance: Tensor
    cycles: int
    loss_to_beat: Tensor | None


class Descent(NamedTuple):
    """Where each row ended, its loss there, and whether it met the tolerance."""

    parameters: Any
    loss: Tensor
    converged: Tensor


# Its arguments are the grid, the variable of each row, the parameters and the detail.
EStep = Callable[[Grid, Tensor, Tensor, Detail], Statistics]


class Backend(NamedTuple):
    """The stages that take the time. The function of the same name in `reference/` defines each.

    A row is one mixture on one variable's points. Its parameters are `(3, rows, m)`: log weights,
    means and log stds. The reference's `sort_rows` is NumPy's sort.
    """

    e_step: EStep
    em_steps: Callable[[Grid, Tensor, Tensor, int], tuple[Tensor, Tensor]]
    damped_newton: Callable[[Grid, Tensor, Tensor, Stopping, float], Descent]
    greedy_insertion: Callable[[Grid, Tensor, Tensor, Tensor], Tensor]
    power_slope: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]
    log_likelihood: Callable[[Points, Tensor, Tensor], Tensor]
    even_cuts: Callable[[Tensor, Tensor, int, bool], Tensor]
    bin_moments: Callable[[Points, Tensor], Tensor]
    clumped: Callable[[Points, Tensor, Tensor, int], Tensor]
    multivariate_e_step: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
    sort_rows: SortRows


def allocate(parameters: Tensor, detail: Detail) -> Statistics:
    """Zeroed statistics of the right shapes."""
    _, rows, m = parameters.shape
    summed = m if detail >= Detail.SUMS else 0
    curved = 3 * m if detail >= Detail.CURVATURE else 0
    return Statistics(
        parameters.new_zeros(rows),
        parameters.new_zeros(MIN_STD_ROW + 1, rows, summed),
        parameters.new_zeros(rows, curved, curved),
    )
