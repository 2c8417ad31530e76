"""A variable that needs a finer coreset starts from the mixtures that it already has."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mogtorch.fitting.preprocess.transformed import TransformedData
from mogtorch.fitting.univariate.candidates import Candidate, Scales, carry_over


class Earlier:
    """The last round's mixtures of every size, with a slot for each variable and kind of scale.

    The sizes lie side by side on the last axis of `parameters`, and are NaN where not tried.
    """

    def __init__(self, like: Tensor, max_size: int) -> None:
        slots, self.sizes = 2 * len(like), list(range(1, max_size + 1))
        self.known = torch.zeros(slots, dtype=torch.bool, device=like.device)
        self.scales = like.new_empty(6, slots)
        self.parameters = like.new_empty(3, slots, sum(self.sizes))

    def keep(
        self, variables: Tensor, data: TransformedData, candidates: list[Candidate], again: Tensor
    ) -> None:
        """For those of a round's `variables` that go `again`. Lighter powers are left out."""
        slots, rows = _slots(variables, data), torch.arange(len(data.count), device=again.device)
        self.known[slots] = False
        first = slots.new_full(self.known.shape, len(rows)).scatter_reduce_(0, slots, rows, "amin")
        if len(kept := (again[data.variable] & (first[slots] == rows)).nonzero().squeeze(1)):
            table = self._blank(len(rows))
            for columns, candidate in zip(table.split(self.sizes, 2), candidates, strict=False):
                columns[:, candidate.rows] = candidate.parameters
            scales = torch.cat([data.transforms, torch.stack([data.centre, data.spread])])
            own = slots[kept]
            self.parameters[:, own], self.scales[:, own] = table[:, kept], scales[:, kept]
            self.known[own] = True

    def starts(self, variables: Tensor, data: TransformedData) -> Sequence[Tensor]:
        """Of each size, for the rows of `data`. A lighter power takes those of the best one."""
        slots = _slots(variables, data)
        if not len(rows := self.known[slots].nonzero().squeeze(1)):
            return ()
        old, table = Scales(self.scales[:4], *self.scales[4:]), self._blank(len(slots))
        known = Candidate(slots[rows], self.parameters[:, slots[rows]])
        table[:, rows] = carry_over(known, old, data, rows).parameters
        return table.split(self.sizes, 2)

    def _blank(self, rows: int) -> Tensor:
        return self.parameters.new_full((3, rows, sum(self.sizes)), math.nan)


def _slots(variables: Tensor, data: TransformedData) -> Tensor:
    return 2 * variables[data.variable] + data.transforms[0].isnan()
