"""A fit, as what the page draws and reads back."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch.api.fit import fit
from mogtorch.api.univariate import Fit
from mogtorch.errors import InputError
from mogtorch.sources.assessed import Assessed, spline_at
from mogtorch.web.questions import Faults, Question

READ_BACK = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
# Curves are drawn through this many even steps, and through the fit's quantiles for narrow peaks.
STEPS = 240
QUANTILES = np.linspace(0.005, 0.995, 199)
# The window ends at those quantiles, but at most this many spans of the points beyond them.
WINDOW_REACH = 0.8
MARGIN = 0.04
# Positive points that span this ratio get a logarithmic axis.
WIDE_RATIO = 200
# A chance of a negative value is pointed out from this on, if no point is negative.
NOTABLE = 0.005


class Window(NamedTuple):
    low: float
    high: float
    logarithmic: bool


@functools.cache
def _backend() -> Any:
    """A server fits often enough for Numba to pay, even for one variable at a time."""
    try:
        fit(Assessed([1, 2], [0.1, 0.9]), size=1, backend="numba")
    except InputError:
        return "torch"
    return "numba"


def fit_question(question: Question) -> tuple[Fit, list[str]]:
    """The fit, and the library's warnings. Not for two threads at once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fit(
                {question.name: question.assessed}, backend=_backend(), **question.options
            )[0]
        except InputError as error:
            cause = str(error).replace(f"variable {question.name!r}", "it")
            raise Faults({"points": _sentence(cause)}) from None
    if result.status == "constant" and not any(x.prob in (0, 1) for x in question.points):
        raise Faults(
            {"points": "It has too few points to give a spread: the values are all equal."}
        )
    said = (str(own.message).removeprefix("some variables need a look; ") for own in caught)
    return result, [_sentence(text.replace(f": {question.name!r}", "")) for text in said]


def answer(question: Question, window: Window | None) -> dict[str, Any]:
    """A `window` keeps the axis still during a drag."""
    result, notes = fit_question(question)
    d, points = result.distribution, question.points
    quantiles = d.icdf([*READ_BACK, *QUANTILES]).numpy()
    read_back, dense = quantiles[: len(READ_BACK)], quantiles[len(READ_BACK) :]
    window = window or _window(question, dense)
    stated = result.assessed
    fitted_at = {(p, x): q for x, p, q in zip(*(own.tolist() for own in stated), strict=True)}
    mean, variance = d.mean_and_variance()
    negative = float(d.cdf(np.nextafter(0, -1)))
    if negative >= NOTABLE and points[0].value >= 0 and "lower" not in question.bounds:
        notes.append(f"The chance of a value below 0 is {negative:.1%}. A lower bound removes it.")
    mixture = result.mixture
    weights, centres = mixture.weights * d.continuous_mass, d.transform.inv(mixture.means)
    components = torch.stack([weights, centres, mixture.means, mixture.stds], 1)
    return _plain(
        {
            "points": [x._asdict() | {"fitted": fitted_at[x.prob, x.value]} for x in points],
            "bounds": question.bounds,
            "mark": question.mark,
            "window": window._asdict(),
            "curves": _curves(question, result, window, dense),
            "percentiles": list(zip(READ_BACK, read_back, strict=True)),
            "mean": mean,
            "std": variance.sqrt(),
            "power": result.power,
            "components": components[: result.size],
            "atoms": torch.stack(result.atoms, 1)[result.atoms.probs > 0],
            "relative_entropy": result.relative_entropy,
            "notes": notes,
        }
    )


def _window(question: Question, quantiles: np.ndarray) -> Window:
    values = np.array([point.value for point in question.points])
    logarithmic = bool(0 < values[0] * WIDE_RATIO <= values[-1])
    with np.errstate(all="ignore"):
        ends = [question.bounds.get("lower", -math.inf), question.bounds.get("upper", math.inf)]
        first, last, low, high, lower, upper = np.nan_to_num(
            (np.log if logarithmic else np.array)([*values[[0, -1]], *quantiles[[0, -1]], *ends]),
            nan=-math.inf,
            posinf=math.inf,
            neginf=-math.inf,
        )
    span = (last - first) or (high - low) or abs(first) or 1.0
    least, most = first - WINDOW_REACH * span, last + WINDOW_REACH * span
    low = lower if lower >= least else np.clip(low, least, first)
    high = upper if upper <= most else np.clip(high, last, most)
    margin = MARGIN * ((high - low) or span)
    back = math.exp if logarithmic else float
    return Window(back(low - margin), back(high + margin), logarithmic)


def _curves(
    question: Question, result: Fit, window: Window, quantiles: np.ndarray
) -> dict[str, Any]:
    """On a logarithmic axis the densities are those of log x, so that areas are probabilities."""
    d = result.distribution
    steps = (np.geomspace if window.logarithmic else np.linspace)(window.low, window.high, STEPS)
    edges = np.array([*(point.value for point in question.points), *question.bounds.values()])
    places = np.unique(np.r_[steps, quantiles, edges, np.nextafter(edges, -np.inf)])
    x = torch.from_numpy(places[(places >= window.low) & (places <= window.high)])
    stretch = x if window.logarithmic else 1.0
    smooth = d.without_atoms()
    density = (smooth.log_prob(x).exp() * d.continuous_mass * stretch).nan_to_num(0)
    spline_cdf, spline_density = spline_at(question.assessed, x)
    size = int(result.size)
    return {
        "x": x,
        "cdf": {"spline": spline_cdf, "fit": d.cdf(x), "parts": d.component_cdfs(x).T[:size]},
        "density": {
            "spline": spline_density * stretch,
            "fit": density,
            "parts": (smooth.component_probs(x).T[:size] * density).nan_to_num(0),
        },
    }


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def _plain(value: Any) -> Any:
    """For JSON, in which what is not finite is null."""
    if isinstance(value, Tensor):
        return value.tolist() if value.isfinite().all() else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
