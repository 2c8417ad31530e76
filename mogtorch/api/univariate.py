"""`Fit`: what `fit` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch.api.results import BatchResult
from mogtorch.api.summary import Overview, make_overview
from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.mixed import Atoms
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.errors import UnknownVariableError
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.notes import Flag, Note
from mogtorch.fitting.options import Tradeoff, Within
from mogtorch.fitting.refit import to_mixture
from mogtorch.io.fits import FIT
from mogtorch.names import nearest
from mogtorch.plot import fits, sparkline


class AssessedPoints(NamedTuple):
    """Each is `(*batch, points)`, in increasing order and padded with NaN."""

    values: Tensor
    probs: Tensor
    fitted: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Fit(BatchResult):
    """Fitted mixtures for a batch of variables; made by `fit` or `load`, and never changed.

    Index it by name or position for one variable, or by a list, slice or mask for several.
    Tensors have the shape `batch_shape`, and `names` runs along the flattened batch.

    >>> import mogtorch as mt
    >>> fit = mt.fit({"a": [1.0, 2.5, 4.0], "b": [-3.0, 0.5, 1.0, 1.5]})
    >>> fit["a"].distribution.mean.item()
    2.5
    """

    names: tuple[str, ...]
    batch_shape: tuple[int, ...]
    _estimates: Estimates
    _dtype: torch.dtype
    _format = FIT

    @property
    def cross_entropy(self) -> Tensor:
        """Nats per observation, on all the data, before `outside` is renormalised away."""
        return self._shaped(self._estimates.cross_entropy)

    @property
    def relative_entropy(self) -> Tensor:
        """`cross_entropy` less the source's own entropy; NaN for samples, which have none."""
        return self._shaped(self._estimates.relative_entropy)

    @property
    def notes(self) -> tuple[Note, ...] | list[tuple[Note, ...]]:
        """Reasons to look at a fit: a tuple of codes, or a list of those along a flattened batch.

        The codes are "poor_fit", "at_max_size" and "heavy_tail". Each has a line of `advice`.
        """
        notes = [Flag(bits).notes for bits in self._estimates.flags.tolist()]
        return notes if self.batch_shape else notes[0]

    @property
    def ks(self) -> Tensor:
        """The largest gap between the fit's CDF and the source's, allowing for rounding."""
        return self._shaped(self._estimates.ks)

    @property
    def log_likelihood(self) -> Tensor:
        """`-count * cross_entropy`; NaN for a source with no count."""
        return self._shaped(self._estimates.log_likelihood)

    @property
    def bic(self) -> Tensor:
        """`parameters * log(count) - 2 * log_likelihood`. Lower is better."""
        return self._shaped(self._estimates.bic)

    @property
    def aic(self) -> Tensor:
        """`2 * parameters - 2 * log_likelihood`. Lower is better."""
        return self._shaped(self._estimates.aic)

    @property
    def assessed(self) -> AssessedPoints:
        """An assessment's points beside the fit's probabilities at them."""
        own = self._estimates
        tables = own.assessed_values, own.assessed_probs, own.assessed_fitted()
        return AssessedPoints(*map(self._shaped, tables))

    @property
    def distribution(self) -> FittedDistribution:
        """The whole distribution in original units, atoms included."""
        own = self._estimates.map(Tensor.clone).distribution(self.batch_shape, self._dtype)
        return own.named(self.names)

    @property
    def mixture(self) -> GaussianMixture:
        """The continuous part on the transformed scale, sorted by mean."""
        own = self._estimates
        weights, means, stds = map(self._shaped, (own.weights, own.means, own.stds))
        return GaussianMixture(weights, means, stds, validate_args=False).named(self.names)

    @property
    def atoms(self) -> Atoms:
        """The point masses, as `values` and `probs`."""
        return Atoms(*map(self._shaped, (self._estimates.atom_values, self._estimates.atom_probs)))

    def summary(self) -> Overview:
        """A table with a row per variable. Print it, or call its `to_pandas`."""
        return make_overview(self.names, self._estimates.map(Tensor.detach))

    def to_mixture(
        self, *, max_size: int = 8, criterion: Tradeoff | Within | None = None
    ) -> GaussianMixture:
        """A plain mixture in original units, with the atoms as components of std 0.

        A transformed variable is refitted to its own distribution, which keeps its mean and
        variance. `criterion` is `Tradeoff(1, 1000)` unless given.
        """
        parts = to_mixture(self.names, self._estimates, max_size, criterion)
        weights, means, stds = map(self._shaped, parts)
        mixture = GaussianMixture(weights, means, stds, validate_args=False)
        mixture._bounds_left = (
            self._shaped(self._estimates.lower),
            self._shaped(self._estimates.upper),
        )
        return mixture.named(self.names)

    def plot(self, kind: str = "density", ax: Any = None) -> Any:
        """Draw the source, the fit and its components, with the `plot` extra.

        `kind` is "density", "cdf", "qq", or "path" for the loss at each size. The result is the
        Matplotlib Axes, or an array of them for a batch; `ax` gives your own.
        """
        return fits.plot(self.names, self.batch_shape, self._estimates, kind, ax)

    def __getitem__(self, key: Any) -> "Fit":
        places = np.asarray(self._places(key))
        return self._taken(places, names=tuple(self.names[at] for at in places.flat))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self)["_estimates"] = self._estimates.upgraded()

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("a fit of a single variable has no length")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return bool(self.names)

    def __iter__(self) -> Iterator["Fit"]:
        return (self[at] for at in range(len(self)))

    def __contains__(self, name: object) -> bool:
        return name in self._place_of

    def __repr__(self) -> str:
        return (
            f"Fit of {len(self.names):,} variable{'s' * (len(self.names) != 1)}\n{self.summary()}"
        )

    def _repr_html_(self) -> str:
        drawn = len(self.names) == 1 and self.status.item() in ("ok", "not_converged")
        picture = sparkline.draw(self.names[0], self._estimates.variable(0)) if drawn else ""
        return self.summary()._repr_html_() + str(picture)

    def _places(self, key: Any) -> Any:
        """The flat positions that `key` picks, in the shape of the result."""
        if isinstance(key, str):
            if key not in self._place_of:
                hint = nearest(key, self.names, "variables")
                raise UnknownVariableError(f"no variable is named {key!r}; {hint}")
            return self._place_of[key]
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return [self._places(name) for name in key]
        return self._positions(key)

    @cached_property
    def _place_of(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}
