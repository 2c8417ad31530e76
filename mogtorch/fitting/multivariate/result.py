"""The result of a multivariate fit."""

import importlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch import files, terminal
from mogtorch.distributions.fitted_multivariate import FittedMultivariate
from mogtorch.distributions.multivariate import MultivariateMixture
from mogtorch.errors import InputError, UnknownVariableError
from mogtorch.fitting.estimates import statuses
from mogtorch.fitting.multivariate import record
from mogtorch.fitting.multivariate.estimates import GroupEstimates
from mogtorch.fitting.multivariate.refit import to_mixture
from mogtorch.results import Batched


@dataclass(frozen=True, eq=False, repr=False)
class MultivariateFit(Batched):
    """One mixture over all the variables in `names`, for each group of a batch.

    Made by `fit_multivariate` or `load`, and never changed. Index it by position for some groups.
    """

    names: tuple[str, ...]
    batch_shape: tuple[int, ...]
    covariance: str
    _estimates: GroupEstimates
    _dtype: torch.dtype

    @property
    def status(self) -> np.ndarray:
        """As for `Fit`. One variable that is empty or invalid makes its group so."""
        return statuses(self._estimates.outcome).reshape(self.batch_shape)

    @property
    def size(self) -> Tensor:
        return self._shaped(self._estimates.size)

    @property
    def count(self) -> Tensor:
        """The number of rows with any value; for relative weights, the effective number."""
        return self._shaped(self._estimates.count)

    @property
    def power(self) -> Tensor:
        """`(*batch, d)`; NaN where a variable was not transformed."""
        return self._shaped(self._estimates.power)

    @property
    def cross_entropy(self) -> Tensor:
        """Nats per row, of its observed values, before `outside` is renormalised away."""
        own = self._estimates
        return self._shaped(own.path.gather(1, (own.size - 1).clamp(min=0).unsqueeze(1))[:, 0])

    @property
    def path(self) -> Tensor:
        """The cross entropy at each size, `(*batch, max_size)`; NaN where not tried."""
        return self._shaped(self._estimates.path)

    @property
    def distribution(self) -> FittedMultivariate:
        """In original units, with `log_prob`, `sample`, `mean`, `marginal` and `condition`."""
        own = GroupEstimates(*map(Tensor.clone, self._estimates))
        return own.distribution(self.names, self.batch_shape, self._dtype)

    @property
    def mixture(self) -> MultivariateMixture:
        """On the transformed scale, which is the original one where there is no power."""
        return self.distribution.mixture

    @property
    def transform(self) -> Any:
        return self.distribution.transform

    @property
    def outside(self) -> Tensor:
        """The mixture's mass beyond the transforms' ranges."""
        return self.distribution.outside

    def condition(self, given: Any) -> FittedMultivariate:
        """The other variables given a dict of values, whose shape becomes a batch."""
        return self.distribution.condition(given)

    def marginal(self, name: Any) -> Any:
        """The distribution of one variable, or of a list of them."""
        return self.distribution.marginal(name)

    def to_mixture(self, *, max_size: int = 8) -> MultivariateMixture:
        """A plain mixture in original units. With powers it is refitted, to the same marginal
        means and variances."""
        mixture = MultivariateMixture(*map(self._shaped, to_mixture(self._estimates, max_size)))
        mixture._bounds_left = self.transform.lower, self.transform.upper
        return mixture

    def plot(self, data: Any = None, names: Any = None) -> Any:
        """Each variable's density and each pair's contours, over `data` if that is given."""
        return importlib.import_module("mogtorch.plot.pairs").plot(self, data, names)

    def save(self, path: files.FilePath) -> None:
        """Write JSON that `mogtorch.load` reads back exactly."""
        parts = self.names, self.batch_shape, self.covariance, self._estimates, self._dtype
        files.write_atomically(path, record.encode(*parts))

    def __getitem__(self, key: Any) -> "MultivariateFit":
        if isinstance(key, str):
            raise InputError(f"an index picks groups; for one variable, use marginal({key!r})")
        try:
            key = key.cpu().numpy() if isinstance(key, Tensor) else key
            places = np.asarray(np.arange(len(self._estimates.size)).reshape(self.batch_shape)[key])
        except IndexError:
            raise UnknownVariableError(f"{key!r} is no position in {self.batch_shape}") from None
        rows = self._estimates.size.new_tensor(places.ravel().tolist())
        own = self._estimates.take(rows).trimmed()
        return MultivariateFit(self.names, places.shape, self.covariance, own, self._dtype)

    def __repr__(self) -> str:
        own, d = self._estimates, len(self.names)
        head = f"Multivariate fit of {d} variables, with {self.covariance} covariances"
        if self.batch_shape:
            sizes = ", ".join(
                f"{n:,} of size {m}" for m, n in enumerate(own.size.bincount().tolist()) if n
            )
            return f"{head}\n{len(own.size):,} groups: {sizes}"
        marginals = self.distribution.marginals
        columns = (table.tolist() for table in (self.power, marginals.mean, marginals.stddev))
        rows = [
            [
                terminal.shortened(name, 28),
                "-" if p != p else f"{p:.2f}",
                f"{mean:.6g}",
                f"{std:.4g}",
            ]
            for name, p, mean, std in zip(self.names, *columns, strict=True)
        ]
        facts = f"status {self.status}, size {self.size}, cross entropy {self.cross_entropy:.4f}"
        return f"{head}\n{facts}\n{terminal.aligned([['name', 'power', 'mean', 'std'], *rows], 1)}"
