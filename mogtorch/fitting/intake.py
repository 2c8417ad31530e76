"""From raw columns to each variable's status, its atoms, and the points that remain."""

from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.distributions.mixed import Atoms
from mogtorch.fitting.atoms import find_atoms
from mogtorch.fitting.estimates import Estimates, Outcome, without_components
from mogtorch.fitting.options import Options
from mogtorch.sources.points import Points, SortRows, compact, sort_points


class Intake(NamedTuple):
    """`points` is the continuous part; it has none where `estimates` is already complete."""

    points: Points
    estimates: Estimates


def take_in(
    values: Tensor,
    weights: Tensor | None,
    bounds: tuple[Tensor, Tensor],
    options: Options,
    sort_rows: SortRows,
) -> Intake:
    """Sort some variables, `(variables, n)`, judge them, and set their atoms aside."""
    return set_apart(*sort_points(values, weights, sort_rows), bounds, options)


def set_apart(
    points: Points, occurrences: Tensor, bounds: tuple[Tensor, Tensor], options: Options
) -> Intake:
    """The same, for values that are sorted and distinct."""
    count = points.totals
    outcome = _judge(points, *bounds)
    atoms = Atoms(count.new_zeros(len(count), 0), count.new_zeros(len(count), 0))
    is_atom = _atom_mask(points, occurrences, bounds, options)
    if is_atom is not None or bool((outcome != Outcome.OK).any()):
        usable = (points.weights > 0) & (outcome < Outcome.EMPTY).unsqueeze(1)
        rest = usable if is_atom is None else usable & ~is_atom
        rest = rest & (rest.sum(1, keepdim=True) > 1)  # a single value has no spread to fit
        found = compact(points.values, points.weights / count.unsqueeze(1), usable & ~rest)
        atoms = Atoms(found.values, found.weights)
        points = compact(points.values, points.weights, rest)
    return Intake(points, without_components(outcome, count, atoms, *bounds, options.max_size))


def _judge(points: Points, lower: Tensor, upper: Tensor) -> Tensor:
    least, most = points.values[:, 0], points.values[:, -1]
    outcome = torch.where(points.lengths == 1, Outcome.CONSTANT, Outcome.OK)
    outcome = torch.where((least < lower) | (most > upper), Outcome.OUT_OF_BOUNDS, outcome)
    outcome = torch.where((most - least).isfinite(), outcome, Outcome.INFINITE)
    return torch.where(points.lengths == 0, Outcome.EMPTY, outcome)


def _atom_mask(
    points: Points, occurrences: Tensor, bounds: tuple[Tensor, Tensor], options: Options
) -> Tensor | None:
    """The points that are atoms, or None if none is."""
    values = points.values
    if not isinstance(options.atoms, str):
        listed = values.new_tensor(options.atoms)
        # The user's 0.1 also means the nearest float32, which is what such data holds.
        listed = torch.cat([listed, listed.float().double()])
        return torch.isin(values, listed) if options.atoms else None
    on_bound = (values[:, 0] == bounds[0]) | (values[:, -1] == bounds[1])
    if not bool((occurrences.amax() > 1) | on_bound.any()):
        return None
    found = find_atoms(points, occurrences, *bounds, powered=options.power is not None)
    return found if bool(found.any()) else None
