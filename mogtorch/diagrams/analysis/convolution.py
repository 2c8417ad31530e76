"""The distribution of a linear value, as a mixture built one selector at a time."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch

from mogtorch.diagrams.algebra.conditionals import Gaussian
from mogtorch.diagrams.algebra.polynomials import Polynomial, as_table
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import SCENARIO, Axes, Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.reduction.discrete import Factors
from mogtorch.diagrams.reduction.inference import Conditional
from mogtorch.diagrams.reduction.network import Factor
from mogtorch.diagrams.reduction.value import ValueTerms
from mogtorch.distributions.merging import Components, reduced, without_repeats

# A mixture stays exact up to this many components.
MOST_EXACT = 4096


@dataclass(frozen=True, eq=False)
class _Summand:
    """For each case of `axes`, a mixture whose components run over the tables' other axes."""

    axes: frozenset[Variable]
    weights: Table
    means: Table
    variances: Table

    @property
    def component_axes(self) -> list[Variable]:
        own = {*self.weights.axes, *self.means.axes, *self.variances.axes}
        return sorted(own - self.axes - {SCENARIO})

    @property
    def size(self) -> int:
        return math.prod(axis.size for axis in self.component_axes)


class Convolution:
    """`size` is what a mixture is reduced to once it passes `MOST_EXACT`; `exact` says none was."""

    def __init__(self, value: Polynomial, conditionals: Sequence[Conditional], size: int) -> None:
        self.size, self.exact = size, True
        summands = _summands(value, conditionals)
        holding: dict[Variable, list[_Summand]] = defaultdict(list)
        for summand in summands:
            for axis in summand.axes:
                holding[axis].append(summand)
        factors = {x: w for x, w in conditionals if isinstance(w, Weights)}
        network = Factors(Factor(frozenset([x]), weights) for x, weights in factors.items())
        for variable, weights in network.eliminate(factors, [each.axes for each in summands]):
            if own := [each for each in holding.pop(variable, ()) if each in summands]:
                for each in own:
                    del summands[each]
                joined, probs = reduce(self._add, own), weights.probs().over([variable])
                axes = joined.axes.union(probs.axes) - {variable, SCENARIO}
                mixed = _Summand(axes, joined.weights * probs, joined.means, joined.variances)
                summands[mixed := self._tidied(mixed)] = None
                for axis in axes:
                    holding[axis].append(mixed)
        whole = reduce(self._add, summands)
        self.components = without_repeats(_flat(whole, (SCENARIO,)))

    def _add(self, left: _Summand, right: _Summand) -> _Summand:
        if left.size * right.size > MOST_EXACT * 16:
            left, right = self._tidied(left, self.size), self._tidied(right, self.size)
        weights, means = left.weights * right.weights, left.means + right.means
        total = _Summand(left.axes | right.axes, weights, means, left.variances + right.variances)
        return self._tidied(total)

    def _tidied(self, summand: _Summand, most: int | None = None) -> _Summand:
        most = most or (MOST_EXACT if self.exact else 4 * self.size)
        if summand.size <= most:
            return summand
        rows = (*sorted(summand.axes), SCENARIO)
        components = _flat(summand, rows)
        if self.exact or bool((components.variances == 0).any()):
            components = without_repeats(components)
        if components.weights.shape[1] > most:
            components, self.exact = reduced(components, self.size), False
        axes = (*rows, Variable("component", components.weights.shape[1]))
        sizes = [current().size(axis) for axis in axes]
        return _Summand(summand.axes, *(Table.of(x.reshape(sizes), axes) for x in components))


def _flat(summand: _Summand, rows: Axes) -> Components:
    axes = (*rows, *summand.component_axes)
    tables = summand.weights, summand.means, summand.variances
    return Components(*(table.laid_out(axes).reshape(-1, summand.size) for table in tables))


def _summands(value: Polynomial, conditionals: Sequence[Conditional]) -> dict[_Summand, None]:
    """Given the discrete nodes, the value is a sum of independent Gaussians."""
    terms, variance = ValueTerms(Formula(value)), Polynomial()
    for variable, conditional in reversed(conditionals):
        if isinstance(conditional, Gaussian):
            slope = terms.take([variable]).polynomial.powers(variable)[1]
            terms.add(Formula(slope * conditional.mean))
            if slope.terms and conditional.variance.any():
                variance.put((), slope.table().map(torch.square) * conditional.variance)
    mean, one = terms.whole().polynomial, Table.number(1)
    return {
        _Summand(
            frozenset(key[1]), one, *(as_table(own.terms.get(key, 0.0)) for own in (mean, variance))
        ): None
        for key in {((), ()): 0.0} | mean.terms | variance.terms
    }
