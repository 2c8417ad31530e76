"""Removing a decision: its value given what it knows, and the rule that maximises that."""

import math
from collections.abc import Collection, Mapping

import torch

from mogtorch.diagrams.algebra.conditionals import Likelihood
from mogtorch.diagrams.algebra.polynomials import CANCELLED, Polynomial, add
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.model.graph import ancestry
from mogtorch.diagrams.numeric.choices import Choice, Following, leads
from mogtorch.diagrams.numeric.formulas import Formula, Part
from mogtorch.diagrams.numeric.joint import JointChoice, simplest
from mogtorch.diagrams.numeric.noise import MOST_NESTED, directions
from mogtorch.diagrams.numeric.quadrature import Integral
from mogtorch.diagrams.numeric.runs import STANDARD_ERRORS
from mogtorch.diagrams.numeric.sampling import is_sampled
from mogtorch.diagrams.numeric.slices import inverse
from mogtorch.diagrams.numeric.tabulation import BestAmount, Tabulated
from mogtorch.diagrams.reduction.hidden import averaged, take_linked
from mogtorch.diagrams.reduction.integration import note_error, settle, tolerance_for
from mogtorch.diagrams.reduction.learning import learn
from mogtorch.diagrams.reduction.network import Network
from mogtorch.diagrams.reduction.nonlinear import average_out
from mogtorch.diagrams.reduction.operations import remove_real_decision
from mogtorch.diagrams.reduction.rules import Rule, best_positions

# A table of one dimension, or of two, is no finer than this. It is one more level of the nest.
TABLE_TOLERANCES = (1e-8, 1e-6)

Rules = dict[Variable, Rule]


def remove_decision(
    network: Network, decision: Variable, followed: Mapping[Variable, Choice]
) -> tuple[Rules, Formula]:
    """Its rule, with those of any decisions that go with it; and the value when it is followed."""
    affected = ancestry([decision], lambda x: sorted(network.children(x)))
    raw, hidden = take_linked(network, affected, affected)
    logged = len(network.steps)
    value, seen = averaged(network, raw, hidden)
    found = None
    if value is not None:
        value = settle(network, value)
        if decision not in followed and _separates(network, decision, raw, value, hidden):
            found = _separated(network, decision, raw, hidden)
        else:
            found = _taken(network, decision, value, seen, followed.get(decision))
    if found is None:
        del network.steps[logged:]
        found = _taken_on_points(network, decision, raw, hidden, affected, followed.get(decision))
    for variable in filter(network.__contains__, affected):
        network.drop(variable)
    network.log("remove decision", decision)
    network.removed.append((decision, None))
    return found


def _taken(
    network: Network, decision: Variable, value: Formula, seen: Weights, given: Choice | None
) -> tuple[Rules, Formula] | None:
    """None if the value is too deep a nest of integrals to be compared at each observation."""
    bounds, possible = network.bounds.get(decision), seen.possible
    own, rest = value.polynomial.pruned().partition(lambda m, axes: decision in m + axes)
    whole = (x if decision in x.continuous else _tabulated(network, x) for x in value.parts)
    every = tuple(whole)
    parts = tuple(part for part in every if decision in part.variables)
    others = Formula(rest, tuple(part for part in every if part not in parts))
    if _too_deep(network, others):
        return None
    network.sampled |= any(map(is_sampled, parts))
    if given is not None:
        part = Following(given, Formula(own, parts))
        deep = _too_deep(network, part)
        return None if deep else ({decision: Rule(decision, given)}, others + Formula.of(part))
    if bounds is None:
        own, shared = _relative_to_first(own, decision, network.risk_tolerance is None)
        others = others + Formula(shared)
        if not parts and not own.degree:
            _note_regret(network, leads(own.table().over([decision]), decision))
            best = Polynomial.constant(best_positions(own.table(), decision, possible))
            chosen = Polynomial.constant(own.table().reduce(torch.amax, [decision]))
            return {decision: Rule(decision, best, possible)}, others + Formula(chosen)
    elif not parts:
        own = network.shorten_slope(own, decision)
        if exact := remove_real_decision(decision, own, bounds):
            return {decision: Rule(decision, exact[0], possible)}, others + Formula(exact[1])
    choice = simplest(Choice(decision, Formula(own, parts), bounds))
    if bounds is not None and choice.nonlinear and not choice.continuous:
        rules, worth = _searched(network, choice, possible)
        return rules, others + worth
    _note_regret(network)
    part_of_worth = _tabulated(network, choice) if bounds else choice
    if _too_deep(network, part_of_worth):
        return None
    rule = Rule(decision, _action(network, choice, part_of_worth), possible)
    return {decision: rule}, others + Formula.of(part_of_worth)


