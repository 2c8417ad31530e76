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
from mogtorch.names import position_names


class GroupEstimates(NamedTuple):
    """A row for each group. `power` to `upper` are `(groups, d)`.

    `weights` is `(groups, m)`, `means` `(groups, m, d)` and `factors` `(groups, m, d, d)`.
    `constants`, like `means`, has the value of a variable that is fixed in a component, or NaN.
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
    # Pickles of version 1 end here; `upgraded` fills in the rest.
    flags: Tensor = None  # type: ignore[assignment]

    def upgraded(self) -> "GroupEstimates":
        """From a version that had no flags, and one constant for all the components."""
        if self.flags is not None:
            return self
        constants = self.constants.unsqueeze(1).expand_as(self.means).clone()
        return self._replace(constants=constants, flags=torch.zeros_like(self.size))

    def take(self, rows: Tensor) -> "GroupEstimates":
        return GroupEstimates(*(table[rows] for table in self))

    def put(self, rows: Tensor, other: "GroupEstimates") -> None:
        for table, new in zip(self, other, strict=True):
            table[rows] = new

    def trimmed(self) -> "GroupEstimates":
        m = max(1, int(self.size.max())) if len(self.size) else 1
        return self._replace(
            **{
                own: getattr(self, own)[:, :m]
                for own in ("constants", "weights", "means", "factors")
            }
        )

    def store(
        self, rows: Tensor, mixtures: Mixtures, centre: Tensor, spread: Tensor, levels: Tensor
    ) -> None:
        """From a standardised scale. A variable that has `levels` takes the nearest one."""
        size = mixtures.means.shape[2]
        order = mixtures.means[:, 0, :, 0].argsort(dim=1, stable=True)
        each = torch.arange(len(rows), device=rows.device).unsqueeze(1)
        log_weights, means, covariances = (table[each, 0, order] for table in mixtures)
        means, varies = (
            centre.unsqueeze(1) + spread.unsqueeze(1) * means,
            levels[:, None, :, 0].isinf(),
        )
        nearest = (means.unsqueeze(3) - levels.unsqueeze(1)).abs().argmin(3, keepdim=True)
        constants = (
            levels.unsqueeze(1).take_along_dim(nearest, 3)[..., 0].masked_fill(varies, math.nan)
        )
        identity = torch.eye(means.shape[2], dtype=means.dtype, device=means.device)
        roots = torch.linalg.cholesky_ex(
            covariances.where(varies.unsqueeze(2) & varies.unsqueeze(3), identity)
        )[0]
        self.size[rows], self.weights[rows], self.constants[rows] = size, 0.0, constants[:, :1]
        self.weights[rows, :size], self.constants[rows, :size] = log_weights.softmax(1), constants
        self.means[rows, :size] = means * varies
        self.factors[rows, :size] = spread.unsqueeze(1).where(varies, 1.0).unsqueeze(3) * roots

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
    return GroupEstimates(
        outcome=groups.outcome.clone(),
        size=torch.zeros_like(groups.outcome),
        count=groups.count.clone(),
        path=lower.new_full((count, max_size), math.nan),
        power=torch.full_like(lower, math.nan),
        scale=torch.ones_like(lower),
        lower=lower.clone(),
        upper=groups.upper.clone(),
        constants=lower.new_full((count, max_size, d), math.nan),
        weights=lower.new_full((count, max_size), math.nan),
        means=lower.new_zeros(count, max_size, d),
        factors=torch.diag_embed(lower.new_ones(count, max_size, d)),
        flags=torch.zeros_like(groups.outcome),
    )
