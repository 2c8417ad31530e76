"""The same job in other libraries: a power transform, sizes 1 to 5, and the lowest BIC.

Each `*_table` function uses every core and returns each column's mean log-likelihood in original
units. All of them take the transform from scikit-learn, since the others have none.
"""

import os
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import PowerTransformer

SIZES = range(1, 6)
# Prints its own seconds and then each column's log-likelihood, so R's start is not counted.
MCLUST = """
suppressMessages(library(mclust))
given <- commandArgs(TRUE)
shape <- as.integer(given[2:4])
y <- matrix(readBin(given[1], "double", shape[1] * shape[2]), shape[1])
one <- function(at) Mclust(y[, at], G = 1:5, modelNames = "V", verbose = FALSE)$loglik / shape[1]
spent <- system.time(found <- parallel::mclapply(seq_len(shape[2]), one, mc.cores = shape[3]))
cat(sprintf("%.10f", c(spent[["elapsed"]], unlist(found))))
"""


def on_all_cores(function: Callable[..., Any], items: Any) -> list[Any]:
    """One process for each core, each with one thread. The pool stays warm between calls."""
    return Parallel(n_jobs=-1)(delayed(function)(item) for item in items)


def sklearn_model(
    x: np.ndarray, method: str = "box-cox"
) -> tuple[PowerTransformer, GaussianMixture]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        transformer = PowerTransformer(method=method)
        y = transformer.fit_transform(x[:, None])
        models = [GaussianMixture(size, random_state=0).fit(y) for size in SIZES]
    return transformer, min(models, key=lambda model: model.bic(y))


def sklearn_columns(columns: Any) -> list[Any]:
    """The models alone, with Yeo-Johnson where a value is not positive; None where that fails."""
    return on_all_cores(_sklearn_any_sign, columns)


def sklearn_table(table: np.ndarray) -> np.ndarray:
    return np.array(on_all_cores(_sklearn_column, table.T))


def pomegranate_table(table: np.ndarray) -> np.ndarray:
    return np.array(on_all_cores(_pomegranate_column, table.T))


def gmm_gpu_table(table: np.ndarray) -> np.ndarray:
    import torch
    from gmm_gpu.gmm import GMM

    ys, log_slopes = zip(*on_all_cores(_transformed, table.T), strict=True)
    batch, scores = torch.tensor(np.stack(ys)), []
    for size in SIZES:
        model = GMM(size, device="cpu", random_seed=1)
        model.fit(batch)
        scores.append(model.score(batch).numpy())
    return by_bic(np.array(scores), len(table)) + log_slopes


def has_mclust() -> bool:
    call = ["Rscript", "-e", "library(mclust)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(call, capture_output=True).returncode
    )


def mclust_table(table: np.ndarray) -> tuple[np.ndarray, float]:
    """With the seconds that it took."""
    start = time.perf_counter()
    ys, log_slopes = zip(*on_all_cores(_transformed, table.T), strict=True)
    transforming = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        np.stack(ys).tofile(path := os.path.join(folder, "values"))
        call = ["Rscript", "-e", MCLUST.strip().replace("\n", ";"), path]
        said = subprocess.check_output([*call, *map(str, (*table.shape, os.cpu_count()))])
    seconds, *scores = map(float, said.split())
    return np.add(scores, log_slopes), transforming + seconds


def _sklearn_any_sign(x: np.ndarray) -> Any:
    try:
        return sklearn_model(x, "box-cox" if x.min() > 0 else "yeo-johnson")
    except ValueError:  # its power overflowed
        return None


def _sklearn_column(x: np.ndarray) -> float:
    transformer, model = sklearn_model(x)
    y = transformer.transform(x[:, None])
    return model.score(y) + _log_slope(transformer, x, y)


def _pomegranate_column(x: np.ndarray) -> float:
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    y, log_slope = _transformed(x)
    y, scores = y.astype(np.float32), []
    for size in SIZES:
        parts = [Normal(covariance_type="diag") for _ in range(size)]
        # It stops on the total log-likelihood; this is scikit-learn's tolerance for the mean.
        stop = {"tol": 1e-3 * len(x), "max_iter": 100}
        try:
            model = GeneralMixtureModel(parts, random_state=0, **stop) if size > 1 else parts[0]
            scores.append(model.fit(y).log_probability(y).mean().item())
        except ValueError:  # a component collapsed
            scores.append(np.nan)
    return by_bic(np.array(scores)[:, None], len(x))[0] + log_slope


def _transformed(x: np.ndarray) -> tuple[np.ndarray, float]:
    transformer = PowerTransformer(method="box-cox")
    y = transformer.fit_transform(x[:, None])
    return y, _log_slope(transformer, x, y)


def _log_slope(transformer: PowerTransformer, x: np.ndarray, y: np.ndarray) -> float:
    """The mean log slope of Box-Cox and of the standardising after it."""
    power, logs = transformer.lambdas_[0], np.log(x)
    unscaled = np.expm1(power * (logs - logs.mean())) / power
    return -logs.mean() + np.log(y.std() / unscaled.std())


def by_bic(scores: np.ndarray, n: int, d: int = 1) -> np.ndarray:
    """From `(sizes, fits)` mean log-likelihoods at sizes 1, 2, ..., those that BIC picks."""
    sizes = np.arange(1, len(scores) + 1)[:, None]
    price = (sizes * (1 + d + d * (d + 1) / 2) - 1) * np.log(n) / (2 * n)
    return np.take_along_axis(scores, np.nanargmax(scores - price, 0)[None], 0)[0]
