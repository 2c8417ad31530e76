"""The method for one block of groups: transform, fit each size on each scale, choose, finish."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.distributions.transform import PowerTransform
from mogtorch.fitting import checks, criteria
from mogtorch.fitting.em import Goal
from mogtorch.fitting.estimates import Outcome
from mogtorch.fitting.growth import SEARCH_NATS, TIE
from mogtorch.fitting.multivariate.clouds import Groups, make_cloud
from mogtorch.fitting.multivariate.em import Stepper, descend
from mogtorch.fitting.multivariate.estimates import GroupEstimates, blank
from mogtorch.fitting.multivariate.passes import Mixtures, pass_for
from mogtorch.fitting.multivariate.powers import fit_powers
from mogtorch.fitting.multivariate.starts import propose
from mogtorch.fitting.options import Options
from mogtorch.fitting.sizes import PATIENCE
from mogtorch.kernels.interface import ProductPass

# A chosen mixture goes on until a cycle gains less than this for each observation. It has failed
# to converge if, at the last cycle, one more would still gain over `SEARCH_NATS` in all.
FINAL_TOLERANCE = 1e-10
FINAL_CYCLES = 300


class Method(NamedTuple):
    covariance: str
    product_pass: ProductPass


class Effort(NamedTuple):
    """Every start gets `screening` steps of EM, and the best `kept` go on for `cycles`."""

    seedings: int
    screening: int
    kept: int
    cycles: int


# Up to this many observations, or for a fixed size, local optima matter the more and cost less.
FEW_OBSERVATIONS = 400
THOROUGH, QUICK = Effort(12, 8, 3, 30), Effort(2, 3, 1, 10)


def fit_groups(
    groups: Groups, lower: Tensor, upper: Tensor, options: Options, method: Method
) -> GroupEstimates:
    """Groups that take different paths go apart, so that none depends on its neighbours."""
    result = blank(groups, lower, upper, options.max_size)
    thorough = (groups.count <= FEW_OBSERVATIONS) | (options.size is not None)
    kinds = 2 * groups.observed.flatten(1).all(1) + thorough
    kinds = kinds.where(groups.outcome < Outcome.EMPTY, -1)
    for kind in sorted(set(kinds.tolist()) - {-1}):
        rows = (kinds == kind).nonzero().squeeze(1)
        effort = THOROUGH if kind % 2 else QUICK
        found = _fit(groups.take(rows), lower[rows], upper[rows], options, method, effort)
        result.put(rows, found)
    return result


def _fit(
    groups: Groups, lower: Tensor, upper: Tensor, options: Options, method: Method, effort: Effort
) -> GroupEstimates:
    transform = fit_powers(groups, lower, upper, options, together=method.covariance != "diag")
    everyone = torch.arange(len(lower), device=lower.device)
    ladders = [_Ladder(groups, everyone, transform, options, method)]
    powered = (~transform.is_identity).any(1).nonzero().squeeze(1)
    if options.power == "auto" and len(powered):
        plain = PowerTransform(lower * math.nan, torch.ones_like(lower), lower, upper)
        own = plain.map(lambda part: part[powered])
        ladders.append(_Ladder(groups.take(powered), powered, own, options, method))
    leader = torch.full_like(groups.count, math.inf)
    for size in range(1, (options.size or options.max_size) + 1):
        for ladder in ladders:
            ladder.climb(size, leader[ladder.places], effort)
            leader[ladder.places] = ladder.score.minimum(leader[ladder.places])

    result = blank(groups, lower, upper, options.max_size)
    wins = everyone >= 0
    if len(ladders) > 1:
        wins[powered] = ladders[0].score[powered] < ladders[1].score - TIE
    ladders[0].finish(wins, result)
    if len(ladders) > 1:
        ladders[1].finish((~wins | _mean_is_off(groups, result))[powered], result)
    return result


class _Ladder:
    """The best mixture of each size, for some groups on one scale."""

    def __init__(
        self,
        groups: Groups,
        places: Tensor,
        transform: PowerTransform,
        options: Options,
        method: Method,
    ) -> None:
        self.groups, self.places, self.transform, self.options = groups, places, transform, options
        self.cloud = make_cloud(groups, transform)
        self.step = Stepper(pass_for(self.cloud, method.product_pass), method.covariance)
        self.rows = torch.arange(len(places), device=places.device)
        self.rungs: list[tuple[Tensor, Mixtures]] = []
        self.path = groups.count.new_full((len(places), options.max_size), math.nan)
        self.score, self.size = torch.full_like(groups.count, math.inf), torch.ones_like(places)
        self.varying = (~groups.constant).sum(1)
        # A component needs an observation more than the variables that it spans.
        needed = self.varying + 1 if method.covariance == "full" else 2
        self.limit = (
            (groups.count / needed + 1e-9)
            .long()
            .minimum(groups.distinct.sum(1) - groups.distinct.shape[1] + 1)
        )

    def climb(self, size: int, leader: Tensor, effort: Effort) -> None:
        """Fit the next size for the rows that may still gain by it."""
        fixed, rows = self.options.size is not None, self.rows
        if size > 1:
            going = size <= self.limit[rows]
            if not fixed:  # the scale that is behind gets one failure less
                going &= size - self.size[rows] <= PATIENCE - (self.score > leader)[rows].long()
            self.rows = rows = rows[going]
        if not len(rows):
            return
        price = self._price(size)[rows]
        bar = None if fixed or effort is THOROUGH else (leader - self.cloud.offset)[rows] - price
        if size == 1:
            mixtures, loss = self._single()
        else:
            mixtures, loss = self._grow(self.rungs[-1][1].take(going), bar, effort)
        self.rungs.append((rows, mixtures))
        self.path[rows, size - 1] = loss = loss + self.cloud.offset[rows]
        better = (loss + price < self.score[rows]) | fixed
        self.score[rows[better]], self.size[rows[better]] = (loss + price)[better], size

    def finish(self, chosen: Tensor, result: GroupEstimates) -> None:
        """Take the chosen rows' best mixtures to their optima, and store them."""
        for size, (rows, mixtures) in enumerate(self.rungs, 1):
            own = chosen[rows] & (self.size[rows] == size)
            if not bool(own.any()):
                continue
            rows, count = rows[own], self.groups.count[rows[own]]
            goal = Goal(torch.full_like(count, FINAL_TOLERANCE), FINAL_CYCLES, None)
            found = descend(self.step, rows, mixtures.take(own), goal)
            if not bool(found.converged.all()):
                found = descend(self.step, rows, found.mixtures, Goal(SEARCH_NATS / count, 1, None))
            self.path[rows, size - 1] = found.loss + self.cloud.offset[rows]
            at = self.places[rows]
            outcome = torch.where(found.converged, self.groups.outcome[rows], Outcome.NOT_CONVERGED)
            result.outcome[at], result.path[at] = outcome, self.path[rows]
            result.store(at, found.mixtures, self.cloud.centre[rows], self.cloud.spread[rows])
            tables = result.power, result.scale, result.lower, result.upper
            for table, part in zip(tables, self.transform.parameters, strict=True):
                table[at] = part[rows]

    def _single(self) -> tuple[Mixtures, Tensor]:
        z, rows = self.cloud.z, self.rows
        variances = (z * z * self.cloud.weights.unsqueeze(1)).sum(2)[:, None, None] + 1
        start = Mixtures(variances[..., 0] * 0, variances * 0, torch.diag_embed(variances))
        mixtures, _ = self.step(rows, start)
        cycles = 0 if self.cloud.observed is None else THOROUGH.cycles
        return descend(
            self.step, rows, mixtures, Goal(SEARCH_NATS / self.groups.count, cycles, None)
        )[:2]

    def _grow(
        self, smaller: Mixtures, bar: Tensor | None, effort: Effort
    ) -> tuple[Mixtures, Tensor]:
        rows = self.rows
        starts = propose(self.cloud, rows, smaller, self.rungs[0][1].take(rows), effort.seedings)
        for _ in range(effort.screening):
            starts, loss = self.step(rows, starts)
        each = rows.repeat_interleave(effort.kept)
        kept = Mixtures(*(t.flatten(0, 1).unsqueeze(1) for t in _best(starts, loss, effort.kept)))
        goal = Goal(SEARCH_NATS / self.groups.count[each], effort.cycles, bar)
        found, loss, _ = descend(self.step, each, kept, goal)
        loss = loss.view(len(rows), -1)
        found = Mixtures(*(table[:, 0].unflatten(0, loss.shape) for table in found))
        return _best(found, loss, 1), loss.amin(1)

    def _price(self, size: int) -> Tensor:
        d = self.varying.double()
        spreads = {"full": size * d * (d + 1) / 2, "tied": d * (d + 1) / 2, "diag": size * d}
        parameters = size - 1 + size * d + spreads[self.step.covariance]
        searched = (~self.transform.is_identity).sum(1) * isinstance(self.options.power, str)
        criterion, count = self.options.criterion, self.groups.count
        return criteria.price(criterion, size, searched, count, parameters=parameters)


def _best(mixtures: Mixtures, loss: Tensor, kept: int) -> Mixtures:
    ranked = loss + TIE * torch.arange(loss.shape[1], device=loss.device)
    rows = torch.arange(len(loss), device=loss.device).unsqueeze(1)
    return Mixtures(
        *(table[rows, ranked.topk(kept, 1, largest=False).indices] for table in mixtures)
    )


def _mean_is_off(groups: Groups, result: GroupEstimates) -> Tensor:
    """Whether a power gave a tail so heavy that a fitted mean is far from the sample's."""
    off = result.power.isfinite().any(1)
    if bool(off.any()):
        marginals = result.take(off).trimmed().distribution().marginals
        fitted, _ = marginals.mean_and_variance(checks.MEAN_NODES)
        values, weights = (
            groups.values[off],
            groups.weights[off].unsqueeze(1) * groups.observed[off],
        )
        weights /= weights.sum(2, keepdim=True)
        mean = (weights * values).sum(2)
        std = (weights * (values - mean.unsqueeze(2)) ** 2).sum(2).sqrt()
        near = ((fitted - mean).abs() <= checks.MEAN_TOLERANCE * std) | result.power[off].isnan()
        off[off.clone()] = ~near.all(1)
    return off
