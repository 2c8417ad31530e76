"""Forward sampling, given the evidence and under the rules."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.gaussians import Gaussian
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.reduction.assembly import Assembly
from mogtorch.diagrams.reduction.inference import Conditional
from mogtorch.errors import InputError

# Keeps a uniform number off 0 and 1, where the normal quantile is infinite.
EDGE = 1e-16


def check_decided(assembly: Assembly) -> None:
    if undecided := [x for x in assembly.network.decisions if x not in assembly.rules]:
        raise InputError(
            f"the decision {undecided[0].name!r} needs a policy; pass one, or sample a solution"
        )


@torch.no_grad()
def draw(
    assembly: Assembly,
    conditionals: Sequence[Conditional],
    uniform: Callable[[], Table],
    rarest: float = 0.0,
) -> tuple[dict[Variable, Table], Table]:
    """A centred value or a position for each variable, by its quantile function; and a weight.

    A possible state is drawn as if its probability were at least `rarest`. The weight undoes that.
    """
    point, weight = dict[Variable, Table](), Table.number(1)
    for variable, conditional in conditionals:
        if isinstance(conditional, Gaussian):
            value = conditional.mean.at(point).table()
            if conditional.variance.any():
                noise = uniform().map(lambda u: torch.special.ndtri(u.clamp(EDGE, 1 - EDGE)))
                value = value + conditional.variance.sqrt().at(point) * noise
        elif isinstance(conditional, Weights):
            probs = drawn = conditional.probs().over([variable])
            if (rare := (probs > 0) & (probs < rarest)).any():
                drawn = where(rare, rarest, probs)
                drawn = drawn / drawn.sum([variable])
            value = point[variable] = _position(variable, drawn, point, uniform())
            weight = weight if drawn is probs else weight * (probs / drawn).at(point)
        else:
            value = assembly.rules[variable].act(point)
        point[variable] = value
    return point, weight


def _position(
    variable: Variable, probs: Table, point: dict[Variable, Table], uniform: Table
) -> Table:
    dim = probs.axes.index(variable)

    def cumulative(table: Tensor) -> Tensor:
        sums = table.cumsum(dim)
        return sums / sums.narrow(dim, -1, 1)

    passed = probs.map(cumulative).at(point) < uniform.map(lambda u: u.clamp(min=EDGE))
    return passed.sum([variable])
