"""`reference.multivariate`, as one loop."""

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.backends.numba.arithmetic import exp_less, log
from mogtorch.backends.numba.compiling import compiled, inner, run_rows
from mogtorch.backends.numba.simd import (
    LANES,
    Pointer,
    at,
    filled,
    if_below,
    load,
    load_before,
    store,
    total,
)
from mogtorch.backends.reference.em import LOG_NEGLIGIBLE

# Points handled at a time, so that the work arrays stay in the L1 cache.
STRIP = 128
# Features are taken this many at a time, which saves most loads and stores.
RUN = 5


@compiled
def _kernel(
    first: int,
    last: int,
    work: np.ndarray,
    stop: np.ndarray,
    z: np.ndarray,
    log_min_std: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    coefficients: np.ndarray,
    likelihoods: np.ndarray,
    sums: np.ndarray,
) -> None:
    (_, d, length), (_, starts, m, used), width = z.shape, coefficients.shape, sums.shape[3]
    w, features = at(work, 0), at(work, STRIP)
    spare = at(features, width * STRIP)
    for place in range(width * STRIP):
        features[place] = 1.0 if place < STRIP else 0.0
    for row in range(first, last):
        group = rows[row]
        for offset in range(0, length, STRIP):
            n, place = min(STRIP, length - offset), 1 + d
            _copy(at(weights, group * length + offset), n, w)
            for a in range(d):
                _copy(at(z, (group * d + a) * length + offset), n, at(features, (1 + a) * STRIP))
            for a in range(1, d + 1):
                for b in range(a, d + 1):
                    for j in range(0, n, LANES):
                        product = load(features, a * STRIP + j) * load(features, b * STRIP + j)
                        store(features, place * STRIP + j, product)
                    place += 1
            for a in range(log_min_std.shape[1]):
                own = at(log_min_std, (group * log_min_std.shape[1] + a) * length + offset)
                _copy(own, n, at(features, (place + a) * STRIP))
            for start in range(starts):
                mixture = (row * starts + start) * m
                own = at(coefficients, mixture * used)
                likelihoods[row, start] += _share_out(features, w, n, own, m, used, spare)
                _add_sums(features, n, m, width, spare, at(sums, mixture * width))


@inner
def _copy(source: Pointer, n: int, target: Pointer) -> None:
    for j in range(0, n, LANES):
        store(target, j, load_before(source, j, n, 0.0))


@inner
def _share_out(
    features: Pointer, w: Pointer, n: int, coefficients: Pointer, m: int, used: int, work: Pointer
) -> float:
    """The log-likelihood. `work` gets weight over density, the peaks, and the terms."""
    density, peak = work, at(work, STRIP)
    for k in range(m):
        terms = at(work, (2 + k) * STRIP)
        for a in range(0, used, RUN):
            c, f = at(coefficients, k * used + a), at(features, a * STRIP)
            c0, c1, c2, c3, c4 = c[0], c[1], c[2], c[3], c[4]
            for j in range(0, n, LANES):
                joint = c0 * load(f, j) + c1 * load(f, STRIP + j) + c2 * load(f, 2 * STRIP + j)
                joint += c3 * load(f, 3 * STRIP + j) + c4 * load(f, 4 * STRIP + j)
                store(terms, j, joint + load(terms, j) if a else joint)
        for j in range(0, n, LANES):
            joint = load(terms, j)
            store(peak, j, if_below(load(peak, j), joint, joint, load(peak, j)) if k else joint)
    for k in range(m):
        terms = at(work, (2 + k) * STRIP)
        for j in range(0, n, LANES):
            below = load(terms, j) - load(peak, j)
            term = exp_less(if_below(below, LOG_NEGLIGIBLE, LOG_NEGLIGIBLE, below), 0.0)
            store(terms, j, term)
            store(density, j, term + load(density, j) if k else term)
    likelihood = filled(0.0)
    for j in range(0, n, LANES):
        likelihood += load(w, j) * (log(load(density, j)) + load(peak, j))
        store(density, j, load(w, j) / load(density, j))
    return float(total(likelihood))


@inner
def _add_sums(features: Pointer, n: int, m: int, width: int, work: Pointer, sums: Pointer) -> None:
    for k in range(m):
        for a in range(0, width, RUN):
            f = at(features, a * STRIP)
            s0 = s1 = s2 = s3 = s4 = filled(0.0)
            for j in range(0, n, LANES):
                share = load(work, (2 + k) * STRIP + j) * load(work, j)
                s0 += share * load(f, j)
                s1 += share * load(f, STRIP + j)
                s2 += share * load(f, 2 * STRIP + j)
                s3 += share * load(f, 3 * STRIP + j)
                s4 += share * load(f, 4 * STRIP + j)
            parts = total(s0), total(s1), total(s2), total(s3), total(s4)
            for b in range(RUN):
                sums[k * width + a + b] += parts[b]


def multivariate_e_step(
    z: Tensor, log_min_std: Tensor, weights: Tensor, rows: Tensor, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """For CPU tensors."""
    *shape, used = coefficients.shape
    width = used + log_min_std.shape[1]
    likelihoods, sums = z.new_zeros(shape[:2]), z.new_zeros(*shape, width + -width % RUN)
    arguments = (
        z,
        log_min_std,
        weights,
        rows,
        pad(coefficients, (0, -used % RUN)),
        likelihoods,
        sums,
    )
    scratch = (sums.shape[3] + shape[2] + 3) * STRIP
    run_rows(_kernel, len(rows), shape[1] * shape[2] * z.shape[2], scratch, *arguments)
    return likelihoods, sums[..., :width]
