"""From a batch of sources to its estimates, one kind of source at a time."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch.errors import InputError
from mogtorch.fitting import estimates, laws, schedule
from mogtorch.fitting.criteria import Tradeoff, Within
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.options import Options
from mogtorch.fitting.sensitivity import Weighted, attach
from mogtorch.sources.batch import Batch, Group
from mogtorch.sources.law import Law
from mogtorch.sources.table import Table

# Gradients of a distribution's fit are taken on its panels cut into this many.
GRADIENT_SPLIT = 4


class Job(NamedTuple):
    """Where and how a fit runs. `advance` hears how many variables are done."""

    device: torch.device
    backend: str
    advance: Callable[[int], None]


def fit_batch(
    batch: Batch, bounds: tuple[np.ndarray, np.ndarray], options: Options, job: Job
) -> Estimates:
    settled = [_options_for(group, batch.names, options) for group in batch.groups]
    parts = []
    for group, own in zip(batch.groups, settled, strict=True):
        lower, upper = (torch.from_numpy(bound[group.places]).to(job.device) for bound in bounds)
        if isinstance(group.source, Table):
            parts.append(_fit_samples(group.source, (lower, upper), own, job))
        else:
            parts.append(
                _fit_law(group.source.to(job.device), group.kind, (lower, upper), own, job)
            )
    return estimates.concatenate(parts).take(batch.order(job.device)).trimmed()


def _options_for(group: Group, names: tuple[str, ...], options: Options) -> Options:
    """The options with the defaults of this kind of source."""
    criterion, kind = options.criterion, group.kind
    if kind == "samples":
        return dataclasses.replace(options, criterion=criterion or "bic", for_samples=True)
    if isinstance(criterion, str) and (criterion == "cv" or kind != "histogram"):
        raise InputError(
            f"criterion={criterion!r} needs observations, and {names[group.places[0]]!r} "
            "has none; use mogtorch.Tradeoff(k, n) or mogtorch.Within(tol)"
        )
    default = Within() if kind == "assessed" and options.size is None else Tradeoff()
    return dataclasses.replace(options, criterion=criterion or default, exact=False)


def _fit_samples(
    table: Table, bounds: tuple[Tensor, Tensor], options: Options, job: Job
) -> Estimates:
    found = schedule.fit_table(table, bounds, options, *job)
    if not (torch.is_grad_enabled() and table.requires_grad):
        return found
    values, weights = table.rows(slice(None), job.device)
    weights = torch.ones_like(values) if weights is None else weights
    return attach(found, Weighted(values, weights, values.isinf(), *bounds), options)


def _fit_law(
    law: Law, kind: str, given: tuple[Tensor, Tensor], options: Options, job: Job
) -> Estimates:
    bounds = laws.bounds_of(law, kind, given, options)
    found = schedule.fit_law(law, bounds, options, *job)
    if torch.is_grad_enabled() and law.requires_grad:
        values, masses = laws.body_to_fit(law, bounds, options).nodes(GRADIENT_SPLIT)
        continuous = torch.full_like(values, kind != "discrete", dtype=torch.bool)
        source = Weighted(
            torch.cat([values, law.atoms.values], 1),
            torch.cat([masses * law.share.unsqueeze(1), law.atoms.probs], 1),
            torch.cat([continuous, law.atoms.probs < -math.inf], 1),
            *bounds,
        )
        found = attach(found, source, options)
    return laws.completed(found, law, kind)
