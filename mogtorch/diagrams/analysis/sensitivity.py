"""How a solution moves with its parameters and with its uncertainties."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from mogtorch import terminal
from mogtorch.diagrams.analysis.posterior import Posterior
from mogtorch.diagrams.analysis.solution import Solution
from mogtorch.diagrams.analysis.wording import number, shown
from mogtorch.diagrams.model.expressions import Parameter
from mogtorch.diagrams.model.linearity import is_linear
from mogtorch.diagrams.model.nodes import (
    Chance,
    Compound,
    Continuous,
    Decision,
    DiscreteDecision,
    Node,
    Nodes,
    State,
    Value,
)
from mogtorch.diagrams.reduction.assembly import assemble
from mogtorch.diagrams.reduction.question import Question, finite_numbers
from mogtorch.errors import InputError
from mogtorch.names import about
from mogtorch.results import Displayed

# A parameter with no range of its own swings by this share, and a node between these quantiles.
SWING = 0.1
QUANTILES = (0.1, 0.9)
# Worths with a larger relative error than this are rough.
ROUGH = 1e-6


class Scan(NamedTuple):
    """An interval with a switch in it is cut into `parts`, again and again; less often if rough."""

    intervals: int
    parts: int
    refinements: int
    rough_refinements: int
    tolerance: float | None


LINEAR_SCAN = Scan(intervals=64, parts=16, refinements=7, rough_refinements=2, tolerance=None)
# Here each point can cost an integral of its own.
NONLINEAR_SCAN = Scan(intervals=16, parts=4, refinements=6, rough_refinements=6, tolerance=1e-4)
RISK_TOLERANCE = "risk_tolerance"


class Swing(NamedTuple):
    """The worth and the first decision's option with one input at `low`, and at `high`."""

    name: str
    low: State
    high: State
    at_low: float
    at_high: float
    choice_at_low: State | None
    choice_at_high: State | None

    @property
    def width(self) -> float:
        return abs(self.at_high - self.at_low)


class SwitchPoint(NamedTuple):
    """The best option is `below` just under `value`, and `above` just over it."""

    value: float
    below: State
    above: State


@dataclass(frozen=True, repr=False)
class Tornado(Displayed):
    """`rows` has the widest swing first. `base` is the certainty equivalent with none."""

    base: float
    choice: State | None
    rows: tuple[Swing, ...]

    def __repr__(self) -> str:
        lines = [["input", "low", "high", "worth at low", "worth at high", "swing"]]
        for row in self.rows:
            ends = [shown(row.low), shown(row.high)]
            worths = [
                number(worth) + ("" if choice == self.choice else f" ({choice})")
                for worth, choice in zip(row[3:5], row[5:], strict=True)
            ]
            lines.append([row.name, *ends, *worths, number(row.width)])
        cells = [list(map(terminal.printable, line)) for line in lines]
        choice = "" if self.choice is None else terminal.printable(f" ({self.choice})")
        return f"Base {number(self.base)}{choice}\n{terminal.aligned(cells, 1)}"


def tornado(question: Question, inputs: Any) -> Tornado:
    """One solve, with a scenario for the base and for each end of each input.

    Where there are formulas or shapes, each node has a solve of its own. Known in every scenario
    of that, it is one dimension fewer; known in some, it would be a dimension in all.
    """
    _require_one_scenario(question, "a tornado")
    question = replace(question, gradients=False)
    swings = _swings(question, inputs)
    curved = not is_linear(question.graph.nodes.values())
    apart = [source for source in swings if curved and isinstance(source, Node)]
    together = {source: points for source, points in swings.items() if source not in apart}
    base, choice, rows = _swung(question, together, with_base=True)
    for source in apart:
        rows += _swung(question, {source: swings[source]}, with_base=False)[2]
    rows.sort(key=lambda row: -math.inf if math.isnan(row.width) else -row.width)
    return Tornado(base, choice, tuple(rows))


def _swung(
    question: Question, swings: Mapping[Parameter | Node, Sequence[State]], with_base: bool
) -> tuple[float, State | None, list[Swing]]:
    """The first scenario's worth and option, and each input's swing."""
    count = with_base + sum(map(len, swings.values()))
    parameters: dict[Any, Any] = {}
    evidence: dict[Any, Any] = {}
    first = int(with_base)
    for source, points in swings.items():
        base = _base(question, source) if isinstance(source, Parameter) else None
        column = [base] * first + list(points) + [base] * (count - first - len(points))
        (parameters if isinstance(source, Parameter) else evidence)[source] = column
        first += len(points)
    solution = Solution(question.setting(parameters).given(evidence))
    worths = solution.certainty_equivalent.expand(count).tolist()
    opening = opening_decision(question)
    choices = np.resize(solution.decide(opening), count).tolist() if opening else [None] * count
    rows, first = [], int(with_base)
    for source, points in swings.items():
        ends = sorted(range(len(points)), key=lambda at: worths[first + at])
        low, high = (ends[0], ends[-1]) if isinstance(source, Chance) else (0, 1)
        results: Any = (table[first + at] for table in (worths, choices) for at in (low, high))
        rows.append(Swing(source.name, points[low], points[high], *results))
        first += len(points)
    return worths[0], choices[0], rows


