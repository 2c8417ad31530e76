"""Which form of the hot pass a job gets."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from mogtorch.errors import InputError, warn
from mogtorch.kernels import plain
from mogtorch.kernels.interface import HotPass

BACKENDS = ("auto", "torch", "numba")
# With fewer points to iterate on, the plain form is done before Numba has loaded.
FUSED_PAYS_FROM = 20_000


class Kernels(NamedTuple):
    """The hot pass, and the routine that sorts the rows of an array in place."""

    hot_pass: HotPass
    sort_rows: Callable[[np.ndarray], None]


PLAIN = Kernels(plain.hot_pass, np.ndarray.sort)


def choose(backend: str, device: torch.device, points: int) -> Kernels:
    """The kernels for a job that iterates on `points` points in all.

    The choice never depends on what is already loaded, so a call gives the same bits each time.
    """
    if backend == "numba":
        if device.type != "cpu":
            raise InputError(f"backend='numba' runs on the CPU, not on {device}; use 'auto'")
        fused = _load_fused()
        if isinstance(fused, str):
            raise InputError(f"backend='numba' cannot load ({fused}); use backend='auto'")
        return fused
    if backend == "auto" and device.type == "cpu" and points >= FUSED_PAYS_FROM:
        return _fused_or_plain()
    return PLAIN


@functools.cache
def _fused_or_plain() -> Kernels:
    fused = _load_fused()
    if not isinstance(fused, str):
        return fused
    warn(f"Numba cannot load ({fused}); going on with the slower plain PyTorch path")
    return PLAIN


@functools.cache
def _load_fused() -> Kernels | str:
    """The fused kernels, or the reason why there are none."""
    try:
        from mogtorch.kernels import fused, sorting

        fused.compile_now()
        return Kernels(fused.hot_pass, sorting.fastest())
    except Exception as error:  # a broken Numba or LLVM raises errors of every type
        return f"{type(error).__name__}: {error}".splitlines()[0]
