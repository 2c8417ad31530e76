"""The numbers behind a `Fit`, as flat tensors."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.mixed import Atoms
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.transform import PowerTransform


class Outcome(IntEnum):
    """How a variable's fit ended. Saved files hold the names, never the numbers."""

    OK = 0
    NO_MOMENT_FIT = 1
    INFINITE_VARIANCE = 2
    MISSED_TOLERANCE = 3
    NOT_CONVERGED = 4
    CONSTANT = 5
    EMPTY = 6
    INFINITE = 7
    OUT_OF_BOUNDS = 8
    NOT_NUMERIC = 9
    OVERFLOW = 10

    @property
    def status(self) -> str:
        return _DESCRIPTIONS[self][0]

    @property
    def reason(self) -> str:
        return _DESCRIPTIONS[self][1]


_DESCRIPTIONS = {
    Outcome.OK: ("ok", ""),
    Outcome.NO_MOMENT_FIT: ("ok", "the method of moments has no valid root, so EM was used"),
    Outcome.INFINITE_VARIANCE: ("not_converged", "infinite variance, so the far tails were cut"),
    Outcome.MISSED_TOLERANCE: ("not_converged", "no size up to max_size meets the tolerance"),
    Outcome.NOT_CONVERGED: ("not_converged", "did not converge"),
    Outcome.CONSTANT: ("constant", "constant"),
    Outcome.EMPTY: ("empty", "no values"),
    Outcome.INFINITE: ("invalid", "holds an infinite value"),
    Outcome.OUT_OF_BOUNDS: ("invalid", "has a value outside its bounds"),
    Outcome.NOT_NUMERIC: ("invalid", "not numeric"),
    Outcome.OVERFLOW: ("invalid", "spans more than double precision can hold"),
}
# These tables are padded with NaN, and the others with 0.
NAN_PADDED = ("path", "assessed_values", "assessed_probs", "sketch_values", "sketch_probs")


def statuses(outcomes: Tensor) -> np.ndarray:
    return np.array([outcome.status for outcome in Outcome])[outcomes.cpu().numpy()]


class Estimates(NamedTuple):
    """A row per variable. From `weights` on they are `(variables, width)`; before, `(variables,)`.

    Components are sorted by mean and atoms by value. Past a variable's own, their weights are 0.
    The sketch is points on the CDF of the source's continuous part, for pictures.
    """

    outcome: Tensor
    size: Tensor
    count: Tensor  # type: ignore[assignment]  # hides tuple.count
    cross_entropy: Tensor
    relative_entropy: Tensor
    power: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor
    weights: Tensor
    means: Tensor
    stds: Tensor
    atom_values: Tensor
    atom_probs: Tensor
    path: Tensor
    assessed_values: Tensor
    assessed_probs: Tensor
    sketch_values: Tensor
    sketch_probs: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "Estimates":
        return Estimates(*map(function, self))

    def take(self, rows: Tensor | slice) -> "Estimates":
        return self.map(lambda table: table[rows])

    def where(self, kept: Tensor, other: "Estimates") -> "Estimates":
        """The rows that are `kept`, and the rest from `other`."""
        pairs = zip(self, other, strict=True)
        return Estimates(*(a.where(kept.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))

    def without_atoms(self) -> "Estimates":
        return self._replace(atom_values=self.atom_values[:, :0], atom_probs=self.atom_probs[:, :0])

    def trimmed(self) -> "Estimates":
        """Without the places that no variable uses, and with one way of filling the rest."""
        components = self.size.clamp(min=1).unsqueeze(1)
        atoms = (self.atom_probs > 0).sum(1, keepdim=True)
        points = (~self.assessed_values.isnan()).sum(1)
        m, a, k = (int(used.max()) if len(used) else 0 for used in (components, atoms, points))
        place = torch.arange(max(m, a, 1), device=atoms.device)
        component = torch.minimum(place[: max(m, 1)], components - 1)
        atom = torch.minimum(place[:a], (atoms - 1).clamp(min=0))
        return self._replace(
            weights=self.weights[:, : max(m, 1)].clone(),
            means=self.means.gather(1, component),
            stds=self.stds.gather(1, component),
            atom_values=torch.where(atoms > 0, self.atom_values.gather(1, atom), 0.0),
            atom_probs=self.atom_probs[:, :a].clone(),
            assessed_values=self.assessed_values[:, :k],
            assessed_probs=self.assessed_probs[:, :k],
        )

    def distribution(
        self, batch_shape: Sequence[int], dtype: torch.dtype | None = None
    ) -> FittedDistribution:
        shaped = self.map(lambda table: table.reshape((*batch_shape, *table.shape[1:])))
        return FittedDistribution(
            GaussianMixture(shaped.weights, shaped.means, shaped.stds, validate_args=False),
            PowerTransform(shaped.power, shaped.scale, shaped.lower, shaped.upper),
            Atoms(shaped.atom_values, shaped.atom_probs),
            dtype,
        )


def concatenate(parts: Sequence[Estimates]) -> Estimates:
    """The rows of all the parts."""

    def join(field: str, tables: Sequence[Tensor]) -> Tensor:
        if tables[0].ndim == 1:
            return torch.cat(list(tables))
        width = max(table.shape[1] for table in tables)
        filler = math.nan if field in NAN_PADDED else 0.0
        return torch.cat([pad(t, (0, width - t.shape[1]), value=filler) for t in tables])

    return Estimates(*map(join, Estimates._fields, zip(*parts, strict=True)))


def without_components(
    outcome: Tensor, count: Tensor, atoms: Atoms, lower: Tensor, upper: Tensor, max_size: int
) -> Estimates:
    """Variables that are all atoms, or failed, until a continuous part is fitted to them."""
    blank = torch.where(outcome >= Outcome.EMPTY, math.nan, torch.zeros_like(count))
    table = blank.unsqueeze(1).repeat(1, max_size)
    return Estimates(
        outcome=outcome,
        size=torch.zeros_like(outcome),
        count=count,
        cross_entropy=blank - torch.xlogy(atoms.probs, atoms.probs).sum(1),
        relative_entropy=blank + math.nan,
        power=blank + math.nan,
        scale=torch.ones_like(count),
        lower=lower.clone(),
        upper=upper.clone(),
        weights=pad(blank.unsqueeze(1), (0, max_size - 1)),
        means=table,
        stds=table + 1,
        atom_values=atoms.values,
        atom_probs=atoms.probs,
        path=table + math.nan,
        assessed_values=table[:, :0],
        assessed_probs=table[:, :0],
        sketch_values=table[:, :0],
        sketch_probs=table[:, :0],
    )
