"""Functions of one variable as polynomials on short pieces, which are cut until they fit."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

DEGREE = 10
# A piece that does not fit is cut in this many, unless it is already this narrow.
PARTS = 4
NARROWEST = 1e-8
# A row with more pieces than this that fail at once is noise, which no cutting would fit.
MOST_FAILING = 128
# So is an error that a cut did not halve, if it is within this factor of what is allowed.
NOISE_FACTOR = 1e3
# Points lie within half of this from 0, so that a row and a point make one key to search by.
SPAN = 128.0

# From the rows of n pieces and `(DEGREE + 1, n)` points, to values and each piece's allowed error.
Sampler = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Pieces(NamedTuple):
    """A function for each row. Pieces are on the last axis, sorted by row and then by `low`.

    `coefficients` multiply the powers of a piece's own variable, which runs from -1 to 1. A piece
    that is not `done` has none yet, and its `error` is that of the piece that it was cut from.
    """

    row: Tensor
    low: Tensor
    high: Tensor
    done: Tensor
    error: Tensor
    coefficients: Tensor

    @staticmethod
    def between(edges: Tensor) -> "Pieces":
        """None done, from `(rows, k)` sorted edges."""
        used = edges[:, 1:] > edges[:, :-1]
        low = edges[:, :-1][used]
        return _unfitted(used.nonzero()[:, 0], low, edges[:, 1:][used], low + torch.inf)

    def fitted(self, sample: Sampler, chosen: Tensor) -> "Pieces":
        """With each piece that the mask picks either done, or cut in parts that are not."""
        row, low, high, _, before, _ = (table[..., chosen] for table in self)
        nodes, to_powers, to_last = _rule(low.device)
        values, allowed = sample(row, low + (high - low) * nodes)
        finite, middle = values.isfinite(), values[DEGREE // 2]
        whole = finite.all(0)
        offsets = (values - middle).where(whole, 0.0)
        error = (to_last @ offsets.detach()).abs().sum(0)
        failing = (error > allowed) & ((error < before / 2) | (error > NOISE_FACTOR * allowed))
        failing = (failing | (finite.any(0) & ~whole)) & (high - low > NARROWEST)
        failing &= row[failing].bincount(minlength=int(row.amax()) + 1)[row] <= MOST_FAILING
        coefficients = torch.cat([middle.unsqueeze(0), (to_powers @ offsets)[1:]])
        tried = Pieces(row, low, high, ~failing, error, coefficients)
        shares = torch.linspace(0, 1, PARTS + 1, dtype=low.dtype, device=low.device).unsqueeze(1)
        cuts = low[failing].lerp(high[failing], shares)
        parts = _unfitted(
            row[failing].repeat(PARTS),
            cuts[:-1].flatten(),
            cuts[1:].flatten(),
            error[failing].repeat(PARTS),
        )
        joined = Pieces(
            *(
                torch.cat([old[..., ~chosen], new[..., ~failing], cut], -1)
                for old, new, cut in zip(self, tried, parts, strict=True)
            )
        )
        order = joined.low.argsort(stable=True)
        order = order[joined.row[order].argsort(stable=True)]
        return Pieces(*(table[..., order] for table in joined))

    def find(self, rows: Tensor, x: Tensor) -> Tensor:
        """The piece that holds each point, which must lie strictly within its row's edges."""
        keys = (rows.double() * SPAN + x.detach().nan_to_num(0)).contiguous()
        return torch.searchsorted(self.row.double() * SPAN + self.low, keys, right=True) - 1

    def at(self, index: Tensor, x: Tensor) -> Tensor:
        """The values of these pieces."""
        own = self._own(index, x)
        value = self.coefficients[-1].take(index)
        for coefficients in reversed(self.coefficients.unbind()[:-1]):
            value = coefficients.take(index).addcmul(value, own)
        return value

    def slope(self, index: Tensor, x: Tensor) -> Tensor:
        powers = torch.arange(1, DEGREE + 1, device=x.device).unsqueeze(1)
        slopes = self.coefficients[1:] * powers * 2 / (self.high - self.low)
        return self._replace(coefficients=slopes).at(index, x)

    def _own(self, index: Tensor, x: Tensor) -> Tensor:
        low, high = self.low.take(index), self.high.take(index)
        return (x - (high + low) / 2) / ((high - low) / 2)


def _unfitted(row: Tensor, low: Tensor, high: Tensor, error: Tensor) -> Pieces:
    done = torch.zeros_like(row, dtype=torch.bool)
    return Pieces(row, low, high, done, error, low.new_zeros(DEGREE + 1, len(low)))


@cache
def _rule(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Chebyshev's nodes on [0, 1], and the matrices that take values there to the coefficients of
    powers, and to the last two of Chebyshev's."""
    nodes = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
    parts = (
        (nodes[:, None] + 1) / 2,
        np.linalg.inv(np.vander(nodes, increasing=True)),
        np.linalg.inv(chebyshev.chebvander(nodes, DEGREE))[-2:],
    )
    with torch.inference_mode(False):
        points, to_powers, to_last = (torch.tensor(part, device=device) for part in parts)
    return points, to_powers, to_last
