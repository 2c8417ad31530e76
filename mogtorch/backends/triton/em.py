"""`reference.em`'s E-step. A program takes one mixture over one stretch of points."""

# Triton reads these functions' annotations as its own types, so they can have no others.
# mypy: disable-error-code="no-untyped-def"
# ruff: noqa: ANN001, ANN201, ANN202

import torch
import triton
import triton.language as tl
from torch import Tensor

from mogtorch.backends.interface import MIN_STD_ROW, Detail, Grid, Statistics
from mogtorch.backends.reference import em as reference
from mogtorch.distributions.gaussians import LOG_SQRT_2PI

# Points for one program, unless that makes more than so many stretches.
STRETCH, MOST_STRETCHES = 4096, 1024
# Doubles in a program's largest array. Curvature for more components than this would spill it.
REGISTERS, MOST_CURVED = 2048, 16


@triton.jit
def kernel(
    values,
    weights,
    log_min_std,
    lengths,
    variable,
    prepared,
    log_likelihood,
    sums,
    outer,
    rows,
    m,
    width,
    weight_stride,
    min_std_stride,
    stretch,
    DETAIL: tl.constexpr,
    COMPONENTS: tl.constexpr,
    POINTS: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
):
    """`prepared` is `(3, rows, m)`: log heights, means and 1 / std. Outputs are by stretch."""
    row, part = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    own, k = tl.load(variable + row), tl.arange(0, COMPONENTS)
    used = k < m
    height = tl.load(prepared + row * m + k, used, -float("inf"))[:, None]
    mean = tl.load(prepared + (rows + row) * m + k, used, 0.0)[:, None]
    precision = tl.load(prepared + (rows + row + rows) * m + k, used, 0.0)[:, None]

    likelihood = tl.zeros([POINTS], mean.dtype)
    s0 = tl.zeros([COMPONENTS], mean.dtype)
    s1, s2, s3, s4, min_stds = s0, s0, s0, s0, s0
    c00 = tl.zeros([COMPONENTS, COMPONENTS], mean.dtype)
    c01, c02, c11, c12, c22 = c00, c00, c00, c00, c00
    start = part * stretch
    stop = tl.minimum(start + stretch, tl.load(lengths + own))
    while start < stop:
        # Past the end the last point repeats, with no weight.
        places = start + tl.arange(0, POINTS)
        inside = tl.minimum(places, stop - 1)
        weight = tl.load(weights + own * weight_stride + places, places < stop, 0.0)
        z = (tl.load(values + own * width + inside)[None, :] - mean) * precision
        joint = height - 0.5 * z * z
        peak = tl.max(joint, 0)
        below = joint - peak[None, :]
        term = tl.where(below < NEGLIGIBLE, 0.0, tl.exp(below))
        density = tl.sum(term, 0)
        likelihood += weight * (tl.log(density) + peak)
        if DETAIL >= 1:
            r0 = term / density[None, :]
            share = r0 * weight[None, :]
            second = share * z * z
            s0 += tl.sum(share, 1)
            s1 += tl.sum(share * z, 1)
            s2 += tl.sum(second, 1)
            s3 += tl.sum(second * z, 1)
            s4 += tl.sum(second * z * z, 1)
            min_stds += tl.sum(
                share * tl.load(log_min_std + own * min_std_stride + inside)[None, :], 1
            )
            if DETAIL >= 2:
                r1 = r0 * z
                r2 = r1 * z - r0
                c00 += _products(share, r0)
                c01 += _products(share, r1)
                c02 += _products(share, r2)
                c11 += _products(share * z, r1)
                c12 += _products(share * z, r2)
                c22 += _products(second - share, r2)
        start += POINTS

    tl.store(log_likelihood + part * rows + row, tl.sum(likelihood, 0))
    if DETAIL >= 1:
        first, step = sums + (part * 6 * rows + row) * m + k, rows * m
        tl.store(first, s0, used)
        tl.store(first + step, s1, used)
        tl.store(first + 2 * step, s2, used)
        tl.store(first + 3 * step, s3, used)
        tl.store(first + 4 * step, s4, used)
        tl.store(first + 5 * step, min_stds, used)
    if DETAIL >= 2:
        corner = outer + (part * rows + row) * 9 * m * m
        _store_block(corner, m, k, 0, 0, c00)
        _store_block(corner, m, k, 0, 1, c01)
        _store_block(corner, m, k, 0, 2, c02)
        _store_block(corner, m, k, 1, 1, c11)
        _store_block(corner, m, k, 1, 2, c12)
        _store_block(corner, m, k, 2, 2, c22)


@triton.jit
def _store_block(corner, m, k, A: tl.constexpr, B: tl.constexpr, block):
    """And its mirror image across the diagonal."""
    down, across = A * m + k[:, None], B * m + k[None, :]
    used = (k[:, None] < m) & (k[None, :] < m)
    tl.store(corner + down * 3 * m + across, block, used)
    if A != B:
        tl.store(corner + across * 3 * m + down, block, used)


@triton.jit
def _products(left, right):
    return tl.sum(left[:, None, :] * right[None, :, :], 2)


def constants(m: int, detail: Detail) -> dict[str, float]:
    """What the kernel is compiled for."""
    components = max(2, triton.next_power_of_2(m))
    per_point = components**2 if detail == Detail.CURVATURE else components
    return {
        "DETAIL": int(detail),
        "COMPONENTS": components,
        "POINTS": min(128, REGISTERS // per_point),
        "NEGLIGIBLE": reference.LOG_NEGLIGIBLE,
    }


def e_step(grid: Grid, variable: Tensor, parameters: Tensor, detail: Detail) -> Statistics:
    """The same result as `reference.e_step`, in the dtype of the grid."""
    (_, rows, m), width = parameters.shape, grid.values.shape[1]
    if not rows or (detail == Detail.CURVATURE and m > MOST_CURVED):
        return reference.e_step(grid, variable, parameters, detail)
    log_weight, mean, log_std = parameters
    prepared = torch.stack([log_weight - log_std - LOG_SQRT_2PI, mean, torch.exp(-log_std)])
    stretch = max(STRETCH, triton.cdiv(width, MOST_STRETCHES))
    parts = triton.cdiv(width, stretch)
    summed, curved = m * (detail >= Detail.SUMS), 3 * m * (detail >= Detail.CURVATURE)
    shapes = (rows,), (MIN_STD_ROW + 1, rows, summed), (rows, curved, curved)
    found = [parameters.new_empty(parts, *shape) for shape in shapes]
    inputs = [table.contiguous() for table in (*grid, variable, prepared)]
    strides = [table.shape[1] * (len(table) > 1) for table in (grid.weights, grid.log_min_std)]
    # Triton launches on the current device, whichever the tensors are on.
    with torch.cuda.device_of(parameters):
        kernel[rows, parts](
            *inputs, *found, rows, m, width, *strides, stretch, **constants(m, detail)
        )
    return Statistics(*(table.sum(0) if parts > 1 else table[0] for table in found))
