"""Probabilities and likelihoods in log space, and expectations under them."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.tables import Table, apply, where
from mogtorch.diagrams.algebra.variables import Variable

# Orders of smallness. A density is one order below a mass, and a zero is below any product of
# densities. A zero that wants a gradient comes before the others, so that it can be found.
DENSITY = 1.0
OPEN_ZERO = 2.0**20
ZERO = 2 * OPEN_ZERO
# Stands for a zero inside a logarithm. It scales gradients only, never a value.
STAND_IN_FOR_ZERO = 1e-100


class Weights(NamedTuple):
    """`exp(log) * epsilon ** order`, as epsilon goes to 0. An `order` of None is 0 throughout.

    So a mass beats a density, no logarithm is infinite, and a probability given an impossible
    event is a limit and not NaN.
    """

    log: Table
    order: Table | None = None

    @staticmethod
    def of(probs: Table, open_zeros: bool = True) -> "Weights":
        zero = probs.equals(0)
        if not zero.any():
            return Weights(probs.map(torch.log))
        order = OPEN_ZERO if open_zeros and probs.data.requires_grad else ZERO
        log = where(zero, probs + STAND_IN_FOR_ZERO, probs).map(torch.log)
        return Weights(log, where(zero, order, 0.0))

    @property
    def axes(self) -> set[Variable]:
        return {*self.log.axes, *(self.order.axes if self.order else ())}

    @property
    def possible(self) -> Table:
        return (self.order or Table.number(0)) < OPEN_ZERO

    def map(self, function: Callable[[Table], Table]) -> "Weights":
        return Weights(function(self.log), self.order and function(self.order))

    def times(self, other: "Weights") -> "Weights":
        order = self.order + other.order if self.order and other.order else None
        return Weights(self.log + other.log, order or self.order or other.order)

    def total(self, axes: Collection[Variable]) -> "Weights":
        log = self.log.over(axes)
        if self.order is None:
            return Weights(log.reduce(torch.logsumexp, axes))
        least = self.order.reduce(torch.amin, axes)
        gap = self.order - least
        total = where(gap.equals(0), log, -math.inf).reduce(torch.logsumexp, axes)
        if log.data.requires_grad:
            total = total + _gradient_of_zeros(log - total, gap).sum(axes)
        return Weights(total, least if least.any() else None)

    def split(self, axes: Collection[Variable]) -> tuple["Weights", "Weights"]:
        """The total over `axes`, and the probabilities of `axes` given the rest."""
        total = self.total(axes)
        order = self.order - total.order if self.order and total.order else self.order
        return total, Weights(self.log.over(axes) - total.log, order)

    def log_probs(self) -> Table:
        return where(self.order.equals(0), self.log, -math.inf) if self.order else self.log

    def probs(self) -> Table:
        """Plain numbers, for weights that sum to 1."""
        probs = self.log_probs().map(torch.exp)
        if self.order and self.log.data.requires_grad:
            probs = probs + _gradient_of_zeros(self.log, self.order)
        return probs

    def certainty_equivalent(
        self, values: Table, axes: Collection[Variable], risk_tolerance: Table | None
    ) -> Table:
        """The mean over `axes`, or -r log E exp(-value / r), for weights that sum to 1.

        An infinite value passes through wherever it is possible.
        """
        finite = values.map(torch.isfinite)
        if not finite.all():
            counted = ~finite & self.order.equals(0) if self.order else ~finite
            infinite = where(counted, values.map(Tensor.detach), 0.0).sum(axes)
            rest = self.certainty_equivalent(where(finite, values, 0.0), axes, risk_tolerance)
            return rest + infinite
        probs = self.probs()
        mean = (probs * values).sum(axes)
        if risk_tolerance is None:
            return mean
        exponent = (mean - values) / risk_tolerance
        far = Weights(self.log + exponent, self.order).total(axes).log
        # A large tolerance would multiply the rounding of that logarithm.
        near = (probs * exponent.map(lambda x: x.clamp(max=1).expm1())).sum(axes).map(torch.log1p)
        live = where(self.order < ZERO, exponent, 0.0) if self.order else exponent
        mild = live.reduce(torch.amax, axes) < 1
        return mean - risk_tolerance * apply(torch.where, mild, near, far)


def _gradient_of_zeros(log: Table, order: Table) -> Table:
    """Zero, with the gradient of the probabilities that are exactly zero."""
    share = where(order.equals(OPEN_ZERO), log, -math.inf).map(lambda x: x.clamp(max=600).exp())
    return share - share.map(Tensor.detach)
