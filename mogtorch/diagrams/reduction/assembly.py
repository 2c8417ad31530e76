"""From a question to the network that the reduction works on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch

from mogtorch.diagrams.algebra.gaussians import Gaussian
from mogtorch.diagrams.algebra.polynomials import Polynomial, total
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.model.evidence import UNSEEN
from mogtorch.diagrams.model.expansion import Expansion
from mogtorch.diagrams.model.expressions import Expression, Word
from mogtorch.diagrams.model.graph import ancestry
from mogtorch.diagrams.model.nodes import (
    Chance,
    Continuous,
    Decision,
    DiscreteDecision,
    DiscreteNode,
    Node,
    RealDecision,
    Value,
)
from mogtorch.diagrams.numeric.choices import Choice
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.reduction.network import AT_ONCE, Network
from mogtorch.diagrams.reduction.question import Plan, Question
from mogtorch.diagrams.reduction.rules import Rule, best_positions
from mogtorch.errors import InputError
from mogtorch.names import about, nearest

# Stands for an infinite risk tolerance among finite ones. The formulas stay exact up to it.
LARGEST_TOLERANCE = 1e100


@dataclass
class Assembly:
    """`known` nodes are replaced by their values. `rules` has the decisions that were given one:
    chance nodes now, but for those that choose point by point."""

    network: Network
    known: dict[Variable, Table]
    centres: Mapping[Variable, Table]
    rules: dict[Variable, Rule] = field(default_factory=dict)
    values: dict[Variable, Polynomial] = field(default_factory=dict)

    @property
    def followed(self) -> dict[Variable, Choice]:
        return {x: r.action for x, r in self.rules.items() if isinstance(r.action, Choice)}


def assemble(
    question: Question, centres: Mapping[Variable, Table] | None = None, values: bool = True
) -> Assembly:
    risk = None if question.risk_tolerance is None else Table.read(question.risk_tolerance)
    network = Network(risk and risk.map(lambda x: x.clamp(max=LARGEST_TOLERANCE)))
    known = _known(question)
    assembly = Assembly(network, known, centres or {})
    expansion = Expansion(known, assembly.centres, question.numbers, network.shorten)
    for node in _arranged(question, network, known):
        with about(f"node {node.name!r}"):
            if isinstance(node, Decision):
                _add_decision(question, assembly, expansion, node)
            elif not isinstance(node, Value):
                _add_chance(question, network, expansion, node)
            elif values:
                assembly.values[node.variable] = expansion.finite(node.expression, "a value")
                network.value.add(Formula(assembly.values[node.variable]))
    return assembly


def _known(question: Question) -> dict[Variable, Table]:
    """The evidence that every scenario has, and the nodes of one state."""
    known = {
        node.variable: Table.number(0, torch.int64)
        for node in question.graph.nodes.values()
        if node.variable.size == 1
    }
    whole = {node: own for node, own in question.evidence.items() if not own.partial}
    return known | {node.variable: finding.table() for node, finding in whole.items()}


def _is_open(question: Question, decision: Node, known: Mapping[Variable, Table]) -> bool:
    """Whether it stays a decision, and does not become a constant or a chance node."""
    plan = question.plans.get(decision)
    if decision.variable in known:
        return False
    if isinstance(plan, Rule):
        return isinstance(plan.action, Choice)
    return plan is None or (isinstance(plan, tuple) and any(score.degree for score in plan))


def _arranged(question: Question, network: Network, known: Mapping[Variable, Table]) -> list[Node]:
    """Sets each node's rank and stage. Evidence comes first, and the rest as late as it can."""
    information: dict[Node, list[Node]] = {}
    remembered: list[Node] = []
    for decision in question.graph.decisions:
        remembered += question.observes(decision)
        for node in (*question.observes(decision), decision):
            network.stage.setdefault(node.variable, len(network.decisions))
        if _is_open(question, decision, known):
            network.decisions.append(decision.variable)
        if decision.variable not in known:
            information[decision], remembered = remembered, [decision]

    def parents(node: Node) -> list[Node]:
        if isinstance(node, Decision):
            return information.get(node, [])
        return list(node.parents)

    seen: set[Node] = set()
    order = []
    for node in sorted(question.evidence, key=lambda each: each.variable):
        order += (causes := ancestry([node], parents, seen))
        if blamed := [cause for cause in causes if cause.variable in network.decisions]:
            raise InputError(
                f"the evidence on {node.name!r} depends on the decision {blamed[-1].name!r}; "
                "put that decision in the evidence too"
            )
    order += ancestry([*question.graph.decisions, *question.graph.nodes.values()], parents, seen)
    network.rank.update((node.variable, (at,)) for at, node in enumerate(order))
    network.stage.update(dict.fromkeys(known, AT_ONCE))
    return order


