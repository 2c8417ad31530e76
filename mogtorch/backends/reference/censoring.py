"""The E-step for values that are known only to lie in an interval, and for truncated samples.

An interval's responsibilities come from each component's probability there, and its sums from the
moments of the truncated Gaussian (McLachlan and Jones 1988). The M-step and Newton's stay the same.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch import devices
from mogtorch.backends.interface import MIN_STD_ROW, Backend, Detail, Grid, Statistics, allocate
from mogtorch.backends.reference import with_e_step
from mogtorch.backends.reference.em import TINY, log_floors
from mogtorch.distributions.gaussians import truncated_normal

# The likelihood of a truncated sample can rise for ever as the fit moves out of the window. This is
# added to the window's probability, which keeps enough of the fit inside for eight digits.
LOG_LEAST_SEEN = math.log(1e-10)


def log_seen(log_inside: Tensor) -> Tensor:
    """The log probability that a truncated likelihood divides by."""
    return log_inside.logaddexp(torch.full_like(log_inside, LOG_LEAST_SEEN))


class Incomplete(NamedTuple):
    """What a likelihood needs of censored or truncated samples, a row per variable.

    `exact` has the values that are known. The intervals from `low` to `high`, `(variables, k)`,
    have `weights` and `log_min_std` as points do, and all the weights sum to 1. Nothing outside the
    `window`, `(variables, 2)`, could have been seen.
    """

    exact: Grid
    low: Tensor
    high: Tensor
    weights: Tensor
    log_min_std: Tensor
    window: Tensor | None


def for_incomplete(backend: Backend, data: Incomplete) -> Backend:
    """A backend whose iterations take their points from `data`, whichever grid they are given."""

    def e_step(_: Grid, variable: Tensor, parameters: Tensor, detail: Detail) -> Statistics:
        total = backend.e_step(data.exact, variable, parameters, detail)
        at_once = max(
            1, devices.tuning(variable.device).tile // (parameters.shape[2] * data.low.shape[1])
        )
        for first in range(0, len(variable), at_once):
            some = slice(first, first + at_once)
            tables = (table[variable[some]] for table in data[1:5])
            found = interval_e_step(*tables, parameters=parameters[:, some], detail=detail)
            into = total.log_likelihood[some], total.sums[:, some], total.outer[some]
            for table, part in zip(into, found[: detail + 1], strict=False):
                table.add_(part)
        if data.window is None:
            return total
        return _truncated(total, data.window[variable], parameters, detail)

    own = with_e_step(e_step)
    stages = "e_step", "em_steps", "damped_newton", "grow", "assess"
    return backend._replace(**{name: getattr(own, name) for name in stages})


def interval_e_step(*tables: Tensor, parameters: Tensor, detail: Detail) -> Statistics:
    """`tables` are the lows, the highs, the weights and `log_min_std`, each `(rows, k)`."""
    low, high, weights, log_min_std = (table.unsqueeze(1) for table in tables)
    log_weight, mean, log_std = parameters.unsqueeze(-1)
    precision, orders = torch.exp(-log_std), (0, 2, 4)[detail]
    joint, *moments = truncated_normal((low - mean) * precision, (high - mean) * precision, orders)
    joint += log_weight
    log_mass = joint.logsumexp(1, keepdim=True)
    found = allocate(parameters, detail)
    found.log_likelihood.add_((weights * log_mass).sum((1, 2)))
    if detail >= Detail.SUMS:
        responsibility = joint.sub_(log_mass).exp_()
        shares = responsibility * weights
        found.sums[0], found.sums[MIN_STD_ROW] = shares.sum(2), (shares * log_min_std).sum(2)
        found.sums[1 : orders + 1] = (torch.stack(moments) * shares).sum(3)
    if detail == Detail.CURVATURE:
        score = responsibility.repeat(1, 3, 1) * torch.cat(
            [torch.ones_like(joint), moments[0], moments[1] - 1], 1
        )
        found.outer.baddbmm_(score * weights, score.mT)
    return found


def _truncated(seen: Statistics, window: Tensor, parameters: Tensor, detail: Detail) -> Statistics:
    """The log-likelihood less the log of the window's probability P.

    For Newton's step that is an interval of weight -1. For EM, it is `(1 - P) / P` observations
    outside the window, which are missing (Dempster, Laird and Rubin 1977).
    """
    ends = torch.stack([window, window.new_tensor([-math.inf, math.inf]).expand_as(window)], 1)
    ones = torch.ones_like(window[:, :1])
    inside, whole = (
        interval_e_step(own[:, :1], own[:, 1:], ones, ones, parameters=parameters, detail=detail)
        for own in ends.unbind(1)
    )
    log_inside = inside.log_likelihood - whole.log_likelihood
    share = (log_inside - log_seen(log_inside)).exp().unsqueeze(1)
    sums = whole.sums - inside.sums
    if detail == Detail.SUMS:
        sums = whole.sums * (-log_inside).exp().unsqueeze(1) - inside.sums
        sums[0].clamp_(min=0)
    if detail >= Detail.SUMS:
        sums = seen.sums + share * sums
        sums = sums / sums[0].sum(1, keepdim=True)
        sums[MIN_STD_ROW] = log_floors(seen.sums) * sums[0].clamp(min=TINY)
    outer = (
        seen.outer + share.unsqueeze(2) * (whole.outer - inside.outer)
        if detail == Detail.CURVATURE
        else seen.outer
    )
    return Statistics(seen.log_likelihood - log_seen(log_inside), sums, outer)
