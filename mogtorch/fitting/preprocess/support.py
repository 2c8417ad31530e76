"""The bounds that a sample plainly has, though the user did not give them."""

import math

import torch
from torch import Tensor

from mogtorch.distributions.gaussians import Gaussians
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.notes import Flag
from mogtorch.sources.ragged import Ragged

# With fewer observations, that all have one sign says little.
ENOUGH_FOR_A_BOUND = 20
# An atom at one end is a cap or a floor if the other values come within this share of their own
# span of it. One that is further off is more likely a code, such as 999.
NEAR = 0.5
# An untransformed fit with less mass than this past an inferred bound does without the bound, and
# so stays a plain mixture of Gaussians.
HARMLESS_LEAK = 1e-4


def inferred_bounds(ends: Tensor, count: Tensor, rest: Ragged, given: Tensor) -> Tensor:
    """The `given` bounds, `(variables, 2)`, with some of their NaN filled in.

    The whole sample has these `ends` and this `count`, and `rest` is what its atoms leave.

    An atom at an end is a bound there, unless it lies across 0 from the rest, as a code such as -9
    does. Otherwise `rest` has the bound 0 if it has one sign. That leaves out a 0 that is no atom,
    which no power could take.
    """
    # Negated, the upper side is a lower one.
    sign = ends.new_tensor([1.0, -1.0])
    outer, inner = ends * sign, rest.ends * sign
    zero = torch.zeros_like(outer).where(inner > 0, math.nan)
    near = (outer < inner) & (inner - outer <= NEAR * -inner.sum(1, keepdim=True))
    near &= (outer >= 0) | (inner <= 0)
    enough = ((count >= ENOUGH_FOR_A_BOUND) & (rest.lengths > 0)).unsqueeze(1)
    return (outer.where(near, zero) * sign + 0.0).where(enough & given.isnan(), given)


def without_idle_bounds(found: Estimates) -> Estimates:
    """Only the inferred bounds that hold something back, or carry a power or an atom, are kept."""
    gaussians = Gaussians(found.weights, found.means, found.stds)
    for side, leak, none in (
        ("lower", gaussians.below, -math.inf),
        ("upper", gaussians.above, math.inf),
    ):
        bound, flag = getattr(found, side), Flag[f"INFERRED_{side.upper()}"]
        on_atom = ((found.atom_values == bound.unsqueeze(1)) & (found.atom_probs > 0)).any(1)
        idle = found.has(flag) & found.power.isnan() & ~on_atom & (leak(bound) < HARMLESS_LEAK)
        kept = found.has(flag) & ~idle & bound.isfinite()
        found = found._replace(**{side: bound.masked_fill(idle, none)}).flagged(flag, kept)
    return found
