"""`fit_tree` and its result."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mogtorch import terminal
from mogtorch.api.columns import fit_columns
from mogtorch.api.results import SavedResult
from mogtorch.distributions.fitted_multivariate import NEGLIGIBLE_LEAK
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.reshaped import Reshaping
from mogtorch.distributions.selector_tree import SelectorTree
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.errors import InputError, warn
from mogtorch.fitting.notes import Flag, Note
from mogtorch.fitting.tree import fit_selector_tree, understates_the_sum, with_slices
from mogtorch.io.fits import TREE_FIT


def fit_tree(data: Any, *, weights: Any = None, slices: bool = True, **options: Any) -> "TreeFit":
    """Fit each column its own mixture, and learn a tree of dependence between their selectors.

    Args:
        data: A table, or an array `(n, d)`. NaN is missing.
        weights: `(n,)`.
        slices: Cut each broad component in five. Without that, a variable that is one Gaussian
            has a selector of one state, and can depend on nothing.
        options: Those of `fit`.

    >>> x = torch.linspace(0.01, 0.99, 300, dtype=torch.float64).logit()
    >>> fit_tree({"a": x, "b": 2 * x + (9 * x).sin()}).parents
    {'a': None, 'b': 'a'}
    """
    table, own, counts, dtype = fit_columns(data, weights, options)
    pairs = zip(own.names, own.status, strict=True)
    if failed := [name for name, status in pairs if status in ("empty", "invalid")]:
        raise InputError(f"{terminal.listed(failed, 10)} cannot be fitted; leave those out")
    with torch.no_grad():
        mixture = with_slices(own.to_mixture()) if slices else own.to_mixture()
        parents, transitions = fit_selector_tree(table, mixture, counts)
        marginals = ShapedMixture.of(own.distribution).trimmed()
        if poor := understates_the_sum(table, mixture, counts, parents, transitions):
            warn(
                "the variables move together more than a tree can carry, so it understates the "
                "risk of their sum; mogtorch.fit_copula suits a common factor"
            )
    flags = Flag.of(Flag.among([Flag.POOR_FIT * poor, *own._estimates.flags.tolist()]).notes)
    tables = mixture.weights, mixture.means, mixture.stds, transitions
    return TreeFit(table.names, tuple(parents), *tables, dtype, marginals, int(flags))


@dataclass(frozen=True, eq=False, repr=False)
class TreeFit(SavedResult):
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
    _flags: int = 0
    _format = TREE_FIT

    @property
    def notes(self) -> tuple[Note, ...]:
        """Any that a variable's own fit has, and "poor_fit" if the tree understates their sum."""
        return Flag(self._flags).notes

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
        plain = GaussianMixture(self._weights, self._means, self._stds, validate_args=False)
        own = self._marginals and Reshaping.of(plain, self._marginals, NEGLIGIBLE_LEAK)
        return SelectorTree(
            self.names, self.mixture, self._parents, self.transitions, reshaping=own
        )

    def condition(self, given: Any) -> SelectorTree:
        """The other variables given a dict of values, whose shape becomes a batch."""
        return self.distribution.condition(given)

    def marginal(self, name: Any) -> GaussianMixture:
        return self.distribution.marginal(name)

    def __repr__(self) -> str:
        edges = sum(at >= 0 for at in self._parents)
        noted = f"; notes: {', '.join(self.notes)}" * bool(self.notes)
        return f"Selector tree of {len(self.names):,} variables and {edges:,} edges{noted}"
