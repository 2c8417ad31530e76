"""A decision analysis as one HTML page."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mogtorch import terminal
from mogtorch.diagrams.analysis import briefing
from mogtorch.diagrams.analysis.policy import PRINTED_ROWS, Policy
from mogtorch.diagrams.analysis.sensitivity import Swing, Tornado, default_inputs, opening_decision
from mogtorch.diagrams.analysis.solution import Solution
from mogtorch.diagrams.analysis.wording import number, shown
from mogtorch.diagrams.diagram import Diagram
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.errors import DiagramWarning, InputError
from mogtorch.io.scenarios import Settings
from mogtorch.plot import charts
from mogtorch.plot.diagrams import draw
from mogtorch.plot.markup import Markup, document, joined, note, table, tag

# The page shows this many of each, and tries this many inputs for its tornado.
MOST_POLICIES = 20
MOST_BARS = 15
MOST_INPUTS = 100
MOST_INFORMATION = 20
LEGEND = (
    "Ovals are uncertainties, boxes are decisions and diamonds are values. A double oval follows "
    "from its parents. A small number counts states, and a dashed arc is known at the decision."
)


def page(
    title: str,
    diagram: Diagram,
    solution: Solution | None,
    settings: Settings,
    found: Mapping[str, Any],
) -> str:
    """`found` is what the command prints. A part that cannot be worked out says why."""
    given = [f"{k} = {shown(v)}" for k, v in (settings.evidence | settings.parameters).items()]
    head = [note("Given " + ", ".join(given) + ".")] if given else []
    head += (
        note(f"{terminal.listed([node.name for node in own.nodes], 8)} are correlated.")
        for own in diagram._graph.correlations
    )
    head += map(note, found["warnings"])
    picture = _section(
        "Diagram", lambda: [tag("div", draw(diagram), class_="scroll"), note(LEGEND)]
    )
    if solution is None:
        return document(title, *head, picture, _section("Posteriors", lambda: _posteriors(found)))
    worth = "expected value" if settings.risk_tolerance is None else "certainty equivalent"
    sections = [
        _section("Policy", lambda: _policies(solution, found, worth)),
        _section("Risk profile", lambda: _risk_profile(solution)),
        _section("Sensitivity", lambda: _sensitivity(diagram, solution, settings, worth)),
        _section("Value of information", lambda: _information(solution, worth)),
    ]
    return document(title, _lead(found), *head, picture, *sections)


def _section(title: str, parts: Callable[[], Any]) -> Markup:
    found = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DiagramWarning)  # such scenarios are shown as they are
            for part in parts():
                found.append(part)
    except InputError as error:
        found.append(note(f"Not worked out: {error}."))
    return tag("section", tag("h2", title), *found) if found else Markup()


def _lead(found: Mapping[str, Any]) -> Markup:
    parts: list[Any] = []
    if found["decision"] is not None:
        best = found["recommendation"]
        action = "follow its policy below" if best is None else shown(best)
        parts += [f"Recommendation for {found['decision']}: ", tag("b", action), ". "]
    if found["risk_tolerance"] is not None:
        parts += [f"At a risk tolerance of {number(found['risk_tolerance'])}, the certainty "]
        parts += ["equivalent is ", tag("b", number(found["certainty_equivalent"])), ". "]
    parts += ["The expected value is ", tag("b", number(found["expected_value"])), ". "]
    accuracy = "Exact." if found["exact"] else f"Numerical, within {found['error']:.1g}."
    return tag("p", *parts, tag("span", accuracy, class_="note"), class_="lead")


def _posteriors(found: Mapping[str, Any]) -> Iterator[Markup]:
    rows = (
        [name, ", ".join(f"{key} {number(x)}" for key, x in own.get("probs", own).items())]
        for name, own in found["posteriors"].items()
    )
    yield table(["node", "posterior"], rows, 2)
    yield note(f"The log of the evidence's probability is {number(found['log_evidence'])}.")


def _policies(solution: Solution, found: Mapping[str, Any], worth: str) -> Iterator[Markup]:
    for name, policy in list(solution.policies.items())[:MOST_POLICIES]:
        yield from policy_table(policy)
        if name == found["decision"] and (options := found["options"]):
            heading = [*options[0]["when"], "option", worth]
            rows = ([*x["when"].values(), x["option"], number(x["worth"])] for x in options)
            yield table(heading, rows, len(heading) - 1)
    if (left := len(solution.policies) - MOST_POLICIES) > 0:
        yield note(f"{left:,} later decisions are left out; --json lists them.")


def policy_table(policy: Policy) -> Iterator[Markup]:
    columns, rows, whole = policy._table()
    if columns:
        yield tag("h3", policy.name)
        yield table(
            [*columns, "do"], ([*row[:-1], tag("b", row[-1])] for row in rows), len(columns) + 1
        )
    else:
        yield tag("h3", f"{policy.name}: {rows[0][0]}")
    if not whole:
        yield note(f"These are the first {min(len(rows), PRINTED_ROWS)} rows; --json lists more.")


def _risk_profile(solution: Solution) -> Iterator[Markup]:
    profile = solution.risk_profile()
    low, p05, median, p95, high = profile.icdf([0.002, 0.05, 0.5, 0.95, 0.998]).tolist()
    mean = profile.mean.item()
    scale = charts.Scale.around([low, high, mean], 0, 1, 0.05)
    atoms = profile.means[(profile.stds == 0) & (profile.weights > 1e-3)].numpy()
    xs = np.r_[np.linspace(scale.low, scale.high, 400), atoms, np.nextafter(atoms, -np.inf)]
    xs = np.sort(xs[(xs >= scale.low) & (xs <= scale.high)])
    yield note("The probability that the value is at most each amount, under the policy.")
    yield charts.cumulative(xs, GaussianMixture.cdf(profile, xs).numpy(), {"mean": mean}, "value")
    amounts = {"mean": mean, "std": profile.stddev.item(), "5%": p05, "median": median, "95%": p95}
    amounts["mean of the worst 5%"] = profile.expected_shortfall().item()
    cells = [*(_brief(x) for x in amounts.values()), f"{profile.probability_of_loss.item():.1%}"]
    yield table([*amounts, "chance of a loss"], [cells], 0)
    yield note(
        "Exact." if profile.exact else f"Probabilities are within {profile.error.item():.1g}."
    )


def _sensitivity(
    diagram: Diagram, solution: Solution, settings: Settings, worth: str
) -> Iterator[Markup]:
    inputs = default_inputs(solution._question)
    if not inputs:
        return
    tornado = diagram.tornado(inputs[:MOST_INPUTS], **settings.options)
    rows = _widest(tornado)
    yield note(
        f"The {worth} with one input moved, and every decision made knowing it. A parameter runs "
        "over its range; an uncertainty from its 10th to its 90th percentile, or from its worst to "
        "its best state. A star marks where the recommendation changes."
    )
    yield tornado_chart(tornado, worth)
    if len(inputs) > len(rows):
        tried = min(len(inputs), MOST_INPUTS)
        yield note(
            f"These are the widest {len(rows)}, of {tried} tried among {len(inputs):,} inputs."
        )
    if opening := opening_decision(solution._question):
        points = [
            [row.name, point.below, point.above, _brief(point.value)]
            for row in rows
            if row.name in diagram.parameters and row.low != row.high
            for point in diagram.switch_points(row.name, **settings.options)
        ]
        if points:
            yield tag("h3", f"Where the best option for {opening.name} changes")
            yield table(["parameter", "best below", "best above", "at"], points, 3)


def tornado_chart(tornado: Tornado, worth: str) -> Markup:
    def end(value: Any, choice: Any) -> str:
        return _brief(value) + "*" * (choice != tornado.choice)

    bars = [
        (r.name, r.at_low, end(r.low, r.choice_at_low), r.at_high, end(r.high, r.choice_at_high))
        for r in _widest(tornado)
    ]
    return charts.swings(tornado.base, bars, worth)


def _widest(tornado: Tornado) -> list[Swing]:
    return [row for row in tornado.rows if math.isfinite(row.width)][:MOST_BARS]


def _information(solution: Solution, worth: str) -> Iterator[Markup]:
    rows, left = briefing.information(solution, MOST_INFORMATION)
    if not rows:
        return
    yield note(f"The most to pay to learn one uncertainty for sure: the gain in {worth}.")
    floor = 1e-9 * abs(solution.certainty_equivalent.item()) + 2 * solution.error.item()
    cells = (
        [x.node, x.before, "not found" if x.worth is None else _brief(x.worth * (x.worth > floor))]
        for x in rows
    )
    yield table(["learn", "before", "worth"], cells, 2)
    yield joined(note(f"For {row.node}, {row.reason}.") for row in rows if row.reason)
    if left:
        yield note(f"{left:,} more nodes were not tried.")


def _brief(value: Any) -> str:
    return number(value, 4) if isinstance(value, float) else str(value)
