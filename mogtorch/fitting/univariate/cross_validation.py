"""Cross-validation of sizes and scales."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mogtorch.backends.interface import Backend, Detail, Grid
from mogtorch.fitting.options import Options
from mogtorch.fitting.preprocess.coreset import Coreset, make_coreset
from mogtorch.fitting.preprocess.data import Data
from mogtorch.fitting.preprocess.power import PowerRange
from mogtorch.fitting.preprocess.transformed import TransformedData, transform_data
from mogtorch.fitting.selection.rules import Evidence
from mogtorch.fitting.univariate.candidates import Candidate
from mogtorch.fitting.univariate.sizes import choose, fit_sizes
from mogtorch.sources.points import Points
from mogtorch.sources.ragged import Ragged

FOLDS = 5
# Every value keeps this share of its weight on both sides, so that no fold is ever empty.
TRACE = 1e-9
# A candidate must beat the one below it by this many nats in all, which is far less than noise.
TIE_NATS = 1.0


def held_out_losses(
    backend: Backend,
    data: Data,
    rows: Tensor,
    resolution: int,
    allowed: PowerRange,
    evidence: Evidence,
    options: Options,
) -> Tensor:
    """The mean held-out loss, by row of `TransformedData` and size, to `max_size + 1`."""
    # AIC estimates the same loss, so it knows where the sizes stop being worth a try.
    inner = dataclasses.replace(options, criterion="aic", max_size=options.max_size + 1)
    parts = [points for points, _ in data.full_data(rows, resolution).tiles()]
    losses = []
    for fold in range(FOLDS):
        shares = [_fold_shares(points, fold) for points in parts]
        training = _coreset(backend, parts, [1 - share for share in shares], resolution, options)
        transformed = transform_data(
            backend, training, allowed, options.power == "auto", evidence.strict
        )
        choose(backend, path := fit_sizes(backend, transformed, evidence, inner))
        testing = _coreset(backend, parts, shares, resolution, options).points
        losses.append(_total_losses(backend, testing, transformed, path.candidates, inner.max_size))
    total = torch.stack(losses).sum(0) + TIE_NATS * torch.arange(inner.max_size, device=rows.device)
    total[:, 0] = total[:, 0].nan_to_num(1e300, 1e300)  # size 1 is always on offer
    count = torch.cat([points.totals for points in parts])[transformed.variable]
    return total.nan_to_num(math.inf, math.inf) / count.unsqueeze(1)


def _coreset(
    backend: Backend,
    parts: Sequence[Points],
    shares: Sequence[Tensor],
    resolution: int,
    options: Options,
) -> Coreset:
    # Dealing out the weights makes clusters that are not in the data, so none is looked for.
    dealt = [
        Ragged.of(points._replace(weights=points.weights * share))
        for points, share in zip(parts, shares, strict=True)
    ]
    logarithmic = options.power is not None
    return make_coreset(Ragged.concatenate(dealt), resolution, logarithmic, False, backend)


def _total_losses(
    backend: Backend,
    points: Points,
    transformed: TransformedData,
    candidates: Sequence[Candidate],
    max_size: int,
) -> Tensor:
    """Each candidate's loss on `points` in all, `(rows, max_size)`; infinite where not tried."""
    values, weights, lengths = (table[transformed.variable] for table in points)
    centre, spread = transformed.centre.unsqueeze(1), transformed.spread.unsqueeze(1)
    y, log_slope = transformed.transform.map(lambda part: part.unsqueeze(1)).with_log_slope(values)
    grid = Grid((y - centre) / spread, weights, weights, lengths)
    offset = (weights * (spread.log() - log_slope)).sum(1)
    losses = offset.new_full((len(offset), max_size), math.inf)
    for place, (rows, parameters) in enumerate(candidates):
        losses[rows, place] = (
            offset[rows] - backend.e_step(grid, rows, parameters, Detail.LIKELIHOOD).log_likelihood
        )
    return losses


def _fold_shares(points: Points, fold: int) -> Tensor:
    """The share of each value's count that a fold holds out.

    A fixed hash of the value's rank deals it to one fold, so the order of the rows does not matter.
    A repeated value is spread over all folds, as unevenly as its repeats would be by chance.
    """
    key = torch.arange(1, points.values.shape[1] + 1, device=points.values.device)
    for multiplier in (0x2C1B3C6D, 0x297A2D39):
        key = (key * multiplier) & 0xFFFFFFFF
        key ^= key >> 15
    dealt = (key % FOLDS == fold).double() - 1 / FOLDS
    shares = 1 / FOLDS + dealt / points.weights.clamp(min=1).sqrt()
    return shares.clamp(TRACE, 1 - TRACE).expand_as(points.values)