def _searched(network: Network, choice: Choice, possible: Table) -> tuple[Rules, Formula]:
    """A real decision that sees nothing continuous is searched once, and its rule is a table."""
    tolerance = tolerance_for(choice)
    if isinstance(choice, JointChoice):
        amounts, slack = choice.amounts(tolerance, steer=True)
        fault, slack = slack.map(lambda x: x.where(~x.isfinite(), 0.0)), slack.map(_or_zero)
    else:
        amount, (fault, slack, _) = choice.best_amount(tolerance, steer=True)
        amounts = {choice.variable: amount}
    note_error(network, slack)
    _note_regret(network)
    network.log_method("search for the best amount", amounts)
    rules = {x: Rule(x, Polynomial.constant(own), possible) for x, own in amounts.items()}
    return rules, choice.body.at(amounts) + Formula(Polynomial.constant(fault))


def _note_regret(network: Network, gaps: Table | None = None) -> None:
    """Options that points cannot tell apart may be taken in the wrong order, and lose their gap."""
    if not network.sampled or network.error is None:
        return
    regret = network.error / STANDARD_ERRORS
    if gaps is not None:
        close = (abs(gaps) > 0) & (abs(gaps) < network.error * 2)
        regret = where(close.reduce(torch.amax, set(close.axes) - {SCENARIO}), regret, 0.0)
    current().remarks.regrets.append(regret.laid_out([SCENARIO]))


def _or_zero(table: torch.Tensor) -> torch.Tensor:
    return table.nan_to_num(0, 0, 0)


def _action(network: Network, choice: Choice, worth: Part) -> Choice | Polynomial:
    """Where a real decision's worth is tabulated, so is its amount."""
    table = (
        Tabulated.of(BestAmount(choice), _table_tolerance(choice)) if worth is not choice else None
    )
    if table is None or table.signal.continuous - network.rank.keys():
        return choice
    network.add_statistic(amount := Variable(choice.variable.name), table.operation)
    return network.within_bounds(choice.variable, amount)


def _is_uncertain(network: Network, part: Part) -> bool:
    """Whether it varies with a continuous chance node, and so will be integrated again."""
    causes = network.ancestors(part.continuous)
    return any(x in network.gaussians and x not in network.statistics for x in causes)


def _integrates(part: Part) -> bool:
    return is_sampled(part) or any(isinstance(each, Integral) for each in part.walk())


def _tabulated(network: Network, part: Part) -> Part:
    if not _integrates(part) or is_sampled(part) or len(part.dimensions) >= MOST_NESTED:
        return part
    # An exact observation can hit an atom, and no curve through its neighbours shows that.
    likelihoods = (leaf.content for leaf in part.leaves() if isinstance(leaf.content, Likelihood))
    if not _is_uncertain(network, part) or any(
        (each.variance.table().equals(0) & ~c.equals(0)).any()
        for each in likelihoods
        for c in (each.outcome - each.mean).coefficients().values()
    ):
        return part
    table = Tabulated.of(part, _table_tolerance(part))
    if table is not None:
        network.log_method("tabulate the worth", part.continuous)
    return table or part


def _table_tolerance(part: Part) -> float:
    return max(tolerance_for(part), TABLE_TOLERANCES[len(part.dimensions) > 1])


def _too_deep(network: Network, part: Part) -> bool:
    if not _integrates(part) or not _is_uncertain(network, part):
        return False
    if is_sampled(part):
        return True
    deep = Formula.of(*(x for x in getattr(part, "body", part).inner if x.dimensions))
    # Options that meet in one comparison are integrated over all that any of them feels.
    whole = deep if isinstance(part, Formula) else part
    felt = directions(whole, sorted(whole.continuous))[0].shape[-2] if whole.continuous else 0
    # Two earlier decisions would nest it further, unless it could be tabulated for them.
    ahead = felt > 1 and network.now > 1 and part.nonlinear
    return min(felt, 2) + len(part.dimensions) + ahead > MOST_NESTED


def _separates(
    network: Network, decision: Variable, raw: Formula, value: Formula, hidden: Collection[Variable]
) -> bool:
    """Whether it is a free amount with a known, concave square, and only its slope is hidden."""
    bounds = network.bounds.get(decision)
    if bounds is None or network.risk_tolerance or raw.parts or not value.parts:
        return False
    curvature = raw.polynomial.powers(decision)[2].table()
    free = not any(bound.map(torch.isfinite).any() for bound in bounds)
    level = abs(curvature - curvature.at(_first_case(hidden))) <= abs(curvature) * CANCELLED
    return free and level.all() and (curvature < 0).all()


