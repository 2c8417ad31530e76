"""What every form of the hot pass takes and returns."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

# Rows of `Statistics.sums`: the powers 0 to 4 of z, then the mark.
MARK = 5


class Detail(IntEnum):
    """How much a pass computes. Each level includes the ones before it."""

    LIKELIHOOD = 0
    SUMS = 1
    CURVATURE = 2


class Grid(NamedTuple):
    """Weighted points, a row per variable, all finite and float64.

    `values` is `(variables, points)`. `weights` and `marks` have that shape, or a single row
    that all variables share. A mark is any number to be averaged within components. Past
    `lengths`, shape `(variables,)`, the weights are 0.
    """

    values: Tensor
    weights: Tensor
    marks: Tensor
    lengths: Tensor


class Statistics(NamedTuple):
    """Weighted sums over the points, for each row of parameters.

    With z a point's distance from a component in stds, and r its responsibility:

    - `log_likelihood`, `(rows,)`: the log density.
    - `sums`, `(6, rows, m)`: r z**j for j from 0 to 4, then r times the mark.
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


# (grid, the variable of each row, parameters, detail). Parameters are `(3, rows, m)`: log weights,
# means and log stds.
HotPass = Callable[[Grid, Tensor, Tensor, Detail], Statistics]
# Its counterpart for several variables; see `products.product_pass`.
ProductPass = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def allocate(parameters: Tensor, detail: Detail) -> Statistics:
    """Zeroed statistics of the right shapes."""
    _, rows, m = parameters.shape
    summed = m if detail >= Detail.SUMS else 0
    curved = 3 * m if detail >= Detail.CURVATURE else 0
    return Statistics(
        parameters.new_zeros(rows),
        parameters.new_zeros(MARK + 1, rows, summed),
        parameters.new_zeros(rows, curved, curved),
    )
