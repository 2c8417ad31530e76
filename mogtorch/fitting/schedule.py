"""From a table or a law to its blocks, each fitted with the kernels that suit the job."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mogtorch import devices
from mogtorch.fitting import backend as backends
from mogtorch.fitting import estimates, laws
from mogtorch.fitting.blocking import in_blocks, workers_for
from mogtorch.fitting.data import COARSEST, SampleData
from mogtorch.fitting.engine import Block
from mogtorch.fitting.estimates import Estimates, Outcome
from mogtorch.fitting.intake import take_in
from mogtorch.fitting.options import Options
from mogtorch.sources.law import Law
from mogtorch.sources.table import Table

# Distributions have few points each, so more of them make a block.
MAX_LAW_BLOCK = 2560


def fit_table(
    table: Table,
    bounds: tuple[Tensor, Tensor],
    options: Options,
    device: torch.device,
    backend: str,
    advance: Callable[[int], None],
) -> Estimates:
    """Fit every variable, block by block. `advance` hears the size of each finished block."""
    lengths, (lower, upper) = np.maximum(table.lengths, 1), bounds
    summarised = np.maximum(np.minimum(lengths, COARSEST), lengths // COARSEST)
    kernels = backends.choose(
        backend, device, int((lengths if options.exact else summarised).sum())
    )

    def fit(block: slice) -> Estimates:
        tuning = devices.tuning(device)
        shared = tuning.held // (8 * workers_for(device)) if devices.is_cpu(device) else tuning.held
        tiles = [
            take_in(
                *table.rows(tile, device), (lower[tile], upper[tile]), options, kernels.sort_rows
            )
            for tile in _tiles(lengths, block, min(tuning.sorted_at_once, shared))
        ]
        return Block(kernels, SampleData(tiles, kernels.scans), options).fit()

    result = estimates.concatenate(in_blocks(fit, lengths, device, advance)).trimmed()
    result.outcome[torch.from_numpy(table.not_numeric).to(device)] = Outcome.NOT_NUMERIC
    return result


def fit_law(
    law: Law,
    bounds: tuple[Tensor, Tensor],
    options: Options,
    device: torch.device,
    backend: str,
    advance: Callable[[int], None],
) -> Estimates:
    """The same for distributions, assessments and histograms."""
    count = len(law.entropy)
    kernels = backends.choose(backend, device, COARSEST * count)

    def fit(block: slice) -> Estimates:
        part = law.take(block)
        data = laws.to_data(part, (bounds[0][block], bounds[1][block]), options)
        return Block(kernels, data, options, part.stated).fit()

    lengths = np.full(count, math.prod(law.body[1].shape[1:]))
    return estimates.concatenate(in_blocks(fit, lengths, device, advance, MAX_LAW_BLOCK)).trimmed()


def _tiles(lengths: np.ndarray, block: slice, values: int) -> list[slice]:
    """Runs of variables that hold at most `values` when padded to their longest, or just one."""
    tiles, first = [], block.start
    while first < block.stop:
        longest = np.maximum.accumulate(lengths[first : block.stop])
        fitting = int((longest * np.arange(1, len(longest) + 1) <= values).sum())
        tiles.append(slice(first, first + max(1, fitting)))
        first = tiles[-1].stop
    return tiles