def _add_chance(question: Question, network: Network, expansion: Expansion, node: Node) -> None:
    variable, finding = node.variable, question.evidence.get(node)
    if isinstance(node, Continuous):
        gaussian = expansion.gaussian(node)
        network.set_gaussian(variable, gaussian._replace(mean=network.shorten(gaussian.mean)))
        if variable in expansion.known:
            network.outcomes[variable] = expansion.known[variable]
    elif isinstance(node, Chance) and variable.size > 1:
        network.set_weights(variable, expansion.weights(node))
    if finding is None or not finding.partial or variable in expansion.known:
        return
    # Evidence for only some scenarios is a child, which says nothing in the others.
    report, seen = Variable(node.name), finding.table()
    network.rank[report], network.stage[report] = (*network.rank[variable], 0), AT_ONCE
    if isinstance(node, DiscreteNode):
        agrees = seen.equals(UNSEEN) | seen.equals(Table.positions(variable))
        network.set_weights(report, Weights.of(where(agrees, 1.0, 0.0)))
    else:
        missing = seen.map(torch.isnan)
        mean = expansion.polynomial(node) * where(missing, 0.0, 1.0)
        network.set_gaussian(report, Gaussian(mean, Table.number(0)))
        network.outcomes[report] = where(missing, 0.0, seen)


def _add_decision(
    question: Question, assembly: Assembly, expansion: Expansion, node: Decision
) -> None:
    network, variable = assembly.network, node.variable
    if variable in assembly.known:
        if isinstance(node, RealDecision):
            _check_within_bounds(expansion, node, Polynomial.constant(assembly.known[variable]))
        return
    if isinstance(node, RealDecision):
        network.bounds[variable] = expansion.bounds(node)
    if node not in question.plans:
        return
    rule = assembly.rules[variable] = _rule(assembly, expansion, node, question.plans[node])
    if isinstance(rule.action, Choice):
        return
    statistics = rule.statistics

    def missing(x: Variable) -> list[Variable]:
        used = statistics[x].continuous if x in statistics else rule.action.continuous
        return sorted(y for y in used if y in statistics and y not in network.statistics)

    for statistic in ancestry([variable], missing)[:-1]:
        network.add_statistic(statistic, statistics[statistic])
    if isinstance(node, RealDecision):
        if not isinstance(question.plans[node], Rule):
            _check_within_bounds(expansion, node, rule.action)
        network.set_gaussian(variable, Gaussian(network.shorten(rule.action), Table.number(0)))
    else:
        taken = rule.action.table().equals(Table.positions(variable))
        network.set_weights(variable, Weights.of(where(taken, 1.0, 0.0)))


def _check_within_bounds(expansion: Expansion, node: RealDecision, amount: Polynomial) -> None:
    lower, upper = expansion.bounds(node)
    if amount.degree:
        inside = lower.equals(-math.inf) & upper.equals(math.inf)
    else:
        inside = (amount.table() >= lower) & (amount.table() <= upper)
    if not inside.all():
        raise InputError("the amount that was given can pass the decision's bounds")


def _rule(assembly: Assembly, expansion: Expansion, node: Decision, plan: Plan) -> Rule:
    variable, shape = node.variable, current().batch_shape
    if isinstance(plan, Rule):
        rule = plan.rebatched().centred(assembly.centres)
        rule = rule.expanded() if isinstance(rule.action, Choice) else rule
        return rule.within(assembly.known) if assembly.known else rule
    plain = Expansion(expansion.known, expansion.centres, expansion.parameters)
    action: Polynomial | Choice
    if isinstance(plan, tuple):
        masks = [where(Table.positions(variable).equals(at), 1.0, 0.0) for at in range(len(plan))]
        scores = total(plain.finite(s, "a score") * m for s, m in zip(plan, masks, strict=True))
        if variable in assembly.network.decisions:
            action = Choice(variable, Formula(scores))
        else:
            anywhere = Table.number(1, torch.bool)
            action = Polynomial.constant(best_positions(scores.table(), variable, anywhere))
    elif isinstance(node, DiscreteDecision):
        action = Polynomial.constant(_positions(plain, node, plan))
    else:
        centre = Polynomial.constant(assembly.centres.get(variable, 0.0))
        action = plain.finite(plan, "the amount") - centre
    return Rule(variable, action, centres=assembly.centres, batch_shape=shape)


def _positions(expansion: Expansion, node: DiscreteDecision, cases: Expression) -> Table:
    """Cases of options. A name is read as a number that no option can be."""
    codes = np.array(
        [1e300 / (1 + at) if isinstance(x, str) else x for at, x in enumerate(node.options)], float
    )
    words: dict[Expression, np.ndarray] = {
        w: codes[node.position(w.text), ...] for w in cases.walk() if isinstance(w, Word)
    }
    expansion.parameters = {**expansion.parameters, **words}
    taken = expansion.polynomial(cases).table().equals(Table.read(codes, [node.variable]))
    if not taken.reduce(torch.amax, [node.variable]).all():
        raise InputError(f"the policy must name options; {nearest('', node.options, 'options')}")
    return taken.first(node.variable).map(torch.Tensor.double)
