"""A fit in blocks: cut the columns, fit what no checkpoint has, here or on a cluster, and join."""

import dataclasses
import math
import os
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from mogtorch.blocks import cluster
from mogtorch.blocks.checkpoints import Arrays, Checkpoint
from mogtorch.blocks.sources import BlockSource, TableSource
from mogtorch.blocks.tall import MOST_DISTINCT, fit_tall
from mogtorch.errors import InputError
from mogtorch.fitting import schedule
from mogtorch.fitting.estimates import Estimates, concatenate
from mogtorch.fitting.options import Options
from mogtorch.fitting.pipeline import Job
from mogtorch.io.tables.api import read_table
from mogtorch.sources.batch import Batch, read_batch
from mogtorch.sources.table import Table

MEMORY = 1e9
# What reading and fitting a value takes at the peak, and what a pass over a tall table does.
BYTES_PER_VALUE = 64
BYTES_IN_A_PASS = 128
# A block has at most this many variables, so that little is lost with one; and on a cluster, at
# least this many if memory allows.
MOST_VARIABLES = 2048
FEWEST_VARIABLES = 16


class Spread(NamedTuple):
    """The options of `fit` that say where blocks run and are kept."""

    client: Any
    checkpoint: Any
    memory: Any


def open_source(source: Any, weights: Any) -> BlockSource | Batch:
    """A `Batch` for what is not split: distributions and assessments, which are small."""
    if isinstance(source, str | os.PathLike):
        source = read_table(source)
    if hasattr(source, "block_source") and (found := source.block_source()):
        if weights is not None:
            raise InputError("for a file, name the column of weights in read_table")
        return found
    if hasattr(source, "__dask_graph__"):
        from mogtorch.blocks.dask_sources import DaskSource

        return DaskSource(source, weights)
    batch = read_batch(source, weights)
    table = batch.groups[0].source
    if len(batch.groups) > 1 or not isinstance(table, Table):
        return batch
    if table.requires_grad and torch.is_grad_enabled():
        raise InputError(
            "a fit in blocks has no gradients; detach the data, or fit it in one piece"
        )
    return TableSource(table)


def fit_blocks(
    source: BlockSource,
    bounds: np.ndarray,
    options: Options,
    job: Job,
    spread: Spread,
    placed: bool,
) -> Estimates:
    """`bounds` is `(2, variables)`. Unless the device was `placed`, a worker picks its own."""
    options = dataclasses.replace(options, criterion=options.criterion or "bic", for_samples=True)
    client, memory = spread.client, _budget(spread.memory)
    if client is None and source.is_dask:
        client = cluster.default_client()
    tall = source.rows * BYTES_PER_VALUE > memory
    edges = _edges(source, memory, tall, cluster.threads_of(client) if client else 0)
    saved = (
        None
        if spread.checkpoint is None
        else Checkpoint(spread.checkpoint, source, bounds, options, edges)
    )
    edges = saved.edges if saved else edges
    columns = list(map(slice, edges[:-1], edges[1:]))

    def task(
        block: int, device: torch.device | None, advance: Callable[[int], None]
    ) -> Callable[[Table], Arrays]:
        return partial(_fit_table, limits(block), options, device, job.backend, advance)

    def limits(block: int) -> np.ndarray:
        return bounds[:, edges[block] * source.per_column : edges[block + 1] * source.per_column]

    done: dict[int, Arrays] = {}
    for block in range(len(columns)) if saved else ():
        if saved and (arrays := saved.load(block)):
            done[block] = arrays
            job.advance(len(arrays["size"]))
    waiting = [block for block in range(len(columns)) if block not in done]

    def in_passes(block: int) -> Any:
        rows = max(1, int(memory) // (BYTES_IN_A_PASS * (edges[block + 1] - edges[block])))
        return partial(
            _fit_tall,
            source.part(columns[block]),
            rows,
            limits(block),
            options,
            job.device,
            job.backend,
        )

    def submit(block: int) -> Any:
        if tall:
            return client.submit(in_passes(block), pure=False)
        return source.part(columns[block]).submit(
            client, task(block, job.device if placed else None, _unheard)
        )

    def here(block: int) -> tuple[int, Arrays]:
        if tall:
            return block, in_passes(block)()
        return block, task(block, job.device, job.advance)(source.part(columns[block]).whole())

    remote = client is not None and (source.workers_can_read or not tall)
    for block, arrays in (
        cluster.completed(client, waiting, submit) if remote else map(here, waiting)
    ):
        done[block] = arrays
        if saved:
            saved.store(block, arrays)
        if remote or tall:
            job.advance(len(arrays["size"]))
    parts = [
        Estimates(**{k: torch.tensor(v, device=job.device) for k, v in done[at].items()})
        for at in sorted(done)
    ]
    return concatenate(parts).trimmed()


def _budget(memory: Any) -> float:
    if memory is None:
        return MEMORY
    if not isinstance(memory, Real) or not 1e4 <= float(memory) < math.inf:
        raise InputError(f"memory must be a number of bytes, such as 2e9, but got {memory!r}")
    return float(memory)


def _edges(source: BlockSource, memory: float, tall: bool, threads: int) -> list[int]:
    columns = len(source.names) // source.per_column
    held = 4 * MOST_DISTINCT * source.per_column if tall else max(1, source.rows)
    most = min(memory / (held * BYTES_PER_VALUE), MOST_VARIABLES / source.per_column)
    if threads:
        most = min(most, max(1 if tall else FEWEST_VARIABLES, columns / (cluster.QUEUED * threads)))
    count = math.ceil(columns / max(1, int(most)))
    return [columns * at // count for at in range(count + 1)]


def _unheard(done: int) -> None:
    """A worker's progress is told when its block comes back."""


def _fit_table(
    bounds: np.ndarray,
    options: Options,
    device: torch.device | None,
    backend: str,
    advance: Callable[[int], None],
    table: Table,
) -> Arrays:
    device = device or cluster.own_device()
    lower, upper = torch.tensor(bounds, device=device)
    return _arrays(schedule.fit_table(table, (lower, upper), options, device, backend, advance))


def _fit_tall(*arguments: Any) -> Arrays:
    return _arrays(fit_tall(*arguments))


def _arrays(estimates: Estimates) -> Arrays:
    return {field: table.cpu().numpy() for field, table in estimates._asdict().items()}
