"""Which values are point masses."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.sources.points import Points

# A variable with at most HANDFUL values, each seen at least MANY times, is all atoms.
HANDFUL = 12
MANY = 5
# Otherwise an atom is RATIO times as frequent as its neighbours, by more than chance allows: its
# Poisson deviance exceeds EVIDENCE * log(n), the penalty that BIC puts on three parameters.
RATIO = 3
EVIDENCE = 1.5
# Among the NEIGHBOURS to each side, a median count up to RARE marks a continuous stretch.
NEIGHBOURS = 5
RARE = 2
# Only the strongest are kept, so that the result stays small.
MAX_ATOMS = 32


def find_atoms(
    points: Points, occurrences: Tensor, lower: Tensor, upper: Tensor, powered: bool
) -> Tensor:
    """A mask of the points that are atoms. `powered` says that a power may follow."""
    occurrences = occurrences.expand_as(points.values)
    few = (points.lengths <= HANDFUL) & ((occurrences >= MANY).sum(1) == points.lengths)
    found = few.unsqueeze(1) | _stand_out(occurrences)
    if powered:
        # No power reaches its own bound, so a value there can only be an atom. The bound 0 is
        # our guess and not the user's, and it takes a repeat to confirm it.
        found |= (points.values == lower.unsqueeze(1)) | (points.values == upper.unsqueeze(1))
        zeros = (points.values[:, 0] == 0) & (occurrences[:, 0] > 1)
        found[:, 0] |= zeros & lower.isinf() & upper.isinf()
    return found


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
