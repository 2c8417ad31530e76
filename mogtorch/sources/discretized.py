"""A batch of distributions in the one form that fitting and the losses read."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.distributions.mixed import Atoms
from mogtorch.sources import panels
from mogtorch.sources.panels import Panels
from mogtorch.sources.points import Points, stack


class Curve(NamedTuple):
    """Points on a CDF, `(variables, points)`, padded with NaN."""

    values: Tensor
    probs: Tensor


class Discretized(NamedTuple):
    """Distributions as quadrature nodes and atoms, a row per variable. They keep their gradients.

    `body` is what the atoms leave, with probabilities that sum to 1, and `entropy` is its own.
    `support` is `(variables, 2)`. `heavy` marks an infinite variance. `stated` holds the points
    of an assessment or the edges of a histogram, and `total` a histogram's sum of counts. An
    assessment's `slack` is the share of the tolerance that each of its points gets.
    """

    body: Panels | Points
    atoms: Atoms
    entropy: Tensor
    support: Tensor
    heavy: Tensor
    stated: Curve | None = None
    total: Tensor | None = None
    slack: Tensor | None = None

    @property
    def share(self) -> Tensor:
        """The probability of the body; what rounding alone leaves of it is 0."""
        share = 1 - self.atoms.probs.sum(1)
        return torch.where(share > 1e-12, share, 0.0)

    @property
    def whole_entropy(self) -> Tensor:
        """With masses for the atoms and a density for the rest, as `log_prob` has them."""
        values, probs = self.atoms
        masses = ((values.unsqueeze(1) == values.unsqueeze(2)) * probs.unsqueeze(1)).sum(2)
        of_atoms = -(probs * masses.where(probs > 0, 1.0).log()).sum(1)
        return self.share * self.entropy + discrete_entropy(self.share.unsqueeze(1)) + of_atoms

    @property
    def requires_grad(self) -> bool:
        body = self.body[1:] if isinstance(self.body, Panels) else self.body
        return any(table.requires_grad for table in (*body, *self.atoms, self.support))

    @staticmethod
    def join(parts: Sequence["Discretized"]) -> "Discretized":
        """The variables of several batches of one kind."""
        if len(parts) == 1:
            return parts[0]

        def rows(tables: Sequence[Tensor], filler: float) -> Tensor:
            width = max(table.shape[1] for table in tables)
            return torch.cat([pad(t, (0, width - t.shape[1]), value=filler) for t in tables])

        bodies, atoms, entropy, support, heavy, stated, total, _ = zip(*parts, strict=True)
        return Discretized(
            panels.join(bodies) if isinstance(bodies[0], Panels) else stack(bodies),
            Atoms(*(rows(part, 0.0) for part in zip(*atoms, strict=True))),
            torch.cat(entropy),
            torch.cat(support),
            torch.cat(heavy),
            stated[0] and Curve(*(rows(part, torch.nan) for part in zip(*stated, strict=True))),
            None if total[0] is None else torch.cat(total),
        )

    def take(self, rows: slice) -> "Discretized":
        return _mapped(self, lambda table: table[rows])

    def to(self, device: torch.device) -> "Discretized":
        return _mapped(self, lambda table: table.to(device))

    def nodes(self, split: int = 1) -> tuple[Tensor, Tensor]:
        """The values and probabilities of the body."""
        return self.body.nodes(split) if isinstance(self.body, Panels) else self.body[:2]


def _mapped(item: Any, function: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(item, tuple):
        return type(item)(*(_mapped(part, function) for part in item))
    return item if item is None else function(item)


def discrete_entropy(probs: Tensor) -> Tensor:
    return -(probs * torch.where(probs > 0, probs, 1.0).log()).sum(-1)
