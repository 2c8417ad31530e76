"""Checks on whether an answer rests on something that nobody meant: a far tail, or a leak."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import torch

from mogtorch import terminal
from mogtorch.diagrams.algebra.tables import Table, apply, where
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.model.nodes import Continuous
from mogtorch.diagrams.model.shapes import MixtureShape
from mogtorch.diagrams.reduction.query import Query
from mogtorch.diagrams.reduction.solving import Answer, solve
from mogtorch.errors import DiagramWarning, InputError, warn

# An answer that moves by more than this share of itself comes with a warning.
MOVED = 0.01
# A mixture that leaks is compared with its cut form to this tolerance.
ROUGH = 2e-3


def with_tails_checked(query: Query, answer: Answer) -> Answer:
    """Solve again without the tails beyond 1e-6, if some integral found weight in them.

    Where a tail had to be cut, or the answer moves much, the move counts as error.
    """
    scale = apply(
        torch.maximum, abs(answer.worth) * (MOVED / 3), (answer.error or Table.number(0)) * 10
    )
    least = scale.data.detach().nan_to_num(math.inf).amin().item()
    tails = [name for name, size in answer.remarks.tails.items() if size >= least]
    if not tails:
        return answer
    with torch.no_grad(), replace(current(), trimmed=True).active():
        other = solve(query, answer.centres)
        move, moved = _move(answer, other)
    counted = move if answer.remarks.cut else where(moved, move, 0.0)
    if moved.any():
        names = [name for name in tails if name in answer.remarks.cut] or tails
        averse = ", or solve with no risk aversion" * (query.risk_tolerance is not None)
        warn(
            f"the answer rests on the far tail of {terminal.listed(names, 10)}{_in(moved)}: it is "
            f"{_shown(answer.worth, moved)}, but {_shown(other.worth, moved)} without the outcomes "
            "rarer than one in a million. Give the quantity a bound, such as an `upper` one for a "
            f"cost or mt.minimum(cost, limit){averse}",
            DiagramWarning,
        )
    return replace(answer, error=counted + (answer.error or 0.0)) if counted.any() else answer


def check_leaks(query: Query, answer: Answer) -> None:
    """Compare plain mixtures that stand in for bounded fits with the same cut at the bounds."""
    leaking = [
        node
        for node in query.graph.nodes.values()
        if isinstance(node, Continuous) and not node.shaped and _leaks(node)
    ]
    # A closed form that is neutral to risk has felt no more than moments, and those are the fit's.
    by_moments = answer.error is None and query.risk_tolerance is None and not query.evidence
    if not leaking or by_moments:
        return
    space = replace(current(), tolerance=ROUGH)
    with torch.no_grad(), space.active(), contextlib.suppress(InputError):
        other = solve(replace(query, cut=frozenset(leaking)))
        if (moved := _move(answer, other)[1]).any():
            names = terminal.listed([node.name for node in leaking], 10)
            warn(
                f"the mixture of {names} leaks past the bounds of its fit{_in(moved)}, and that "
                f"moves the answer: it is {_shown(answer.worth, moved)}, but "
                f"{_shown(other.worth, moved)} with the leak cut off. Give the diagram the fit "
                "itself, or fit with a power",
                DiagramWarning,
            )


def _leaks(node: Continuous) -> bool:
    own = node.shape.mixture if isinstance(node.shape, MixtureShape) else None
    return own is not None and own.is_bounded and bool((own.leak > 0).any())


def _move(answer: Answer, other: Answer) -> tuple[Table, Table]:
    """How far apart they are, and whether that matters."""
    ours, theirs = (own.worth.map(torch.Tensor.detach) for own in (answer, other))
    move = abs(ours - theirs).map(lambda x: x.nan_to_num(0, 0))
    noise = other.error or 0.0
    moved = move > apply(torch.maximum, abs(ours), abs(theirs)) * MOVED + noise + 1e-300
    return move, moved & answer.possible


def _in(moved: Table) -> str:
    places = np.flatnonzero(moved.result().cpu().numpy()).tolist()
    return f", in scenario {terminal.listed(places, 10)}" if current().batch_shape else ""


def _shown(worth: Table, moved: Table) -> str:
    return f"{worth.result().detach()[moved.result()].flatten()[0].item():.6g}"
