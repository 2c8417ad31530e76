"""The risk profile: the distribution of the value under a policy."""

from typing import Any

import torch
from torch import Tensor

from mogtorch.diagrams.analysis.outcomes import Outcomes
from mogtorch.diagrams.model.expressions import maximum
from mogtorch.distributions.gaussians import LOG_SQRT_2PI, normal_cdf
from mogtorch.errors import InputError


class RiskProfile(Outcomes):
    """The value's distribution, as a mixture: `cdf`, `icdf`, `mean`, `stddev` and the rest.

    `error` estimates the largest error of `cdf`, for each scenario. It is 0 if `exact`.
    """

    @property
    def probability_of_loss(self) -> Tensor:
        """P(value < 0)."""
        if self._refined:
            return self._chance(self._tensor(0.0), "below", strict=True).to(self.dtype)
        return self._cdf(self._tensor(0.0)) - (self.point_masses.probs * (self.means == 0)).sum(-1)

    def expected_shortfall(self, level: Any = 0.05) -> Tensor:
        """The mean value in the worst `level` of outcomes."""
        share = self._tensor(level)
        if not bool(((share > 0) & (share < 1)).all()):
            raise InputError("level must be between 0 and 1, such as 0.05 for the worst 5%")
        quantile = self.icdf(share).detach()
        if self._solver is not None and self._refines(quantile):
            short = maximum(quantile.nan_to_num(0) - self._solver.value, 0)
            return quantile - self._solver.of(short).to(self.dtype) / share
        gap, atom = quantile.unsqueeze(-1) - self.means, self.stds == 0
        z = gap / torch.where(atom, 1.0, self.stds)
        below = gap * normal_cdf(z) + self.stds * torch.exp(-0.5 * z * z - LOG_SQRT_2PI)
        return (
            quantile - (self.weights * torch.where(atom, gap.clamp(min=0), below)).sum(-1) / share
        )

    def __repr__(self) -> str:
        if self.batch_shape:
            return f"<risk profile of {tuple(self.batch_shape)} scenarios>"
        loss = self.probability_of_loss.item()
        return f"Risk profile ({self._accuracy}): {self._figures}, P(loss) {loss:.3f}"
