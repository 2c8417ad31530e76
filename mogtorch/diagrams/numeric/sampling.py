"""The expectation of a formula over any number of standard normals, on scrambled Sobol points."""

from dataclasses import dataclass, replace

import torch

from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.formulas import (
    Estimate,
    Expectation,
    Formula,
    Part,
)
from mogtorch.diagrams.numeric.runs import GRADIENT, TRIAL, Run
from mogtorch.diagrams.numeric.sobol import SCRAMBLES


@dataclass(frozen=True, eq=False)
class SampledIntegral(Expectation):
    """The certainty equivalent of `body` over `noise`, which is weighed as in an `Integral`.

    The first `picks` of the noise pick states. `draw` is the workspace's when it was made, so that
    a policy keeps the points that found it.
    """

    noise: tuple[Variable, ...]
    picks: int
    body: Formula
    risk_tolerance: Table | None
    draw: int

    def evaluate(self, tolerance: float) -> Estimate:
        with replace(current(), draw=self.draw, blurred=True).active():
            run = Run(self)
            with torch.no_grad():
                level, error, log_mass = run.estimate()
            if self.differentiable:
                levels, logs = run.combined(run.blocks(0, min(run.count, GRADIENT)), over=2)
                level = level + (levels - levels.detach()).where(level.isfinite(), 0.0)
                log_mass = log_mass + logs - logs.detach()
        weight = None if run.order is None else Weights(run.table(log_mass), run.table(run.order))
        return Estimate(run.table(level), run.table(error.nan_to_num(0, 0, 0)), weight)

    def points(self, count: int) -> tuple[Variable, dict[Variable, Table], Weights]:
        """An axis of `count` points, the noise along it, and their probabilities in each cell."""
        with replace(current(), draw=self.draw).active(), torch.no_grad():
            run = Run(self)
            run.focus()
            axis = Variable("point", count)
            z, _, logs, _ = run.values(*run.proposal(run.scrambles.uniform(0, count // SCRAMBLES)))
            order = z[0].expand_as(logs).argsort(1)  # so that even draws from them are even too
            z = (z.unsqueeze(1) if z.ndim == 2 else z).take_along_dim(order.unsqueeze(0), 2)
            logs = logs.gather(1, order)
            weights = Weights(run.table(logs.nan_to_num(-1e300, 0, -1e300), axis))
            return axis, run.noise(z, axis), weights.split([axis])[1]

    @property
    def cost(self) -> int:
        return SCRAMBLES * TRIAL * self.body.cost


def is_sampled(part: Part) -> bool:
    return any(isinstance(each, SampledIntegral) for each in part.walk())
