"""Results as HTML, for notebooks."""

from functools import singledispatch
from typing import Any

from mogtorch import terminal
from mogtorch.diagrams.analysis.policy import Policy
from mogtorch.diagrams.analysis.sensitivity import Tornado
from mogtorch.diagrams.analysis.solution import PRINTED_POLICIES, Solution
from mogtorch.fitting.overview import ROWS, Overview
from mogtorch.fitting.result import Fit
from mogtorch.plot.analysis import policy_table, tornado_chart
from mogtorch.plot.markup import Markup, joined, note, table, tag
from mogtorch.plot.survey import picture


@singledispatch
def as_html(result: Any) -> Markup:
    return tag("pre", *(joined([line, Markup("\n")]) for line in repr(result).split("\n")))


@as_html.register
def _(overview: Overview) -> Markup:
    (heading, *rows), cut, hidden = overview._table(ROWS)
    rows[cut:cut] = [[f"{hidden:,} more", *[""] * (len(heading) - 1)]] * bool(hidden)
    return table(heading, rows, 2)


@as_html.register
def _(fit: Fit) -> Markup:
    drawn = len(fit.names) == 1 and fit.status.item() in ("ok", "not_converged")
    return joined(
        [as_html(fit.summary()), picture(fit[(0,) * len(fit.batch_shape)]) if drawn else ""]
    )


@as_html.register
def _(policy: Policy) -> Markup:
    batched = policy._solution.status.size > 1
    return joined([*policy_table(policy), note("In the first scenario.") if batched else ""])


@as_html.register
def _(solution: Solution) -> Markup:
    policies = list(solution.policies.values())
    later = [policy.name for policy in policies[PRINTED_POLICIES:]]
    rest = note(f"See .policies for {terminal.listed(later, 3)}.") if later else ""
    return joined(
        [tag("p", solution._headline()), *map(as_html, policies[:PRINTED_POLICIES]), rest]
    )


@as_html.register
def _(tornado: Tornado) -> Markup:
    return tornado_chart(tornado, "certainty equivalent")
