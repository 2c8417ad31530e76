"""The expectation of a formula over a standard normal variable, by adaptive quadrature."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch.diagrams.algebra.gaussians import Likelihood
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.contests import narrow_wins
from mogtorch.diagrams.numeric.formulas import (
    Change,
    Estimate,
    Formula,
    Leaf,
    Part,
    changed,
    table_leaves,
)
from mogtorch.diagrams.numeric.slices import Slices, inverse
from mogtorch.distributions.gaussians import LOG_SQRT_2PI

# Each panel has a closed Clenshaw-Curtis rule of this degree, so no kink hides past its last node.
DEGREE = 12
# The first panels. The odd digits keep nodes off round numbers, where atoms and ties sit.
EDGES = (-8.31, -3.13, 0.0713, 3.21, 8.37)
# An exponential utility can move the integrand's peak far out, so it starts with wider ones.
OUTER_EDGE = 37.0
# An integrand that has not died away this many stds out diverges.
FARTHEST = 2e4
# Each round cuts the failing panels in three. A jump is located to 1e-12 within this many.
ROUNDS = 28
# No cell gets more panels, whatever noise its integrand has.
MOST_PANELS = 3000
# A likelihood this much more curved than the normal density could fall between the nodes.
SHARP = 9.0
EPS = torch.finfo(torch.float64).eps


@dataclass(frozen=True, eq=False)
class Integral(Part):
    """The certainty equivalent of `body`, over a standard normal `variable`."""

    variable: Variable
    body: Formula
    risk_tolerance: Table | None

    def map(self, change: Change) -> "Integral":
        risk_tolerance = self.risk_tolerance and changed(self.risk_tolerance, change)
        return Integral(self.variable, self.body.map(change), risk_tolerance)

    def evaluate(self, tolerance: float) -> Estimate:
        slices = Slices(self.body, self.variable, self.axes, tolerance)
        risk = slices.flat(self.risk_tolerance)[0] if self.risk_tolerance else None
        with torch.no_grad():
            panels, sums, diverges = _refined(slices, risk)
        level = sums.level
        if slices.differentiable or (risk is not None and risk.requires_grad):
            panels = _panels(slices, panels.cell, panels.low, panels.high)
            level = _level(panels, slices.cells, risk)
        level = level + torch.where(diverges, -math.inf, 0.0)
        return slices.estimate(level, torch.where(level.isfinite(), sums.error, 0.0))

    def leaves(self) -> Iterator[Leaf]:
        yield from table_leaves(self.risk_tolerance)
        yield from self.body.leaves()

    @property
    def binds(self) -> set[Variable]:
        return {self.variable, *self.body.binds}

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        return (self.variable, *self.body.dimensions)


class _Panels(NamedTuple):
    """Panels last. The other axis runs over a panel's nodes."""

    cell: Tensor
    low: Tensor
    high: Tensor
    log_density: Tensor
    values: Tensor
    errors: Tensor

    def total(self, each: Tensor, cells: int) -> Tensor:
        return each.new_zeros(cells).index_add(0, self.cell, each)

    def largest(self, each: Tensor, cells: int) -> Tensor:
        return each.new_full((cells,), -math.inf).scatter_reduce(0, self.cell, each, "amax")

    @property
    def widths(self) -> Tensor:
        """The weight of each node."""
        return _rule(self.low.device)[1] * (self.high - self.low)


class _Sums(NamedTuple):
    level: Tensor
    error: Tensor
    failing: Tensor
    open_low: Tensor
    open_high: Tensor


def _refined(slices: Slices, risk: Tensor | None) -> tuple[_Panels, _Sums, Tensor]:
    """Panels that meet the tolerance, their sums, and the cells that diverge."""
    edges = _first_edges(slices, risk is not None)
    used = edges[1:] > edges[:-1]
    panels = _panels(slices, used.nonzero()[:, 1], edges[:-1][used], edges[1:][used])
    for left in reversed(range(ROUNDS)):
        sums = _sums(panels, slices, risk)
        cell, low, high = panels[:3]
        far = (sums.open_low & (low < -FARTHEST)) | (sums.open_high & (high > FARTHEST))
        diverges = panels.total(far.double(), slices.cells) > 0
        crowded = panels.total(torch.ones_like(low), slices.cells) > MOST_PANELS
        going = ~(diverges | crowded)[cell]
        cut, down, up = (marks & going for marks in sums[2:])
        if not left or not bool((cut | down | up).any()):
            break
        first, second = low[cut].lerp(high[cut], 1 / 3), low[cut].lerp(high[cut], 2 / 3)
        added = _panels(
            slices,
            torch.cat([cell[cut].repeat(3), cell[down], cell[up]]),
            torch.cat([low[cut], first, second, 3 * low[down], high[up]]),
            torch.cat([first, second, high[cut], low[down], 3 * high[up]]),
        )
        kept = (~cut).nonzero().squeeze(1)
        pairs = zip(panels, added, strict=True)
        panels = _Panels(*(torch.cat([old.index_select(-1, kept), new], -1) for old, new in pairs))
    return panels, sums, diverges


