"""How each criterion scores a candidate. The lowest score wins."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.fitting import criteria
from mogtorch.fitting.criteria import Within
from mogtorch.fitting.options import Options
from mogtorch.fitting.scales import FLOOR, Scales, distribution_of
from mogtorch.sources.law import Curve

# Any candidate that misses a tolerance scores worse than every one that meets it.
MISSED = 1000.0


class Evidence(NamedTuple):
    """What the criteria know of each variable besides its points.

    `share` is its probability outside the atoms, and `least_loss` a floor under any model's loss.
    `curve` has the points that `Within` checks, on the CDF of the continuous part. `held_out` is
    the loss from cross-validation, for each row of the scales and each size.
    """

    share: Tensor
    least_loss: Tensor
    curve: Curve
    held_out: Tensor | None = None


class PricedRule:
    """BIC, AIC and `Tradeoff`: the loss plus a price."""

    # Whether sizes that keep failing end the search, and whether each must first reach its optimum.
    gives_up, needs_optimum = True, False

    def __init__(self, scales: Scales, evidence: Evidence, options: Options) -> None:
        self.scales, self.evidence, self.criterion = scales, evidence, options.criterion
        self.share = evidence.share[scales.variable]
        self.searched = ~scales.transform.is_identity & isinstance(options.power, str)

    def price(self, size: int) -> Tensor:
        return criteria.price(self.criterion, size, self.searched, self.scales.count, self.share)

    def score(self, rows: Tensor, parameters: Tensor, loss: Tensor, room: Tensor) -> Tensor:
        """`loss` is in original units, and `room` is the log of each std over its floor."""
        narrowness = criteria.narrowness(self.criterion, parameters) / self.scales.count[rows]
        return (
            loss
            + self.price(parameters.shape[2])[rows]
            + _aliasing(parameters[0], room)
            + narrowness
        )

    def bar(self, size: int, leader: Tensor) -> Tensor:
        """The loss that a candidate of this size must beat."""
        return leader - self.price(size)

    def can_win(self, size: int, leader: Tensor) -> Tensor:
        return self.evidence.least_loss[self.scales.variable] < self.bar(size, leader)


class HeldOutRule(PricedRule):
    """Cross-validation: the scores were found beforehand."""

    def score(self, rows: Tensor, parameters: Tensor, loss: Tensor, room: Tensor) -> Tensor:
        assert self.evidence.held_out is not None
        return self.evidence.held_out[rows, parameters.shape[2] - 1] + _aliasing(
            parameters[0], room
        )

    def bar(self, size: int, leader: Tensor) -> Tensor:
        return torch.full_like(leader, math.inf)


class WithinRule(PricedRule):
    """The smallest size that meets the tolerance, untransformed if it can be; else the nearest."""

    gives_up, needs_optimum = False, True

    def price(self, size: int) -> Tensor:
        return size + 0.5 * self.searched.double()

    def score(self, rows: Tensor, parameters: Tensor, loss: Tensor, room: Tensor) -> Tensor:
        assert isinstance(self.criterion, Within)
        values, probs = (table[self.scales.variable[rows]] for table in self.evidence.curve)
        fitted = distribution_of(self.scales, rows, parameters).cdf(values.T).T
        miss = self.share[rows] * (fitted - probs).abs().where(~values.isnan(), 0.0).amax(1)
        return torch.where(
            miss <= self.criterion.tol, self.price(parameters.shape[2])[rows], MISSED + miss
        )

    def bar(self, size: int, leader: Tensor) -> Tensor:
        return torch.full_like(leader, math.inf)

    def can_win(self, size: int, leader: Tensor) -> Tensor:
        return self.price(size) < leader


def rule_for(scales: Scales, evidence: Evidence, options: Options) -> PricedRule:
    if isinstance(options.criterion, Within):
        return WithinRule(scales, evidence, options)
    return (PricedRule if evidence.held_out is None else HeldOutRule)(scales, evidence, options)


def _aliasing(log_weights: Tensor, room: Tensor) -> Tensor:
    """The likelihood that narrow components gain merely by sitting on rounded values.

    Summed over a grid of step h, a Gaussian's density exceeds 1 / h by a share of up to
    `2 exp(-2 (pi std / h)**2)`. With enough observations that alone would pay for a comb of spikes.
    """
    steps = FLOOR * room.clamp(max=2).exp()
    return torch.log1p(2 * (log_weights - 2 * (math.pi * steps) ** 2).exp().sum(1))
