"""The expectation of a formula over a standard normal variable, by adaptive quadrature."""

import math
from dataclasses import dataclass, replace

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
    Estimate,
    Expectation,
    Formula,
)
from mogtorch.diagrams.numeric.panels import (
    CUT,
    Panels,
    Sums,
    inset_of,
    level_of,
    read_panels,
    shares_of,
    sum_panels,
)
from mogtorch.diagrams.numeric.slices import Slices, inverse
from mogtorch.diagrams.numeric.switches import Roots, find_roots, moving

# The first panels. The odd digits keep nodes off round numbers, where atoms and ties sit.
EDGES = (-8.31, -3.13, 0.0713, 3.21, 8.37)
# An exponential utility can move the integrand's peak far out, so it starts with wider ones.
OUTER_EDGE = 37.0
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
MOST_REFINEMENTS = 28
# No cell gets more panels, whatever noise its integrand has.
MOST_PANELS = 3000
# A likelihood this much more curved than the normal density could fall between the nodes.
SHARP = 9.0


@dataclass(frozen=True, eq=False)
class Integral(Expectation):
    """The certainty equivalent of `body`, over one standard normal.

    If the body has a weight, the normal density is multiplied by it.
    """

    noise: tuple[Variable]
    body: Formula
    risk_tolerance: Table | None

    def evaluate(self, tolerance: float) -> Estimate:
        slices = Slices(self.body, self.noise[0], self.axes, tolerance)
        risk = slices.flat(self.risk_tolerance)[0] if self.risk_tolerance else None
        with replace(current(), blurred=False).active():
            with torch.no_grad():
                edges, roots = _first_edges(slices, risk is not None)
                panels, sums, faults = _refined(slices, edges, risk)
                if self.body.nonlinear:
                    faults = faults + _poles(slices, roots)
            level, shares = sums.level, sums.shares
            if self.differentiable:
                panels = read_panels(slices, panels.cell, *_moved(slices, panels, roots))
                shares = shares_of(panels, slices)
                level = level_of(panels, shares, risk)
        level = level + faults
        error = torch.where(level.isfinite(), sums.error, 0.0)
        weight = None
        if panels.logs is not None:
            weight = Weights(slices.table(shares.log_mass), slices.table(shares.order))
        return Estimate(slices.table(level), slices.table(error), weight)

    @property
    def cost(self) -> int:
        return POINTS_PER_DIMENSION * self.body.cost


def _refined(slices: Slices, edges: Tensor, risk: Tensor | None) -> tuple[Panels, Sums, Tensor]:
    """Panels that meet the tolerance, their sums, and minus infinity for cells that diverge."""
    used, cells, nonlinear = edges[1:] > edges[:-1], slices.cells, slices.body.nonlinear
    panels = read_panels(slices, used.nonzero()[:, 1], edges[:-1][used], edges[1:][used])
    closed = edges.new_full((2, cells), nonlinear and current().trimmed, dtype=torch.bool)
    for left in reversed(range(MOST_REFINEMENTS)):
        sums = sum_panels(panels, slices, risk, closed)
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
        added = read_panels(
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
    slices: Slices, panels: Panels, sums: Sums, cut: Tensor, risk: Tensor | None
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
    roots = find_roots(slices, scan.unsqueeze(1).expand(-1, slices.cells), inset_of(slices) / 10)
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


def _moved(slices: Slices, panels: Panels, roots: Roots) -> tuple[Tensor, Tensor]:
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
