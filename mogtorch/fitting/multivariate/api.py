"""`fit_multivariate`: the door of this folder."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mogtorch import terminal
from mogtorch.errors import InputError
from mogtorch.fitting.criteria import Tradeoff, Within
from mogtorch.fitting.estimates import Outcome
from mogtorch.fitting.multivariate.blocks import fit_blocks
from mogtorch.fitting.multivariate.em import COVARIANCES
from mogtorch.fitting.multivariate.result import MultivariateFit
from mogtorch.fitting.notices import UNTRANSFORMED, counter, report
from mogtorch.fitting.options import check_bounds, check_options, check_placement
from mogtorch.sources.batch import Batch, Group
from mogtorch.sources.containers import as_float64
from mogtorch.sources.table import Table, as_table, position_names

MOST_VARIABLES = 256


def fit_multivariate(
    data: Any,
    *,
    weights: Any = None,
    size: int | None = None,
    max_size: int = 8,
    criterion: Literal["bic", "aic"] | Tradeoff | None = None,
    covariance: Literal["full", "diag", "tied"] = "full",
    power: Literal["auto", "gaussian"] | float | None = "auto",
    power_range: tuple[float, float] | None = None,
    lower: Any = None,
    upper: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    backend: Literal["auto", "torch", "numba"] = "auto",
    progress: bool | Callable[[int, int], None] = False,
) -> MultivariateFit:
    """Fit several variables together: a power for each, and a mixture with one selector.

    Args:
        data: A table, or `(n, *batch, d)` for a batch of groups. NaN is missing.
        weights: `(n,)` or `(n, *batch)`.
        covariance: "full", "diag" for independence within a component, or "tied" for one in all.
        lower: For all variables, a dict by name, or an array that broadcasts to `(*batch, d)`.

    The other options are those of `fit`. The result is not differentiable in the data.

    >>> fit = fit_multivariate({"x": [0, 1, 2, 3, 4], "y": [1, 2.5, 5.5, 6.5, 9]}, power=None)
    >>> fit.condition({"x": 2}).mean.round(decimals=6).tolist()
    [4.9]
    """
    covariance = "diag" if str(covariance) == "diagonal" else covariance
    if not isinstance(covariance, str) or covariance not in COVARIANCES:
        raise InputError(f"covariance must be one of {COVARIANCES}, but got {covariance!r}")
    options = check_options(
        size=size, max_size=max_size, criterion=criterion, power=power, power_range=power_range
    )
    if options.power == "joint" or options.criterion == "cv" or isinstance(criterion, Within):
        raise InputError("power='joint', criterion='cv' and Within are for one variable at a time")
    options = dataclasses.replace(options, criterion=criterion or "bic")
    table, weights = read_rows(data), own_weights(data, weights)
    *batch_shape, d = table.batch_shape
    if d > MOST_VARIABLES:
        raise InputError(f"{d:,} variables are too many for one covariance; use mogtorch.fit_tree")
    names = position_names((d,)) if batch_shape else table.names
    groups, n = math.prod(batch_shape), max(1, int(table.lengths[0]))
    batch = Batch(
        table.names, table.batch_shape, [Group("samples", list(range(groups * d)), table)]
    )
    device, dtype = check_placement(batch, device, dtype, backend)
    ends = check_bounds(batch, _by_variable(lower, names), _by_variable(upper, names))
    low, high = (torch.from_numpy(end).to(device).view(groups, d) for end in ends)
    shares = None if weights is None else row_weights(weights, n, tuple(batch_shape)).to(device)

    def read(block: slice) -> tuple[Tensor, Tensor | None]:
        values, _ = table.rows(slice(block.start * d, block.stop * d), device)
        return values.view(-1, d, n), None if shares is None else shares[block]

    with counter(progress, groups) as advance:
        found = fit_blocks(read, n, (low, high), options, covariance, backend, advance)
    if not batch_shape and found.outcome >= Outcome.EMPTY:
        _refuse(Outcome(int(found.outcome)), names, *read(slice(0, 1)), low[0], high[0])
    plain = (found.power.isnan() & found.constants.isnan()).any(1) & (found.size > 0)
    others = {UNTRANSFORMED: plain & (options.power not in ("auto", None))}
    report(position_names(tuple(batch_shape) or (1,)), found.outcome, others, "group")
    return MultivariateFit(names, tuple(batch_shape), covariance, found, dtype)


def read_rows(data: Any) -> Table:
    """A table whose rows are observations of all its variables together."""
    table = as_table(data)
    if not table.batch_shape:
        raise InputError("data must be a table, or have the shape (n, *batch, d)")
    if table.not_numeric.any():
        names = [table.names[at] for at in np.flatnonzero(table.not_numeric)]
        raise InputError(f"{terminal.listed(names, 10)} must be numeric; leave those columns out")
    if len(set(table.lengths.tolist())) > 1:
        raise InputError("the columns differ in length, so their rows do not line up; pad with NaN")
    return table


def own_weights(data: Any, weights: Any) -> Any:
    """What `read_table` gives may have weights of its own."""
    return data.weights if weights is None and hasattr(data, "block_source") else weights


def row_weights(weights: Any, n: int, batch_shape: tuple[int, ...]) -> Tensor:
    """`(groups, n)`."""
    table = as_float64(weights, "weights").detach()
    if table.shape not in ((n,), (n, *batch_shape)):
        raise InputError(f"weights has shape {tuple(table.shape)}; it must be {(n, *batch_shape)}")
    if not bool(((table >= 0) & table.isfinite()).all()):
        raise InputError("weights must be finite and 0 or more")
    return table.reshape(n, -1).T.expand(math.prod(batch_shape), n)


def _by_variable(bound: Any, names: tuple[str, ...]) -> Any:
    if not hasattr(bound, "keys"):
        return bound
    given = {str(name): value for name, value in bound.items()}
    if unknown := sorted(given.keys() - set(names)):
        raise InputError(f"a bound names {unknown[0]!r}, which is not a variable")
    return [given.get(name) for name in names]


def _refuse(
    outcome: Outcome,
    names: tuple[str, ...],
    values: Tensor,
    weights: Tensor | None,
    lower: Tensor,
    upper: Tensor,
) -> None:
    """For a single group, name the variables at fault."""
    x = values[0] if weights is None else values[0][:, weights[0] > 0]
    faults = {
        Outcome.EMPTY: x.isnan().all(1),
        Outcome.INFINITE: (x.abs() > 8e307).any(1),
        Outcome.OUT_OF_BOUNDS: ((x < lower.unsqueeze(1)) | (x > upper.unsqueeze(1))).any(1),
    }
    blamed = [names[at] for at in faults[outcome].nonzero()[:, 0].tolist()]
    raise InputError(
        f"the variables cannot be fitted; {outcome.reason}: {terminal.listed(blamed, 10)}"
    )
