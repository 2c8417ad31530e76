"""Cross-validation of sizes and scales."""

import dataclasses
import math

import torch
from torch import Tensor

from mogtorch.fitting.data import Data
from mogtorch.fitting.options import Options
from mogtorch.fitting.power import PowerRange
from mogtorch.fitting.rules import Evidence
from mogtorch.fitting.scales import make_scales
from mogtorch.fitting.sizes import choose
from mogtorch.kernels.interface import Detail, Grid, HotPass
from mogtorch.sources.points import Points
from mogtorch.sources.summary import concatenate, summarize

FOLDS = 5
# Every value keeps this share of its weight on both sides, so that no fold is ever empty.
TRACE = 1e-9
# A candidate must beat the one below it by this many nats in all, which is far less than noise.
TIE_NATS = 1.0


def held_out_losses(
    hot_pass: HotPass,
    data: Data,
    rows: Tensor,
    resolution: int,
    allowed: PowerRange,
    evidence: Evidence,
    options: Options,
) -> Tensor:
    """The mean loss on held-out folds, for each row of the scales and each size."""
    # AIC estimates the same loss, so it knows where the sizes stop being worth a try.
    inner = dataclasses.replace(options, criterion="aic")
    parts = [points for points, _ in data.truth(rows, resolution)]
    total = None
    for fold in range(FOLDS):
        shares = [_fold_shares(points, fold) for points in parts]
        training, testing = (
            concatenate([
                summarize(points._replace(weights=points.weights * side(share)), resolution, options.power is not None, refine=False)
                for points, share in zip(parts, shares, strict=True)
            ])
            for side in (lambda share: 1 - share, lambda share: share)
        )  # fmt: skip
        scales = make_scales(training, allowed, options.power == "auto")
        values, weights, lengths = (table[scales.variable] for table in testing.points)
        y, log_slope = scales.transform.map(lambda part: part.unsqueeze(1)).with_log_slope(values)
        grid = Grid(
            (y - scales.centre.unsqueeze(1)) / scales.spread.unsqueeze(1), weights, weights, lengths
        )
        offset = (weights * (scales.spread.log().unsqueeze(1) - log_slope)).sum(1)
        losses = offset.new_full((len(offset), options.max_size), math.inf)
        for size, (own, parameters) in enumerate(choose(hot_pass, scales, evidence, inner).ladder):
            losses[own, size] = (
                offset[own] - hot_pass(grid, own, parameters, Detail.LIKELIHOOD).log_likelihood
            )
        total = losses if total is None else total + losses
    assert total is not None
    total += TIE_NATS * torch.arange(options.max_size, device=total.device)
    total[:, 0] = total[:, 0].nan_to_num(1e300, 1e300)
    return total.nan_to_num(math.inf, math.inf) / (scales.count + weights.sum(1)).unsqueeze(1)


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
