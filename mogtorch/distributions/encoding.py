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
    columns, is_gaussian = x.T, (fitted.stds > 0) & (fitted.weights > 0)
    blank, sizes = columns.isnan(), is_gaussian.sum(1).clamp(min=1)
    zeros = torch.zeros(columns.shape, dtype=torch.int64, device=x.device)
    found = Encoded(zeros, x.new_full(columns.shape, math.nan), blank.clone())
    for size in sizes.unique().tolist():  # so that no Gaussian is padding
        places = (sizes == size).nonzero().squeeze(1)
        step = max(1, PAIRS_AT_ONCE // (size * len(places)))
        for rows in (slice(first, first + step) for first in range(0, len(x), step)):
            if len(some := places[~blank[places, rows].all(1)]):
                own = _encoded(fitted.take(some), size, columns[some, rows])
                for table, part in zip(found, own, strict=True):
                    table[some, rows] = part
    return Encoded(*(table.T for table in found))


def _encoded(fitted: ShapedMixture, size: int, x: Tensor) -> Encoded:
    """For `(d, n)` values, under mixtures with at most `size` Gaussians."""
    is_gaussian = (fitted.stds > 0) & (fitted.weights > 0)
    places = (~is_gaussian).byte().argsort(dim=1, stable=True)[:, :size]
    weights, means, stds = (table.gather(1, places).unsqueeze(1) for table in fitted[:3])
    transform = PowerTransform(*(part.unsqueeze(1) for part in fitted[3:]))
    smooth, lower, upper = is_gaussian.any(1, keepdim=True), transform.lower, transform.upper
    nearest, blank = x.detach().clamp(lower, upper), x.isnan()
    inside = ((x > lower) & (x < upper) | transform.is_identity & (x == nearest)) & smooth
    middle = transform.inv(torch.zeros_like(lower))  # a gradient on a bound would be NaN
    ends = transform(torch.cat([lower, upper], 1))
    y = transform(x.where(inside, middle)).where(inside, ends.gather(1, (x > lower).long()))
    reach = torch.where(inside, math.inf, FARTHEST_SCORE).to(x.dtype)

    z = ((y.detach().unsqueeze(2) - means) / stds).clamp_(-reach[..., None], reach[..., None])
    logs = z.clamp_(-1e150, 1e150).square_().mul_(-0.5).add_(safe_log(weights) - stds.log())
    best = logs.max(2).indices
    mean, std = (table[:, 0].gather(1, best) for table in (means, stds))
    scores = ((y - mean) / std.where(smooth, 1.0)).clamp(-reach, reach)

    gap, atom = _nearest_atoms(fitted, x.detach())
    on_atom = gap <= (x.detach() - nearest).abs().where(smooth, math.inf)
    components = atom.where(on_atom, places.gather(1, best)).masked_fill_(blank, 0)
    scores = scores.masked_fill(on_atom, 0.0).masked_fill(blank, math.nan)
    return Encoded(components, scores, inside | (gap == 0) | blank)


def _nearest_atoms(fitted: ShapedMixture, x: Tensor) -> tuple[Tensor, Tensor]:
    """How far each is from its value, and which component it is."""
    is_atom = (fitted.stds == 0) & (fitted.weights > 0)
    values, places = fitted.means.where(is_atom, math.inf).sort(1)
    values = values[:, : max(1, int(is_atom.sum(1).max()))]
    above = torch.searchsorted(values[:, :-1].contiguous(), x.contiguous())
    below = (above - 1).clamp_(min=0)
    at = below.where(x - values.gather(1, below) <= values.gather(1, above) - x, above)
    return (x - values.gather(1, at)).abs(), places.gather(1, at)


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
