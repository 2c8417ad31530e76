"""The result of a fit."""

import difflib
import importlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch import files
from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.mixed import Atoms
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.transform import PowerTransform
from mogtorch.errors import InputError, UnknownVariableError
from mogtorch.fitting import record
from mogtorch.fitting.criteria import Tradeoff, Within
from mogtorch.fitting.estimates import Estimates, statuses
from mogtorch.fitting.overview import Overview, make_overview
from mogtorch.fitting.refit import to_mixture
from mogtorch.results import Batched
from mogtorch.sources.table import position_names


class AssessedPoints(NamedTuple):
    """Each is `(*batch, points)`, in increasing order and padded with NaN."""

    values: Tensor
    probs: Tensor
    fitted: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Batched):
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
        return statuses(self._estimates.outcome).reshape(self.batch_shape)

    @property
    def size(self) -> Tensor:
        """The number of Gaussians, not counting atoms."""
        return self._shaped(self._estimates.size)

    @property
    def count(self) -> Tensor:
        """The number of observations; for relative weights, the effective number.

        It is NaN for distributions and assessments.
        """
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
        """`cross_entropy` less the source's own entropy; NaN for samples, which have none."""
        return self._shaped(self._estimates.relative_entropy)

    @property
    def assessed(self) -> AssessedPoints:
        """An assessment's points beside the fit's probabilities at them."""
        own = self._estimates
        values, d = own.assessed_values, own.distribution([len(self.names)])
        # The lower of two points at one value is the foot of an atom.
        foot = pad(values.diff(dim=1) == 0, (0, 1))[:, : values.shape[1]]
        fitted = d.cdf(values.T).T - torch.where(foot, d.log_prob(values.T).T.exp(), 0.0)
        return AssessedPoints(*map(self._shaped, (values, own.assessed_probs, fitted)))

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
        return self._estimates.map(Tensor.clone).distribution(self.batch_shape, self._dtype)

    @property
    def mixture(self) -> GaussianMixture:
        """The continuous part on the transformed scale, sorted by mean."""
        own = self._estimates
        weights, means, stds = map(self._shaped, (own.weights, own.means, own.stds))
        return GaussianMixture(weights, means, stds, validate_args=False)

    @property
    def transform(self) -> PowerTransform:
        """From original units to the mixture's scale."""
        return self.distribution.transform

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
        return mixture

    def plot(self, kind: str = "density", ax: Any = None) -> Any:
        """Draw the source, the fit and its components, with the `plot` extra.

        `kind` is "density", "cdf", "qq", or "path" for the loss at each size. The result is the
        Matplotlib Axes, or an array of them for a batch; `ax` gives your own.
        """
        # Pictures are a layer above this one and an optional extra, so they are found by name.
        return importlib.import_module("mogtorch.plot.fits").plot(self, kind, ax)

    def save(self, path: files.FilePath) -> None:
        """Write JSON that `mogtorch.load` reads back exactly."""
        files.write_atomically(path, self._as_json())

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

    def _as_json(self) -> str:
        return record.encode(self.names, self.batch_shape, self._estimates, self._dtype)

    def _sketch(self, atoms: bool) -> tuple[np.ndarray, np.ndarray]:
        """Points on the CDF of one variable's source, with or without the steps of its atoms."""
        own = self._estimates.map(lambda table: table[0].detach().cpu())
        places, masses = own.atom_values.numpy(), own.atom_probs.numpy()
        known = own.sketch_values.isfinite() & (own.size > 0)
        values, first = np.unique(own.sketch_values[known].numpy(), return_index=True)
        probs = own.sketch_probs[known].numpy()[first] * (1 - masses.sum())
        if not atoms or (own.size > 0 and not len(values)):
            return values, probs
        x = np.sort(np.r_[values, places, np.nextafter(places, -np.inf)])
        smooth = np.interp(x, values, probs, 0, 1 - masses.sum()) if len(values) else 0
        return x, smooth + (places <= x[:, None]) @ masses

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
