"""What leaves the page: a saved fit, an entry of a model file, and a line of Python."""

from collections.abc import Sequence
from typing import Any

from mogtorch.api.univariate import Fit
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.errors import InputError
from mogtorch.io.models.sources import mixture_fields
from mogtorch.io.models.toml_writer import as_toml
from mogtorch.web.answers import fit_question
from mogtorch.web.questions import Question


def exports(question: Question) -> dict[str, str]:
    result = fit_question(question)[0]
    try:
        entry = _model_entry(question, result)
    except InputError as error:
        entry = f"# No entry can be made: {error}"
    return {"fit": result._as_json(), "toml": entry, "python": _python(question)}


def _model_entry(question: Question, result: Fit) -> str:
    """The points, where a model file can ask for the same fit of them; otherwise the fit."""
    points = {f"{100 * point.prob:.13g}%": point.value for point in question.points}
    fields: dict[str, Any]
    if question.options.keys() <= {"size"} and len(points) == len(question.points):
        fields = {"percentiles": points, **question.bounds, **question.options}
    else:
        fields = mixture_fields(ShapedMixture.of(result.distribution).trimmed())
    # The heading is there even with no keys under it, for those that the user adds.
    heading, entry = (as_toml({"chance": {question.name: own}}) for own in ({}, fields))
    return heading + entry.removeprefix(heading)


def _python(question: Question) -> str:
    probs, values, _ = zip(*question.points, strict=True)
    arguments = [_listed(values), _listed(probs)]
    arguments += [f"{name}={_short(bound)}" for name, bound in question.bounds.items()]
    options = [f"{name}={_option(value)}" for name, value in question.options.items()]
    source = f"mt.Assessed({', '.join(arguments)})"
    return f"fit = mt.fit({', '.join([source, *options])})"


def _option(value: Any) -> str:
    if hasattr(value, "k"):
        return f"mt.Tradeoff(k={_short(value.k)}, n={_short(value.n)})"
    return repr(value).replace("'", '"')


def _listed(numbers: Sequence[float]) -> str:
    return f"[{', '.join(map(_short, numbers))}]"


def _short(number: float) -> str:
    return repr(number).removesuffix(".0")