def switch_points(
    question: Question, name: Any, low: Any, high: Any, decision: Any, seen: Any
) -> list[SwitchPoint]:
    _require_one_scenario(question, "switch points")
    graph = question.graph
    decision = opening_decision(question) if decision is None else graph.decision(decision)
    if not isinstance(decision, DiscreteDecision):
        raise InputError("name a `decision` that has options, and give what it has `seen`")
    by_risk = name == RISK_TOLERANCE and name not in graph.parameters
    parameter = None if by_risk else graph.parameter(name)
    if parameter is not None:
        low, high = (
            own if end is None else end
            for end, own in zip((low, high), _range(question, parameter), strict=True)
        )
    with about("low and high"):
        low, high = float(finite_numbers(low)), float(finite_numbers(high))
        if not low < high:
            raise InputError(f"low must be below high, but got {low:g} and {high:g}")
    scan = LINEAR_SCAN if is_linear(graph.nodes.values()) else NONLINEAR_SCAN
    question = replace(question, gradients=False, tolerance=scan.tolerance)

    def best(points: np.ndarray, checked: bool = False) -> tuple[np.ndarray, bool]:
        asked = question.averse(points) if by_risk else question.setting({parameter: points})
        solution = Solution(asked, checked)
        rough = (solution.error > ROUGH * solution.certainty_equivalent.abs().amax()).any()
        return np.broadcast_to(solution.decide(decision, seen), points.shape), bool(rough)

    if scan is NONLINEAR_SCAN:  # for any warning of a tail or a leak
        best(np.array([low, high]), checked=True)
    spaced = np.geomspace if by_risk and low > 0 else np.linspace
    grid = spaced(low, high, scan.intervals + 1)[None]
    for turn in range(scan.refinements + 1):
        options, rough = best(grid, checked=scan is LINEAR_SCAN and not turn)
        changes = np.nonzero(options[:, 1:] != options[:, :-1])
        left, right = grid[:, :-1][changes], grid[:, 1:][changes]
        found = zip(
            (left + right) / 2, options[:, :-1][changes], options[:, 1:][changes], strict=True
        )
        if not len(left) or (rough and turn == scan.rough_refinements):
            break
        grid = np.linspace(left, right, scan.parts + 1, axis=1)
    return [SwitchPoint(float(value), below, above) for value, below, above in found]


def opening_decision(question: Question) -> DiscreteDecision | None:
    """The first decision left to take, if it has options and nothing to wait for."""
    for decision in question.graph.decisions:
        if decision not in question.evidence:
            waits = any(node not in question.evidence for node in question.knows(decision))
            return decision if isinstance(decision, DiscreteDecision) and not waits else None
    return None


def _require_one_scenario(question: Question, what: str) -> None:
    if question.footprint.batch_shape:
        raise InputError(
            f"the batch is used for {what}, so the model and its evidence must be one scenario, "
            f"but they have the shape {question.footprint.batch_shape}"
        )


def _swings(question: Question, inputs: Any) -> dict[Parameter | Node, Sequence[State]]:
    """The values that each input takes."""
    graph = question.graph
    if inputs is None:
        inputs = default_inputs(question)
    if not isinstance(inputs, Mapping):
        inputs = dict.fromkeys(
            inputs if isinstance(inputs, list | tuple | set | Nodes) else [inputs]
        )
    swings: dict[Parameter | Node, Sequence[State]] = {}
    posterior = None
    for key, ends in inputs.items():
        source = (
            graph.parameter(key)
            if isinstance(key, Parameter) or key in graph.parameters
            else graph.node(key)
        )
        with about(f"the swing of {source.name!r}"):
            if (
                not isinstance(source, Parameter | Chance | Continuous)
                or source in question.evidence
            ):
                raise InputError("only parameters, and chance nodes with no evidence, can swing")
            if ends is not None:
                if not isinstance(ends, list | tuple) or len(ends) != 2:
                    raise InputError(f"give a low and a high end, not {ends!r:.60}")
                swings[source] = (
                    ends if isinstance(source, Chance) else finite_numbers(ends).tolist()
                )
            elif isinstance(source, Parameter):
                swings[source] = _range(question, source)
            else:
                posterior = (
                    Posterior(replace(question, gradients=False))
                    if posterior is None
                    else posterior
                )
                own: Any = posterior[source]
                swings[source] = (
                    [state for state in source.states if own[state] > 0]
                    if isinstance(source, Chance)
                    else own.icdf(
                        torch.tensor(QUANTILES, dtype=torch.float64, device="cpu")
                    ).tolist()
                )
    return swings


def default_inputs(question: Question) -> list[str]:
    """Parameters, and chance nodes that no open decision affects, less selectors and sums."""
    affected: set[Node] = set()
    nodes: list[Node] = []
    for node in question.graph.nodes.values():
        if node in question.evidence:
            continue
        if isinstance(node, Decision) or not affected.isdisjoint(node.parents):
            affected.add(node)
        elif (isinstance(node, Chance) and node.selects is None) or (
            isinstance(node, Continuous) and node.is_random and not isinstance(node, Compound)
        ):
            nodes.append(node)
    patterns = question.graph.patterns
    return [*question.graph.parameters, *(node.name for node in nodes if node not in patterns)]


def _base(question: Question, parameter: Parameter) -> float:
    return question.numbers.get(parameter, parameter.data).item()


def _range(question: Question, parameter: Parameter) -> tuple[float, float]:
    """A default end is drawn in until it is valid, as a probability of 0.95 needs."""
    base = _base(question, parameter)
    limited = any(
        part is parameter
        for node in question.graph.nodes.values()
        if not isinstance(node, Value)
        for expression in node.expressions[isinstance(node, Continuous) :]
        for part in expression.walk()
    )

    def end(given: float | None, step: float) -> float:
        for _ in range(6 if given is None else 0):
            with contextlib.suppress(InputError), question.active():
                if limited:
                    assemble(question.setting({parameter: base + step}), values=False)
                return base + step
            step /= 2
        if given is not None and limited:
            with question.active(), about(f"at {given:g}"):
                assemble(question.setting({parameter: given}), values=False)
        return base if given is None else given

    return end(parameter.low, -SWING * abs(base)), end(parameter.high, SWING * abs(base))
