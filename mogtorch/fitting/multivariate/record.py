"""A multivariate fit as JSON text, and back. `docs/saved-fits.md` describes the format."""

import math
from collections.abc import Sequence

import torch

from mogtorch.fitting import documents
from mogtorch.fitting.documents import Document
from mogtorch.fitting.estimates import Outcome
from mogtorch.fitting.multivariate.em import COVARIANCES
from mogtorch.fitting.multivariate.estimates import GroupEstimates

FORMAT = "mogtorch-multivariate-fit"
VERSION = 1


def encode(
    names: Sequence[str],
    batch_shape: Sequence[int],
    covariance: str,
    estimates: GroupEstimates,
    dtype: torch.dtype,
) -> str:
    outcomes = [Outcome(code).name.lower() for code in estimates.outcome.tolist()]
    fields = {"names": names, "batch_shape": batch_shape, "covariance": covariance}
    return documents.encode(
        FORMAT, VERSION, dtype, fields | estimates._asdict() | {"outcome": outcomes}
    )


def decode(
    document: Document,
) -> tuple[tuple[str, ...], tuple[int, ...], str, GroupEstimates, torch.dtype]:
    document.check_version(VERSION)
    names, shape, covariance = document.names(), document.batch_shape(), document.get("covariance")
    document.require(covariance in COVARIANCES, f'"covariance" must be one of {COVARIANCES}')
    count, d = math.prod(shape), len(names)
    codes, outcomes = {own.name.lower(): int(own) for own in Outcome}, document.get("outcome")
    known = isinstance(outcomes, list) and all(str(own) in codes for own in outcomes)
    document.require(known and len(outcomes) == count, '"outcome" needs a known one for each group')
    weights = document.table("weights", (count, None), math.nan)
    m = weights.shape[1]
    own = GroupEstimates(
        torch.tensor([codes[name] for name in outcomes], dtype=torch.int64, device="cpu"),
        document.table("size", (count,)).long(),
        document.table("count", (count,)),
        document.table("path", (count, None), math.nan),
        document.table("power", (count, d), math.nan),
        document.table("scale", (count, d)),
        document.table("lower", (count, d), -math.inf),
        document.table("upper", (count, d), math.inf),
        document.table("constants", (count, d), math.nan),
        weights,
        document.table("means", (count, m, d)),
        document.table("factors", (count, m, d, d)),
    )
    document.require_probabilities("weights", weights[own.outcome < Outcome.EMPTY])
    document.require(
        (own.size >= 0) & (own.size <= min(m, own.path.shape[1])), '"size" is too large'
    )
    document.require((own.scale > 0) & (own.lower < own.upper), "a scale or a bound is invalid")
    document.require(own.factors.triu(1) == 0, '"factors" must be lower triangular')
    document.require(own.factors.diagonal(dim1=2, dim2=3) > 0, '"factors" must be regular')
    return names, shape, covariance, own, document.dtype()
