"""`fit` and `cross_entropy`: the door of the fitting layer."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution

from mogtorch import terminal
from mogtorch.errors import InputError, VariablesWarning, warn
from mogtorch.fitting.criteria import Criterion
from mogtorch.fitting.estimates import Estimates, Outcome
from mogtorch.fitting.losses import expected_surprise
from mogtorch.fitting.options import Options, check_bounds, check_options, check_placement
from mogtorch.fitting.result import Fit
from mogtorch.fitting.schedule import fit_table
from mogtorch.sources.table import Table, read_table

# A message names this many variables for each cause; `Fit.status` has the rest.
NAMED = 50


def fit(
    source: Any,
    *,
    weights: Any = None,
    size: int | None = None,
    max_size: int = 8,
    criterion: Criterion | None = None,
    power: Literal["auto", "gaussian"] | float | None = "auto",
    power_range: tuple[float, float] | None = None,
    lower: Any = None,
    upper: Any = None,
    atoms: Literal["auto"] | bool | Sequence[float] = "auto",
    exact: bool = False,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    backend: Literal["auto", "torch", "numba"] = "auto",
    progress: bool | Callable[[int, int], None] = False,
) -> Fit:
    """Fit a small mixture of Gaussians to every variable, after Poland and Shachter (1993).

    Args:
        source: Samples. A tensor, array or list of shape `(n, *batch)`; a pandas, Polars or Arrow
            table; or a dict of columns of any lengths. NaN is missing.
        weights: `(n,)`, the data's shape, or a dict by name. Whole numbers count as repeated
            rows; other weights are relative.
        size: A fixed number of Gaussians.
        max_size: The most Gaussians to try.
        criterion: What chooses the size: "bic" (the default), "aic" or a `Tradeoff`.
        power: "gaussian" for the Box-Cox power that brings the variable closest to one Gaussian,
            a number to fix it, None for no transform, or "auto" to let the criterion choose
            between that search and no transform.
        power_range: The limits of the search: (0, 3) for "auto" and (-5, 5) for "gaussian".
        lower: A bound that no mass passes: a number, an array of the batch's shape, or a dict.
        upper: The same, from above.
        atoms: "auto" turns values that repeat far more than their neighbours into point masses.
            Or False, or the values themselves.
        exact: Iterate on all observations and not on a summary of them.
        device: Where to work and leave the results; by default where the input is.
        dtype: Of the results: float32 for a float32 tensor, and otherwise float64.
        backend: "torch" or "numba" forces one form of the inner loop.
        progress: True draws a bar. A function is called with the variables done and their total.

    A variable that cannot be fitted gets its `status`, and one `FitWarning` names all of them.
    The call raises `InputError` only if none can be.

    >>> result = fit({"delay": [0] * 60 + [3.1, 4.7, 5.2, 6.0, 7.9, 9.4]}, power=None)
    >>> result["delay"].size.item(), result["delay"].atoms.values.tolist()
    (1, [0.0])
    """
    options = check_options(size, max_size, criterion, power, power_range, atoms, exact)
    table = read_table(source, weights)
    bounds = check_bounds(table, lower, upper)
    device, dtype = check_placement(table, device, dtype, backend)

    with contextlib.ExitStack() as stack, torch.inference_mode(False):
        if not callable(progress):
            bar = terminal.progress_bar(len(table.names))
            progress = stack.enter_context(bar) if progress else lambda done, total: None
        estimates = fit_table(table, bounds, options, device, backend, progress)
    _report(table, estimates, options)
    return Fit(table.names, table.batch_shape, estimates, dtype)


def _report(table: Table, estimates: Estimates, options: Options) -> None:
    """One warning for all the variables that need a look, or an error if none was fitted."""
    causes = {outcome.reason: estimates.outcome == outcome for outcome in Outcome if outcome}
    if options.power not in ("auto", None):
        reason = "left untransformed, since the power cannot take their values (set lower or upper)"
        causes[reason] = (estimates.size > 0) & estimates.power.isnan()
    found = [
        f"{reason}: {terminal.listed([table.names[at] for at in places], NAMED)}"
        for reason, marked in causes.items()
        if (places := marked.nonzero().squeeze(1).tolist())
    ]
    if bool((estimates.outcome >= Outcome.EMPTY).all()):
        raise InputError(f"no variable can be fitted; {'; '.join(found)}")
    if found:
        warn(f"some variables need a look; {'; '.join(found)}", VariablesWarning)


def cross_entropy(source: Any, model: Fit | Distribution, *, weights: Any = None) -> Tensor:
    """`-E[log f(X)]` for samples X and a model's density f, in nats, with the batch's shape.

    This is equation 3 of Poland and Shachter (1993). It is differentiable in the samples, their
    weights and the model's parameters. `source` and `weights` are as for `fit`. A table's columns
    are matched to a `Fit` by name.

    >>> from mogtorch import GaussianMixture
    >>> round(cross_entropy([-1.0, 1.0], GaussianMixture([1], [0], [1])).item(), 4)
    1.4189
    """
    table = read_table(source, weights)
    if table.not_numeric.any():
        raise InputError(f"column {table.names[table.not_numeric.argmax()]!r} is not numeric")
    if isinstance(model, Fit):
        model = (model._by_columns(table.names) if table.batch_shape else model).distribution
    if not isinstance(model, Distribution) or model.event_shape:
        raise InputError("model must be a Fit or a torch distribution of single numbers")
    try:
        shape = torch.broadcast_shapes(table.batch_shape, model.batch_shape)
    except RuntimeError:
        raise InputError(
            f"the samples' batch shape {table.batch_shape} does not match the model's "
            f"{tuple(model.batch_shape)}; samples are (n, *batch)"
        ) from None

    values, counts = table.rows(slice(None), table.device)
    missing = values.isnan()
    counts = (~missing).double() if counts is None else counts
    # Any value that the model takes will do in place of a missing one.
    values = torch.where(missing, values.detach().nanmedian(1, keepdim=True).values, values)
    layout = (-1, *[1] * (len(shape) - len(table.batch_shape)), *table.batch_shape)
    log_density = model.log_prob(values.T.reshape(layout).to(table.dtype))
    shares = (counts / counts.sum(1, keepdim=True)).T.reshape(layout).to(log_density)
    return expected_surprise(log_density.movedim(0, -1), shares.movedim(0, -1))
