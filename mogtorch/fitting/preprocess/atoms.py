"""Which values are point masses."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.backends.interface import Backend
from mogtorch.backends.reference import REFERENCE
from mogtorch.backends.reference.samples import MAX_ATOMS, RATIO
from mogtorch.fitting.options import Options
from mogtorch.fitting.preprocess.support import ENOUGH_FOR_A_BOUND
from mogtorch.sources.points import Points
from mogtorch.sources.ragged import NOWHERE, Ragged

# A variable is a list of values, and all atoms, if it has at most LONGEST_LIST, seen MANY times on
# average, and passes the tests of `_is_list`.
FEW_VALUES, HANDFUL, LONGEST_LIST = 5, 12, 64
MANY, VERY_MANY = 5, 20
# The share of observations whose value is seen once estimates the share of new values (Good 1953).
UNSEEN = 0.03
# Counts fall away from a wall if the value there is at least this share as frequent as any.
WALL = 0.25
# Values that are closer than this share of the span differ by floating-point rounding.
TWINS = 1e-6
# Where other atoms give way to a size, one at 0 stays if it has this share. Gaussians would put
# half of it on the wrong side.
FREQUENT_ZERO = 0.02
# Values hardly repeat if at most this share of them does.
STRAY_TIES = 0.05


def find_atoms(
    backend: Backend, occurrences: Ragged, count: Tensor, bounds: Tensor, options: Options
) -> Tensor:
    """The places of the values that are atoms, `(variables, k)`: increasing, and then `NOWHERE`.

    `count` is each variable's observations. `bounds`, `(variables, 2)`, is NaN where there is none.
    """
    if not isinstance(options.atoms, str):
        return _distinct(_places_of(occurrences, options.atoms))
    lengths, values = occurrences.lengths.unsqueeze(1), occurrences.ends
    ends = pad((lengths - 1).clamp(min=0), (1, 0))
    repeats, total = occurrences.weights_at(ends), occurrences.totals.unsqueeze(1)
    zero = _zero_at_an_end(values, repeats, count, bounds, options)
    at_ends = ends.where(zero | _piled(repeats, total, lengths), NOWHERE)
    found = _distinct(torch.cat([at_ends, backend.stand_out(occurrences)], 1), _lists(occurrences))
    if options.size:  # a size that was asked for needs values to fit
        for fewer in ends.where(zero & (repeats >= FREQUENT_ZERO * total), NOWHERE), ends + NOWHERE:
            crowded = lengths - (found < lengths).sum(1, keepdim=True) < max(2, options.size)
            found = _distinct(found.masked_fill(crowded, NOWHERE), fewer.where(crowded, NOWHERE))
    if options.power is not None:
        on_bound = (values.unsqueeze(2) == bounds.unsqueeze(1)).any(2) & (lengths > 0)
        found = _distinct(found, ends.where(on_bound, NOWHERE)) if bool(on_bound.any()) else found
    return found


def atom_mask(points: Points, occurrences: Tensor, bounds: Tensor, options: Options) -> Tensor:
    """The same for padded points, as a mask of them."""
    counted, width = Ragged.of(points._replace(weights=occurrences)), points.values.shape[1]
    places = find_atoms(REFERENCE, counted, points.totals, bounds, options).clamp(max=width)
    return places.new_zeros(len(places), width + 1).scatter_(1, places, 1)[:, :width] > 0


def _distinct(*tables: Tensor) -> Tensor:
    """Each row's places once and in order, without the columns that no row uses."""
    places = torch.cat(tables, 1)
    places = places[:, (places < NOWHERE).any(0)]
    if places.shape[1] < 2:
        return places
    places = places.sort(1).values
    places[:, 1:].masked_fill_(places[:, 1:] == places[:, :-1], NOWHERE)
    places = places.sort(1).values
    return places[:, (places < NOWHERE).any(0)]


