"""The expectation of a formula over a standard normal variable, by adaptive quadrature."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch.diagrams.algebra.conditionals import Likelihood
from mogtorch.diagrams.algebra.curves import FAR
from mogtorch.diagrams.algebra.functions import POWER, QUOTIENT
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Terms, Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.computations import steps_in
from mogtorch.diagrams.numeric.formulas import (
    POINTS_PER_DIMENSION,
    Change,
    Estimate,
    Formula,
    Leaf,
    Part,
    changed,
    linear_power,
    table_leaves,
)
from mogtorch.diagrams.numeric.slices import Slices, inverse
from mogtorch.diagrams.numeric.switches import Roots, find_roots, moving
from mogtorch.distributions.gaussians import LOG_SQRT_2PI

# Each panel has a closed Clenshaw-Curtis rule of this degree, so no kink hides past its last node.
DEGREE = 12
# The first panels. The odd digits keep nodes off round numbers, where atoms and ties sit.
EDGES = (-8.31, -3.13, 0.0713, 3.21, 8.37)
# An exponential utility can move the integrand's peak far out, so it starts with wider ones.
OUTER_EDGE = 37.0
# A formula's tail that never dies away is cut at this score, which has a probability of 1e-9.
# Beyond it, a formula may also be undefined.
CUT = 5.998
# To this tolerance or a looser one, a formula starts with no panel past the cut.
NEAR_ENOUGH = 1e-6
# Trimming leaves these. They differ, or the two tails of a Cauchy variable would cancel.
TRIMMED = (-FAR, FAR - 0.14)
# A far tail that holds more than this share of an integral is worth a remark.
TAIL_SHARE = 3e-3
# Switches are looked for on this many points between the first panels' ends.
SCAN = 25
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
    """The certainty equivalent of `body`, over a standard normal `variable`.

    If the body has a weight, the normal density is multiplied by it.
    """

    variable: Variable
    body: Formula
    risk_tolerance: Table | None

    def map(self, change: Change) -> "Integral":
        risk_tolerance = self.risk_tolerance and changed(self.risk_tolerance, change)
        return Integral(self.variable, self.body.map(change), risk_tolerance)

    def evaluate(self, tolerance: float) -> Estimate:
        slices = Slices(self.body, self.variable, self.axes, tolerance)
        risk = slices.flat(self.risk_tolerance)[0] if self.risk_tolerance else None
        with replace(current(), blurred=False).active():
            with torch.no_grad():
                edges, roots = _first_edges(slices, risk is not None)
                panels, sums, faults = _refined(slices, edges, risk)
                if self.body.nonlinear:
                    faults = faults + _poles(slices, roots)
            level, shares = sums.level, sums.shares
            if self.differentiable:
                panels = _panels(slices, panels.cell, *_moved(slices, panels, roots))
                shares = _shares(panels, slices)
                level = _level(panels, shares, risk)
        level = level + faults
        error = torch.where(level.isfinite(), sums.error, 0.0)
        weight = None
        if panels.logs is not None:
            weight = Weights(slices.table(shares.log_mass), slices.table(shares.order))
        return Estimate(slices.table(level), slices.table(error), weight)

    def leaves(self) -> Iterator[Leaf]:
        yield from table_leaves(self.risk_tolerance)
        yield from self.body.leaves()

    def power(self, variable: Variable, degree: int) -> Part | None:
        return None if self.risk_tolerance else linear_power(self, variable, degree)

    def switches(self, nested: bool = False) -> Iterator[Table]:
        return self.body.at({self.variable: Table.number(0)}).switches(True)

    @property
    def binds(self) -> set[Variable]:
        return {self.variable, *self.body.binds}

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        return (self.variable, *self.body.dimensions)

    @property
    def cost(self) -> int:
        return POINTS_PER_DIMENSION * self.body.cost


class _Panels(NamedTuple):
    """Panels last. The other axis runs over a panel's nodes; the last four are its `Samples`."""

    cell: Tensor
    low: Tensor
    high: Tensor
    points: Tensor
    values: Tensor
    errors: Tensor
    logs: Tensor | None
    orders: Tensor | None

    def total(self, each: Tensor, cells: int) -> Tensor:
        return each.new_zeros(cells).index_add(0, self.cell, each)

    def largest(self, each: Tensor, cells: int) -> Tensor:
        return each.new_full((cells,), -math.inf).scatter_reduce(0, self.cell, each, "amax")

    def joined(self, kept: Tensor, added: "_Panels | None") -> "_Panels":
        index, tables = kept.nonzero().squeeze(1), []
        for at, old in enumerate(self):
            parts = (
                [] if old is None else [old.index_select(-1, index), *(added or ())[at : at + 1]]
            )
            tables.append(torch.cat(parts, -1) if parts else None)  # type: ignore[arg-type]
        return _Panels(*tables)  # type: ignore[arg-type]

    @property
    def widths(self) -> Tensor:
        """The weight of each node."""
        return _rule(self.low.device)[1] * (self.high - self.low)


