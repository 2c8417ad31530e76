"""`ModeEncoder` against a Bayesian mixture of ten components for each real column."""

import warnings

import numpy as np
from sklearn.mixture import BayesianGaussianMixture

from benchmarks import peers
from benchmarks.timing import arguments, timed
from benchmarks.workloads import real_columns, real_table
from mogtorch.sklearn import ModeEncoder


def bayesian(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's component, and its standard score there."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it often stops at its limit of iterations
        model = BayesianGaussianMixture(
            n_components=10, weight_concentration_prior=1e-3, random_state=0
        )
        best = model.fit_predict(x[:, None])
    return best, (x - model.means_[best, 0]) / model.covariances_[best, 0, 0] ** 0.5


def compare(name: str, table: np.ndarray, device: str) -> None:
    columns = [x[~np.isnan(x)] for x in table.T]
    ours, theirs = timed(
        lambda: ModeEncoder(device=device).fit_transform(table),
        lambda: peers.on_all_cores(bayesian, columns),
        rounds=3,
    ).T
    print(
        f"{name}: {np.median(ours):.2f} s; the peer takes {np.median(theirs / ours):.0f} times that"
    )


def main() -> None:
    device, columns = arguments(__doc__).parse_args().device, real_columns().values()
    table = np.full((max(map(len, columns)), len(columns)), np.nan)
    for padded, x in zip(table.T, columns, strict=True):
        padded[: len(x)] = x
    compare(f"{len(columns)} real columns, padded with NaN", table, device)
    for package, data_set in ("modeldata", "cells"), ("ggplot2", "diamonds"):
        table = real_table(package, data_set)
        compare(f"{package}::{data_set} {table.shape}", table, device)


if __name__ == "__main__":
    main()
