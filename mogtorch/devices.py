"""How work is cut up: by the caches on a CPU, and by free memory on a GPU."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import torch


class Tuning(NamedTuple):
    """Sizes are in values or points, not bytes."""

    tile: int  # in one temporary of a pass
    sorted_at_once: int
    iterated_at_once: int
    held: int  # by all running blocks together
    cycles_per_read: int  # of EM, between looks at which rows are done


CPU = Tuning(1 << 16, 1 << 21, 1 << 19, 1 << 25, 1)
# Free bytes for each value of those sizes. They leave about half for what else is live.
GPU_BYTES = (512, 512, 4096, 128)
# A read stalls a GPU until its queue is empty.
GPU_CYCLES_PER_READ = 8
# For a device that does not tell.
ASSUMED_FREE = 1 << 31

_fixed: contextvars.ContextVar[Tuning | None] = contextvars.ContextVar("tuning", default=None)


def is_cpu(device: torch.device) -> bool:
    return device.type == "cpu"


def tuning(device: torch.device) -> Tuning:
    if is_cpu(device):
        return CPU
    return _fixed.get() or for_memory(free_bytes(device))


def for_memory(free: int) -> Tuning:
    tile, sorted_at_once, iterated, held = (max(1, free // each) for each in GPU_BYTES)
    return Tuning(tile, sorted_at_once, iterated, held, GPU_CYCLES_PER_READ)


def free_bytes(device: torch.device) -> int:
    """With what PyTorch has reserved and is not using."""
    module = torch.get_device_module(device)
    if not hasattr(module, "mem_get_info"):
        return ASSUMED_FREE
    idle = module.memory_reserved(device) - module.memory_allocated(device)
    return int(module.mem_get_info(device)[0] + idle)


@contextlib.contextmanager
def within(free: int) -> Iterator[None]:
    """Size a GPU's work for this many bytes, without asking it again."""
    token = _fixed.set(for_memory(free))
    try:
        yield
    finally:
        _fixed.reset(token)
