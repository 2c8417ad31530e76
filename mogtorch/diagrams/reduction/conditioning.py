"""Bayes' rule where hidden continuous variables reach what is seen through a function.

Such a variable's arcs cannot be reversed. It is drawn from its prior, and what is seen weighs it.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from mogtorch.diagrams.algebra.conditionals import Evidence, Gaussian, Likelihood, Scaling
from mogtorch.diagrams.algebra.curves import Curve
from mogtorch.diagrams.algebra.functions import Operation, Steps
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.scores import Inverse
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.model.graph import ancestry
from mogtorch.diagrams.numeric.computations import Computation, needed
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.numeric.slices import inverse
from mogtorch.diagrams.reduction.network import Network
from mogtorch.diagrams.reduction.operations import reverse_arc

# Noise is narrow if its std is below this share of the spread of one of the terms that it blurs.
SHARP = 0.4


class Conditioned(NamedTuple):
    """Each hidden variable is `drawn` as a polynomial in standard normal `noise` and in `steps`.

    `heads` has the children that the `likelihoods` stand for. Those in `unsolved` are exact
    functions that could not be inverted, so that a point weighs only if it hits one's outcome.
    """

    noise: list[Variable]
    steps: Steps
    drawn: dict[Variable, Polynomial]
    likelihoods: tuple[Evidence, ...]
    heads: list[Variable]
    unsolved: list[Variable]

    def used(self, body: Formula) -> list[Variable]:
        return [variable for variable in self.noise if variable in body.continuous]

    def around(self, body: Formula) -> Formula:
        """`body` as a function of the noise, with the likelihoods as its weight."""
        body = body.map(lambda polynomial: polynomial.substitute(self.drawn))
        used = body.variables.union(*(each.continuous for each in self.likelihoods))
        return Formula.of(Computation(needed(self.steps, used), body, self.likelihoods))


class _Seen(NamedTuple):
    head: Variable
    outcome: Polynomial
    gaussian: Gaussian


def conditioned(network: Network, hidden: Collection[Variable]) -> Conditioned:
    """Of hidden continuous variables, which must include all their hidden continuous parents."""
    heads = network.ranked({c for x in hidden for c in network.children(x)}.difference(hidden))
    solver = _Solver(network, hidden, [x for x in heads if x in network.gaussians])
    for variable in reversed(network.ranked(hidden)):
        solver.absorb(variable)
    noise, steps, drawn = [], [], dict[Variable, Polynomial]()
    for variable in solver.ancestors(solver.definitions):
        own, copy = solver.definitions[variable], Variable(variable.name)
        if isinstance(own, Operation):
            steps.append((copy, own.map(lambda polynomial: polynomial.substitute(drawn))))
            drawn[variable] = Polynomial.of(copy)
            continue
        drawn[variable] = own.mean.substitute(drawn)
        if own.variance.any():
            noise.append(copy)
            drawn[variable] = drawn[variable] + Polynomial([((copy,), own.variance.sqrt())])
    likelihoods: list[Evidence] = [
        *(Likelihood.of(each.outcome, each.gaussian) for each in solver.seen),
        *solver.slopes,
        *(network.chances[x] for x in heads if x in network.chances),
    ]
    own_likelihoods = tuple(x.map(lambda p: p.substitute(drawn)) for x in likelihoods)
    return Conditioned(noise, tuple(steps), drawn, own_likelihoods, heads, solver.unsolved())


class _Solver:
    """Moves each observation toward the roots, the latest variable first.

    A Gaussian takes it in by an arc reversal. A function that is seen exactly passes it on to one
    of its inputs, by its inverse and the slope of that.
    """

    def __init__(
        self, network: Network, hidden: Collection[Variable], heads: list[Variable]
    ) -> None:
        self.rank = network.rank
        self.definitions: dict[Variable, Gaussian | Operation] = {
            x: network.gaussians.get(x) or network.operations[x] for x in network.ranked(hidden)
        }
        self.seen = [_Seen(x, network.outcome(x), network.gaussians[x]) for x in heads]
        self.slopes: list[Scaling] = []

    def ancestors(self, variables: Iterable[Variable]) -> list[Variable]:
        known = self.definitions
        roots = [x for x in variables if x in known]
        return ancestry(roots, lambda x: sorted(known[x].parents & known.keys()))

    def absorb(self, variable: Variable) -> None:
        for at in range(len(self.seen)):
            head, outcome, gaussian = self.seen[at]
            if variable not in gaussian.mean.continuous:
                continue
            own = self.definitions[variable]
            others = (outcome.continuous | gaussian.mean.continuous) - {variable}
            if isinstance(own, Operation):
                self._sharpen(at, variable, own)
                self._invert(at, variable, own)
            elif variable not in self.ancestors(sorted(others)):
                gaussian, self.definitions[variable] = reverse_arc(variable, own, gaussian, outcome)
                self.seen[at] = _Seen(head, outcome, gaussian._replace(mean=gaussian.mean.pruned()))

    def unsolved(self) -> list[Variable]:
        return [
            head
            for head, _, (mean, variance) in self.seen
            for monomial, c in mean.coefficients().items()
            if monomial
            and monomial[0] in self.definitions
            and (variance.equals(0) & ~c.equals(0)).any()
        ]

    def _sharpen(self, at: int, variable: Variable, own: Operation) -> None:
        """Points would miss a narrow ridge of likelihood. So its noise is drawn as one more
        variable, and the observation is then exact."""
        head, outcome, (mean, variance) = self.seen[at]
        others = (mean.continuous & self.definitions.keys()) - {variable}
        if not isinstance(own.function, Curve) or len(others) < 2 or not variance.any():
            return
        low, high = (own.function(Table.number(z), own.inputs[1].table()) for z in (-1, 1))
        spread = abs(mean.powers(variable)[1].table()) * (high - low) / 2
        if (variance.sqrt() < spread * SHARP).all() and self._free_input(own, others) is not None:
            self.definitions[noise := Variable(head.name)] = Gaussian(Polynomial(), variance)
            self.seen[at] = _Seen(
                head, outcome - Polynomial.of(noise), Gaussian(mean, variance * 0.0)
            )

    def _invert(self, at: int, variable: Variable, own: Operation) -> None:
        head, outcome, (mean, variance) = self.seen[at]
        rest, factor, _ = mean.powers(variable)
        exact = variance.equals(0) & ~factor.table().equals(0)
        mask, share = where(exact, 1.0, 0.0), where(exact, inverse(factor.table()), 0.0)
        target = ((outcome - rest) * share).pruned()
        if not exact.any() or (place := self._free_input(own, target.continuous)) is None:
            return
        inputs = (*own.inputs[:place], target, *own.inputs[place + 1 :])
        found, slope = (Variable(variable.name) for _ in range(2))
        for result, each in enumerate((found, slope)):
            self.definitions[each] = Operation(Inverse(own.function, place, result), inputs)
        self.slopes.append(Scaling(Polynomial([((slope,), abs(share)), ((), 1 - mask)])))
        solved = {variable: (target + Polynomial.of(variable) * (1 - mask)).pruned()}
        self.seen = [
            _Seen(
                x.head, x.outcome, Gaussian(x.gaussian.mean.substitute(solved), x.gaussian.variance)
            )
            for x in self.seen
        ]
        left = Gaussian((mean * (1 - mask)).pruned(), variance)
        self.seen[at] = _Seen(head, (outcome * (1 - mask)).pruned(), left)
        moved = Gaussian(own.inputs[place] * mask, variance * 0.0)
        self.seen.append(_Seen(head, Polynomial([((found,), mask)]), moved))

    def _free_input(self, own: Operation, others: set[Variable]) -> int | None:
        """The input with the latest hidden variable that nothing else in the equation needs."""
        found = {}
        for place in own.function.inverted:
            if hidden := own.inputs[place].continuous & self.definitions.keys() & self.rank.keys():
                latest = max(hidden, key=self.rank.__getitem__)
                rest = (x.continuous for k, x in enumerate(own.inputs) if k != place)
                if latest not in self.ancestors(sorted(others.union(*rest))):
                    found[self.rank[latest]] = place
        return found[max(found)] if found else None
