"""A coreset: a few weighted points that stand for many."""

from typing import NamedTuple

from torch import Tensor

from mogtorch.backends.interface import Backend
from mogtorch.backends.reference import REFERENCE
from mogtorch.fitting.preprocess.likelihood import Observed
from mogtorch.sources.points import Points
from mogtorch.sources.ragged import Ragged

# A coreset has about this many points, times a power of FINER.
COARSEST = 128
FINER = 4


class Coreset(NamedTuple):
    """Points, and the width of the stretch that each stands for: 0 for an observed value.

    `crowded` marks the variables with more narrow clusters than a coreset this size can show. If
    there is an `observed`, the likelihood is that one's, and the points only stand in for it.
    """

    points: Points
    widths: Tensor
    crowded: Tensor
    observed: Observed | None = None

    def take(self, rows: Tensor) -> "Coreset":
        if len(rows) == len(self.crowded) and self.observed is None:
            return self
        points = self.points.take(rows)
        widths, observed = self.widths[rows, : points.values.shape[1]], self.observed
        return Coreset(points, widths, self.crowded[rows], observed and observed.take(rows))


def make_coreset(
    points: Points | Ragged,
    size: int,
    logarithmic: bool = False,
    refine: bool = True,
    backend: Backend = REFERENCE,
) -> Coreset:
    """About `size` points for each variable. One that has no more than that keeps its own.

    With `logarithmic`, a positive variable is resolved on that scale too. With `refine`, points
    are added at narrow clusters.
    """
    own = Ragged.of(points) if isinstance(points, Points) else points
    return Coreset(*backend.coreset(own, size, logarithmic, refine))
