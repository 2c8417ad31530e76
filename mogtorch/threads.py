"""Work on several CPU threads, without touching any process-wide setting."""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
_NEVER = np.zeros(1, np.uint8)


class _Stopped(BaseException):
    """It ends a worker whose result is no longer wanted, as after Ctrl-C."""


def available() -> int:
    """How many threads the caller may use: PyTorch's count, or 1 inside a worker."""
    return 1 if hasattr(_local, "turn") else torch.get_num_threads()


def can_confine_torch() -> bool:
    """Whether a worker's tensor operations can be kept to that one thread."""
    return bool(_thread_limits())


def map_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], long: bool = False
) -> Iterator[Result]:
    """Like `map`, in order. The pool lasts for one call, so a later fork inherits none.

    A `long` function gets a worker even if it is the only one, so that Ctrl-C is heard meanwhile.
    """
    workers = min(available(), len(items))
    if hasattr(_local, "turn") or workers <= (not long):
        yield from map(function, items)
        return
    stop = _NEVER.copy()
    pool = ThreadPoolExecutor(workers, "mogtorch", _become_worker, (threading.Lock(), stop))
    try:
        yield from pool.map(function, items)
    finally:
        stop[0] = 1
        pool.shutdown(cancel_futures=True)


def stop_flag() -> np.ndarray:
    """One byte, which is set when this worker should give up. Compiled loops read it."""
    return getattr(_local, "stop", _NEVER)


def check_stop() -> None:
    if stop_flag()[0]:
        raise _Stopped


def alone(wanted: bool) -> AbstractContextManager[Any]:
    """Keeps a worker apart from the others that want it.

    Two threads of small tensor operations trade the GIL at each, and take longer than in turn.
    """
    return getattr(_local, "turn", nullcontext()) if wanted else nullcontext()


def _become_worker(turn: Any, stop: np.ndarray) -> None:
    _local.turn, _local.stop = turn, stop
    torch.get_num_threads()  # PyTorch sets a thread up on first use, which would undo the limits
    for limit in _thread_limits():
        limit(1)


@functools.cache
def _thread_limits() -> list[Callable[[int], object]]:
    """The setters of PyTorch's OpenMP and MKL that bind the calling thread alone.

    `torch.set_num_threads` would change the whole process. With no limit, every worker would
    start a full team of threads of its own.
    """
    try:
        library = ctypes.CDLL(torch._C.__file__)
        limits: list[Callable[[int], object]] = [library.omp_set_num_threads]
    except (OSError, AttributeError):
        return []
    if hasattr(library, "MKL_Set_Num_Threads_Local"):
        limits.append(library.MKL_Set_Num_Threads_Local)
    return limits
