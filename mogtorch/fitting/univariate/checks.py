"""What the data has to say about a fit made on its coreset."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.univariate.sizes import Choice
from mogtorch.sources.discretized import Curve

# A coreset's error must be this many times smaller than the lead over the next best candidate.
SAFE_LEAD = 4
# A candidate that the coreset kept from narrowing may yet win, if it is behind by less than this
# share of a component's penalty. In heaped data, it may from anywhere.
WITHIN_REACH = 0.5


def too_coarse(choice: Choice, error: Tensor, tolerance: float, heaped: Tensor) -> Tensor:
    """Whether a finer coreset could change the fit.

    `error` is how far off its loss was, and `heaped` marks rounded data with favourite values.
    """
    held = choice.held_margin < torch.where(heaped, math.inf, WITHIN_REACH)
    return held | (error.abs() > (choice.margin / SAFE_LEAD).clamp(max=tolerance))


def continuous_part(stated: Curve, found: Estimates) -> Curve:
    """Points on a CDF, as points on the CDF of what the atoms leave."""
    values, probs = stated
    atoms = found.atom_values.unsqueeze(1) <= values.unsqueeze(2)
    share = 1 - found.atom_probs.sum(1, keepdim=True)
    # At an atom, only the top of the step is on the CDF.
    top = pad(values.diff(dim=1) != 0, (0, 1), value=True)
    return Curve(
        values.where(top, math.nan),
        (probs - (atoms * found.atom_probs.unsqueeze(1)).sum(2)) / share,
    )
