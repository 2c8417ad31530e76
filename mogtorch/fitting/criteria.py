"""The rules that choose a mixture's size."""

import math
import numbers
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from mogtorch.errors import InputError


@dataclass(frozen=True)
class Tradeoff:
    """Rule 15 of Poland and Shachter (1993): accuracy against the cost of later computation.

    Size m + 1 must lower the relative entropy by `k / n * log((m + 1) / m)`. `n` is the
    equivalent sample size, and `k` the number of selectors in the problem that the fit is for.
    A `prior` below 1 is the geometric one: each size is that many times as likely as the last.

    >>> Tradeoff(k=0, n=50, prior=0.5)
    Tradeoff(k=0, n=50, prior=0.5)
    """

    k: float = 1
    n: float = 100
    prior: float = 1

    def __post_init__(self) -> None:
        if not (isinstance(self.k, numbers.Real) and 0 <= self.k < math.inf):
            raise InputError(f"Tradeoff's k must be a number, 0 or more, but got {self.k!r}")
        if not (isinstance(self.n, numbers.Real) and 0 < self.n < math.inf):
            raise InputError(f"Tradeoff's n must be a positive number, but got {self.n!r}")
        if not (isinstance(self.prior, numbers.Real) and 0 < self.prior <= 1):
            raise InputError(f"Tradeoff's prior must be above 0 and at most 1, not {self.prior!r}")


@dataclass(frozen=True)
class Within:
    """The smallest size whose CDF is within `tol` of the source's.

    An assessment is checked at its points, a histogram at its edges, and others all along.

    >>> Within(0.005)
    Within(tol=0.005)
    """

    tol: float = 0.01

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, numbers.Real) and 0 < self.tol < 1):
            raise InputError(f"Within's tol must be a probability above 0, but got {self.tol!r}")


Criterion = Literal["bic", "aic", "cv"] | Tradeoff | Within


# The power has a short range, and costs less than a free parameter. On real columns, half the
# price gave better held-out scores than the whole, and still leaves Gaussian data untransformed.
POWER_PARAMETERS = 0.5
# Rule 15 has no price for a power, but it must gain more than the quadrature can be off by.
LEAST_POWER_GAIN = 1e-5
# Nats of `narrowness` that a component has for free; ordinary ones stay within it.
NARROWNESS_ALLOWED = 1.0


def price(
    criterion: Criterion | None,
    size: int,
    searched_power: Tensor,
    count: Tensor,
    share: Tensor | float = 1.0,
    parameters: Tensor | None = None,
) -> Tensor:
    """What a candidate must pay on top of its loss, in nats per continuous observation.

    `count` is the number of observations that are not atoms, and `share` their probability.
    `parameters` counts the mixture's, if it has several variables; `searched_power` then does too.
    """
    if isinstance(criterion, Tradeoff):
        nats = (criterion.k * math.log(size) - size * math.log(criterion.prior)) / criterion.n
        return nats / share + LEAST_POWER_GAIN * searched_power.to(count.dtype)
    each = 0.5 * count.log() if criterion == "bic" else 1.0
    free = 3 * size - 1 if parameters is None else parameters
    return (free + POWER_PARAMETERS * searched_power.to(count.dtype)) * each / count


def narrowness(criterion: Criterion | None, parameters: Tensor) -> Tensor:
    """What BIC leaves out for narrow components of standardised data, in nats in all.

    BIC prices a mean as if it were known to 1 / sqrt(n). A narrow component could have sat in many
    more places than that, and Laplace's approximation charges `log(sqrt(weight) / std)` for them.
    Without it, small samples get spikes on values that are close by chance.
    """
    log_weight, _, log_std = parameters
    excess = (0.5 * log_weight - log_std - NARROWNESS_ALLOWED).clamp(min=0).sum(1)
    return excess if criterion == "bic" else torch.zeros_like(excess)
