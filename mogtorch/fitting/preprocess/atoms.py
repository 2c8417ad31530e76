"""Which values are point masses."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.fitting.options import Options
from mogtorch.fitting.preprocess.support import ENOUGH_FOR_A_BOUND
from mogtorch.sources.points import Points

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
# Otherwise an atom is RATIO times as frequent as its neighbours, by more than chance allows: its
# Poisson deviance exceeds EVIDENCE * log(n), a little over BIC's penalty for a place and a mass.
RATIO = 3
EVIDENCE = 1.2
# Among the NEIGHBOURS to each side, a median count up to RARE marks a continuous stretch.
NEIGHBOURS = 5
RARE = 2
# Only the strongest are kept, so that the result stays small.
MAX_ATOMS = 32
# Where other atoms give way to a size, one at 0 stays if it has this share. Gaussians would put
# half of it on the wrong side.
FREQUENT_ZERO = 0.02
# Values hardly repeat if at most this share of them does.
STRAY_TIES = 0.05


def find_atoms(
    points: Points, occurrences: Tensor, bounds: tuple[Tensor, Tensor], options: Options
) -> Tensor:
    """A mask of the points that are atoms. A bound is NaN where none was given."""
    values, occurrences = points.values, occurrences.expand_as(points.values)
    lower, upper = (bound.unsqueeze(1) for bound in bounds)
    listed = _is_list(points, occurrences).unsqueeze(1)
    found = listed | _stand_out(occurrences) | _piled_at_ends(points, occurrences)
    zero = _zero_at_an_end(points, occurrences, bounds, options)
    found |= zero
    if options.size:  # a size that was asked for needs values to fit
        frequent = occurrences >= FREQUENT_ZERO * occurrences.sum(1, keepdim=True)
        kept = torch.zeros_like(found)
        for atoms in zero & frequent, found:
            left = ((occurrences > 0) & ~atoms).sum(1, keepdim=True)
            kept = atoms.where(left >= max(2, options.size), kept)
        found = kept
    if options.power is not None:
        found |= (values == lower) | (values == upper)
    return found


def _zero_at_an_end(
    points: Points, occurrences: Tensor, bounds: tuple[Tensor, Tensor], options: Options
) -> Tensor:
    """No power reaches its own bound, so a value there can only be an atom.

    The bound 0 is our guess and not the user's, and it takes a repeat or many values to confirm it.
    """
    lower, upper = (bound.unsqueeze(1) for bound in bounds)
    zero = (points.values == 0) & (options.power is not None)
    least, most = zero[:, :1], zero[:, -1:]
    repeated = least & (occurrences[:, :1] > 1) & ~lower.isfinite() & ~upper.isfinite()
    plain = (points.totals >= ENOUGH_FOR_A_BOUND).unsqueeze(1) & options.infers_bounds
    return zero & (repeated | plain & (least & lower.isnan() | most & upper.isnan()))


def _is_list(points: Points, occurrences: Tensor) -> Tensor:
    """Whether a variable is confined to the values that were seen.

    New values must be rare, and it must not look like a smooth hill that was rounded. That fills
    every step between frequent values, and has rare values in both tails.
    """
    lengths, counts = points.lengths, occurrences[:, :LONGEST_LIST]
    if bool((lengths > LONGEST_LIST).all()):
        return lengths < 0
    values, total, most = points.values[:, :LONGEST_LIST], counts.sum(1), counts.amax(1)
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
    listed = (lengths <= LONGEST_LIST) & (total >= MANY * lengths)
    return listed & complete & (short | has_holes | even)


def _piled_at_ends(points: Points, occurrences: Tensor) -> Tensor:
    """A cap or a floor: the greatest or least value, if it repeats where others hardly do."""
    ends = pad((points.lengths - 1).clamp(min=0).unsqueeze(1), (1, 0))
    counts, others = occurrences.gather(1, ends), (points.lengths - 2).unsqueeze(1)
    repeats = occurrences.sum(1, keepdim=True) - counts.sum(1, keepdim=True) - others
    piled = (counts >= RATIO) & (others >= ENOUGH_FOR_A_BOUND) & (repeats <= STRAY_TIES * others)
    return torch.zeros_like(occurrences, dtype=torch.bool).scatter_(1, ends, piled)


def _stand_out(occurrences: Tensor) -> Tensor:
    """The values that repeat far more than their neighbours.

    In rounded data both adjacent values must be far rarer, which spares the top of a steep hill.
    In a continuous stretch the rare values decide, so that adjacent atoms do not hide each other.
    """
    row, place = (occurrences >= RATIO).nonzero(as_tuple=True)
    if len(row) == 0:
        return torch.zeros_like(occurrences, dtype=torch.bool)
    count = occurrences[row, place]
    reach = torch.arange(2 * NEIGHBOURS + 1, device=row.device)
    padded = pad(occurrences, (NEIGHBOURS, NEIGHBOURS))
    around = padded[row.unsqueeze(1), place.unsqueeze(1) + reach]
    adjacent = torch.maximum(around[:, NEIGHBOURS - 1], around[:, NEIGHBOURS + 1])
    around = torch.where((around == 0) | (reach == NEIGHBOURS), torch.nan, around)
    background = around.clamp(max=2 * RARE).nanmean(1)
    median = around.nanmedian(1).values
    usual = torch.where(median <= RARE, background, adjacent.maximum(median)).clamp(min=1)
    deviance = count * (count / usual).log() - (count - usual)
    passed = (count >= RATIO * usual) & (deviance > EVIDENCE * occurrences.sum(1).log()[row])

    strength = torch.zeros_like(occurrences)
    strength[row, place] = torch.where(passed, deviance, 0.0)
    if strength.shape[1] <= MAX_ATOMS:
        return strength > 0
    return strength > strength.topk(MAX_ATOMS + 1, 1).values[:, -1:]