def _first_edges(slices: Slices, wide: bool) -> Tensor:
    """`(k, cells)`: the usual edges, and one on the peak of each narrow feature."""
    usual = (-OUTER_EDGE, *EDGES, OUTER_EDGE) if wide else EDGES
    column = torch.tensor(usual, dtype=torch.float64, device=current().device).unsqueeze(1)
    edges = [column.expand(-1, slices.cells)]
    for leaf, _, slope, curvature in slices.parabolas():
        if leaf.compared or isinstance(leaf.content, Likelihood):
            narrow = abs(curvature) > (SHARP if isinstance(leaf.content, Likelihood) else 0.0)
            peaks = where(narrow, slope * inverse(curvature) * -0.5, usual[0])
            edges.append(slices.flat(peaks).nan_to_num(usual[0]).clamp(usual[0], usual[-1]))
    edges += narrow_wins(slices, usual[0])
    return torch.cat(edges).sort(0).values


def _panels(slices: Slices, cell: Tensor, low: Tensor, high: Tensor) -> _Panels:
    points = low + (high - low) * _rule(low.device)[0]
    return _Panels(cell, low, high, -0.5 * points**2 - LOG_SQRT_2PI, *slices(cell, points))


def _level(panels: _Panels, cells: int, risk: Tensor | None) -> Tensor:
    """The certainty equivalent. The weights are scaled to sum to 1, so a constant is exact."""
    finite = panels.values.isfinite()
    values = torch.where(finite, panels.values, 0.0)
    infinite = panels.total(torch.where(finite, 0.0, panels.values.detach()).sum(0), cells)
    weights = panels.widths * panels.log_density.exp()
    mass = panels.total(weights.sum(0), cells)
    mean = panels.total((weights * values).sum(0), cells) / mass
    if risk is None:
        return mean + infinite
    exponent = (mean[panels.cell] - values) / risk[panels.cell]
    logs = exponent + panels.log_density
    peak = panels.largest(logs.detach().amax(0), cells)
    far = panels.total((panels.widths * (logs - peak[panels.cell]).exp()).sum(0), cells)
    near = panels.total((panels.widths * _excess(exponent, panels.log_density)).sum(0), cells)
    logarithm = torch.where(peak < 1, (near / mass).log1p(), peak + (far / mass).log())
    return mean - risk * logarithm + infinite


def _excess(exponent: Tensor, log_density: Tensor) -> Tensor:
    """(exp(exponent) - 1) times the density, without overflow or cancellation."""
    small = exponent.clamp(max=1).expm1() * log_density.exp()
    large = (exponent + log_density).clamp(max=300).exp() - log_density.exp()
    return torch.where(exponent < 1, small, large)


def _sums(panels: _Panels, slices: Slices, risk: Tensor | None) -> _Sums:
    """Errors come from the last Chebyshev coefficients of utility less its mean, as value."""
    cell, cells, length = panels.cell, slices.cells, panels.high - panels.low
    level = _level(panels, cells, risk)
    gap = (panels.values - level[cell]).nan_to_num(0, 0, 0)
    density = panels.log_density.exp()
    if risk is None:
        integrand = gap * density
    else:
        excess = _excess(-gap / risk[cell], panels.log_density)
        integrand, density = -risk[cell] * excess, density + excess
    noise = panels.errors + 8 * EPS * panels.values.abs().nan_to_num(0, 0, 0)
    carried = (panels.widths * density * noise).sum(0)
    own = (_rule(cell.device)[2] @ integrand).abs().amax(0) * length
    allowed = slices.tolerance * panels.total((panels.widths * integrand.abs()).sum(0), cells)[cell]
    first = -panels.low == panels.largest(-panels.low, cells)[cell]
    last = panels.high == panels.largest(panels.high, cells)[cell]
    below, above = first * integrand[0].abs(), last * integrand[-1].abs()
    floor = allowed + panels.total(carried, cells)[cell] / 4
    error = panels.total(own + carried + below + above, cells)
    return _Sums(level, error, own > floor, below > floor, above > floor)


@cache
def _rule(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes and weights on [0, 1], and the matrix that gives the last three coefficients."""
    nodes = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
    coefficients = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, DEGREE))
    integrals = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(DEGREE + 1)])
    parts = (nodes[:, None] + 1) / 2, (integrals @ coefficients)[:, None], coefficients[-3:]
    with torch.inference_mode(False):
        points, weights, last = (torch.tensor(part, device=device) for part in parts)
    return points, weights, last
