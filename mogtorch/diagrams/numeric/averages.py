"""The expectation over hidden discrete variables, where it depends on continuous ones."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import torch

from mogtorch.diagrams.algebra.conditionals import Evidence
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.numeric.formulas import (
    Change,
    Estimate,
    Formula,
    Leaf,
    Part,
    changed,
    evidence_leaves,
    linear_power,
    table_leaves,
)


@dataclass(frozen=True, eq=False)
class Average(Part):
    """The certainty equivalent of `body` over `hidden`, by Bayes' rule at each point."""

    hidden: frozenset[Variable]
    prior: Weights
    likelihoods: tuple[Evidence, ...]
    body: Formula
    risk_tolerance: Table | None

    @staticmethod
    def over(
        hidden: Collection[Variable],
        prior: Weights,
        likelihoods: Sequence[Evidence],
        body: Formula,
        risk_tolerance: Table | None,
    ) -> "Average":
        """With copies of the hidden variables, since the true ones will drive what is seen."""
        copies = {axis: Variable(axis.name, axis.size) for axis in sorted(hidden)}
        average = Average(
            frozenset(copies.values()), prior, tuple(likelihoods), body, risk_tolerance
        )
        return average.map(lambda polynomial: polynomial.map(lambda t: t.renamed(copies)))

    def map(self, change: Change) -> "Average":
        return Average(
            self.hidden,
            self.prior.map(lambda table: changed(table, change)),
            tuple(likelihood.map(change) for likelihood in self.likelihoods),
            self.body.map(change),
            self.risk_tolerance and changed(self.risk_tolerance, change),
        )

    def posterior(self) -> Weights:
        weights = self.prior
        for likelihood in self.likelihoods:
            weights = weights.times(likelihood.weights())
        return weights.split(self.hidden)[1]

    def evaluate(self, tolerance: float) -> Estimate:
        value, error, weight = self.body.evaluate(tolerance)
        posterior = self.posterior()
        if weight is not None:
            weight, posterior = posterior.times(weight).split(self.hidden)
        level = posterior.certainty_equivalent(value, self.hidden, self.risk_tolerance)
        if error.axes:  # each case's error counts as much as the case weighs in the utility
            if self.risk_tolerance:
                tilt = ((level - value) / self.risk_tolerance).map(lambda x: x.nan_to_num(0, 0, 0))
                posterior = posterior._replace(log=posterior.log + tilt)
            share = posterior.log_probs().map(lambda x: x.detach().clamp(max=0).exp())
            error = where(share > 0, share * error, 0.0).sum(self.hidden)
        return Estimate(level, error, weight)

    def leaves(self) -> Iterator[Leaf]:
        own = table_leaves(*self.prior, self.risk_tolerance)
        for leaf in (*own, *evidence_leaves(self.likelihoods), *self.body.leaves()):
            yield leaf._replace(bound=leaf.bound | self.hidden)

    def power(self, variable: Variable, degree: int) -> Part | None:
        if self.risk_tolerance or any(variable in each.continuous for each in self.likelihoods):
            return None
        return linear_power(self, variable, degree)


@dataclass(frozen=True, eq=False)
class Normalised(Part):
    """`body` without its weight: the averages inside it are a whole conditional expectation."""

    body: Formula

    def map(self, change: Change) -> "Normalised":
        return Normalised(self.body.map(change))

    def evaluate(self, tolerance: float) -> Estimate:
        value, error, weight = self.body.evaluate(tolerance)
        if weight is not None:
            value = where(weight.log.map(torch.isnan), torch.nan, value)
        return Estimate(value, error)

    def power(self, variable: Variable, degree: int) -> Part | None:
        return linear_power(self, variable, degree)