def _first_case(hidden: Collection[Variable]) -> dict[Variable, Table]:
    return {x: Table.number(0, torch.int64) for x in hidden if x.size}


def _separated(
    network: Network, decision: Variable, raw: Formula, hidden: Collection[Variable]
) -> tuple[Rules, Formula] | None:
    """The separation principle of control. For a u ** 2 + (b + h) u with h hidden, the best worth
    is -(b ** 2 + 2 b h + E[h] ** 2) / 4a, and its last term is free of earlier controls."""
    rest, slope, curvature = raw.polynomial.powers(decision)
    unseen, known = slope.partition(lambda m, axes: any(x in hidden for x in m + axes))
    # What the hidden cases share is known, and with it the whole effect of earlier controls.
    first = _first_case(hidden)
    curvature = curvature.at(first)
    shared = unseen.partition(lambda m, _: not any(x in hidden for x in m))[0].at(first)
    unseen, known = Polynomial((unseen - shared).coefficients().items()), known + shared
    own = Polynomial.of(decision)
    estimate = averaged(network, Formula(unseen * own), hidden)[0]
    if estimate is None:
        return None
    bounds = network.bounds[decision]
    choice = Choice(decision, estimate + Formula(curvature * own * own), bounds)
    worth = _tabulated(network, choice) if choice.continuous else choice
    if _too_deep(network, worth):
        return None
    known, scale = network.shorten(known), inverse(curvature.table()) * -0.5
    action = _action(network, choice, worth)
    if isinstance(action, Choice):
        action = Choice(decision, choice.body + Formula(known * own), bounds)
    else:
        action = action + known * scale
    left = rest + known * (known * 0.5 + unseen) * scale
    return {decision: Rule(decision, action)}, Formula(left, (worth,))


def _taken_on_points(
    network: Network,
    decision: Variable,
    raw: Formula,
    hidden: Collection[Variable],
    affected: Collection[Variable],
    given: Choice | None,
) -> tuple[Rules, Formula]:
    """Nothing is averaged. The decision follows a rule, and its hidden causes stay in the value."""
    rest = network.value.take_all()
    network.value.add(raw)
    for variable in reversed(network.ranked(x for x in affected if x in network)):
        average_out(network, variable)
    raw = network.value.take_all()
    network.value.add(rest)
    if given is None:
        action = learn(network, decision, raw, [x for x in hidden if x in network])
        if not decision.size:
            amount = network.within_bounds(decision, action)
            worth = raw.map(lambda polynomial: polynomial.substitute({decision: amount}))
            return {decision: Rule(decision, amount)}, worth
        # The option at the learnt position has the highest of these scores.
        places = Table.positions(decision).map(torch.Tensor.double)
        given = Choice(
            decision, Formula(Polynomial([((action,), places * 2), ((), -places * places)]))
        )
    own, other = raw.polynomial.partition(lambda m, axes: decision in m + axes)
    parts = tuple(part for part in raw.parts if decision in part.variables)
    others = Formula(other, tuple(part for part in raw.parts if part not in parts))
    return {decision: Rule(decision, given)}, others + Formula.of(
        Following(given, Formula(own, parts))
    )


def _relative_to_first(
    value: Polynomial, decision: Variable, squares: bool
) -> tuple[Polynomial, Polynomial]:
    """Each option's continuous terms less the first option's, and the first option's.

    Only the differences need numerical work. Under risk aversion a square stays, unless all
    options share it, since on its own it could diverge.
    """
    own, shared = value.partition(lambda monomial, _: not monomial)[0], Polynomial()
    first = {decision: Table.number(0, torch.int64)}
    for monomial, table in value.partition(lambda m, _: bool(m))[0].coefficients().items():
        gap = add(table, -table.at(first))
        if squares or len(monomial) == 1 or not isinstance(gap, Table):
            own.put(monomial, gap)
            shared.put(monomial, table.at(first))
        else:
            own.put(monomial, table)
    return own, shared.pruned()


def may_be_unbounded(decision: Variable, left: Formula) -> bool:
    if decision.size:
        return False
    constants = (c for monomial, c in left.polynomial.items() if not monomial)
    return bool(left.parts) or any(
        c.equals(math.inf).any() if isinstance(c, Table) else c == math.inf for c in constants
    )
