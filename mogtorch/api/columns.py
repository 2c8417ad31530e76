"""What `fit_tree` and `fit_copula` start from: a table's rows, and each column's own fit."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mogtorch.api.fit import fit
from mogtorch.api.univariate import Fit
from mogtorch.errors import InputError
from mogtorch.results import placement
from mogtorch.sources.points import as_counts
from mogtorch.sources.table import NO_CENSORING, Table, own_weights, read_rows, row_weights


class Columns(NamedTuple):
    """`fits` is in float64, `counts` weighs the rows, and `dtype` is that of the results."""

    table: Table
    fits: Fit
    counts: Tensor
    dtype: torch.dtype


@torch.no_grad()
def fit_columns(data: Any, weights: Any, options: dict[str, Any]) -> Columns:
    if options.get("truncated") is not None:
        raise InputError("dependent variables cannot be truncated; fit them one by one")
    if options.get("dim") is not None:
        raise InputError(
            "dim is for fit alone; transpose the array so that observations come first"
        )
    table, weights = read_rows(data), own_weights(data, weights)
    data = dict(data.items()) if hasattr(data, "block_source") else data
    if len(table.batch_shape) != 1:
        raise InputError(f"data must be a table or (n, d), but its rows are {table.batch_shape}")
    if table.highs is not None:
        raise InputError(NO_CENSORING)
    n, dtype = int(table.lengths[0]), placement(None, options.get("dtype"))[1] or table.dtype
    shares = None if weights is None else row_weights(weights, n, ())
    options = options | {"dtype": torch.float64}
    fits = fit(data, weights=weights, **options)
    counts = fits.count.new_ones(n)
    if shares is not None:
        counts = as_counts(shares, options.get("weight_type"))[0][0].to(counts.device)
    # This stores a sparse table by columns.
    return Columns(table.columns(slice(None)), fits, counts, dtype)