class _Shares(NamedTuple):
    """The log density at each node, scaled to a total of 1; and each cell's total before that."""

    log_density: Tensor
    log_mass: Tensor
    order: Tensor


class _Sums(NamedTuple):
    """The masks are of panels: those to cut, and the outermost ones that need a neighbour."""

    level: Tensor
    error: Tensor
    shares: _Shares
    sizes: Tensor
    failing: Tensor
    open_low: Tensor
    open_high: Tensor


def _refined(slices: Slices, edges: Tensor, risk: Tensor | None) -> tuple[_Panels, _Sums, Tensor]:
    """Panels that meet the tolerance, their sums, and minus infinity for cells that diverge."""
    used, cells, nonlinear = edges[1:] > edges[:-1], slices.cells, slices.body.nonlinear
    panels = _panels(slices, used.nonzero()[:, 1], edges[:-1][used], edges[1:][used])
    closed = edges.new_full((2, cells), nonlinear and current().trimmed, dtype=torch.bool)
    for left in reversed(range(ROUNDS)):
        sums = _sums(panels, slices, risk, closed)
        cell, low, high = panels[:3]
        far = [sums.open_low & (low < -FARTHEST), sums.open_high & (high > FARTHEST)]
        if nonlinear and left:
            overflows = panels.values.isinf().any(0)
            beyond = low < -CUT, high > CUT
            hopeless = torch.stack(
                [
                    panels.total((own | (overflows & side)).double(), cells) > 0
                    for own, side in zip(far, beyond, strict=True)
                ]
            )
            if bool(hopeless.any()):
                closed |= hopeless
                dropped = (hopeless[0][cell] & beyond[0]) | (hopeless[1][cell] & beyond[1])
                panels = panels.joined(~dropped, None)
                continue
        diverges = panels.total((far[0] | far[1]).double(), cells) > 0
        crowded = panels.total(torch.ones_like(low), cells) > MOST_PANELS
        going = ~(diverges | crowded)[cell]
        cut, down, up = (marks & going for marks in sums[-3:])
        if not left or not bool((cut | down | up).any()):
            break
        first, second = low[cut].lerp(high[cut], 1 / 3), low[cut].lerp(high[cut], 2 / 3)
        added = _panels(
            slices,
            torch.cat([cell[cut].repeat(3), cell[down], cell[up]]),
            torch.cat([low[cut], first, second, 3 * low[down], high[up]]),
            torch.cat([first, second, high[cut], low[down], 3 * high[up]]),
        )
        panels = panels.joined(~cut, added)
    if nonlinear and not current().trimmed:
        _remark_on_tails(slices, panels, sums, closed.any(0), risk)
    return panels, sums, torch.where(diverges, -math.inf, 0.0)


def _remark_on_tails(
    slices: Slices, panels: _Panels, sums: _Sums, cut: Tensor, risk: Tensor | None
) -> None:
    whole, tail = (
        panels.total(own.sum(0), slices.cells).nan_to_num(0)
        for own in (sums.sizes, sums.sizes * (panels.points.abs() > FAR))
    )
    if risk is not None:  # once a tail is most of the utility, there is no telling its effect
        lean = (sums.shares.log_density - panels.values / risk[panels.cell]).nan_to_num(-1e300)
        top, far = (
            panels.largest(own.amax(0), slices.cells)
            for own in (lean, lean.where(panels.points.abs() > FAR, -math.inf))
        )
        tail = tail.masked_fill((far >= top) | (tail > risk / 2), math.inf)
    heavy = cut | (tail > TAIL_SHARE * whole)
    if not bool(heavy.any()):
        return
    tail = tail.masked_fill(cut, math.inf)
    names, places = [slices.variable.name], torch.zeros_like(heavy, dtype=torch.int64)
    for axis in slices.axes:
        if isinstance(axis, Terms):
            names, places = axis.names, slices.flat(Table.positions(axis))[0]
    for at in places[heavy].unique().tolist():
        own = heavy & (places == at)
        current().remarks.tail(names[at], tail[own].amax().item(), bool(cut[own].any()))


