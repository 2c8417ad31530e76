"""Values as their components and their standard scores within those, and back."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.distributions.gaussians import safe_log
from mogtorch.distributions.mixed import FARTHEST_SCORE
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.distributions.transform import PowerTransform

# Pairs of a value and a component that are compared at a time.
PAIRS_AT_ONCE = 1 << 19
# A value stops this many stds short of the end of a power's range, which may be infinitely far.
INSIDE = 1e-12


class Encoded(NamedTuple):
    """Each is `(n, d)`. `possible` is false for a value that the fit rules out."""

    components: Tensor
    scores: Tensor
    possible: Tensor


def encode(fitted: ShapedMixture, x: Tensor) -> Encoded:
    """`(n, d)` values by their likeliest components. An atom has the score 0, and NaN has NaN.

    A value that is ruled out is encoded as the nearest atom or end of a component's reach.
    """
    found = Encoded(torch.zeros_like(x, dtype=torch.int64), torch.zeros_like(x), x.isnan())
    sizes = (fitted.weights > 0).sum(1)
    for size in sizes.unique().tolist():  # so that nothing is padding
        places = (sizes == size).nonzero().squeeze(1)
        own = fitted.take(places).trimmed()
        present = (~x[:, places].isnan()).nonzero()
        found.scores[:, places] = math.nan
        for pairs in present.split(max(1, PAIRS_AT_ONCE // size)):
            at = pairs[:, 0], places[pairs[:, 1]]
            each = own.take(pairs[:, 1])
            for table, part in zip(found, _encoded(each, x[at]), strict=True):
                table[at] = part
    return found


def _encoded(fitted: ShapedMixture, x: Tensor) -> Encoded:
    """For flat values, with a row of `fitted` for each."""
    (weights, means, stds), transform = fitted[:3], PowerTransform(*fitted[3:])
    smooth, lower, upper = (stds > 0) & (weights > 0), fitted.lower, fitted.upper
    inside = (
        (x > lower) & (x < upper) | transform.is_identity & (x >= lower) & (x <= upper)
    ) & smooth.any(1)
    nearest = x.clamp(lower, upper)
    middle = transform.inv(torch.zeros_like(x))  # a gradient on a bound would be NaN
    y = transform(x.where(inside, middle)).where(inside, transform(nearest.detach())).unsqueeze(1)
    z = ((y - means) / stds.where(smooth, 1.0)).where(smooth, 0.0)
    z = z.where(inside.unsqueeze(1), z.clamp(-FARTHEST_SCORE, FARTHEST_SCORE))
    logs = safe_log(weights) - stds.log() - z.detach().clamp(-1e150, 1e150).square() / 2
    gaussian = logs.where(smooth, -math.inf).argmax(1)
    gaps = (x.detach().unsqueeze(1) - means).abs().where((stds == 0) & (weights > 0), math.inf)
    gap, atom = gaps.min(1)
    on_atom = gap <= (x - nearest).abs().where(smooth.any(1), math.inf)
    components = atom.where(on_atom, gaussian)
    return Encoded(components, z.gather(1, components.unsqueeze(1))[:, 0], inside | (gap == 0))


def decode(fitted: ShapedMixture, components: Tensor, scores: Tensor) -> Tensor:
    """Any score gives a value within the bounds, and an atom's gives the atom."""
    means, stds = (table.T.gather(0, components) for table in (fitted.means, fitted.stds))
    transform = PowerTransform(*fitted[3:])
    low, high = transform.range
    margin = INSIDE * stds * ~transform.is_identity
    y = (
        (means + stds * scores.nan_to_num(0.0))
        .where(stds > 0, 0.0)
        .clamp(low + margin, high - margin)
    )
    x = transform.inv(y).clamp(fitted.lower, fitted.upper).where(stds > 0, means)
    return x.where(~scores.isnan(), math.nan)
