"""Integrals over a Gaussian component in original units, by tanh-sinh quadrature."""

import math

import numpy as np
import torch
from torch import Tensor

from mogtorch.distributions.gaussians import LOG_SQRT_2PI, Gaussians
from mogtorch.distributions.transform import PowerTransform

# Stds to either side of the integrand's peak. The mass beyond is below 1e-18.
REACH = 9.0
# The rule's own variable runs to here, where a node is 1e-13 of the window from its end.
RULE_END = 3.0
# Enough for ten digits, also where the odds turn a wide Gaussian into a sharp step.
NODES = 321
NODES_AT_ONCE = 1 << 17
# Quadrature stops where 1 + power * y falls to this; the rest, up to the pole, has a closed form.
POLE_GAP = 1e-8


def unit_of(*tables: Tensor) -> Tensor:
    """A power of 2 near the largest entry of each row. In that unit, squares do not overflow."""
    largest = torch.cat(tables, -1).detach().abs().nan_to_num(0.0, 0.0).amax(-1)
    return largest.log2().floor().exp2().where(largest > 0, 1.0)


def of_components(
    gaussians: Gaussians, transform: PowerTransform, nodes: int, unit: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each Gaussian's mass within the range, and its mean and variance there in this `unit`.

    They are `(*batch, m)`. Only those that are used, and are cut or bent, need quadrature.
    """
    weights, centres, stds, units, *parameters = (
        part.reshape(-1)
        for part in torch.broadcast_tensors(
            *gaussians, *(own.unsqueeze(-1) for own in (unit, *transform.parameters))
        )
    )
    power, _, lower, upper = parameters
    sides = lower.isfinite() + 2 * upper.isfinite()
    kinds = (4 * ~power.isnan() + sides) * (weights != 0)
    spreads = stds / units.where(kinds == 0, stds.detach())  # the others' squares might overflow
    found = torch.stack([torch.ones_like(centres), centres / units, spreads**2])
    places, parts = [], []
    # A transform is fastest on rows of one kind, and in pieces that stay in the cache.
    for kind in kinds[kinds > 0].unique().tolist():
        rows = (kinds == kind).nonzero().squeeze(1)
        for some in rows.split(max(1, NODES_AT_ONCE // nodes) if rows.is_cpu else len(rows)):
            own = PowerTransform(*(part[some] for part in parameters))
            parts.append(_by_quadrature(centres[some], stds[some], own, nodes, units[some]))
            places.append(some)
    if places:
        found = found.index_copy(1, torch.cat(places), torch.cat(parts, 1))
    mass, mean, variance = found.view(3, *torch.broadcast_shapes(*(x.shape for x in gaussians)))
    return mass, mean, variance


def _by_quadrature(
    centre: Tensor, std: Tensor, transform: PowerTransform, nodes: int, unit: Tensor
) -> Tensor:
    x, masses = component_nodes(centre, std, transform, nodes, -1)
    if bool(transform.is_signed.any()):  # Yeo-Johnson's two halves meet at 0, in a slight kink
        other = component_nodes(centre, std, transform, nodes, 1)
        x, masses = (torch.cat(pair) for pair in zip((x, masses), other, strict=True))
    x, mass = x / unit, masses.sum(0)
    share = 1 / torch.where(mass == 0, 1.0, mass)
    mean = (masses * x).sum(0) * share
    variance = (masses * (x - mean) ** 2).sum(0) * share
    if bool((transform.tail_power < 0).any()):
        in_unit = PowerTransform(transform.power, transform.scale / unit, *transform.parameters[2:])
        first, second = (pole_moment(centre, std, in_unit, order, share) for order in (1, 2))
        mean, variance = mean + first.where(transform.exponent <= 0, -first), variance + second
    return torch.stack([mass, mean, variance])


def component_nodes(
    mean: Tensor, std: Tensor, transform: PowerTransform, count: int, side: int = 0
) -> tuple[Tensor, Tensor]:
    """Nodes in original units, and their masses, both `(count, *batch)`, for one Gaussian.

    The masses sum to the Gaussian's mass within the transform's range. A `side` of -1 or 1 takes
    only that side of 0 under Yeo-Johnson; for other transforms, -1 takes all and 1 nothing.
    """
    start, stop = _window(mean, std, transform)
    middle = torch.where(transform.is_signed, (-mean / std).clamp(start, stop), stop)
    start, stop = middle if side > 0 else start, middle if side < 0 else stop
    places, widths = (mean.new_tensor(x).view(-1, *[1] * mean.ndim) for x in tanh_sinh_rule(count))
    z = start + (stop - start) * places
    masses = (stop - start) * widths * torch.exp(-0.5 * z * z - LOG_SQRT_2PI)
    return transform.inv(mean + std * z), masses


def tanh_sinh_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes between 0 and 1, and their weights."""
    t = np.linspace(-RULE_END, RULE_END, count)
    angle = math.pi / 2 * np.sinh(t)
    return 1 / (1 + np.exp(-2 * angle)), (t[1] - t[0]) * math.pi / 4 * np.cosh(t) / np.cosh(
        angle
    ) ** 2


def pole_moment(
    mean: Tensor, std: Tensor, transform: PowerTransform, order: int, factor: Tensor
) -> Tensor:
    """What the last stretch before the pole of a negative power adds to E[|x - bound|**order].

    The result is multiplied by `factor`.

    There x grows as `(1 + power * y)**(1 / power)`, so the moment is infinite for powers from
    `-order` to 0. A pole beyond the window counts as absent: no feasible sample could show it.
    """
    has_pole, pole = _pole(transform)
    start, stop = _window(mean, std, transform)
    z = (pole - mean) / std
    reached = has_pole & torch.where(pole > 0, z <= stop, z >= start)
    power = torch.where(reached, transform.tail_power, -2.0 * order)
    rate = 1 + order / power
    density = torch.exp(-0.5 * z * z - LOG_SQRT_2PI) / (std * -power)
    finite = rate.where(rate > 0, 1.0)
    stretch = factor * transform.scale**order * density * POLE_GAP**finite / finite
    return torch.where(reached, torch.where(rate > 0, stretch, math.inf), 0.0)


def _pole(transform: PowerTransform) -> tuple[Tensor, Tensor]:
    """Where x reaches infinity at a finite y, and the y at which quadrature stops short of it."""
    has_pole = (transform.tail_power < 0) & ~transform.is_odds
    return has_pole, (POLE_GAP - 1) / torch.where(has_pole, transform.exponent, 1.0)


def _window(mean: Tensor, std: Tensor, transform: PowerTransform) -> tuple[Tensor, Tensor]:
    """The stretch, in stds from the mean, that holds the mass and the second moment."""
    low, high = transform.range
    has_pole, pole = _pole(transform)
    low = torch.where(has_pole & (pole < 0), pole, low)
    high = torch.where(has_pole & (pole > 0), pole, high)
    with torch.no_grad():
        # x**2 pulls the peak toward the open side, to the root of z (base + power std z) = 2 std.
        base = (1 + transform.exponent * mean).clamp(min=POLE_GAP)
        pull = 4 * std / (base + (base**2 + 8 * transform.tail_power.clamp(min=0) * std**2).sqrt())
        pull = torch.where(transform.is_signed, 2 * std.clamp(max=REACH), pull)
        pull = torch.where(transform.is_identity | transform.is_odds, 0.0, pull)
        left = REACH + torch.where(transform.lower.isinf(), pull, 0.0)
        right = REACH + torch.where(transform.upper.isinf(), pull, 0.0)
    start = (torch.where(low.isinf(), 0.0, low) - mean) / std
    stop = (torch.where(high.isinf(), 0.0, high) - mean) / std
    return (
        torch.where(low.isinf(), -left, start.clamp(-left, right)),
        torch.where(high.isinf(), right, stop.clamp(-left, right)),
    )
