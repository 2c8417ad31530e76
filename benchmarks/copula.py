"""A wide copula's time and memory, and the tail of a sum under each kind of fit. Needs Unix."""

import resource
import sys
import warnings
from typing import Any

import numpy as np
import torch

import mogtorch as mt
from benchmarks.timing import arguments, timed
from benchmarks.workloads import real_table

VARIABLES, ROWS, FACTORS = 10_000, 1000, 5
SPLITS, DRAWS = 5, 4000
FITS: dict[str, Any] = {
    "fit": mt.fit,
    "fit_tree": mt.fit_tree,
    "fit_copula": mt.fit_copula,
    "fit_multivariate": mt.fit_multivariate,
}


def made_up_table() -> np.ndarray:
    """Lognormal columns that share a few factors."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(-0.3, 0.3, (FACTORS, VARIABLES)) + 0.4 * np.eye(FACTORS, 1)
    table = rng.normal(size=(ROWS, VARIABLES))
    table *= np.sqrt(1 - (loadings**2).sum(0))
    table += rng.normal(size=(ROWS, FACTORS)) @ loadings
    return np.exp(table, out=table)


def speed(name: str, table: np.ndarray, device: str) -> None:
    alone, joined = timed(
        lambda: mt.fit(table, device=device).to("cpu"),
        lambda: mt.fit_copula(table, device=device).to("cpu"),
        rounds=3,
    ).T
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{name}: {np.median(joined):.1f} s, {np.median(joined / alone):.2f} times the marginal "
        f"fits; peak memory so far {peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f} GB"
    )


def tails(package: str, data_set: str, device: str) -> None:
    """How often held-out rows pass the fitted 95% point of the sum of the standardised columns."""
    values, rng = real_table(package, data_set), np.random.default_rng(0)
    units, splits = (
        1 / values.std(0),
        [np.array_split(rng.permutation(values), 2) for _ in range(SPLITS)],
    )
    print(f"{package}::{data_set}, {values.shape[0]:,} rows of {values.shape[1]:,} columns")
    for name, fit in FITS.items():
        if name == "fit_multivariate" and values.shape[1] > 256:
            continue
        shares = []
        for known, held_out in splits:
            draws = fit(known, device=device).distribution.sample((DRAWS,)).cpu().numpy()
            shares.append((held_out @ units > np.quantile(draws @ units, 0.95)).mean())
        print(f"  {name:18}mean {np.mean(shares):.1%}, median {np.median(shares):.1%}")


def main() -> None:
    device = arguments(__doc__).parse_args().device
    warnings.simplefilter("ignore", mt.FitWarning)
    torch.manual_seed(0)
    table = made_up_table()
    speed("continuous columns", table, device)
    table[:, ::10] = (table[:, ::10] - 1).clip(0)
    speed("one column in ten half zeros", table, device)
    tails("modeldata", "cells", device)
    tails("dslabs", "tissue_gene_expression", device)


if __name__ == "__main__":
    main()
