"""A fit as a plain mixture in original units."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch import terminal
from mogtorch.distributions import moments
from mogtorch.errors import InputError, warn
from mogtorch.fitting.criteria import Tradeoff
from mogtorch.fitting.engine import COARSEST, Block
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.intake import take_in
from mogtorch.fitting.options import Options, check_options
from mogtorch.kernels import backend
from mogtorch.sources.points import pack

# The mixture stands in for a fit that was already paid for, so it should lose little of it.
DEFAULT_CRITERION = Tradeoff(1, 1000)
# The nodes count as a sample this large, which sets the effort and the tolerance of the search.
NOMINAL_COUNT = 4000
# The mass cut from a tail that no mixture of Gaussians could follow.
CUT_TAIL = 1e-6
CHUNK = 512


def to_mixture(
    names: Sequence[str], estimates: Estimates, max_size: Any, criterion: Any
) -> list[Tensor]:
    """Weights, means and stds, `(variables, m)`, sorted by mean and with the atoms among them."""
    if not isinstance(criterion, Tradeoff | None):
        raise InputError(f"criterion must be a mogtorch.Tradeoff, but got {criterion!r}")
    options = check_options(
        None, max_size, criterion or DEFAULT_CRITERION, None, None, False, False
    )
    missing = max(0, options.max_size - estimates.weights.shape[1])
    parts = [pad(t, (0, missing)) for t in (estimates.weights, estimates.means, estimates.stds)]
    powered = estimates.power.isfinite().nonzero().squeeze(1)
    kernels = backend.choose("auto", powered.device, COARSEST * len(powered))
    heavy: list[str] = []
    for rows in powered.split(CHUNK) if len(powered) else ():
        refitted, infinite = _refit(kernels, estimates.take(rows).trimmed(), options)
        heavy += [names[at] for at in rows[infinite].tolist()]
        for table, new in zip(
            parts, (refitted.weights, refitted.means, refitted.stds), strict=True
        ):
            table[rows] = pad(new, (0, table.shape[1] - new.shape[1]))
    if heavy:
        warn(
            f"the variance is infinite for {terminal.listed(heavy, 50)}, so the mixture leaves out "
            f"the last {CUT_TAIL:g} of the tail; fit with power='auto' to avoid this"
        )

    probs = estimates.atom_probs
    weights = torch.cat([parts[0] * (1 - probs.sum(1, keepdim=True)).clamp(min=0), probs], 1)
    means = torch.cat([parts[1], estimates.atom_values], 1)
    stds = torch.cat([parts[2], torch.zeros_like(probs)], 1)
    order = means.argsort(dim=1, stable=True)
    weights, means, stds = (table.gather(1, order) for table in (weights, means, stds))
    used, (weights, means, stds) = pack(weights != 0, weights, means, stds)
    last = torch.arange(weights.shape[1], device=used.device).minimum(used.unsqueeze(1) - 1)
    return [weights, means.gather(1, last), stds.gather(1, last)]


def _refit(kernels: backend.Kernels, part: Estimates, options: Options) -> tuple[Estimates, Tensor]:
    """Untransformed fits to the continuous parts, and which of those have infinite variance."""
    continuous = part.without_atoms().distribution([len(part.size)])
    transform = continuous.transform.map(
        lambda parameter: parameter.unsqueeze(1).expand_as(part.means)
    )
    nodes, masses = moments.component_nodes(part.means, part.stds, transform)
    nodes, masses = (t.movedim(0, -1).flatten(1) for t in (nodes, masses * part.weights))
    infinite = ~continuous.variance.isfinite()
    low, high = continuous.icdf([[CUT_TAIL], [1 - CUT_TAIL]]).unsqueeze(2)
    dropped = (masses == 0) | (infinite.unsqueeze(1) & ((nodes < low) | (nodes > high)))
    nodes, masses = nodes.masked_fill(dropped, torch.nan), masses.masked_fill(dropped, 0)

    unbounded = torch.full_like(part.power, torch.inf)
    tile = take_in(nodes, masses, (-unbounded, unbounded), options, kernels.sort_rows)
    counts = tile.points.weights * (NOMINAL_COUNT / tile.points.totals).unsqueeze(1)
    points = tile.points._replace(weights=counts)
    tile = tile._replace(points=points, estimates=tile.estimates._replace(count=points.totals))
    return Block(kernels.hot_pass, [tile], options).fit(), infinite
