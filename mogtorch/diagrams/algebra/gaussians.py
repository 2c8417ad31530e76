"""A Gaussian node's conditional distribution, and the likelihood of its outcome."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import DENSITY, ZERO, Weights
from mogtorch.diagrams.algebra.workspace import current

# An outcome matches a mean of no variance to this share of their size; the second is for float32.
MATCH = 1e-12
COARSE_MATCH = 3e-7


class Gaussian(NamedTuple):
    """The mean is linear in continuous parents. The variance may be exactly 0."""

    mean: Polynomial
    variance: Table

    @property
    def axes(self) -> set[Variable]:
        return self.mean.axes.union(self.variance.axes)

    @property
    def parents(self) -> set[Variable]:
        return self.mean.continuous | self.axes


class Likelihood(NamedTuple):
    """The density of `outcome`, or its mass. `blur` adds to the squared distance from the mean."""

    outcome: Polynomial
    mean: Polynomial
    variance: Polynomial
    blur: Polynomial = Polynomial()

    @staticmethod
    def of(outcome: Polynomial, gaussian: Gaussian) -> "Likelihood":
        return Likelihood(outcome, gaussian.mean, Polynomial.constant(gaussian.variance))

    @property
    def continuous(self) -> set[Variable]:
        return self.outcome.continuous | self.mean.continuous

    @property
    def axes(self) -> set[Variable]:
        return {axis for polynomial in self for axis in polynomial.axes}

    def map(self, change: Callable[[Polynomial], Polynomial]) -> "Likelihood":
        return Likelihood(*map(change, self))

    def precision(self) -> Table:
        """One over the variance, and 0 where the variance is 0."""
        variance = self.variance.table()
        certain = variance.equals(0)
        return where(certain, 0.0, where(certain, 1.0, variance).map(torch.reciprocal))

    def weights(self) -> Weights:
        """Once no continuous variable is left in it."""
        outcome, mean, variance, blur = (polynomial.table() for polynomial in self)
        miss, certain = outcome - mean, variance.equals(0)
        offset = where(certain, 0.0, (where(certain, 1.0, variance) * (2 * math.pi)).map(torch.log))
        precision = self.precision()
        log = miss * miss * (precision * -0.5) - (offset + blur * precision) * 0.5
        if not certain.any():
            return Weights(log)
        share = COARSE_MATCH if current().coarse else MATCH
        matched = abs(miss) <= (abs(outcome) + abs(mean)) * share
        return Weights(log, where(certain, where(matched, 0.0, ZERO), DENSITY))
