"""How a batch is cut into blocks and tiles, and shared between threads."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mogtorch import threads
from mogtorch.fitting import estimates, laws
from mogtorch.fitting.data import COARSEST, SampleData
from mogtorch.fitting.engine import Block
from mogtorch.fitting.estimates import Estimates, Outcome
from mogtorch.fitting.intake import take_in
from mogtorch.fitting.options import Options
from mogtorch.kernels import backend as backends
from mogtorch.sources.law import Law
from mogtorch.sources.table import Table

# Values that are sorted and summarised at a time. On a CPU they fit the last cache.
CPU_TILE = 1 << 20
GPU_TILE = 1 << 24
# Values held by all running blocks together, which bounds the memory of a fit.
HELD_VALUES = 1 << 25
# A block with more variables gains nothing; one with fewer spends its time in Python.
MAX_BLOCK = 1024
MAX_LAW_BLOCK = 2560
MIN_BLOCK = 32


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
    on_cpu = device.type == "cpu"
    tile_values = min(CPU_TILE, HELD_VALUES // (8 * workers_for(device))) if on_cpu else GPU_TILE

    def fit(block: slice) -> Estimates:
        tiles = [
            take_in(
                *table.rows(tile, device), (lower[tile], upper[tile]), options, kernels.sort_rows
            )
            for tile in _tiles(lengths, block, tile_values)
        ]
        return Block(kernels.hot_pass, SampleData(tiles), options).fit()

    result = _in_blocks(fit, lengths, MAX_BLOCK, device, advance)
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
        return Block(kernels.hot_pass, data, options, part.stated).fit()

    return _in_blocks(fit, np.full(count, law.body[1][0].numel()), MAX_LAW_BLOCK, device, advance)


def _in_blocks(
    fit: Callable[[slice], Estimates],
    lengths: np.ndarray,
    most: int,
    device: torch.device,
    advance: Callable[[int], None],
) -> Estimates:
    def run(block: slice) -> Estimates:
        with torch.inference_mode(False), torch.no_grad():
            return fit(block)

    workers, on_cpu = workers_for(device), device.type == "cpu"
    if on_cpu and lengths.sum() > CPU_TILE:
        # glibc maps every large temporary afresh, a page fault for each 4 kB, until it has once
        # freed a block this large. The pages of this one are never touched.
        np.empty(31 << 20, np.uint8)
    blocks = cut_blocks(lengths, workers, most if on_cpu else len(lengths))
    results = threads.map_in_threads(run, blocks) if workers > 1 else map(run, blocks)
    parts = []
    for block, part in zip(blocks, results, strict=True):
        parts.append(part)
        advance(block.stop - block.start)
    return estimates.concatenate(parts).trimmed()


def workers_for(device: torch.device) -> int:
    return threads.available() if device.type == "cpu" and threads.can_confine_torch() else 1


def cut_blocks(lengths: np.ndarray, workers: int, most: int) -> list[slice]:
    """Runs of variables of about equal load, the same number for each worker."""
    load = np.maximum(workers * lengths / HELD_VALUES, 1 / most)
    cumulative = np.cumsum(load)
    count = math.ceil(cumulative[-1] - 1e-9)
    worthwhile = max(len(lengths) // MIN_BLOCK, int(lengths.sum()) // CPU_TILE, 1)
    count = max(count, min(math.ceil(count / workers) * workers, worthwhile))
    ends = np.searchsorted(cumulative, cumulative[-1] * np.arange(1, count) / count + 1e-9)
    edges = np.unique([0, *ends, len(lengths)]).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def _tiles(lengths: np.ndarray, block: slice, values: int) -> list[slice]:
    """Runs of variables that hold at most `values` when padded to their longest, or just one."""
    tiles, first = [], block.start
    while first < block.stop:
        longest = np.maximum.accumulate(lengths[first : block.stop])
        fitting = int((longest * np.arange(1, len(longest) + 1) <= values).sum())
        tiles.append(slice(first, first + max(1, fitting)))
        first = tiles[-1].stop
    return tiles
