"""Forward sampling, given the evidence and under the rules."""

import math
from collections.abc import Callable, Sequence

import torch

from mogtorch.diagrams.algebra.conditionals import Chances, Gaussian
from mogtorch.diagrams.algebra.functions import Operation
from mogtorch.diagrams.algebra.scores import position
from mogtorch.diagrams.algebra.tables import Point, Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.reduction.inference import Conditional

# No state of a node with more states than this is favoured: it is a count, or a pool of points.
MOST_FAVOURED = 64


@torch.no_grad()
def draw(
    conditionals: Sequence[Conditional],
    act: Callable[[Variable, Point], Table],
    normal: Callable[[], Table],
    rarest: float = 0.0,
) -> tuple[dict[Variable, Table], Table]:
    """A centred value or a position for each variable, from a standard normal each; and a weight.

    A possible state is drawn as if its probability were at least `rarest`. The weight undoes that,
    and is NaN where probabilities are undefined. `act` gives what a decision does.
    """
    point, weight = dict[Variable, Table](), Table.number(1)
    for variable, conditional in conditionals:
        if isinstance(conditional, Chances):
            conditional = conditional.map(lambda polynomial: polynomial.at(point)).weights()
            weight = where(
                conditional.log.map(torch.isnan).reduce(torch.amax, [variable]), math.nan, weight
            )
        if isinstance(conditional, Gaussian):
            value = conditional.mean.value(point)
            if conditional.variance.any():
                value = value + conditional.variance.sqrt().at(point) * normal()
        elif isinstance(conditional, Operation):
            value = conditional.value(point)
        elif isinstance(conditional, Weights):
            probs = drawn = conditional.probs().over([variable])
            if variable.size <= MOST_FAVOURED and (rare := (probs > 0) & (probs < rarest)).any():
                drawn = where(rare, rarest, probs)
                drawn = drawn / drawn.sum([variable])
            value = point[variable] = position(variable, drawn, point, normal())
            weight = weight if drawn is probs else weight * (probs / drawn).at(point)
        else:
            value = act(variable, point)
        point[variable] = value
    return point, weight
