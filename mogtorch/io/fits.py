"""The three kinds of fit as JSON, and back. `docs/saved-fits.md` describes the formats."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from mogtorch.distributions.factors import Factors
from mogtorch.distributions.selector_tree import parents_first
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.errors import InputError
from mogtorch.fitting.estimates import NAN_PADDED, Estimates
from mogtorch.fitting.modes import with_modes
from mogtorch.fitting.multivariate.em import COVARIANCES
from mogtorch.fitting.multivariate.estimates import GroupEstimates
from mogtorch.fitting.notes import Flag
from mogtorch.fitting.status import Outcome
from mogtorch.io.documents import SUM_TOLERANCE, Document, Format, with_nulls

# JSON has no NaN or infinity, so null stands for the one that each field can hold.
_NUMBERS = {
    "count": math.nan,
    "cross_entropy": math.nan,
    "relative_entropy": math.nan,
    "ks": math.nan,
    "power": math.nan,
    "scale": math.nan,
    "lower": -math.inf,
    "upper": math.inf,
}
_OUTCOMES = {outcome.name.lower(): int(outcome) for outcome in Outcome}
# These follow from the others. They are written for other programs, and not read back.
_TOTALS = ("log_likelihood", "bic", "aic")
_FLAGS = (~Flag(0)).words
_COMPONENTS = ("weights", "means", "stds")
_ATOMS = ("atom_values", "atom_probs")
_PEAKS = ("modes", "thresholds")
_ASSESSED = ("assessed_values", "assessed_probs")


def _fit_fields(
    names: Sequence[str], batch_shape: Sequence[int], estimates: Estimates, dtype: torch.dtype
) -> dict[str, Any]:
    own = with_modes(estimates).map(Tensor.cpu)
    outcomes = {code: name for name, code in _OUTCOMES.items()}
    words = {bits: Flag(bits).words for bits in own.flags.unique().tolist()}
    columns = {
        "name": names,
        "outcome": map(outcomes.get, own.outcome.tolist()),
        "flags": map(words.get, own.flags.tolist()),
        **{field: with_nulls(getattr(own, field)) for field in (*_NUMBERS, *_TOTALS)},
        **{field: _trimmed(getattr(own, field), own.size) for field in _COMPONENTS},
        **{field: _trimmed(getattr(own, field), (own.atom_probs > 0).sum(1)) for field in _ATOMS},
        **{field: _trimmed(getattr(own, field)) for field in (*_ASSESSED, *_PEAKS)},
        "path": with_nulls(own.path),
    }
    variables = (
        dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    )
    return {"dtype": dtype, "batch_shape": batch_shape, "variables": variables}


def _trimmed(table: Tensor, lengths: Tensor | None = None) -> Iterator[list[float]]:
    """The first entries of each row; by default those that are not NaN."""
    places = torch.arange(table.shape[1], device=table.device)
    used = ~table.isnan() if lengths is None else places < lengths.unsqueeze(1)
    flat, ends = table[used].tolist(), used.sum(1).cumsum(0).tolist()
    return (flat[start:stop] for start, stop in itertools.pairwise([0, *ends]))


def _read_fit(document: Document) -> tuple[Any, ...]:
    added: dict[str, Any] = {"ks": None, "flags": [], "modes": [], "thresholds": []}
    return _read_variables(document, added if document.get("version") == 1 else None)


def _read_variables(document: Document, added: dict[str, Any] | None = None) -> tuple[Any, ...]:
    """`added` has the fields that an older version lacks."""
    entries, shape = document.get("variables"), document.batch_shape()
    document.require(isinstance(entries, list), '"variables" must be a list')
    document.require(
        math.prod(shape) == len(entries),
        f'"batch_shape" must multiply to the {len(entries)} variables',
    )
    entries = [x | added if added and isinstance(x, dict) else x for x in entries]
    rows = [_read_variable(entry, place) for place, entry in enumerate(entries)]
    tables = {}
    for field in Estimates._fields:
        column = [row.get(field, []) for row in rows]  # the sketch is not saved
        kind = torch.int64 if field in ("outcome", "size", "flags") else torch.float64
        if field in (*_COMPONENTS, *_ATOMS, *NAN_PADDED):
            width, filler = max([1, *map(len, column)]), math.nan if field in NAN_PADDED else 0.0
            column = [values + [filler] * (width - len(values)) for values in column]
            tables[field] = torch.tensor(column, dtype=kind, device="cpu").view(len(rows), width)
        else:
            tables[field] = torch.tensor(column, dtype=kind, device="cpu")
    names = tuple(row["name"] for row in rows)
    return names, shape, Estimates(**tables).trimmed(), document.dtype()


def _read_variable(entry: Any, place: int) -> dict[str, Any]:
    if not (isinstance(entry, dict) and isinstance(entry.get("name"), str)):
        raise InputError(f'variable {place} must be an object with a "name"')

    def require(holds: bool, rule: str) -> None:
        if not holds:
            raise InputError(f"in variable {entry['name']!r}, {rule}")

    def number(value: Any, field: str, null: float | None) -> float:
        if value is None and null is not None:
            return null
        require(type(value) in (int, float) and abs(value) < 1.79e308, f'"{field}" needs numbers')
        return float(value)

    require(str(entry.get("outcome")) in _OUTCOMES, '"outcome" is missing or unknown')
    row: dict[str, Any] = {"name": entry["name"], "outcome": _OUTCOMES[entry["outcome"]]}
    words = entry.get("flags")
    known = isinstance(words, list) and all(word in _FLAGS for word in words)
    require(known, '"flags" must be a list of known words')
    row["flags"] = int(Flag.of(entry["flags"]))
    for field, null in _NUMBERS.items():
        row[field] = number(entry.get(field, "missing"), field, null)
    for field in (*_COMPONENTS, *_ATOMS, *_ASSESSED, *_PEAKS, "path"):
        require(isinstance(entry.get(field), list), f'"{field}" must be a list')
        row[field] = [number(x, field, math.nan if field == "path" else None) for x in entry[field]]

    row["size"], mass = len(row["weights"]), sum(row["atom_probs"])
    for group in (_COMPONENTS, _ATOMS, _ASSESSED):
        require(len({len(row[field]) for field in group}) == 1, f"{group} differ in length")
    require(
        len(row["thresholds"]) == max(0, len(row["modes"]) - 1),
        '"thresholds" must lie between "modes"',
    )
    require(all(w >= 0 for w in row["weights"]), '"weights" must not be negative')
    require(all(x > 0 for x in [*row["stds"], *row["atom_probs"], row["scale"]]),
            '"stds", "atom_probs" and "scale" must be positive')  # fmt: skip
    require(row["lower"] < row["upper"], '"lower" must be below "upper"')
    if row["outcome"] == Outcome.INFINITE_VARIANCE:
        row["cross_entropy"] = row["relative_entropy"] = math.inf
    if row["outcome"] >= Outcome.EMPTY:
        require(row["size"] == 0 and mass == 0, "a failed fit can have no components or atoms")
        return row | dict.fromkeys(_COMPONENTS, [math.nan])  # noqa: RUF024
    total = sum(row["weights"]) if row["size"] else mass
    require(max(abs(total - 1), mass - 1) <= SUM_TOLERANCE, "the probabilities must sum to 1")
    return row if row["size"] else row | {"weights": [0.0], "means": [0.0], "stds": [1.0]}


def _multivariate_fields(
    names: Sequence[str],
    batch_shape: Sequence[int],
    covariance: str,
    estimates: GroupEstimates,
    dtype: torch.dtype,
) -> dict[str, Any]:
    outcomes = [Outcome(code).name.lower() for code in estimates.outcome.tolist()]
    fields = {"dtype": dtype, "names": names, "batch_shape": batch_shape, "covariance": covariance}
    return (
        fields
        | estimates._asdict()
        | {"outcome": outcomes, "flags": [Flag(bits).words for bits in estimates.flags.tolist()]}
    )


def _read_multivariate(document: Document) -> tuple[Any, ...]:
    names, shape, covariance = document.names(), document.batch_shape(), document.get("covariance")
    document.require(covariance in COVARIANCES, f'"covariance" must be one of {COVARIANCES}')
    count, d = math.prod(shape), len(names)
    outcomes = document.get("outcome")
    known = isinstance(outcomes, list) and all(str(own) in _OUTCOMES for own in outcomes)
    document.require(known and len(outcomes) == count, '"outcome" needs a known one for each group')
    weights = document.table("weights", (count, None), math.nan)
    m, old, words = weights.shape[1], document.get("version") == 1, document.get("flags")
    own = GroupEstimates(
        torch.tensor([_OUTCOMES[name] for name in outcomes], dtype=torch.int64, device="cpu"),
        document.table("size", (count,)).long(),
        document.table("count", (count,)),
        document.table("path", (count, None), math.nan),
        document.table("power", (count, d), math.nan),
        document.table("scale", (count, d)),
        document.table("lower", (count, d), -math.inf),
        document.table("upper", (count, d), math.inf),
        document.table("constants", (count, d) if old else (count, m, d), math.nan),
        weights,
        document.table("means", (count, m, d)),
        document.table("factors", (count, m, d, d)),
    )
    if not old:
        document.require(
            isinstance(words, list) and len(words) == count, '"flags" needs a list for each group'
        )
        own = own._replace(flags=own.size.new_tensor([_flags(document, x) for x in words]))
    own = own.upgraded()
    document.require(
        own.constants.isnan() == own.constants[:, :1].isnan(),
        'a variable must have "constants" in every component or in none',
    )
    document.require_probabilities("weights", weights[own.outcome < Outcome.EMPTY])
    document.require(
        (own.size >= 0) & (own.size <= min(m, own.path.shape[1])), '"size" is too large'
    )
    document.require((own.scale > 0) & (own.lower < own.upper), "a scale or a bound is invalid")
    document.require(own.factors.triu(1) == 0, '"factors" must be lower triangular')
    document.require(own.factors.diagonal(dim1=2, dim2=3) > 0, '"factors" must be regular')
    return names, shape, covariance, own, document.dtype()


def _tree_fields(*own: Any) -> dict[str, Any]:
    *tables, dtype, marginals, flags = own
    keys = "names", "parents", "weights", "means", "stds", "transitions"
    shapes = {f"marginal_{key}": x for key, x in marginals._asdict().items()} if marginals else {}
    return {
        "dtype": dtype,
        "flags": Flag(flags).words,
        **dict(zip(keys, tables, strict=True)),
        **shapes,
    }


def _read_tree(document: Document) -> tuple[Any, ...]:
    names = document.names()
    weights, parents = document.table("weights", (len(names), None)), document.get("parents")
    whole = isinstance(parents, list) and all(type(at) is int for at in parents)
    document.require(
        whole and len(parents) == len(parents_first(parents)) == len(names),
        '"parents" must be a position or -1 for each variable, with no cycle',
    )
    means, stds = (document.table(key, weights.shape) for key in ("means", "stds"))
    transitions = document.table("transitions", (*weights.shape, weights.shape[1]))
    document.require_probabilities("weights", weights)
    document.require_probabilities("transitions", transitions)
    document.require(stds >= 0, '"stds" must not be negative')
    tables = weights, means, stds, transitions
    flags = _flags(document, document.get("flags") if document.get("version") > 2 else [])
    return names, tuple(parents), *tables, document.dtype(), _marginals(document, len(names)), flags


def _marginals(document: Document, count: int) -> ShapedMixture | None:
    if document.get("marginal_weights") is None:
        return None
    weights = document.table("marginal_weights", (count, None))
    nulls = {"power": math.nan, "scale": None, "lower": -math.inf, "upper": math.inf}
    own = ShapedMixture(
        weights,
        *(document.table(f"marginal_{key}", weights.shape) for key in ("means", "stds")),
        *(document.table(f"marginal_{key}", (count,), null) for key, null in nulls.items()),
    )
    document.require_probabilities("marginal_weights", weights)
    document.require(own.stds >= 0, '"marginal_stds" must not be negative')
    document.require(own.scale > 0, '"marginal_scale" must be positive')
    document.require(own.lower < own.upper, '"marginal_lower" must be below "marginal_upper"')
    return own


def _copula_fields(
    names: Sequence[str], columns: Estimates, model: Factors, flags: int, dtype: torch.dtype
) -> dict[str, Any]:
    own = {"flags": Flag(flags).words, **model._asdict()}
    return own | _fit_fields(names, (len(names),), columns, dtype)


def _read_copula(document: Document) -> tuple[Any, ...]:
    names, shape, columns, dtype = _read_variables(document)
    document.require(
        len(shape) == 1 and len(set(names)) == len(names) > 0, "names must be distinct"
    )
    noise = document.table("noise", shape)
    none = document.get("loadings") == [[]] * len(names)
    loadings = document.table("loadings", (*shape, 0 if none else None))
    whole = (loadings.square().sum(1) + noise - 1).abs() <= SUM_TOLERANCE
    document.require(
        whole & (noise > 0), 'the squared "loadings" and a positive "noise" must sum to 1'
    )
    return names, columns, Factors(loadings, noise), _flags(document, document.get("flags")), dtype


def _flags(document: Document, words: Any) -> int:
    known = isinstance(words, list) and all(word in _FLAGS for word in words)
    document.require(known, f'"flags" must be a list of some of {_FLAGS}')
    return int(Flag.of(words))


FIT = Format("mogtorch-fit", 2, _fit_fields, _read_fit)
MULTIVARIATE_FIT = Format("mogtorch-multivariate-fit", 2, _multivariate_fields, _read_multivariate)
TREE_FIT = Format("mogtorch-tree-fit", 3, _tree_fields, _read_tree)
COPULA_FIT = Format("mogtorch-copula-fit", 1, _copula_fields, _read_copula)
FORMATS = FIT, MULTIVARIATE_FIT, TREE_FIT, COPULA_FIT
