"""Random draws from a whole diagram."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.analysis.status import evidence_status
from mogtorch.diagrams.model.evidence import UNSEEN
from mogtorch.diagrams.reduction.assembly import assemble
from mogtorch.diagrams.reduction.inference import Inference
from mogtorch.diagrams.reduction.question import Question
from mogtorch.diagrams.reduction.sampling import check_decided, draw
from mogtorch.errors import InputError


def simulate(
    question: Question,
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
    if not isinstance(seed, int | np.integer | None) or not 0 <= (seed or 0) < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63, or None, but got {seed!r}")
    with question.active():
        space, assembly = current(), assemble(question, centres)
        check_decided(assembly)
        inference = Inference(assembly.network)
        if valid is None:
            valid = evidence_status(question, inference.possible) == "ok"
        axes = Variable("draw", int(count)), SCENARIO
        space.admit(axes)
        generator = None if seed is None else torch.Generator(space.device).manual_seed(int(seed))
        options: dict[str, Any] = {"dtype": torch.float64, "device": space.device}

        def uniform() -> Table:
            return Table(
                torch.rand(int(count), space.scenarios, generator=generator, **options), axes
            )

        point, _ = draw(assembly, inference.conditionals(), uniform, float(evenly))
        point |= {x: value.at(point).table() for x, value in assembly.values.items()}
        point |= {x: point[x] + centre for x, centre in assembly.centres.items()} | assembly.known
        keep = torch.tensor(valid, device=space.device)
        return {
            name: torch.where(
                keep,
                point[node.variable].result(axes[0]).detach().movedim(-1, 0),
                UNSEEN if node.variable.size else torch.nan,
            )
            for name, node in question.graph.nodes.items()
        }
