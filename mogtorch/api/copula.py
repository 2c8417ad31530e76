"""`fit_copula` and its result."""

import numbers
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from mogtorch.api.columns import fit_columns
from mogtorch.api.results import SavedResult
from mogtorch.api.summary import Overview
from mogtorch.api.univariate import Fit
from mogtorch.distributions.copula import GaussianCopula
from mogtorch.distributions.factors import Factors
from mogtorch.errors import InputError
from mogtorch.fitting.copula.method import fit_correlation
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.notes import Flag, Note
from mogtorch.fitting.status import Outcome
from mogtorch.io.fits import COPULA_FIT


def fit_copula(
    table: Any,
    factors: Literal["auto", "full"] | int = "auto",
    *,
    weights: Any = None,
    **options: Any,
) -> "CopulaFit":
    """Fit each column its own mixture, and join their normal scores by a Gaussian copula.

    Args:
        table: A table, or an array `(n, d)`. NaN is missing.
        factors: How many common factors give the correlations, or "full" for one for each pair.
            "auto" is "full" for few variables with enough rows, and else the factors that the data
            shows.
        weights: `(n,)`.
        options: Those of `fit`.

    A column that cannot be fitted gets its status in `marginals`, and is NaN in samples.

    >>> x = torch.linspace(0.01, 0.99, 300, dtype=torch.float64).logit()  # made-up data
    >>> fit = fit_copula({"cost": x.exp(), "late": x + 2 * (9 * x).sin() > 1})
    >>> round(fit.correlation[0, 1].item(), 1)
    0.7
    """
    whole = isinstance(factors, numbers.Integral) and not isinstance(factors, bool) and factors >= 0
    if not (whole or (isinstance(factors, str) and factors in ("auto", "full"))):
        raise InputError(f"factors must be 'auto', 'full' or a whole number, but got {factors!r}")
    own = fit_columns(table, weights, options)
    found = own.fits._estimates
    with torch.no_grad():
        size = factors if isinstance(factors, str) else int(factors)
        model, flags = fit_correlation(
            own.table, own.counts, found.outcome < Outcome.CONSTANT, size
        )
    return CopulaFit(own.table.names, found, model, int(flags), own.dtype)


@dataclass(frozen=True, eq=False, repr=False)
class CopulaFit(SavedResult):
    """Each variable's own fit, and the correlations of their normal scores.

    Made by `fit_copula` or `load`, and never changed.
    """

    names: tuple[str, ...]
    _columns: Estimates
    _model: Factors
    _flags: int
    _dtype: torch.dtype
    _format = COPULA_FIT

    @property
    def marginals(self) -> Fit:
        """As `fit` gives them, with each variable's status and notes."""
        return Fit(self.names, (len(self.names),), self._columns, self._dtype)

    @property
    def correlation(self) -> Tensor:
        """Of the normal scores, `(d, d)`. It is made from `loadings` on each call."""
        return self._model.correlation.to(self._dtype)

    @property
    def loadings(self) -> Tensor:
        """`(d, factors)`: each score's correlation with each factor, the strongest first."""
        return self._copy(self._model.loadings)

    @property
    def factors(self) -> int:
        """How many there are. A full matrix takes up to d - 1."""
        return self._model.loadings.shape[1]

    @property
    def notes(self) -> tuple[Note, ...]:
        """Those of the dependence, and any that a variable has in `marginals`."""
        return Flag.among([self._flags, *self._columns.flags.tolist()]).notes

    @property
    def distribution(self) -> GaussianCopula:
        """With `log_prob`, `sample`, `mean`, `marginal` and `condition`."""
        return GaussianCopula(self.names, self.marginals.distribution, self._model)

    def condition(self, given: Any) -> GaussianCopula:
        """The other variables given a dict of values, whose shape becomes a batch."""
        return self.distribution.condition(given)

    def marginal(self, name: Any) -> Any:
        """The distribution of one variable, or of a list of them."""
        return self.distribution.marginal(name)

    def summary(self) -> Overview:
        """That of `marginals`."""
        return self.marginals.summary()

    def __repr__(self) -> str:
        noted = f"; notes: {', '.join(self.notes)}" * bool(self.notes)
        factors = f"{self.factors} factor{'s' * (self.factors != 1)}"
        return f"Gaussian copula of {len(self.names):,} variables, with {factors}{noted}"
