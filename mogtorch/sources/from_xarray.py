"""xarray's arrays and data sets as plain arrays, with a name for each variable."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mogtorch.errors import InputError
from mogtorch.names import coordinate_names, is_xarray


def unlabelled(source: Any, dim: Any, weights: Any, *bounds: Any) -> tuple[Any, ...]:
    """The source as `(n, *batch)`, the weights, the bounds and the names; others pass through.

    Weights and bounds that are labelled too are matched by their labels.
    """
    if not is_xarray(source):
        if dim is not None:
            raise InputError("dim is for xarray data; in other data, observations come first")
        return source, weights, *bounds, None
    if hasattr(source, "data_vars"):
        if dim is None and all(own.ndim == 1 for own in source.values()):
            return dict(source), weights, *bounds, None  # columns, which may differ in length
        if len({frozenset(own.dims) for own in source.values()}) != 1:
            raise InputError("the data set's variables differ in their dimensions; fit them apart")
        source = source.to_dataarray("variable").transpose(..., "variable")
    observed = source.dims[:1] if dim is None else dim if isinstance(dim, list | tuple) else [dim]
    if not observed or not set(observed) <= set(source.dims) or len(set(observed)) < len(observed):
        raise InputError(f"dim must be among the dimensions {source.dims}, but got {dim!r}")
    source = source.transpose(*observed, ...)
    kept, shape = source.dims[len(observed) :], source.shape[len(observed) :]
    if is_xarray(weights):
        shared = set(weights.dims) <= set(observed)
        weights = _like(weights, source, observed if shared else source.dims, "weights")
        weights = weights.reshape(-1, *(() if shared else shape))
    bounds = tuple(
        np.asarray(_like(x, source, kept, "a bound")) if is_xarray(x) else x for x in bounds
    )
    names = coordinate_names(source, kept) if kept else (str(source.name or 0),)
    rows = math.prod(source.shape[: len(observed)])
    return source.data.reshape(rows, *shape), weights, *bounds, names


def _like(given: Any, source: Any, dims: Sequence[Any], what: str) -> Any:
    """`given`'s numbers along these dimensions of `source`, in its order."""
    template = source.isel({own: 0 for own in source.dims if own not in dims}, drop=True)
    try:
        ordered = given.sel(
            {own: template[own] for own in given.indexes if own in template.indexes}
        )
        return ordered.broadcast_like(template).transpose(*dims).data
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{what} must have the data's labels along {tuple(dims)}: {error}"
        ) from None
