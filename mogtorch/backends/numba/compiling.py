"""How Numba kernels are compiled and run.

Kernels are serial and release the GIL; threads come from `mogtorch.threads`. Numba's own pool
would change PyTorch's thread count and is not safe across a fork.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from torch import Tensor

from mogtorch import threads

# Points times components below which starting threads costs more than it saves.
THREADED_WORK = 1 << 20

_FILES = sorted(Path(__file__).parents[1].glob("**/*.py"))
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest()[:12]
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# For what only kernels call.
inner: Any = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
inline: Any = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def compiled(function: Callable[..., Any]) -> Any:
    """Numba's cache watches a kernel's own file only, so its name carries a hash of the rest."""
    function.__qualname__ += f"_{_SOURCES}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True, **_OPTIONS)(function)


def run_rows(kernel: Any, rows: int, cost: int, scratch: int, *arguments: Any) -> None:
    """Call `kernel(first, last, work, *arguments)`, in threads if `rows * cost` is worth it.

    `work` is `scratch` doubles that start on a cache line. Outputs must be contiguous.
    """
    given = [x.contiguous().numpy() if isinstance(x, Tensor) else x for x in arguments]
    parts = min(threads.available(), rows) if rows * cost >= THREADED_WORK else 1

    def run(part: int) -> None:
        work = np.empty(scratch + 8)
        work = work[-work.ctypes.data // 8 % 8 :]
        kernel(rows * part // parts, rows * (part + 1) // parts, work, *given)

    list(threads.map_in_threads(run, range(parts)))
