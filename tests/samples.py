"""Inputs and comparisons that the tests share. All the data made here is made up."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from mogtorch.backends.interface import Grid

ROOT = Path(__file__).parents[1]
PUBLISHED = ROOT.parent / "shared" / "data" / "samples"


def published(name):
    """One of the published data sets, which are not part of the project."""
    if not PUBLISHED.is_dir():
        pytest.skip("the published data sets are not beside this checkout")
    return np.loadtxt(PUBLISHED / f"{name}.txt")


def q(n):
    """A perfect sample of the standard normal."""
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


def untidy(seed, n=600):
    """A seeded column of one of eight kinds."""
    rng = np.random.default_rng(seed)
    selector = rng.choice(3, n, p=rng.dirichlet([4, 4, 4]))
    z = rng.normal(np.cumsum(rng.uniform(2, 5, 3))[selector], rng.uniform(0.5, 1, 3)[selector])
    return [
        z - 6,
        np.exp(z / 3),
        np.round(3 * z + 20),
        np.where(rng.random(n) < 0.4, 0, rng.gamma(0.8, 5, n)),
        np.where(rng.random(n) < 0.2, np.nan, z + 10),
        rng.standard_t(3, n),
        rng.lognormal(0, 2, n),
        rng.beta(2, 5, n),
    ][seed % 8]


def close(actual, expected, atol=0.0, rtol=0.0):
    actual, expected = (
        x.detach().numpy() if isinstance(x, torch.Tensor) else x for x in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol)


def same_fit(one, other, tolerance=1e-6):
    """Two fits of one variable agree."""
    assert one.size == other.size
    close(one.cross_entropy, other.cross_entropy, atol=tolerance / 100)
    close(one.power, other.power, atol=tolerance)
    for name in ("weights", "means", "stds"):
        close(getattr(one.mixture, name), getattr(other.mixture, name), 10 * tolerance, tolerance)
    close(one.atoms.values, other.atoms.values)
    close(one.atoms.probs, other.atoms.probs, atol=1e-12)


def log_likelihood(fit):
    return -(fit.count * fit.cross_entropy).item()


def pass_problem(seed, width, m, rows=9, shared=False):
    """Arguments for the E-step, with ragged lengths and some weights of 0."""
    rng = np.random.default_rng(seed)
    lengths = np.full(4, width) if shared else np.r_[width, rng.integers(1, width + 1, 3)]
    values = rng.standard_t(2, (4, width))
    weights = rng.random((4, width)) * (rng.random((4, width)) > 0.2)
    weights *= np.arange(width) < lengths[:, None]
    tables = (values, weights[:1] if shared else weights, rng.normal(size=(4, width)), lengths)
    grid = Grid(*map(torch.tensor, tables))
    return grid, torch.tensor(rng.integers(0, 4, rows)), torch.tensor(rng.normal(size=(3, rows, m)))


def levels(n):
    """A perfect sample of the uniform distribution."""
    return (np.arange(n) + 0.5) / n
