"""`reference.components`, a row at a time."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from mogtorch.backends.interface import Mixtures
from mogtorch.backends.numba.arithmetic import erfc, exp
from mogtorch.backends.numba.compiling import compiled, inner, run_rows
from mogtorch.backends.numba.simd import (
    LANES,
    at,
    filled,
    larger,
    load,
    load_before,
    smaller,
    store,
    total,
)
from mogtorch.backends.numba.transform import (
    IDENTITY,
    ODDS,
    SIGNED,
    Transform,
    forward,
    inverse,
    range_of,
    read_transform,
)
from mogtorch.backends.reference import components as reference
from mogtorch.distributions.gaussians import LOG_SQRT_2PI
from mogtorch.distributions.moments import POLE_GAP, REACH, tanh_sinh_rule

# Each rule's nodes and weights, padded to whole vectors by nodes of no weight.
_HERMITE, _TANH_SINH = (
    np.stack([np.pad(nodes, (0, -len(nodes) % LANES), "edge"), np.pad(w, (0, -len(w) % LANES))])
    for nodes, w in (reference.HERMITE_RULE, tanh_sinh_rule(reference.CHECK_NODES))
)


def cdf(mixtures: Mixtures, values: Tensor) -> Tensor:
    (rows, count), found = values.shape, values.new_empty(values.shape)
    run_rows(_cdf, rows, 8 * count, count + 2 * LANES, mixtures, values, found)
    return found


@compiled
def _cdf(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    mixtures: Any,
    values: np.ndarray,
    found: np.ndarray,
) -> None:
    (weights, means, stds, transform), n, y = mixtures, values.shape[1], at(work, 0)
    for row in range(first, last):
        own = read_transform(transform, row)
        low, high, _ = range_of(own)
        for j in range(0, n, LANES):
            x = smaller(larger(load_before(at(values, row * n), j, n, own[5]), own[5]), own[6])
            store(y, j, smaller(larger(forward(own, x)[0], low), high))
        y[n], y[n + 1] = low, high
        for j in range(0, n + 2, LANES):
            below = filled(0.0)
            for k in range(weights.shape[1]):
                if weights[row, k] > 0:
                    z = (load(y, j) - means[row, k]) / stds[row, k]
                    below += weights[row, k] * erfc(z * -math.sqrt(0.5))
            store(y, j, below)
        for j in range(n):
            found[row, j] = (y[j] - y[n]) / (y[n + 1] - y[n])


def standard_moments(mixtures: Mixtures, centre: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    found = centre.new_empty(len(centre)), centre.new_empty(len(centre))
    run_rows(_moments, len(centre), 1024, 0, mixtures, centre, unit, _HERMITE, _TANH_SINH, *found)
    return found


@compiled
def _moments(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    mixtures: Any,
    centre: np.ndarray,
    unit: np.ndarray,
    hermite: np.ndarray,
    tanh_sinh: np.ndarray,
    found_mean: np.ndarray,
    found_variance: np.ndarray,
) -> None:
    weights, means, stds, transform = mixtures
    for row in range(first, last):
        own, power = read_transform(transform, row), transform[0, row]
        (low, high, exponent), plain = range_of(own), own[0] == IDENTITY
        tail_power = min(power, 2 - power) if own[0] == SIGNED else power
        s0 = s1 = s2 = 0.0
        for k in range(weights.shape[1]):
            weight, mean, std = weights[row, k], means[row, k], stds[row, k]
            room = min(mean - low, high - mean)
            if not weight > 0:
                continue
            if plain and not room < reference.FAR_BOUND * std:
                shift, spread = (mean - centre[row]) / unit[row], std / unit[row]
                s0, s1, s2 = s0 + weight, s1 + weight * shift, s2 + weight * (shift**2 + spread**2)
                continue
            gentle = not plain and std < reference.GENTLE * (1 + exponent * mean)
            gentle &= room > (reference.FAR_BOUND + REACH * (tail_power < 0)) * std
            start, end, endless = _window(own, tail_power, mean, std)
            rule = hermite if gentle else tanh_sinh
            m0 = m1 = m2 = filled(0.0)
            for j in range(0, rule.shape[1], LANES):
                z, masses = load(at(rule, 0), j), load(at(rule, rule.shape[1]), j)
                if not gentle:
                    z = start + (end - start) * z
                    masses *= (end - start) * exp(-0.5 * z * z - LOG_SQRT_2PI)
                x = (inverse(own, mean + std * z) - centre[row]) / unit[row]
                m0, m1, m2 = m0 + masses, m1 + masses * x, m2 + masses * x * x
            s0, s1 = s0 + weight * total(m0), s1 + weight * total(m1)
            s2 += np.inf if endless and not gentle else weight * total(m2)
        found_mean[row], found_variance[row] = s1 / s0, s2 / s0 - (s1 / s0) ** 2


@inner
def _window(
    own: Transform, tail_power: float, mean: float, std: float
) -> tuple[float, float, bool]:
    """As in `distributions.moments`; and whether a pole makes the variance infinite."""
    (low, high, exponent), kind = range_of(own), own[0]
    has_pole, pole = tail_power < 0 and kind != ODDS, (POLE_GAP - 1) / exponent
    if has_pole:
        low, high = (pole, high) if pole < 0 else (low, pole)
    base = max(1 + exponent * mean, POLE_GAP)
    pull = 4 * std / (base + math.sqrt(base**2 + 8 * max(tail_power, 0.0) * std**2))
    pull = 2 * min(std, REACH) if kind == SIGNED else 0.0 if kind in (IDENTITY, ODDS) else pull
    left, right = REACH + pull * math.isinf(own[5]), REACH + pull * math.isinf(own[6])
    start = min(max((low - mean) / std, -left), right)
    end = min(max((high - mean) / std, -left), right)
    reached = (pole - mean) / std <= end if pole > 0 else (pole - mean) / std >= start
    return start, end, has_pole and reached and tail_power >= -2
