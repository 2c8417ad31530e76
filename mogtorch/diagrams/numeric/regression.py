"""Least squares on bent features, by which a policy is learnt from points (Longstaff and Schwartz,
2001). Each fit is refined by a second one, which has splines of the first one's results."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch.diagrams.algebra.functions import Function
from mogtorch.diagrams.algebra.tables import Table, apply

# Random ridges across the inputs, and knots of a spline in each of a few inputs and each result.
RIDGES = 48
KNOTS = 14
SPLINED = 4
POINTS_PER_FEATURE = 40
FEWEST_POINTS = 8
SHRINKAGE = 1e-8
# Points at a time when it is applied.
CHUNK = 1 << 12


class _Basis(NamedTuple):
    """Inputs, measured from their medians by their quartiles; ridges; hinges; and for
    each of a few inputs, whether it is at the value that repeats most."""

    centre: Tensor
    spread: Tensor
    ridges: Tensor
    knots: Tensor
    atoms: Tensor

    @staticmethod
    def of(x: Tensor, ridges: int, seed: int) -> "_Basis":
        levels = torch.linspace(0, 1, KNOTS + 2, dtype=x.dtype, device=x.device)[1:-1]
        levels = levels + 0.5 * seed / (KNOTS + 1)  # so that two fits do not share their faults
        low, centre, high = x.quantile(x.new_tensor([0.16, 0.5, 0.84]), 0)
        spread = ((high - low) / 2).where(high > low, x.std(0).nan_to_num(0))
        spread, k = spread.where(spread > 0, 1.0), x.shape[1]
        weights = np.random.default_rng(seed).normal(size=(k + 1, ridges * (k > 1)))
        weights[:k] *= 1.2 / np.sqrt(max(k, 1))
        own = ((x - centre) / spread)[:, : k * (k <= SPLINED)]
        knots = own.quantile(levels, 0) if own.shape[1] else own[:0]
        atoms = x.mode(0).values if k else centre
        atoms = atoms.where((x == atoms).sum(0) > len(x) / 200, torch.nan)[:SPLINED]
        return _Basis(centre, spread, x.new_tensor(weights), knots[:: 1 + (len(x) < 1000)], atoms)

    def __call__(self, x: Tensor) -> Tensor:
        own = (x - self.centre) / self.spread
        hinges = (own[:, None, : self.knots.shape[1]] - self.knots).relu().flatten(1)
        ridges = torch.addmm(self.ridges[-1], own.asinh(), self.ridges[:-1]).tanh()
        return torch.cat([own, hinges, ridges, x[:, :SPLINED] == self.atoms], 1)


class Regression(NamedTuple):
    first: _Basis
    first_slopes: Tensor
    second: _Basis
    slopes: Tensor

    @staticmethod
    def fitted(
        x: Tensor, y: Tensor, weights: Tensor, seed: int, stress: Callable[[Tensor], Tensor] | None
    ) -> "Regression":
        """From `(n, k)` inputs to `(n, m)` results. `stress` reweighs points by the first fit."""
        first = _Basis.of(x, min(RIDGES, len(x) // POINTS_PER_FEATURE), seed)
        features = _with_one(first(x))
        first_slopes = _least_squares(features, y, weights)
        rough = features @ first_slopes
        second = _Basis.of(rough[:, :SPLINED], 0, seed)
        features = torch.cat([features, second(rough[:, :SPLINED])], 1)
        weights = weights * stress(rough) if stress else weights
        return Regression(first, first_slopes, second, _least_squares(features, y, weights))

    def __call__(self, x: Tensor) -> Tensor:
        features = _with_one(self.first(x))
        bends = self.second((features @ self.first_slopes)[:, :SPLINED])
        return torch.cat([features, bends], 1) @ self.slopes


class Smoother:
    """Fitted values of many results on the same inputs and weights, by one basis for each row."""

    def __init__(self, rows: Tensor, x: Tensor, weights: Tensor, seed: int = 0) -> None:
        self._parts = []
        for own in members(rows, x.isfinite().all(1)).values():
            basis = _Basis.of(x[own], min(RIDGES, len(own) // POINTS_PER_FEATURE), seed)
            features = _with_one(basis(x[own]))
            weighted = features * weights[own].unsqueeze(1)
            self._parts.append((own, features, weighted, _gram(features, weighted)))

    def __call__(self, y: Tensor) -> Tensor:
        found = y.clone()
        for own, features, weighted, gram in self._parts:
            found[own] = features @ _solved(gram, weighted.T @ y[own])
        return found


def members(rows: Tensor, usable: Tensor) -> dict[int, Tensor]:
    """The usable points of each row that has enough."""
    each = {row: (usable & (rows == row)).nonzero()[:, 0] for row in rows.unique().tolist()}
    return {row: own for row, own in each.items() if len(own) >= FEWEST_POINTS}


class Learnt(Function):
    """A policy with a regression for each row. Its inputs are the row and then the features.

    It gives the position of the highest result if it `picks`, and otherwise the only one.
    """

    cost = 200
    rough = True

    def __init__(self, regressions: dict[int, Regression], picks: bool) -> None:
        self.regressions, self.picks = regressions, picks

    def __call__(self, *inputs: Table) -> Table:
        return apply(self._applied, *inputs)

    def results(self, rows: Tensor, x: Tensor) -> Tensor:
        """`(n, m)`. A row that had no points takes the first one's regression."""
        default = next(iter(self.regressions.values()))
        found = x.new_empty(len(x), default.slopes.shape[1])
        for row in rows.unique().tolist():
            for chosen in (rows == row).nonzero().squeeze(1).split(CHUNK):
                found[chosen] = self.regressions.get(row, default)(x[chosen])
        return found

    def _applied(self, *inputs: Tensor) -> Tensor:
        rows, *features = torch.broadcast_tensors(*inputs)
        x = torch.stack([rows, *features], -1).reshape(rows.numel(), -1)[:, 1:]
        found = self.results(rows.flatten().long(), x.detach())
        return (found.argmax(1).double() if self.picks else found[:, 0]).view(rows.shape)


def _with_one(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features, (1, 0), value=1.0)


def _least_squares(features: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    weighted = features * weights.unsqueeze(1)
    return _solved(_gram(features, weighted), weighted.T @ y)


def _gram(features: Tensor, weighted: Tensor) -> Tensor:
    gram = weighted.T @ features
    shrinkage = SHRINKAGE + (features.shape[1] / len(features)) ** 3
    ridge = shrinkage * gram.diagonal() + 1e-300
    ridge[0] = 1e-300  # the constant is not shrunk
    return gram + ridge.diag()


def _solved(gram: Tensor, sums: Tensor) -> Tensor:
    return torch.linalg.solve_ex(gram, sums)[0].nan_to_num(0, 0, 0)