def _places_of(points: Ragged, atoms: Sequence[float]) -> Tensor:
    listed = points.values.new_tensor(atoms)
    # The user's 0.1 also means the nearest float32, which is what such data holds.
    listed = torch.cat([listed, listed.float().double()])
    found = points.starts.new_empty(len(points.starts), len(listed))
    for (values, _, lengths), run in points.tiles() if atoms else ():
        places = torch.searchsorted(values.contiguous(), listed.repeat(len(values), 1))
        hit = values.gather(1, places.clamp(max=values.shape[1] - 1)) == listed
        found[run] = places.where(hit & (lengths > 0).unsqueeze(1), NOWHERE)
    return found


def _zero_at_an_end(
    ends: Tensor, repeats: Tensor, count: Tensor, bounds: Tensor, options: Options
) -> Tensor:
    """No power reaches its own bound, so a value there can only be an atom.

    The bound 0 is our guess and not the user's, and it takes a repeat or many values to confirm it.
    """
    zero = (ends == 0) & (repeats > 0) & (options.power is not None)
    repeated = pad((repeats[:, :1] > 1) & ~bounds.isfinite().any(1, keepdim=True), (0, 1))
    plain = (count >= ENOUGH_FOR_A_BOUND).unsqueeze(1) & options.infers_bounds
    return zero & (repeated | plain & bounds.isnan())


def _piled(repeats: Tensor, total: Tensor, lengths: Tensor) -> Tensor:
    """A cap or a floor: the greatest or least value, if it repeats where others hardly do."""
    others = lengths - 2
    stray = total - repeats.sum(1, keepdim=True) - others
    return (repeats >= RATIO) & (others >= ENOUGH_FOR_A_BOUND) & (stray <= STRAY_TIES * others)


def _lists(occurrences: Ragged) -> Tensor:
    """All the places of each variable that is a list of values."""
    lengths = occurrences.lengths
    short = (lengths <= LONGEST_LIST) & (occurrences.totals >= MANY * lengths) & (lengths > 0)
    listed = torch.zeros_like(lengths)
    if len(rows := short.nonzero().squeeze(1)):
        listed.index_copy_(0, rows, lengths[rows] * _is_list(occurrences.take(rows).padded()))
    return first_places(listed)


def first_places(lengths: Tensor) -> Tensor:
    """0, 1, ... up to each length, and then `NOWHERE`."""
    places = torch.arange(int(lengths.max()), device=lengths.device)
    return places.where(places < lengths.unsqueeze(1), NOWHERE)


def _is_list(occurrences: Points) -> Tensor:
    """Whether a variable is confined to the values that were seen.

    New values must be rare, and it must not look like a smooth hill that was rounded. That fills
    every step between frequent values, and has rare values in both tails.
    """
    values, counts, lengths = occurrences
    counts = counts.expand_as(values)
    total, most = counts.sum(1), counts.amax(1)
    gaps, span = pad(values.diff(dim=1), (0, 1)), values[:, -1] - values[:, 0]
    steps = gaps.where(gaps > TWINS * span.unsqueeze(1), math.inf).sort(1).values
    step = steps.gather(1, steps.isfinite().sum(1, keepdim=True) // 4)  # the lower quartile
    # Where most steps are empty, one frequent value says nothing of how many others are to come.
    filled = 2 * lengths * step[:, 0] >= span
    complete = (counts == 1).sum(1) <= (UNSEEN * (total - most * ~filled)).clamp(min=2)

    frequent = counts.minimum(counts.roll(-1, 1)) >= RATIO
    has_holes = 3 * ((gaps > 1.5 * step) & frequent).sum(1) >= lengths
    ends = pad((lengths - 1).clamp(0, counts.shape[1] - 1).unsqueeze(1), (1, 0))
    has_wall = counts.gather(1, ends).amax(1) >= WALL * most
    none_rare = (counts >= MANY).sum(1) == lengths
    short = (lengths <= FEW_VALUES) | ((lengths <= HANDFUL) & (has_wall | none_rare))
    even = none_rare & has_wall & (lengths <= MAX_ATOMS) & (total >= VERY_MANY * lengths)
    return complete & (short | has_holes | even)
