"""Which kernels a job gets."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from mogtorch.errors import InputError, warn
from mogtorch.fitting import checks, em, power, starts
from mogtorch.fitting.kernels import Kernels
from mogtorch.kernels import plain, products
from mogtorch.kernels.checked import Checked
from mogtorch.kernels.interface import Detail, Grid, HotPass, ProductPass
from mogtorch.sources import bins

# With fewer points to iterate on, the plain form is done before Numba has loaded.
FUSED_PAYS_FROM = 20_000
FUSED_PRODUCTS_PAY_FROM = 200_000

T = TypeVar("T")


def around(hot_pass: HotPass) -> Kernels:
    """The plain form of every stage, on this hot pass."""
    return Kernels(
        hot_pass,
        power.loss_slope,
        functools.partial(em.plain_steps, hot_pass),
        functools.partial(em.descend, hot_pass),
        starts.shortfalls,
        functools.partial(checks.log_likelihood, hot_pass),
        bins.PLAIN,
        np.ndarray.sort,
    )


PLAIN = around(plain.hot_pass)


def choose(backend: str, device: torch.device, points: int) -> Kernels:
    """The kernels for a job that iterates on `points` points in all.

    The choice never depends on what is already loaded, so a call gives the same bits each time.
    """
    if backend == "auto" and device.type == "cuda":
        if not isinstance(found := _attempt(_load_triton), str):
            return found
        _warn_once("Triton", found)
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
        _warn_once("Numba", fused)
    return plain


@functools.cache
def _warn_once(name: str, reason: str) -> None:
    warn(f"{name} cannot load ({reason}); going on with the slower plain PyTorch path")


@functools.cache
def _attempt(load: Callable[[], Any]) -> Any:
    """What `load` gives, or the reason why it fails."""
    try:
        return load()
    except Exception as error:  # a broken Numba or LLVM raises errors of every type
        return f"{type(error).__name__}: {error}".splitlines()[0]


def _load_fused() -> Kernels:
    from mogtorch.fitting.fused import bins as scans
    from mogtorch.fitting.fused import checks, em, power, starts
    from mogtorch.kernels import fused, sorting

    # One pass compiles now, so that a failure shows before any work.
    ones = torch.ones(3, 1, 1, dtype=torch.float64, device="cpu")
    first = torch.zeros(1, dtype=torch.int64, device="cpu")
    fused.hot_pass(Grid(ones[0], ones[0], ones[0], first + 1), first, ones, Detail.CURVATURE)
    return Kernels(
        fused.hot_pass,
        power.loss_slope,
        em.plain_steps,
        em.descend,
        starts.shortfalls,
        checks.log_likelihood,
        bins.Scans(scans.even_cuts, scans.moments, scans.clumped),
        sorting.fastest(),
    )


def _load_triton() -> Kernels:
    from mogtorch.kernels import cuda

    return around(Checked("The Triton kernel", cuda.hot_pass))


def _load_fused_products() -> ProductPass:
    from mogtorch.kernels import fused_products

    fused_products.compile_now()
    return fused_products.product_pass