def _first_edges(slices: Slices, averse: bool) -> tuple[Tensor, Roots]:
    """`(k, cells)`: the usual edges, and one on each switch and on each narrow feature's peak."""
    usual: tuple[float, ...] = (-OUTER_EDGE, *EDGES, OUTER_EDGE) if averse else EDGES
    if slices.body.nonlinear:
        usual = (-CUT, *EDGES[1:-1], CUT)
        usual = (EDGES[0], *usual, EDGES[-1]) if slices.tolerance < NEAR_ENOUGH else usual
        usual = (TRIMMED[0], *EDGES[1:-1], TRIMMED[1]) if current().trimmed else usual
    column = torch.tensor(usual, dtype=torch.float64, device=current().device).unsqueeze(1)
    scan = torch.linspace(EDGES[0], EDGES[-1], SCAN, dtype=column.dtype, device=column.device)
    roots = find_roots(slices, scan.unsqueeze(1).expand(-1, slices.cells), _inset(slices) / 10)
    edges = [column.expand(-1, slices.cells), roots.by_cell(slices.cells, usual[0])]
    for _, slope, curvature in slices.parabolas(Likelihood):
        peaks = where(abs(curvature) > SHARP, slope * inverse(curvature) * -0.5, usual[0])
        edges.append(slices.flat(peaks).nan_to_num(usual[0]))
    return torch.cat(edges).clamp(usual[0], usual[-1]).sort(0).values, roots


def _poles(slices: Slices, roots: Roots) -> Tensor:
    """NaN for the cells where a quotient's denominator passes through 0, so that no mean exists."""
    faults = roots.place.new_zeros(slices.cells)
    labels = [x.label for x in steps_in(slices.body) if x.function in (QUOTIENT, POWER)]
    roots = roots.take(roots.place.abs() < CUT)
    if labels and len(roots.cell):
        offsets = roots.place.new_tensor([[-1e-4], [1e-4], [-1e-7], [1e-7]])
        sizes = slices(roots.cell, roots.place + offsets).values.abs()
        if len(cells := roots.cell[(sizes[2:] > 300 * sizes[:2].amax(0)).any(0)]):
            faults[cells] = math.nan
            fault = "has a denominator that passes through zero, so that it has no mean,"
            current().remarks.undefined.update(dict.fromkeys(labels, fault))
    return faults


def _moved(slices: Slices, panels: _Panels, roots: Roots) -> tuple[Tensor, Tensor]:
    """The panels' ends, where those on a switch move with it. That is a jump's gradient."""
    if not len(roots.cell):
        return panels.low, panels.high
    places, shifts = (
        roots._replace(place=own).by_cell(slices.cells, blank)[:, panels.cell]
        for own, blank in ((roots.place, math.nan), (moving(slices, roots), 0.0))
    )
    low, high = (
        end + (shifts * (places == end)).sum(0) / (places == end).sum(0).clamp(min=1)
        for end in (panels.low, panels.high)
    )
    return low, high


def _inset(slices: Slices) -> float:
    """A panel's end nodes are read this far inside it, and so on its own side of a jump."""
    return max(1e-11, slices.tolerance / 100)


def _panels(slices: Slices, cell: Tensor, low: Tensor, high: Tensor) -> _Panels:
    points = read = low + (high - low) * _rule(low.device)[0]
    if slices.body.kinked:
        inset = (1e-3 * (high - low).detach()).clamp(max=_inset(slices))
        read = torch.cat([points[:1] + inset, points[1:-1], points[-1:] - inset])
    return _Panels(cell, low, high, points, *slices(cell, read))


def _shares(panels: _Panels, slices: Slices) -> _Shares:
    cell, cells, logs = panels.cell, slices.cells, -0.5 * panels.points**2 - LOG_SQRT_2PI
    undefined = panels.values.isnan()
    peak = order = logs.new_zeros(cells)
    if panels.logs is not None and panels.orders is not None:
        # A mass beats a density, and that beats a zero.
        order = -panels.largest(-panels.orders.amin(0), cells)
        undefined = undefined | panels.logs.isnan()
        logs = (logs + panels.logs).where(panels.orders == order[cell], -math.inf)
    logs = logs.where(~undefined | (panels.points.abs() < CUT), -math.inf)
    if panels.logs is not None:
        peak = panels.largest(logs.detach().nan_to_num(-math.inf).amax(0), cells).clamp(min=-1e300)
        logs = logs - peak[cell]
    log_mass = panels.total((panels.widths * logs.exp()).sum(0), cells).log()
    return _Shares(logs - log_mass[cell], log_mass + peak, order)


