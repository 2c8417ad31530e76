"""Adding chance nodes to a network, with the variables behind their shapes and formulas."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch

from mogtorch.diagrams.algebra import scores
from mogtorch.diagrams.algebra.conditionals import Chances, Gaussian
from mogtorch.diagrams.algebra.polynomials import Polynomial, total
from mogtorch.diagrams.algebra.tables import Table, apply, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.model.evidence import UNSEEN
from mogtorch.diagrams.model.nodes import Chance, Compound, Continuous, Node
from mogtorch.diagrams.reduction.network import Network
from mogtorch.diagrams.reduction.shaped import ShapedNodes, mixture_of
from mogtorch.errors import InputError, TooLargeError

# A compound sum is written out with at most this many terms, less those that are this unlikely.
MOST_COPIES = 5000
UNLIKELY = 1e-9


@dataclass(kw_only=True)
class ChanceNodes(ShapedNodes):
    """`linear` nodes enter the value linearly, and with `averaging` give way to their means."""

    linear: Collection[Node]
    averaging: bool

    def add(self, node: Node) -> None:
        self.expansion.owner = node.name
        if isinstance(node, Chance):
            self._discrete(node)
        elif isinstance(node, Continuous) and not self._gave_way(node):
            self._continuous(node)

    def _discrete(self, node: Chance) -> None:
        variable, mixture = self.expansion.variable(node), node.selects
        if variable.size == 1 or (self._has_own_selector(mixture) and node not in self.selectors):
            return
        own: Weights | Chances
        if isinstance(mixture, Continuous) and mixture in self.correlated:
            own = self._given_its_value(node, mixture)
        elif (
            isinstance(mixture, Continuous)
            and mixture in self.cut
            and self._has_own_selector(mixture)
        ):
            probs = Table.read(mixture_of(mixture).probs, [variable])
            own = Weights.of(probs, open_zeros=False).map(lambda t: t.at(self.expansion.known))
        else:
            own = self.expansion.probabilities(node)
        self.network.place(variable)
        self.network.set_discrete(variable, own)
        if (finding := self.evidence.get(node)) and variable not in self.expansion.known:
            seen = finding.table()
            agrees = seen.equals(UNSEEN) | seen.equals(Table.positions(variable))
            self.network.set_discrete(self._report(node), Weights.of(where(agrees, 1.0, 0.0)))

    def _continuous(self, node: Continuous) -> None:
        variable, zero = self.expansion.variable(node), Table.number(0)
        finding = self.evidence.get(node)
        if isinstance(node, Compound):
            mean, variance = self._compound(node), zero
        elif not self._is_shaped(node):
            mean, variance = self._gaussian(node)
        elif finding is None:
            mean, variance = self._formula(node), zero
        else:
            mean, variance, finding = self._observed(node, finding), zero, None
            if variable in self.expansion.known:
                return
        if not mean.degree and not variance.any():
            self.formulas[node] = mean
        if variable in self.expansion.centres:
            mean = mean - Polynomial.constant(self.expansion.centres[variable])
        mean = self.network.shorten(mean)
        self.network.place(variable)
        self.network.set_gaussian(variable, Gaussian(mean, variance))
        if variable in self.expansion.known:
            self.network.outcomes[variable] = self.expansion.known[variable]
        elif finding is not None:
            seen = finding.table()
            self._pin(node, self.expansion.polynomial(node), seen, ~seen.map(torch.isnan))

    def _gave_way(self, node: Continuous) -> bool:
        """Put the node's mean in its place, if that changes nothing."""
        if not self.averaging or node not in self.linear or isinstance(node, Compound):
            return False
        if not self._is_shaped(node):
            mean = self.expansion.moments(node)[0]
        else:
            means = [(mask, self._mean(node, shape)) for mask, shape in self._branches(node.shape)]
            if any(own is None for _, own in means):
                return False
            mean = Polynomial(((), mask * own) for mask, own in means if own)
        self.expansion.done[node] = self.network.shorten(mean)
        if node.is_random:
            self.network.log("replace by its mean", node.variable)
        return True

    def _compound(self, node: Compound) -> Polynomial:
        count = self._count(node)
        if self.averaging and node in self.linear:  # Wald's identity
            self.network.log("replace by its mean", node.variable)
            return self._copy(node) * count
        copies = _most_copies(count, self.network, node not in self.linear)
        # Drawn from the largest down, a heavy sum is settled by the points' first few coordinates.
        lead = next((x for x in node.fresh if self._has_own_selector(x)), None)
        ordered = (
            copies > 3 and node not in self.linear and not self.evidence and not self.correlated
        )
        terms, last = [], Polynomial.constant(math.inf)
        for at in range(copies):
            given = {}
            if ordered and lead is not None:
                inputs = self._helper(name=lead.name), last, Polynomial.constant(count - at)
                last = self.expansion.applied(scores.NextLargest(), *inputs)
                given = {lead: last}
            terms.append(self._copy(node, given) * where(count > at, 1.0, 0.0))
        return total(terms)

    def _count(self, node: Compound) -> Table:
        if isinstance(node.count, Continuous):
            known = self.expansion.known.get(self.expansion.variable(node.count))
            count = known or self.formulas[node.count].table()
        elif node.count.degree:
            pieces = (
                (mask, self._piece(node, shape)) for mask, shape in self._branches(node.count)
            )
            count = Polynomial(((), mask * piece.atoms) for mask, piece in pieces).table()
        else:
            count = self.expansion.finite(node.count, "count").table()
        if not ((count >= 0) & count.equals(count.map(torch.round))).all():
            raise InputError("count must be a whole number that is 0 or more")
        return count

    def _copy(self, node: Compound, given: dict[Node, Polynomial] | None = None) -> Polynomial:
        """`each`, with its own variables for the nodes that are drawn afresh."""
        old, fresh = self.expansion, (x.variable for x in node.fresh)
        renamed = {x: Variable(x.name, x.size) for x in fresh if x.size != 1}
        expansion = replace(
            old,
            renamed={**old.renamed, **renamed},
            done={x: old.done[x] for x in node.parents if x in old.done},
            own_scales={x: old.own_scales[x] for x in node.parents if x in old.own_scales},
        )
        shared = {x: self.formulas[x] for x in node.parents if x in self.formulas}
        copy = replace(self, expansion=expansion, evidence={}, scores=given or {}, formulas=shared)
        for each in node.fresh:
            copy.add(each)
        expansion.owner = node.name
        return expansion.finite(node.each, "each")


def _most_copies(count: Table, network: Network, trimmed: bool) -> int:
    """The largest count, or if it is `trimmed` the largest that is not too unlikely."""
    possible = Table.number(1, torch.bool)
    for axis in count.axes if trimmed else ():
        if axis in network.factors:
            possible = possible & (network.factors[axis].weights.log_probs() > math.log(UNLIKELY))
    copies = int(apply(torch.mul, count, possible).data.amax())
    if copies > MOST_COPIES:
        raise TooLargeError(
            f"its count can reach {copies:,}, and at most {MOST_COPIES:,} terms are written out; a "
            "risk-neutral value that is linear in the sum has no such limit"
        )
    return copies
