"""The expectation over hidden discrete variables, where it depends on continuous ones."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import torch

from mogtorch.diagrams.algebra.gaussians import Likelihood
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.numeric.formulas import (
    Change,
    Estimate,
    Formula,
    Leaf,
    Part,
    changed,
    table_leaves,
)


@dataclass(frozen=True, eq=False)
class Average(Part):
    """The certainty equivalent of `body` over `hidden`, by Bayes' rule at each point."""

    hidden: frozenset[Variable]
    prior: Weights
    likelihoods: tuple[Likelihood, ...]
    body: Formula
    risk_tolerance: Table | None

    @staticmethod
    def over(
        hidden: Collection[Variable],
        prior: Weights,
        likelihoods: Sequence[Likelihood],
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
        value, error = self.body.evaluate(tolerance)
        return Estimate(
            self.posterior().certainty_equivalent(value, self.hidden, self.risk_tolerance),
            error.reduce(torch.amax, self.hidden),
        )

    def leaves(self) -> Iterator[Leaf]:
        own = table_leaves(*self.prior, self.risk_tolerance)
        for leaf in (*own, *map(Leaf, self.likelihoods), *self.body.leaves()):
            yield leaf._replace(bound=leaf.bound | self.hidden)

    def power(self, variable: Variable, degree: int) -> "Average | None":
        if self.risk_tolerance or any(variable in each.continuous for each in self.likelihoods):
            return None
        body = self.body.power(variable, degree)
        return replace(self, body=body) if body else None

    @property
    def binds(self) -> set[Variable]:
        return self.body.binds

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        return self.body.dimensions
