"""From a batch of sources to its estimates: one kind of source at a time, in blocks."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch import backends, devices
from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.errors import InputError
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.implicit_diff import Weighted, attach
from mogtorch.fitting.options import (
    Job,
    Options,
    Tradeoff,
    Within,
    check_bounds,
    check_options,
    or_infinite,
)
from mogtorch.fitting.preprocess import distributions
from mogtorch.fitting.preprocess.coreset import COARSEST
from mogtorch.fitting.preprocess.samples import SampleData, preprocess
from mogtorch.fitting.status import Outcome, report
from mogtorch.fitting.univariate.method import fit_block
from mogtorch.sources.batch import Batch, Group, read_batch
from mogtorch.sources.discretized import Discretized
from mogtorch.sources.table import Table

# Gradients of a distribution's fit are taken on its panels cut into this many.
GRADIENT_SPLIT = 4
# Distributions have few points each, so more of them make a block.
MAX_DISTRIBUTIONS = 2560


def fit_batch(
    batch: Batch, bounds: tuple[np.ndarray, np.ndarray], options: Options, job: Job
) -> Estimates:
    settled = [_options_for(group, batch.names, options) for group in batch.groups]
    parts = []
    for group, own in zip(batch.groups, settled, strict=True):
        lower, upper = (torch.from_numpy(bound[group.places]).to(job.device) for bound in bounds)
        if isinstance(group.source, Table):
            parts.append(fit_samples(group.source, (lower, upper), own, job))
        else:
            parts.append(
                _fit_distributions(
                    group.source.to(job.device), group.kind, (lower, upper), own, job
                )
            )
    return Estimates.concatenate(parts).take(batch.order(job.device)).trimmed()


def fit_source(
    source: Any, lower: Any = None, upper: Any = None, **options: Any
) -> tuple[Batch, Estimates]:
    """For the package's own fits: on the source's device, and with no warning."""
    checked, batch = check_options(**options), read_batch(source)
    return batch, fit_batch(batch, check_bounds(batch, lower, upper), checked, Job(batch.device))


def fitted_distribution(source: Any, **options: Any) -> FittedDistribution:
    """As `mogtorch.fit(source).distribution`, but every variable must be fitted."""
    batch, found = fit_source(source, **options)
    report(batch.names, found.outcome, {})
    return found.require_fitted(batch.names).distribution(batch.batch_shape, batch.dtype)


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
    return dataclasses.replace(
        options,
        criterion=criterion or default,
        exact=False,
        wide_powers=False,
    )


def fit_samples(
    table: Table, bounds: tuple[Tensor, Tensor], options: Options, job: Job
) -> Estimates:
    lengths, (lower, upper), device = np.maximum(table.widths, 1), bounds, job.device
    summarised = np.maximum(np.minimum(lengths, COARSEST), lengths // COARSEST)
    points = int((lengths if options.exact else summarised).sum())
    backend = backends.choose(job.backend, device, points)

    def fit(block: slice) -> Estimates:
        tuning = devices.tuning(device)
        shared = tuning.held // (8 * devices.workers_for(device) if devices.is_cpu(device) else 1)
        part, low, high = table.columns(block), lower[block], upper[block]
        tiles = [
            preprocess(
                part.entries(tile, device), (low[tile], high[tile]), options, backend.sort_rows
            )
            for tile in _tiles(lengths[block], min(tuning.sorted_at_once, shared))
        ]
        return fit_block(backend, SampleData(tiles, backend), options)

    found = Estimates.concatenate(devices.in_blocks(fit, lengths, device, job.advance)).trimmed()
    found.outcome[torch.from_numpy(table.not_numeric).to(device)] = Outcome.NOT_NUMERIC
    if not (torch.is_grad_enabled() and table.requires_grad):
        return found
    values, weights = table.rows(slice(None), device)
    weights = torch.ones_like(values) if weights is None else weights
    return attach(found, Weighted(values, weights, values.isinf(), *or_infinite(*bounds)), options)


def _fit_distributions(
    source: Discretized, kind: str, given: tuple[Tensor, Tensor], options: Options, job: Job
) -> Estimates:
    bounds, count = (distributions.bounds_of(source, kind, given, options), len(source.entropy))
    backend = backends.choose(job.backend, job.device, COARSEST * count)

    def fit(block: slice) -> Estimates:
        part = source.take(block)
        data = distributions.to_data(part, (bounds[0][block], bounds[1][block]), options)
        return fit_block(backend, data, options, part.stated, part.slack)

    lengths = np.full(count, math.prod(source.body[1].shape[1:]))
    parts = devices.in_blocks(fit, lengths, job.device, job.advance, MAX_DISTRIBUTIONS)
    found = Estimates.concatenate(parts).trimmed()
    if torch.is_grad_enabled() and source.requires_grad:
        values, masses = distributions.body_to_fit(source, bounds, options).nodes(GRADIENT_SPLIT)
        continuous = torch.full_like(values, kind != "discrete", dtype=torch.bool)
        weighted = Weighted(
            torch.cat([values, source.atoms.values], 1),
            torch.cat([masses * source.share.unsqueeze(1), source.atoms.probs], 1),
            torch.cat([continuous, source.atoms.probs < -math.inf], 1),
            *bounds,
        )
        found = attach(found, weighted, options)
    return distributions.completed(found, source, kind)


def _tiles(lengths: np.ndarray, values: int) -> list[slice]:
    """Runs of variables that hold at most `values` when padded to their longest, or just one."""
    tiles, first = [], 0
    while first < len(lengths):
        longest = np.maximum.accumulate(lengths[first:])
        fitting = int((longest * np.arange(1, len(longest) + 1) <= values).sum())
        tiles.append(slice(first, first + max(1, fitting)))
        first = tiles[-1].stop
    return tiles
