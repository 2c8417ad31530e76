"""How a batch is cut into blocks: shared between a CPU's threads, or sized to a GPU's memory."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch

from mogtorch import devices, threads
from mogtorch.errors import Error

# On a CPU, a block with more variables gains nothing; one with fewer spends its time in Python.
MAX_BLOCK = 1024
MIN_BLOCK = 32
# An out-of-memory error halves a GPU's blocks and its budget, down to this many bytes.
LEAST_BUDGET = 1 << 22

T = TypeVar("T")


def in_blocks(
    fit: Callable[[slice], T],
    lengths: np.ndarray,
    device: torch.device,
    advance: Callable[[int], None],
    most: int = MAX_BLOCK,
) -> list[T]:
    """`lengths` is the values that each variable holds. `advance` hears each block's size."""

    def run(block: slice) -> tuple[slice, T]:
        with torch.inference_mode(False), torch.no_grad():
            return block, fit(block)

    parts = []
    for block, part in (
        _on_cpu(run, lengths, device, most)
        if devices.is_cpu(device)
        else _on_gpu(run, lengths, device)
    ):
        parts.append(part)
        advance(block.stop - block.start)
    return parts


def workers_for(device: torch.device) -> int:
    return threads.available() if devices.is_cpu(device) and threads.can_confine_torch() else 1


def _on_cpu(
    run: Callable[[slice], T], lengths: np.ndarray, device: torch.device, most: int
) -> Iterator[T]:
    """Runs of about equal load, the same number for each worker."""
    workers, tiles = workers_for(device), int(lengths.sum()) // devices.CPU.sorted_at_once
    if lengths.sum() > devices.CPU.tile:
        # glibc maps every large temporary afresh, a page fault for each 4 kB, until it has once
        # freed a block this large. The pages of this one are never touched.
        np.empty(31 << 20, np.uint8)
    cumulative = np.cumsum(np.maximum(workers * lengths / devices.CPU.held, 1 / most))
    count = math.ceil(cumulative[-1] - 1e-9)
    worthwhile = max(len(lengths) // MIN_BLOCK, tiles, 1)
    count = max(count, min(math.ceil(count / workers) * workers, worthwhile))
    ends = np.searchsorted(cumulative, cumulative[-1] * np.arange(1, count) / count + 1e-9)
    edges = np.unique([0, *ends, len(lengths)]).tolist()
    blocks = list(map(slice, edges[:-1], edges[1:]))
    return threads.map_in_threads(run, blocks) if workers > 1 else map(run, blocks)


def _on_gpu(run: Callable[[slice], T], lengths: np.ndarray, device: torch.device) -> Iterator[T]:
    first, most, budget = 0, len(lengths), devices.free_bytes(device)
    while first < len(lengths):
        # Even a variable with few values has results and starts to hold.
        held = np.cumsum(np.maximum(lengths[first : first + most], MIN_BLOCK))
        count = max(1, int((held <= devices.for_memory(budget).held).sum()))
        try:
            with devices.within(budget):
                done = run(slice(first, first + count))
        except torch.OutOfMemoryError:
            # Its traceback holds the block's tensors, which are free only after this clause.
            budget = min(budget, int(held[count - 1]) * max(devices.GPU_BYTES)) // 2
            most = max(1, count // 2)
            if count == 1 and budget < LEAST_BUDGET:
                raise Error(
                    f"{device} has no room even for one variable of {lengths[first]:,} values; "
                    "free some memory, or give memory= or device='cpu'"
                ) from None
        else:
            first += count
            yield done
