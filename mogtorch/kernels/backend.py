"""Which form of the hot pass a job gets."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from mogtorch.errors import InputError, warn
from mogtorch.kernels import plain, products
from mogtorch.kernels.interface import HotPass, ProductPass

BACKENDS = ("auto", "torch", "numba")
# With fewer points to iterate on, the plain form is done before Numba has loaded.
FUSED_PAYS_FROM = 20_000
FUSED_PRODUCTS_PAY_FROM = 200_000

T = TypeVar("T")


class Kernels(NamedTuple):
    """The hot pass, and the routine that sorts the rows of an array in place."""

    hot_pass: HotPass
    sort_rows: Callable[[np.ndarray], None]


PLAIN = Kernels(plain.hot_pass, np.ndarray.sort)


def choose(backend: str, device: torch.device, points: int) -> Kernels:
    """The kernels for a job that iterates on `points` points in all.

    The choice never depends on what is already loaded, so a call gives the same bits each time.
    """
    return _chosen(_load_fused, PLAIN, backend, device, points >= FUSED_PAYS_FROM)


def choose_product_pass(backend: str, device: torch.device, points: int) -> ProductPass:
    """The same for several variables together."""
    pays = points >= FUSED_PRODUCTS_PAY_FROM
    plain_pass: ProductPass = products.product_pass
    return _chosen(_load_fused_products, plain_pass, backend, device, pays)


def _chosen(load: Callable[[], T], plain: T, backend: str, device: torch.device, pays: bool) -> T:
    if backend == "numba":
        if device.type != "cpu":
            raise InputError(f"backend='numba' runs on the CPU, not on {device}; use 'auto'")
        if isinstance(fused := _attempt(load), str):
            raise InputError(f"backend='numba' cannot load ({fused}); use backend='auto'")
        return fused
    if backend == "auto" and device.type == "cpu" and pays:
        if not isinstance(fused := _attempt(load), str):
            return fused
        _warn_once(fused)
    return plain


@functools.cache
def _warn_once(reason: str) -> None:
    warn(f"Numba cannot load ({reason}); going on with the slower plain PyTorch path")


@functools.cache
def _attempt(load: Callable[[], Any]) -> Any:
    """What `load` gives, or the reason why it fails."""
    try:
        return load()
    except Exception as error:  # a broken Numba or LLVM raises errors of every type
        return f"{type(error).__name__}: {error}".splitlines()[0]


def _load_fused() -> Kernels:
    from mogtorch.kernels import fused, sorting

    fused.compile_now()
    return Kernels(fused.hot_pass, sorting.fastest())


def _load_fused_products() -> ProductPass:
    from mogtorch.kernels import fused_products

    fused_products.compile_now()
    return fused_products.product_pass
