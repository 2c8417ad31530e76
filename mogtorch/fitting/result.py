"""The result of a fit."""

import difflib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch import files
from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.mixed import Atoms
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.transform import PowerTransform
from mogtorch.errors import InputError, UnknownVariableError
from mogtorch.fitting import record
from mogtorch.fitting.criteria import Tradeoff
from mogtorch.fitting.estimates import Estimates, Outcome
from mogtorch.fitting.overview import Overview, make_overview
from mogtorch.fitting.refit import to_mixture
from mogtorch.sources.table import position_names


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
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

    @property
    def status(self) -> np.ndarray:
        """One of "ok", "not_converged", "constant", "empty" and "invalid"."""
        statuses = np.array([outcome.status for outcome in Outcome])
        return statuses[self._estimates.outcome.cpu().numpy()].reshape(self.batch_shape)

    @property
    def size(self) -> Tensor:
        """The number of Gaussians, not counting atoms."""
        return self._shaped(self._estimates.size)

    @property
    def count(self) -> Tensor:
        """The number of observations; for relative weights, the effective number."""
        return self._shaped(self._estimates.count)

    @property
    def power(self) -> Tensor:
        """The Box-Cox power; NaN where nothing was transformed."""
        return self._shaped(self._estimates.power)

    @property
    def cross_entropy(self) -> Tensor:
        """Nats per observation, on all the data, before `outside` is renormalised away."""
        return self._shaped(self._estimates.cross_entropy)

    @property
    def relative_entropy(self) -> Tensor:
        """NaN for samples, which have no entropy of their own."""
        return torch.full_like(self.cross_entropy, math.nan)

    @property
    def path(self) -> Tensor:
        """The cross entropy at each size, `(*batch, max_size)`; NaN where not tried."""
        return self._shaped(self._estimates.path)

    @property
    def outside(self) -> Tensor:
        """The mixture's mass beyond the transform's range, or beyond the bounds."""
        return self.distribution.outside

    @property
    def distribution(self) -> FittedDistribution:
        """The whole distribution in original units, atoms included."""
        return self._estimates.map(self._converted).distribution(self.batch_shape)

    @property
    def mixture(self) -> GaussianMixture:
        """The continuous part on the transformed scale, sorted by mean."""
        return self.distribution.mixture

    @property
    def transform(self) -> PowerTransform:
        """From original units to the mixture's scale."""
        return self.distribution.transform

    @property
    def atoms(self) -> Atoms:
        """The point masses, as `values` and `probs`."""
        return self.distribution.atoms

    def summary(self) -> Overview:
        """A table with a row per variable. Print it, or call its `to_pandas`."""
        return make_overview(self.names, self._estimates)

    def to_mixture(
        self, *, max_size: int = 8, criterion: Tradeoff | None = None
    ) -> GaussianMixture:
        """A plain mixture in original units, with the atoms as components of std 0.

        A transformed variable is refitted to its own distribution, which keeps its mean and
        variance. `criterion` is `Tradeoff(1, 1000)` unless given.
        """
        parts = to_mixture(self.names, self._estimates, max_size, criterion)
        weights, means, stds = map(self._shaped, parts)
        return GaussianMixture(weights, means, stds, validate_args=False)

    def save(self, path: files.FilePath) -> None:
        """Write JSON that `mogtorch.load` reads back exactly."""
        text = record.encode(self.names, self.batch_shape, self._estimates, self._dtype)
        files.write_atomically(path, text)

    def __getitem__(self, key: Any) -> "Fit":
        places = np.asarray(self._places(key))
        names = tuple(self.names[at] for at in places.flat)
        rows = torch.tensor(places.ravel().tolist(), device=self._estimates.size.device).long()
        return Fit(names, places.shape, self._estimates.take(rows).trimmed(), self._dtype)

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

    def _by_columns(self, names: tuple[str, ...]) -> "Fit":
        """This fit in the order of a table's columns, if both have names of their own."""
        unnamed = any(own == position_names((len(own),)) for own in (names, self.names))
        by_name = not unnamed or all(name in self for name in names)
        return self[list(names)] if by_name and len(self.batch_shape) == 1 else self

    def _places(self, key: Any) -> Any:
        """The flat positions that `key` picks, in the shape of the result."""
        if isinstance(key, str):
            if key not in self._place_of:
                close = difflib.get_close_matches(key, self.names, 1)
                hint = f"did you mean {close[0]!r}?" if close else "see fit.names"
                raise UnknownVariableError(f"no variable is named {key!r}; {hint}")
            return self._place_of[key]
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return [self._places(name) for name in key]
        try:
            key = key.cpu().numpy() if isinstance(key, Tensor) else key
            return np.arange(len(self.names)).reshape(self.batch_shape)[key]
        except IndexError:
            raise UnknownVariableError(
                f"{key!r} is no position in a fit of shape {self.batch_shape}; names are strings"
            ) from None
        except (TypeError, ValueError):
            raise InputError(f"index a fit by name or position, not by {key!r}") from None

    @cached_property
    def _place_of(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    def _converted(self, table: Tensor) -> Tensor:
        """A copy, so that nothing the caller does to it changes the fit."""
        return table.to(self._dtype if table.is_floating_point() else table.dtype, copy=True)

    def _shaped(self, table: Tensor) -> Tensor:
        return self._converted(table).reshape((*self.batch_shape, *table.shape[1:]))
