"""The E-step for multivariate mixtures: one form for few complete variables, and a general one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.distributions.gaussians import LOG_SQRT_2PI
from mogtorch.fitting.em import TINY
from mogtorch.fitting.multivariate.clouds import Cloud
from mogtorch.kernels.plain import GPU_TILE, LOG_NEGLIGIBLE

# Up to this many variables, all their products are kept, and a pass is two matrix products.
FEW = 10
CPU_TILE = 1 << 17


class Mixtures(NamedTuple):
    """Several starts for each row: `(rows, starts, m)`, then `d`, then `d, d`."""

    log_weights: Tensor
    means: Tensor
    covariances: Tensor

    def take(self, rows: Tensor | slice) -> "Mixtures":
        return Mixtures(*(table[rows] for table in self))


class Moments(NamedTuple):
    """The loss of each start; and each component's mass, mean, covariance and mean mark."""

    loss: Tensor
    mass: Tensor
    means: Tensor
    covariances: Tensor
    marks: Tensor


class Pass:
    """Called with some rows and their mixtures. One that is not positive definite loses by inf."""

    def __init__(self, cloud: Cloud) -> None:
        self.cloud = cloud
        self.tile = CPU_TILE if cloud.z.is_cpu else GPU_TILE

    def __call__(self, rows: Tensor, mixtures: Mixtures) -> Moments:
        raise NotImplementedError

    def _tiles(self, rows: int, per_point: int) -> tuple[list[slice], list[slice]]:
        n = self.cloud.z.shape[2]
        points = min(n, max(64, self.tile // per_point))
        step = max(1, self.tile // (per_point * points))
        return (
            [slice(at, at + step) for at in range(0, rows, step)],
            [slice(at, at + points) for at in range(0, n, points)],
        )


def pass_for(cloud: Cloud) -> Pass:
    few = cloud.observed is None and cloud.z.shape[1] <= FEW
    return ProductPass(cloud) if few else PatternPass(cloud)


class ProductPass(Pass):
    """A log density is linear in 1, the values and their products, and so are the moments."""

    def __init__(self, cloud: Cloud) -> None:
        super().__init__(cloud)
        z, d = cloud.z, cloud.z.shape[1]
        self.i, self.j = torch.triu_indices(d, d, device=z.device)
        products = [z[:, at : at + 1] * z[:, at:] for at in range(d)]
        marks = [cloud.marks] if cloud.marks.shape[2] > 1 else []
        self.features = torch.cat([torch.ones_like(z[:, :1]), z, *products, *marks], 1)
        self.unpacked = z.new_empty(d, d, dtype=torch.int64)
        places = torch.arange(len(self.i), device=z.device)
        self.unpacked[self.i, self.j] = self.unpacked[self.j, self.i] = places

    def __call__(self, rows: Tensor, mixtures: Mixtures) -> Moments:
        log_weights, means, covariances = mixtures
        _, starts, m, d = means.shape
        precisions, log_determinants = inverse(covariances)
        linear = (precisions * means.unsqueeze(-2)).sum(-1)
        height = (
            log_weights - 0.5 * (log_determinants + (linear * means).sum(-1)) - d * LOG_SQRT_2PI
        )
        squares = precisions[..., self.i, self.j] * (0.5 * (self.i == self.j).double() - 1)
        coefficients = torch.cat([height.unsqueeze(-1), linear, squares], -1).flatten(1, 2)
        used, loss = coefficients.shape[2], means.new_zeros(len(rows), starts)
        sums = means.new_zeros(len(rows), starts * m, self.features.shape[1])
        row_tiles, point_tiles = self._tiles(len(rows), max(starts * m, used // 2))
        for some in row_tiles:
            for points in point_tiles:
                features = self.features[:, :, points].index_select(0, rows[some])
                weights = self.cloud.weights[:, None, None, points].index_select(0, rows[some])
                joint = (coefficients[some] @ features[:, :used]).unflatten(1, (starts, m))
                loss[some] -= _share_out(joint, weights)
                sums[some].baddbmm_(joint.flatten(1, 2), features.mT)
        sums = sums.unflatten(1, (starts, m))
        mass = sums[..., 0].clamp(min=TINY)
        sums = sums / mass.unsqueeze(-1)
        means = sums[..., 1 : 1 + d]
        covariances = sums[..., 1 + d + self.unpacked] - means.unsqueeze(-1) * means.unsqueeze(-2)
        marks = sums[..., used:] if sums.shape[-1] > used else self.cloud.marks[rows, None].mT
        return Moments(
            loss.nan_to_num(math.inf, math.inf), mass, means, covariances, marks.expand_as(means)
        )


class PatternPass(Pass):
    """Rows with the same variables missing share one precision matrix K for each component.

    With u = K (x - mean), the missing values' expectation is `mean + S u`, and their covariance is
    `S - S K S`, where S is the component's.
    """

    def __init__(self, cloud: Cloud) -> None:
        super().__init__(cloud)
        z = cloud.z
        self.patterns = torch.ones_like(z[:, :, :1]).mT
        self.pattern_of = torch.zeros_like(z[:, 0], dtype=torch.int64)
        if cloud.observed is not None:
            for column in cloud.observed.unbind(1):  # numbered anew each time, so none overflows
                codes, order = (2 * self.pattern_of + column).sort(1)
                self.pattern_of.scatter_(
                    1, order, (codes.diff(dim=1, prepend=codes[:, :1]) > 0).cumsum(1)
                )
            self.patterns = z.new_ones(len(z), int(self.pattern_of.max()) + 1, z.shape[1])
            index = self.pattern_of.unsqueeze(2).expand(-1, -1, z.shape[1])
            self.patterns.scatter_(1, index, cloud.observed.mT.double())

    def __call__(self, rows: Tensor, mixtures: Mixtures) -> Moments:
        _, starts, m, d = mixtures.means.shape
        several = self.patterns.shape[1] > 1
        row_tiles, point_tiles = self._tiles(
            len(rows), starts * m * d * (d if several else 1) // 8 + 1
        )
        parts = [self._tile(rows[some], mixtures.take(some), point_tiles) for some in row_tiles]
        return Moments(*map(torch.cat, zip(*parts, strict=True)))

    def _tile(self, rows: Tensor, mixtures: Mixtures, point_tiles: list[slice]) -> Moments:
        (log_weights, means, covariances), cloud = mixtures, self.cloud
        loss, mass = torch.zeros_like(log_weights[..., 0]), torch.zeros_like(log_weights)
        first, marks, second = (torch.zeros_like(x) for x in (means, means, covariances))
        everywhere = self.patterns.shape[1] <= point_tiles[0].stop
        if everywhere:
            precisions, heights = _masked(mixtures, self.patterns[rows])
        for points in point_tiles:
            index, weights = self.pattern_of[rows, points], cloud.weights[rows, None, None, points]
            offsets = cloud.z[rows, None, None, :, points].mT - means.unsqueeze(-2)
            if not everywhere:
                own, height = _masked(mixtures, self.patterns[rows.unsqueeze(1), index])
            elif self.patterns.shape[1] > 1:
                own = precisions.take_along_dim(index[:, None, None, :, None, None], 3)
                height = heights.take_along_dim(index[:, None, None], 3)
            else:
                own, height = precisions, heights
            alike = own.shape[3] == 1
            u = offsets @ own[:, :, :, 0] if alike else (own * offsets.unsqueeze(-2)).sum(-1)
            shares = height - 0.5 * (u * offsets).sum(-1)
            loss -= _share_out(shares, weights)
            weighted = u * shares.unsqueeze(-1)
            mass += shares.sum(-1)
            first += weighted.sum(-2)
            counts = shares.sum(-1, keepdim=True) if alike else shares
            second += weighted.mT @ u - (counts.unsqueeze(-2) @ own.flatten(-2)).view_as(second)
            own_marks = cloud.marks.expand_as(cloud.z)[rows, None, :, points]
            marks += shares @ own_marks.mT
        mass = mass.clamp(min=TINY)
        shift = (covariances @ (first / mass.unsqueeze(-1)).unsqueeze(-1)).squeeze(-1)
        spread = covariances + covariances @ (second / mass[..., None, None]) @ covariances
        spread = (spread + spread.mT) / 2 - shift.unsqueeze(-1) * shift.unsqueeze(-2)
        loss = loss.nan_to_num(math.inf, math.inf)
        return Moments(loss, mass, means + shift, spread, marks / mass.unsqueeze(-1))


def _masked(mixtures: Mixtures, patterns: Tensor) -> tuple[Tensor, Tensor]:
    """For `(rows, p, d)` patterns: the observed variables' precisions, and the log peak heights."""
    patterns = patterns[:, None, None]
    both = patterns.unsqueeze(-1) * patterns.unsqueeze(-2)
    padded = mixtures.covariances.unsqueeze(3) * both + torch.diag_embed(1 - patterns)
    precisions, log_determinants = inverse(padded)
    heights = mixtures.log_weights.unsqueeze(3) - 0.5 * log_determinants
    return precisions * both, heights - patterns.sum(-1) * LOG_SQRT_2PI


def _share_out(joint: Tensor, weights: Tensor) -> Tensor:
    """Turn `(rows, starts, m, n)` log densities into weighted responsibilities, in place, and
    return the log-likelihoods."""
    peak = joint.amax(2, keepdim=True)
    density = joint.sub_(peak).clamp_(min=LOG_NEGLIGIBLE).exp_().sum(2, keepdim=True)
    joint.mul_(weights / density)
    return density.log_().add_(peak).mul_(weights).sum((2, 3))


def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Inverses and log determinants. The latter is not finite unless positive definite."""
    d = matrices.shape[-1]
    if d > FEW:
        factor, failed = torch.linalg.cholesky_ex(matrices)
        identity = torch.eye(d, dtype=matrices.dtype, device=matrices.device)
        factor = factor.where((failed == 0)[..., None, None], identity)
        logs = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return torch.cholesky_inverse(factor), logs.where(failed == 0, math.nan)
    # LAPACK takes small matrices one at a time. Sweeping them all at once is ten times as fast.
    table = matrices.reshape(-1, d, d).permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
    pivots = []
    for k in range(d):
        row = table[k].clone()
        column = row / row[k]
        table.addcmul_(column.unsqueeze(1), row, value=-1)
        column[k] = -1 / row[k]
        table[k] = table[:, k] = column
        pivots.append(row[k])
    logs = torch.stack(pivots).log_().sum(0).view(matrices.shape[:-2])
    return table.neg_().permute(2, 0, 1).reshape(matrices.shape), logs
