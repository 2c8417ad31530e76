"""The numbers behind a `MultivariateFit`, as flat tensors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.distributions.fitted_multivariate import FittedMultivariate
from mogtorch.distributions.multivariate import MultivariateMixture
from mogtorch.distributions.transform import PowerTransform
from mogtorch.fitting.multivariate.e_step import Mixtures
from mogtorch.fitting.multivariate.preprocess import Groups
from mogtorch.fitting.status import Outcome
from mogtorch.names import position_names


class GroupEstimates(NamedTuple):
    """A row for each group. `power` to `constants` are `(groups, d)`.

    `weights` is `(groups, m)`, `means` `(groups, m, d)` and `factors` `(groups, m, d, d)`.
    Components are sorted by the first variable's mean. Unused ones have weight 0, and a failed
    group's are NaN.
    """

    outcome: Tensor
    size: Tensor
    count: Tensor  # type: ignore[assignment]  # hides tuple.count
    path: Tensor
    power: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor
    constants: Tensor
    weights: Tensor
    means: Tensor
    factors: Tensor

    def take(self, rows: Tensor) -> "GroupEstimates":
        return GroupEstimates(*(table[rows] for table in self))

    def put(self, rows: Tensor, other: "GroupEstimates") -> None:
        for table, new in zip(self, other, strict=True):
            table[rows] = new

    def trimmed(self) -> "GroupEstimates":
        m = max(1, int(self.size.max())) if len(self.size) else 1
        return GroupEstimates(*self[:-3], *(table[:, :m] for table in self[-3:]))

    def store(self, rows: Tensor, mixtures: Mixtures, centre: Tensor, spread: Tensor) -> None:
        """From a standardised scale."""
        size = mixtures.means.shape[2]
        order = mixtures.means[:, 0, :, 0].argsort(dim=1, stable=True)
        each = torch.arange(len(rows), device=rows.device).unsqueeze(1)
        log_weights, means, covariances = (table[each, 0, order] for table in mixtures)
        varies = self.constants[rows].isnan().unsqueeze(1)
        self.size[rows], self.weights[rows] = size, 0.0
        self.weights[rows, :size] = log_weights.softmax(1)
        self.means[rows, :size] = (centre.unsqueeze(1) + spread.unsqueeze(1) * means) * varies
        self.factors[rows, :size] = (
            spread[:, None, :, None] * torch.linalg.cholesky_ex(covariances)[0]
        )

    def distribution(
        self,
        names: Sequence[str] | None = None,
        batch_shape: Sequence[int] = (-1,),
        dtype: torch.dtype = torch.float64,
    ) -> FittedMultivariate:
        own = GroupEstimates(*(table.reshape((*batch_shape, *table.shape[1:])) for table in self))
        return FittedMultivariate(
            names or position_names((self.power.shape[1],)),
            MultivariateMixture(own.weights, own.means, own.factors),
            PowerTransform(own.power, own.scale, own.lower, own.upper),
            own.constants,
            dtype,
        )


def blank(groups: Groups, max_size: int) -> GroupEstimates:
    """Before any mixture is stored."""
    (count, d), lower = groups.lower.shape, groups.lower
    constant = groups.constant & (groups.outcome < Outcome.EMPTY).unsqueeze(1)
    return GroupEstimates(
        outcome=groups.outcome.clone(),
        size=torch.zeros_like(groups.outcome),
        count=groups.count.clone(),
        path=lower.new_full((count, max_size), math.nan),
        power=torch.full_like(lower, math.nan),
        scale=torch.ones_like(lower),
        lower=lower.clone(),
        upper=groups.upper.clone(),
        constants=groups.quartiles[..., 0].where(constant, math.nan),
        weights=lower.new_full((count, max_size), math.nan),
        means=lower.new_zeros(count, max_size, d),
        factors=torch.diag_embed(lower.new_ones(count, max_size, d)),
    )
