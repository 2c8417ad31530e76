"""Conditioning a network on its evidence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mogtorch.diagrams.algebra.gaussians import Gaussian
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.reduction.continuous import remove_hidden
from mogtorch.diagrams.reduction.discrete import gather
from mogtorch.diagrams.reduction.network import AT_ONCE, Network
from mogtorch.errors import InputError

Conditional = tuple[Variable, Gaussian | Weights | None]


class Joint(NamedTuple):
    """Given each case of `axes`, a mean and a row of a triangular factor for each variable."""

    axes: tuple[Variable, ...]
    probs: Table
    means: list[Table]
    factor: list[list[Table]]


class Inference:
    """`log_evidence` is minus infinity where the evidence is impossible."""

    def __init__(self, network: Network) -> None:
        self.network = network
        evidence = [x for x in network.chance_nodes if not network.hidden(x)]
        self._causes = network.ancestors(evidence)
        hidden = self._causes.difference(evidence)
        part = network.part(hidden, evidence)
        remove_hidden(part, hidden)
        factors, _ = gather(part, part.chance_nodes)
        discrete = list(factors.eliminate([x for x in sorted(hidden) if x.size]))
        self._posterior: list[Conditional] = [*reversed(discrete), *reversed(part.removed)]
        weights = factors.product()
        self.possible = weights.possible
        self.log_evidence = where(self.possible, weights.log, -math.inf)

    def conditionals(self) -> list[Conditional]:
        """Every hidden node given the evidence and those before it. A decision has None."""
        network = self.network
        later = [x for x in [*network.chance_nodes, *network.decisions] if x not in self._causes]
        return self._posterior + [
            (x, network.factors[x].weights if x in network.factors else network.gaussians.get(x))
            for x in network.ranked(later)
        ]

    def joint(self, variables: Sequence[Variable]) -> Joint:
        """Of hidden variables. The cases run over the discrete ones and the selectors needed."""
        network = self.network
        causes = network.ancestors(variables)
        if blamed := [x for x in network.decisions if x in causes]:
            raise InputError(
                f"it depends on the decision {blamed[-1].name!r}; put that in the evidence, "
                "or pass a policy"
            )
        hidden = network.connected(variables, among=lambda x: x in causes or x in self._causes)
        part = network.part(hidden)
        # A copy of each, as the last child, is left with its distribution given all the evidence.
        copies = {x: Variable(x.name) for x in variables if not x.size}
        for at, (variable, copy) in enumerate(copies.items()):
            part.rank[copy], part.stage[copy] = (len(network.rank), at), AT_ONCE
            part.set_gaussian(copy, Gaussian(Polynomial.of(variable), Table.number(0)))
        remove_hidden(part, hidden)
        chain = {copy: part.gaussians[copy] for copy in copies.values()}
        selectors = {axis for gaussian in chain.values() for axis in gaussian.axes}
        axes = [x for x in variables if x.size]
        axes += sorted(selectors - {SCENARIO, *axes})
        factors, _ = gather(part, [x for x in part.chance_nodes if x not in chain])
        for _ in factors.eliminate([x for x in sorted(hidden) if x.size and x not in axes]):
            pass
        probs = factors.product().split(axes)[1].probs()
        return Joint(tuple(axes), probs, *_unchained(chain))


def _unchained(chain: dict[Variable, Gaussian]) -> tuple[list[Table], list[list[Table]]]:
    """From each variable given those before it, to means and a Cholesky factor."""
    drawn: dict[Variable, Polynomial] = {}
    for variable, (mean, variance) in chain.items():  # each name now stands for its own noise
        drawn[variable] = mean.substitute(drawn) + Polynomial([((variable,), variance.sqrt())])
    rows = [polynomial.coefficients() for polynomial in drawn.values()]
    zero = Table.number(0)
    return [row.get((), zero) for row in rows], [[r.get((x,), zero) for x in chain] for r in rows]
