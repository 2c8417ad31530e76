"""The search over sizes and scales, for one variable at a time or several together."""

import math

import torch
from torch import Tensor

from mogtorch.backends.reference.growth import TIE
from mogtorch.fitting.options import Options

# The search ends after this many sizes in a row that fail to help.
PATIENCE = 2
# On the scale that is behind, one failure is enough if it gained less than this for each point.
STALLED = 1e-3
# While sizes compete, a fit stops when its whole log-likelihood has less than this to gain.
SEARCH_NATS = 0.05
# Any candidate that misses a tolerance scores worse than every one that meets it.
MISSED = 1000.0


class ModelSelection:
    """The candidates' losses and scores so far, `(rows, max_size)`, and each row's best.

    A row is one `variable` on one scale, and takes sizes up to its `limit`. `leader` is the best
    score of its variable on any scale. A row that is behind gives up at the first size that fails
    and gains less than `stalled`; with None, no row gives up.
    """

    def __init__(
        self, variable: Tensor, limit: Tensor, options: Options, stalled: float | None
    ) -> None:
        self.variable, self.limit, self.stalled = variable, limit, stalled
        self.fixed, self.sizes = (
            bool(options.size),
            range(1, (options.size or options.max_size) + 1),
        )
        self.path = limit.new_full((len(limit), options.max_size), math.nan, dtype=torch.float64)
        self.scores = torch.full_like(self.path, math.inf)
        self.best_score, self.best_size = self.scores[:, 0].clone(), torch.ones_like(limit)
        self.leader = self.best_score.clone()

    def worth_trying(self, size: int, rows: Tensor) -> Tensor:
        """Which of the rows that tried the size below should try this one."""
        going = size <= self.limit[rows].clamp(min=1)
        if self.fixed or self.stalled is None or size <= 2:
            return going
        failures = size - 1 - self.best_size[rows]
        stalled = self.path[rows, size - 3] - self.path[rows, size - 2] < self.stalled
        behind = (self.best_score > self.leader)[rows]
        return going & (failures < PATIENCE) & ~((failures > 0) & stalled & behind)

    def add(self, size: int, rows: Tensor, loss: Tensor, score: Tensor) -> Tensor:
        """Record candidates of one size, and say which are their rows' best so far."""
        if self.fixed:  # only the last competes
            self.scores[rows], self.best_score[rows] = math.inf, math.inf
        self.path[rows, size - 1], self.scores[rows, size - 1] = loss, score
        better = score < self.best_score[rows] - TIE
        improved = rows[better]
        self.best_score[improved], self.best_size[improved] = score[better], size
        self.leader = self.least(self.best_score)
        return better

    def winners(self, powered: Tensor) -> Tensor:
        """Each variable's best row. A tie goes to a row that is not `powered`."""
        ranked = self.best_score + TIE * powered
        places = torch.arange(len(ranked), dtype=ranked.dtype, device=ranked.device)
        rows = (
            self.least(places.where(ranked == self.least(ranked), math.inf)) == places
        ).nonzero()
        return rows[self.variable[rows[:, 0]].argsort(), 0]

    def least(self, score: Tensor) -> Tensor:
        """For each row, its variable's lowest score on any scale."""
        least = torch.full_like(score, math.inf).scatter_reduce_(0, self.variable, score, "amin")
        return least[self.variable]
