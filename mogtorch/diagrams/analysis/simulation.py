"""Random draws from a whole diagram."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.analysis.status import check_defined, evidence_status
from mogtorch.diagrams.model.evidence import UNSEEN
from mogtorch.diagrams.reduction.assembly import assemble
from mogtorch.diagrams.reduction.inference import Inference
from mogtorch.diagrams.reduction.query import Query, checked_seed
from mogtorch.diagrams.reduction.sampling import draw
from mogtorch.errors import InputError

# Keeps a uniform number off 0 and 1, where the normal quantile is infinite.
EDGE = 1e-16
# To show where values can lie, the scores behind shapes and formulas are this much wider.
WIDER = 1.5


def simulate(
    query: Query,
    count: Any,
    seed: Any,
    centres: dict[Variable, Table] | None = None,
    valid: np.ndarray | None = None,
    evenly: bool = False,
) -> dict[str, Tensor]:
    """`(count, *batch)` draws of every node: values, or the positions of states.

    `valid` marks the scenarios that have an answer, if they were already checked. `evenly` makes
    all possible states as likely, to show where the values can lie.
    """
    if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < 1:
        raise InputError(f"the number of draws must be a whole number above 0, but got {count!r}")
    seed = checked_seed(seed)
    with query.active():
        space, assembly = current(), assemble(query, centres)
        if undecided := [x for x in assembly.network.decisions if x not in assembly.rules]:
            raise InputError(
                f"the decision {undecided[0].name!r} needs a policy; pass one, or sample a solution"
            )
        inference = Inference(assembly.network)
        if valid is None:
            valid = evidence_status(query, inference.possible, inference.log_evidence) == "ok"
        axes = Variable("draw", int(count)), SCENARIO
        space.admit(axes)
        generator = None if seed is None else torch.Generator(space.device).manual_seed(int(seed))
        options: dict[str, Any] = {"dtype": torch.float64, "device": space.device}

        spread = WIDER if evenly and assembly.network.operations else 1.0

        def normal() -> Table:
            uniform = torch.rand(int(count), space.scenarios, generator=generator, **options)
            return Table(spread * torch.special.ndtri(uniform.clamp(EDGE, 1 - EDGE)), axes)

        point, weight = draw(inference.conditionals(), assembly.act, normal, float(evenly))
        point |= {x: value.value(point) for x, value in assembly.values.items()}
        if space.remarks.undefined and not evenly:
            own = (point.get(node.variable) for node in query.graph.nodes.values())
            check_defined(sum((x for x in own if x), weight).sum(axes[:1]), valid)
        centred = {x: point[x] + centre for x, centre in assembly.centres.items() if x in point}
        point |= centred | assembly.known
        keep = torch.tensor(valid, device=space.device)
        return {
            name: torch.where(
                keep,
                point[node.variable].result(axes[0]).detach().movedim(-1, 0),
                UNSEEN if node.variable.size else torch.nan,
            )
            for name, node in query.graph.nodes.items()
        }
