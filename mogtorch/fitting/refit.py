"""A fit as a plain mixture in original units."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch import terminal
from mogtorch.errors import InputError, warn
from mogtorch.fitting.criteria import Tradeoff, Within
from mogtorch.fitting.estimates import Estimates, Outcome
from mogtorch.fitting.laws import CUT_TAIL
from mogtorch.fitting.options import check_bounds, check_options
from mogtorch.fitting.pipeline import Job, fit_batch
from mogtorch.sources.batch import read_batch
from mogtorch.sources.points import pack

# The mixture stands in for a fit that was already paid for, so it should lose little of it.
DEFAULT_CRITERION = Tradeoff(1, 1000)


def to_mixture(
    names: Sequence[str], estimates: Estimates, max_size: Any, criterion: Any
) -> list[Tensor]:
    """Weights, means and stds, `(variables, m)`, sorted by mean and with the atoms among them."""
    if not isinstance(criterion, Tradeoff | Within | None):
        raise InputError(f"criterion must be a mogtorch.Tradeoff or Within, but got {criterion!r}")
    options = check_options(max_size=max_size, criterion=criterion or DEFAULT_CRITERION, power=None)
    parts = [estimates.weights, estimates.means, estimates.stds]
    if not names:
        return parts
    powered = estimates.power.isfinite().nonzero().squeeze(1)
    if len(powered):
        batch = read_batch(
            estimates.take(powered).without_atoms().trimmed().distribution([len(powered)])
        )
        job = Job(powered.device, "auto", lambda done: None)
        refitted = fit_batch(batch, check_bounds(batch, None, None), options, job)
        _report([names[at] for at in powered.tolist()], refitted)
        # Mass that was too near a bound for any density goes to the Gaussians.
        width = max(parts[0].shape[1], refitted.weights.shape[1])
        parts = [
            pad(old, (0, width - old.shape[1])).index_copy(
                0, powered, pad(new, (0, width - new.shape[1]))
            )
            for old, new in zip(
                parts, (refitted.weights, refitted.means, refitted.stds), strict=True
            )
        ]

    probs = estimates.atom_probs
    weights = torch.cat([parts[0] * (1 - probs.sum(1, keepdim=True)).clamp(min=0), probs], 1)
    means = torch.cat([parts[1], estimates.atom_values], 1)
    stds = torch.cat([parts[2], torch.zeros_like(probs)], 1)
    order = means.argsort(dim=1, stable=True)
    weights, means, stds = (table.gather(1, order) for table in (weights, means, stds))
    used, (weights, means, stds) = pack(weights != 0, weights, means, stds)
    last = torch.arange(weights.shape[1], device=used.device).minimum(used.unsqueeze(1) - 1)
    return [weights, means.gather(1, last), stds.gather(1, last)]


def _report(names: Sequence[str], refitted: Estimates) -> None:
    def having(outcome: Outcome) -> str:
        return terminal.listed(
            [names[at] for at in (refitted.outcome == outcome).nonzero()[:, 0]], 50
        )

    if heavy := having(Outcome.INFINITE_VARIANCE):
        warn(
            f"the variance is infinite for {heavy}, so the mixture leaves out the last "
            f"{CUT_TAIL:g} of the tail; fit with power='auto' to avoid this"
        )
    if missed := having(Outcome.MISSED_TOLERANCE):
        warn(f"max_size cannot meet the tolerance for {missed}")
