"""The result of `fit_tree`, and its saved form. `docs/saved-fits.md` describes that."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mogtorch import files
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.selector_tree import SelectorTree, parents_first
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.fitting import documents
from mogtorch.fitting.documents import Document
from mogtorch.results import Stored

FORMAT = "mogtorch-tree-fit"
VERSION = 2


@dataclass(frozen=True, eq=False, repr=False)
class TreeFit(Stored):
    """A mixture in original units for each variable, and a tree over their selectors.

    Made by `fit_tree` or `load`, and never changed.
    """

    names: tuple[str, ...]
    _parents: tuple[int, ...]
    _weights: Tensor
    _means: Tensor
    _stds: Tensor
    _transitions: Tensor
    _dtype: torch.dtype
    # Each variable's own fit, whose shape it has in a diagram. Version 1 did not keep them.
    _marginals: ShapedMixture | None = None

    @property
    def parents(self) -> dict[str, str | None]:
        """The variable on whose selector each one's depends; None for a root."""
        pairs = zip(self.names, self._parents, strict=True)
        return {name: self.names[at] if at >= 0 else None for name, at in pairs}

    @property
    def mixture(self) -> GaussianMixture:
        """Of batch shape `(d,)`. Atoms are components of std 0."""
        weights, means, stds = map(self._copy, (self._weights, self._means, self._stds))
        return GaussianMixture(weights, means, stds, validate_args=False)

    @property
    def transitions(self) -> Tensor:
        """`(d, m, m)`: each selector's probabilities, in a row for each state of its parent's."""
        return self._copy(self._transitions)

    @property
    def distribution(self) -> SelectorTree:
        """With `log_prob`, `sample`, `mean`, `marginal` and `condition`."""
        return SelectorTree(self.names, self.mixture, self._parents, self.transitions)

    def condition(self, given: Any) -> SelectorTree:
        """The other variables given a dict of values, whose shape becomes a batch."""
        return self.distribution.condition(given)

    def marginal(self, name: Any) -> GaussianMixture:
        return self.distribution.marginal(name)

    def save(self, path: files.FilePath) -> None:
        """Write JSON that `mogtorch.load` reads back exactly."""
        fields = {"names": self.names, "parents": self._parents, "weights": self._weights}
        fields |= {"means": self._means, "stds": self._stds, "transitions": self._transitions}
        if self._marginals is not None:
            fields |= {f"marginal_{key}": own for key, own in self._marginals._asdict().items()}
        files.write_atomically(path, documents.encode(FORMAT, VERSION, self._dtype, fields))

    def __repr__(self) -> str:
        edges = sum(at >= 0 for at in self._parents)
        return f"Selector tree of {len(self.names):,} variables and {edges:,} edges"


def decode(document: Document) -> TreeFit:
    document.check_version(VERSION)
    names = document.names()
    weights, parents = document.table("weights", (len(names), None)), document.get("parents")
    whole = isinstance(parents, list) and all(type(at) is int for at in parents)
    document.require(
        whole and len(parents) == len(parents_first(parents)) == len(names),
        '"parents" must be a position or -1 for each variable, with no cycle',
    )
    means, stds = (document.table(key, weights.shape) for key in ("means", "stds"))
    transitions = document.table("transitions", (*weights.shape, weights.shape[1]))
    document.require_probabilities("weights", weights)
    document.require_probabilities("transitions", transitions)
    document.require(stds >= 0, '"stds" must not be negative')
    tables = weights, means, stds, transitions
    return TreeFit(
        names, tuple(parents), *tables, document.dtype(), _marginals(document, len(names))
    )


def _marginals(document: Document, count: int) -> ShapedMixture | None:
    if document.get("marginal_weights") is None:
        return None
    weights = document.table("marginal_weights", (count, None))
    nulls = {"power": math.nan, "scale": None, "lower": -math.inf, "upper": math.inf}
    own = ShapedMixture(
        weights,
        *(document.table(f"marginal_{key}", weights.shape) for key in ("means", "stds")),
        *(document.table(f"marginal_{key}", (count,), null) for key, null in nulls.items()),
    )
    document.require_probabilities("marginal_weights", weights)
    document.require(own.stds >= 0, '"marginal_stds" must not be negative')
    document.require(own.scale > 0, '"marginal_scale" must be positive')
    document.require(own.lower < own.upper, '"marginal_lower" must be below "marginal_upper"')
    return own
