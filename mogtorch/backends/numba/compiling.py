"""How Numba kernels are compiled and run.

Kernels are serial and release the GIL; threads come from `mogtorch.threads`. Numba's own pool
would change PyTorch's thread count and is not safe across a fork.
"""

import contextlib
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from torch import Tensor

from mogtorch import threads

# A cost of 1 is a pass over one point for one component, which takes about a nanosecond. Below
# the first, starting threads takes more than it saves. The second is the most for one call of a
# kernel, so that Ctrl-C is heard soon.
THREADED_WORK, LONGEST_CALL = 1 << 21, 1 << 27

# The kernels are made from these files' code and constants.
_PACKAGE = Path(__file__).parents[2]
_FILES = sorted(x for own in ("backends", "distributions") for x in _PACKAGE.glob(f"{own}/**/*.py"))
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest()[:12]
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# For what only kernels call.
inner: Any = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
inline: Any = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


class _Cache(FunctionCache):
    """A damaged file or a full disk costs a compile, and nothing more."""

    announced = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if found := super().load_overload(sig, target_context):
                return found
        except Exception:  # a file that was cut short fails in many ways
            with contextlib.suppress(OSError):
                self.flush()
        if not _Cache.announced:
            _Cache.announced = True
            logging.getLogger("mogtorch").info(
                "compiling the fast path for this machine, once; that takes about half a minute"
            )
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Any:
    """Numba's cache watches a kernel's own file only, so its name carries a hash of the rest."""
    function.__qualname__ += f"_{_SOURCES}"
    kernel = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # nowhere to write the cache
        kernel._cache = _Cache(function)
    return kernel


def run_rows(kernel: Any, rows: int, cost: int, scratch: int, *arguments: Any) -> None:
    """Call `kernel(first, last, work, stop, *arguments)`, in threads if the rows are worth it.

    `cost` is each row's. `work` is `scratch` doubles that start on a cache line, and `stop` is
    `threads.stop_flag()`. Outputs must be contiguous.
    """
    given, whole = _as_arrays(arguments), rows * cost
    # Rows differ in cost, so each thread takes a few turns.
    turns = min(whole // THREADED_WORK, 4 * threads.available()) if threads.available() > 1 else 1
    parts = max(1, min(rows, max(turns, whole // LONGEST_CALL)))

    def run(part: int) -> None:
        work = np.empty(scratch + 8)
        work = work[-work.ctypes.data // 8 % 8 :]
        kernel(rows * part // parts, rows * (part + 1) // parts, work, threads.stop_flag(), *given)
        threads.check_stop()

    list(threads.map_in_threads(run, range(parts), cost > LONGEST_CALL))


def blank(*shape: int) -> Tensor:
    """Doubles for a kernel to fill. Unlike PyTorch, NumPy asks for large pages: fewer faults."""
    return torch.from_numpy(np.empty(shape))


def _as_arrays(given: Any) -> Any:
    if isinstance(given, Tensor):
        return np.ascontiguousarray(given.numpy())
    return tuple(map(_as_arrays, given)) if isinstance(given, tuple) else given
