"""`bootstrap`: how much a fit would change with another sample."""

import dataclasses
import inspect
import numbers
from typing import Any

import torch

from mogtorch import terminal
from mogtorch.api.univariate import Fit
from mogtorch.blocks.run import Spread, open_source
from mogtorch.errors import InputError
from mogtorch.fitting.batching import fit_samples
from mogtorch.fitting.notes import Flag
from mogtorch.fitting.options import Job, check_bounds, check_options, check_placement, check_window
from mogtorch.fitting.status import SURVEYED, report
from mogtorch.fitting.univariate.replicates import Resampling
from mogtorch.sources import from_xarray
from mogtorch.sources.blocks import BlockSource
from mogtorch.sources.table import Table

# The options of `fit` that are not about the method.
_DOOR = {
    "weights": None,
    "lower": None,
    "upper": None,
    "truncated": None,
    "infer_bounds": True,
    "dim": None,
    "device": None,
    "dtype": None,
    "backend": "auto",
    "progress": False,
}


def bootstrap(source: Any, replicates: int = 200, seed: int = 0, **options: Any) -> Fit:
    """Fit many resamplings of each variable. The result has the shape `(replicates, *batch)`.

    Each replicate chooses its own power and size, and `interval` gives the spread of anything that
    follows from a distribution. `source` is samples in memory or a file, censored or not, and the
    options are those of `fit` but for `memory`, `checkpoint` and `client`. It has no gradients.

    >>> x = torch.linspace(0.005, 0.995, 100).logit()  # made-up data
    >>> low, high = bootstrap(x).interval(lambda d: d.mean)
    >>> -0.4 < low < -0.2 and 0.2 < high < 0.4
    tensor(True)
    """
    for name, number, least in ("replicates", replicates, 2), ("seed", seed, 0):
        if not isinstance(number, numbers.Integral) or number < least:
            raise InputError(f"{name} must be a whole number, {least} or more, but got {number!r}")
    given = {name: options.pop(name, default) for name, default in _DOOR.items()}
    if unknown := sorted(options.keys() - inspect.signature(check_options).parameters.keys()):
        raise InputError(f"bootstrap has no option {unknown[0]!r}")
    method = check_options(**options)
    method = dataclasses.replace(method, criterion=method.criterion or "bic", for_samples=True)
    labelled = (given[name] for name in ("dim", "weights", "lower", "upper"))
    source, weights, lower, upper, names = from_xarray.unlabelled(source, *labelled)
    batch = open_source(source, weights, Spread(None, None, None, False), names)
    if isinstance(batch, BlockSource):
        table = batch.part(slice(0, len(batch.names) // batch.per_column)).whole()
    elif len(batch.groups) == 1 and isinstance(batch.groups[0].source, Table):
        table = batch.groups[0].source
    else:
        raise InputError("bootstrap needs samples; give a histogram as its midpoints with weights")
    bounds = check_bounds(batch, lower, upper, given["infer_bounds"])
    device, dtype = check_placement(batch, given["device"], given["dtype"], given["backend"])
    limits = [
        torch.from_numpy(x).to(device) for x in (*bounds, *check_window(batch, given["truncated"]))
    ]
    with terminal.counter(given["progress"], len(batch.names)) as advance:
        job, resampling = (
            Job(device, given["backend"], advance),
            Resampling(int(replicates), int(seed)),
        )
        found = fit_samples(table, limits, method, job, resampling)

    rows = torch.arange(len(found.size), device=device).view(-1, replicates)
    surveyed = {SURVEYED: found.has(Flag.SURVEY_WEIGHTS)[rows[:, 0]]}
    # A few replicates that have not converged move no interval.
    outcomes = found.outcome[rows].sort(1).values[:, replicates - 1 - replicates // 20]
    report(batch.names, outcomes, surveyed)
    names = tuple(f"{at},{name}" for at in range(replicates) for name in batch.names)
    found = found.take(rows.T.flatten()).flagged(Flag.REPLICATE, rows.flatten() >= 0)
    return Fit(names, (int(replicates), *batch.batch_shape), found, dtype)