def _level(panels: _Panels, shares: _Shares, risk: Tensor | None) -> Tensor:
    """The certainty equivalent. What is infinite or undefined at a possible point passes on."""
    cells, log_density = len(shares.order), shares.log_density
    finite = panels.values.isfinite()
    values = torch.where(finite, panels.values, 0.0)
    counted = ~finite & (log_density > -math.inf)
    infinite = panels.total(torch.where(counted, panels.values.detach(), 0.0).sum(0), cells)
    mean = panels.total((panels.widths * log_density.exp() * values).sum(0), cells)
    if risk is None:
        return mean + infinite
    # A heavy tail of gains can put the mean far above what utility sees, so start from the peak.
    logs = log_density - values / risk[panels.cell]
    rough = -risk * panels.largest(logs.detach().amax(0), cells)
    centre = mean.where((mean - rough).abs() < 10 * risk, rough).detach()
    exponent = (centre[panels.cell] - values) / risk[panels.cell]
    logs = exponent + log_density
    peak = panels.largest(logs.detach().amax(0), cells)
    far = panels.total((panels.widths * (logs - peak[panels.cell]).exp()).sum(0), cells)
    near = panels.total((panels.widths * _excess(exponent, log_density)).sum(0), cells)
    mild = (peak < 1) & (near.abs() < 0.5)
    logarithm = torch.where(mild, near.where(mild, 0.0).log1p(), peak + far.log())
    return centre - risk * logarithm + infinite


def _excess(exponent: Tensor, log_density: Tensor) -> Tensor:
    """(exp(exponent) - 1) times the density, without overflow or cancellation."""
    small = exponent.clamp(max=1).expm1() * log_density.exp()
    large = (exponent + log_density).clamp(max=300).exp() - log_density.exp()
    return torch.where(exponent < 1, small, large)


def _sums(panels: _Panels, slices: Slices, risk: Tensor | None, closed: Tensor) -> _Sums:
    """Errors come from the last Chebyshev coefficients of utility less its mean, as value."""
    cell, cells, length = panels.cell, slices.cells, panels.high - panels.low
    shares, widths, last_terms = _shares(panels, slices), panels.widths, _rule(cell.device)[2]
    level = _level(panels, shares, risk)
    gap = (panels.values - level[cell]).nan_to_num(0, 0, 0)
    density = tilted = shares.log_density.exp()
    if risk is None:
        integrand = gap * density
    else:
        excess = _excess(-gap / risk[cell], shares.log_density)
        integrand, tilted = -risk[cell] * excess, density + excess
    noise = panels.errors + 8 * EPS * panels.values.abs().nan_to_num(0, 0, 0)
    carried = (widths * tilted * noise).sum(0)
    own, sizes = (last_terms @ integrand).abs().amax(0) * length, widths * integrand.abs()
    floor = slices.tolerance * panels.total(sizes.sum(0), cells) + panels.total(carried, cells) / 4
    floor = floor[cell]
    first = (-panels.low == panels.largest(-panels.low, cells)[cell]) & ~closed[0][cell]
    last = (panels.high == panels.largest(panels.high, cells)[cell]) & ~closed[1][cell]
    below, above = first * integrand[0].abs(), last * integrand[-1].abs()
    error = panels.total(own + carried + below + above, cells)
    marks = [own > floor, below > floor, above > floor]
    if risk is not None:  # utility that still grows at an end is open, even if rounding hides that
        lean = (shares.log_density - panels.values / risk[cell]).nan_to_num(
            -math.inf, -math.inf, -math.inf
        )
        peak = (lean == panels.largest(lean.amax(0), cells)[cell]) & level.isfinite()[cell]
        marks[1:] = marks[1] | (first & peak[0]), marks[2] | (last & peak[-1])
    if panels.logs is not None:  # the weight must be right too, even where the value is level
        least = slices.tolerance + 8 * EPS * shares.log_mass.abs()[cell]
        rough = (
            (last_terms @ density).abs().amax(0) * length,
            first * density[0],
            last * density[-1],
        )
        marks = [mark | (size > least) for mark, size in zip(marks, rough, strict=True)]
    return _Sums(level, error, shares, sizes, *marks)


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
