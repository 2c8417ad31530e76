"""From a question to its certainty equivalent and its rules."""

import math
from dataclasses import dataclass, replace

import torch

from mogtorch.diagrams.algebra.polynomials import Polynomial, as_table
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.reduction.assembly import Assembly, assemble
from mogtorch.diagrams.reduction.inference import Inference
from mogtorch.diagrams.reduction.network import Step
from mogtorch.diagrams.reduction.procedure import reduce_network
from mogtorch.diagrams.reduction.question import Question
from mogtorch.diagrams.reduction.rules import Rule

# Squares this much larger than the answer have cost it digits, as in (D - X) ** 2 with X near 1e6.
LOSS_OF_DIGITS = 1e5


@dataclass(frozen=True)
class Answer:
    """`worth` is infinite where utility diverges or has no maximum. `error` is None if exact."""

    worth: Table
    error: Table | None
    possible: Table
    rules: dict[Variable, Rule]
    centres: dict[Variable, Table]
    steps: list[Step]
    unbounded: list[Variable]


def solve(question: Question, centres: dict[Variable, Table] | None = None) -> Answer:
    """Unless `centres` are given, a second pass uses its own if the first lost digits."""
    assembly = assemble(question, centres)
    network = assembly.network
    possible = Inference(network).possible
    reduced = reduce_network(network, assembly.followed)
    rules = _all_rules(assembly, reduced.rules)
    if centres is None and any(value.degree > 1 for value in assembly.values.values()):
        with torch.no_grad():
            typical = _typical_point(assembly, rules)
            lossy = _size_of_squares(assembly, typical) > abs(reduced.worth) * LOSS_OF_DIGITS
        if lossy.any():
            own = {node.variable for node in question.graph.nodes.values()}
            return solve(question, {x: c for x, c in typical.items() if x in own and not x.size})
    # A policy that jumps moves its jump with the parameters, which no quadrature node sees.
    worth = reduced.worth.map(torch.Tensor.detach) if assembly.followed else reduced.worth
    return Answer(
        worth, network.error, possible, rules, centres or {}, network.steps, reduced.unbounded
    )


def _all_rules(assembly: Assembly, found: dict[Variable, Rule]) -> dict[Variable, Rule]:
    shape, statistics = current().batch_shape, assembly.network.statistics
    own = {
        x: replace(rule, statistics=statistics, centres=assembly.centres, batch_shape=shape)
        for x, rule in found.items()
    }
    return own | assembly.rules


def _typical_point(assembly: Assembly, rules: dict[Variable, Rule]) -> dict[Variable, Table]:
    """Each continuous variable at its mean, with every discrete one in its first state."""
    network, first = assembly.network, Table.number(0, torch.int64)
    point = {x: first if x.size else Table.number(0) for x in network.rank}
    for variable, gaussian in reversed(network.removed):
        if not variable.size:
            rule = rules.get(variable)
            value = gaussian.mean.at(point).table() if gaussian else rule and rule.act(point)
            point[variable] = _finite(value) if value else point[variable]
    return {x: value for x, value in point.items() if x not in assembly.known}


def _size_of_squares(assembly: Assembly, point: dict[Variable, Table]) -> Table:
    squares = Polynomial()
    for value in assembly.values.values():
        for monomial, c in value.partition(lambda monomial, _: len(monomial) == 2)[0].items():
            size = abs(as_table(c))
            squares.put(monomial, size.reduce(torch.amax, set(size.axes) - {SCENARIO}))
    return squares.at({x: abs(point[x]) for x in squares.continuous}).table()


def _finite(table: Table) -> Table:
    return where(abs(table) < math.inf, table, 0.0)
