"""What the data has to say about a fit made on its coreset."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.backends.interface import Backend
from mogtorch.distributions import moments
from mogtorch.distributions.gaussians import safe_log
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.preprocess.transformed import mean_and_std
from mogtorch.fitting.univariate.sizes import Choice
from mogtorch.sources.discretized import Curve
from mogtorch.sources.points import Points

# A coreset's error must be this many times smaller than the lead over the next best candidate.
SAFE_LEAD = 4
# A candidate that the coreset kept from narrowing may yet win, if it is behind by less than this
# share of a component's penalty. In heaped data, it may from anywhere.
WITHIN_REACH = 0.5
# How far a fit's mean may be from the sample's, in sample stds, and the nodes that tell.
MEAN_TOLERANCE = 0.5
MEAN_NODES = 49


def loss_on(backend: Backend, points: Points, found: Estimates) -> Tensor:
    """The cross entropy of each variable's continuous part on `points`, in original units."""
    parameters = torch.stack([safe_log(found.weights), found.means, found.stds.log()])
    transform = torch.stack(found.transform.parameters)
    return -backend.log_likelihood(points, transform, parameters) / points.totals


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


def mean_is_off(found: Estimates, points: Points) -> Tensor:
    """Whether a power gave a tail so heavy that the fit's mean is far from the sample's."""
    off = found.power.isfinite()
    powered = off.nonzero().squeeze(1)
    if len(powered):
        fitted = _continuous_mean(found)[powered]
        weights = points.weights / points.totals.unsqueeze(1)
        mean, std = mean_and_std(points.values[powered], weights[powered])
        off[powered] = ~((fitted - mean).abs() <= MEAN_TOLERANCE * std)
    return off


def _continuous_mean(found: Estimates) -> Tensor:
    """Of the variables that have a power, from only the components that they use."""
    row, place = ((found.weights > 0) & found.power.isfinite().unsqueeze(1)).nonzero(as_tuple=True)
    transform = found.transform.map(lambda part: part[row])
    inside, means, _ = moments.of_component(
        found.means[row, place], found.stds[row, place], transform, MEAN_NODES
    )
    masses, terms = torch.zeros_like(found.weights), torch.zeros_like(found.weights)
    masses[row, place], terms[row, place] = found.weights[row, place] * inside, means
    return (masses * terms.where(masses > 0, 0.0)).sum(1) / masses.sum(1)
