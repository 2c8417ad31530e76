"""The hot pass for a few variables together, as one Numba loop."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.kernels.arithmetic import LANES, TILE, aligned_rows, compiled, exp, log
from mogtorch.kernels.plain import LOG_NEGLIGIBLE

# Features are taken this many at a time, which saves most loads and stores.
RUN = 5


@compiled
def _kernel(
    z: np.ndarray,
    marks: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    coefficients: np.ndarray,
    total: np.ndarray,
    sums: np.ndarray,
) -> None:
    d, length = z.shape[1:]
    _, starts, m, used = coefficients.shape
    f, score, work = aligned_rows(sums.shape[3]), aligned_rows(m), aligned_rows(3)
    w, peak, density = work[0], work[1], work[2]
    f[:] = 0.0
    f[0] = 1.0
    for row, group in enumerate(rows):
        for first in range(0, length, TILE):
            count = min(TILE, length - first)
            n, at = (count + LANES - 1) // LANES * LANES, 1 + d
            w[count:] = 0.0
            for j in range(count):
                w[j] = weights[group, np.uint64(first + j)]
            for a in range(d):
                for j in range(count):
                    f[1 + a, j] = z[group, a, np.uint64(first + j)]
                f[1 + a, count:] = 0.0
            for a in range(d):
                for b in range(a, d):
                    for j in range(n):
                        f[at, j] = f[1 + a, j] * f[1 + b, j]
                    at += 1
            for a in range(marks.shape[1]):
                for j in range(count):
                    f[at + a, j] = marks[group, a, np.uint64(first + j)]

            for start in range(starts):
                for j in range(n):
                    peak[j], density[j] = -np.inf, 0.0
                for k in range(m):
                    c, s = coefficients[row, start, k], score[k]
                    for j in range(n):
                        s[j] = 0.0
                    for a in range(0, used, RUN):
                        c0, c1, c2, c3, c4 = c[a], c[a + 1], c[a + 2], c[a + 3], c[a + 4]
                        for j in range(n):
                            low = c0 * f[a, j] + c1 * f[a + 1, j] + c2 * f[a + 2, j]
                            s[j] += low + c3 * f[a + 3, j] + c4 * f[a + 4, j]
                    for j in range(n):
                        peak[j] = s[j] if s[j] > peak[j] else peak[j]
                for k in range(m):
                    for j in range(n):
                        below = score[k, j] - peak[j]
                        score[k, j] = term = exp(
                            LOG_NEGLIGIBLE if below < LOG_NEGLIGIBLE else below
                        )
                        density[j] += term
                own = 0.0
                for j in range(n):
                    # The product with 0 carries a NaN that the bit arithmetic of `log` would drop.
                    own += w[j] * (log(density[j]) + peak[j] + 0.0 * density[j])
                    density[j] = w[j] / density[j]
                total[row, start] += own
                for k in range(m):
                    for a in range(0, len(f), RUN):
                        s0 = s1 = s2 = s3 = s4 = 0.0
                        for j in range(n):
                            share = score[k, j] * density[j]
                            s0 += share * f[a, j]
                            s1 += share * f[a + 1, j]
                            s2 += share * f[a + 2, j]
                            s3 += share * f[a + 3, j]
                            s4 += share * f[a + 4, j]
                        for b, part in enumerate((s0, s1, s2, s3, s4)):
                            sums[row, start, k, a + b] += part


def product_pass(
    z: Tensor, marks: Tensor, weights: Tensor, rows: Tensor, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """The same result as `products.product_pass`, for CPU tensors."""
    *shape, used = coefficients.shape
    width = used + marks.shape[1]
    total, sums = z.new_zeros(shape[:2]), z.new_zeros(*shape, width + -width % RUN)
    tensors = z, marks, weights, rows, pad(coefficients, (0, -used % RUN)), total, sums
    _kernel(*(tensor.contiguous().numpy() for tensor in tensors))
    return total, sums[..., :width]


def compile_now() -> None:
    ones = torch.ones(1, 1, 1, 3, dtype=torch.float64, device="cpu")
    product_pass(ones[0], ones[0], ones[0, 0], (ones[0, 0, :, 0] - 1).long(), ones)
