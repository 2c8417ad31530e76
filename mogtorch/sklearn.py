"""Scikit-learn estimators, with the `sklearn` extra."""

from numbers import Real
from typing import Any, Self

import numpy as np

from mogtorch.api.fit import fit
from mogtorch.errors import Error, InputError

try:
    from sklearn.base import BaseEstimator, DensityMixin, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import (
        check_array,
        check_is_fitted,
        validate_data,
    )
except ImportError:
    raise Error("mogtorch.sklearn needs scikit-learn 1.6: install the `sklearn` extra") from None

__all__ = ["GaussianTransformer", "MixtureDensity"]


def _row_weights(given: Any, rows: int) -> np.ndarray:
    """One number stands for every row, as it does throughout scikit-learn."""
    listed = np.full(rows, given) if isinstance(given, Real) else given
    weights = check_array(listed, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,) or not weights.any():
        raise InputError(f"sample_weight must be {rows} weights, one for each row and not all zero")
    return np.asarray(weights)


class _PerColumn(BaseEstimator):
    # Estimators that were pickled before these options take their defaults from here.
    weight_type: str | None = None
    infer_bounds = True

    def __init__(
        self,
        *,
        size: int | None = None,
        max_size: int = 8,
        criterion: Any = None,
        power: Any = "auto",
        power_range: tuple[float, float] | None = None,
        lower: Any = None,
        upper: Any = None,
        atoms: Any = "auto",
        device: Any = None,
        weight_type: str | None = None,
        infer_bounds: bool = True,
    ) -> None:
        self.size, self.max_size, self.criterion = size, max_size, criterion
        self.power, self.power_range, self.lower, self.upper = power, power_range, lower, upper
        self.atoms, self.device = atoms, device
        self.weight_type, self.infer_bounds = weight_type, infer_bounds

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """The result is `fit_`, a `mogtorch.Fit`."""
        values = self._checked(X, reset=True)
        weights = None if sample_weight is None else _row_weights(sample_weight, len(values))
        names = getattr(self, "feature_names_in_", None)
        source = values if names is None else dict(zip(names, values.T, strict=True))
        self.fit_ = fit(source, weights=weights, **self.get_params(deep=False))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _checked(self, X: Any, reset: bool = False) -> Any:
        if not reset:
            check_is_fitted(self)
        kinds = np.float64, np.float32
        return validate_data(self, X, reset=reset, dtype=kinds, ensure_all_finite="allow-nan")


class MixtureDensity(DensityMixin, _PerColumn):
    """A mixture for each column, with the columns independent. The options are `mogtorch.fit`'s.

    >>> MixtureDensity().fit([[1.0], [2.5], [4.0]]).score_samples([[2.5]]).round(3)
    array([-1.122])
    """

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log density, with its missing values left out.

        A value that the fit rules out scores as one new observation among the n seen: by a Cauchy
        density over the fit's middle 98%, divided by n + 1. So a grid search can go on.
        """
        values, fitted = self._checked(X), self.fit_.distribution
        scores = fitted.log_prob(values).cpu().numpy()
        if np.isneginf(scores).any():
            low, high = fitted.icdf([[0.01], [0.99]]).cpu().numpy()
            scale = np.where(high > low, (high - low) / 2, 1.0)
            unseen = -2 * np.log(np.hypot(1, (values - (low + high) / 2) / scale))
            unseen -= np.log(np.pi * scale * (self.fit_.count.cpu().numpy() + 1))
            scores = np.where(np.isneginf(scores), unseen, scores)
        return np.nansum(scores, 1)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density of the rows."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        check_is_fitted(self)
        levels = check_random_state(random_state).uniform(size=(n_samples, self.n_features_in_))
        return self.fit_.distribution.icdf(levels.clip(min=1e-16)).cpu().numpy()


class GaussianTransformer(OneToOneFeatureMixin, TransformerMixin, _PerColumn):
    """Maps each column through its fitted CDF to a standard normal, and back.

    An atom goes to the middle of its step. Scores stop at 8 to each side, and NaN passes through.
    The options are `mogtorch.fit`'s.
    """

    def transform(self, X: Any) -> np.ndarray:
        values = self._checked(X)
        return self.fit_.distribution.to_normal(values).cpu().numpy().astype(values.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        scores = check_array(X, dtype=(np.float64, np.float32), ensure_all_finite="allow-nan")
        return self.fit_.distribution.from_normal(scores).cpu().numpy().astype(scores.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
