"""Peaks, thresholds and labels."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mogtorch as mt
from tests.samples import close, levels, q

TWO = np.r_[q(1300), 4 + 0.7 * q(700)]


def test_two_modes_and_their_threshold():
    fit = mt.fit(TWO)
    close(fit.modes, [0, 4], atol=0.02)
    close(fit.thresholds, [2.33285], atol=0.01)
    assert fit.label([-9, 2.3, 2.4, 99, np.nan]).tolist() == [0, 0, 1, 1, -1]


def test_modes_are_in_original_units():
    def density(x):
        return stats.lognorm(0.3).pdf(x) + stats.lognorm(0.3, scale=np.exp(2)).pdf(x)

    fit = mt.fit(np.exp(np.r_[0.3 * q(900), 2 + 0.3 * q(900)]))
    assert fit.power.isfinite()
    close(fit.modes, np.exp(np.array([0, 2]) - 0.09), rtol=0.03)
    close(fit.thresholds, [optimize.minimize_scalar(density, bounds=(1, 7)).x], rtol=0.03)


@pytest.mark.parametrize(
    "source",
    [
        stats.t(3),
        stats.laplace(),
        stats.gamma(2),
        stats.gamma(0.5),
        stats.uniform(),
        stats.poisson(20),
    ],
    ids=["t", "laplace", "gamma", "steep", "uniform", "poisson"],
)
def test_components_are_not_modes(source):
    fit = mt.fit(source.rvs((2000, 60), random_state=0))
    assert (fit.modes.isfinite().sum(1) == 1).sum() >= 57


@pytest.mark.parametrize(
    ("x", "modes"),
    [
        (np.r_[np.zeros(500), 2 + 0.5 * q(500)], [0, 2]),
        (np.r_[np.zeros(500), 1 + q(500).clip(-0.99) * 0.2, 5 + q(500) * 0.5], [0, 1, 5]),
        ([0, 1] * 50, [0, 1]),
        (np.repeat([1, 2, 3, 4, 5], [300, 80, 40, 90, 280]), [1, 5]),
        (np.repeat([0, 1, 2, 3], [900, 90, 9, 1]), [0]),
        (stats.nbinom(0.8, 0.1).ppf(levels(3000)), [0]),
        (np.r_[np.round(40 + 10 * q(2000)), np.round(4 + q(500)) * 10], [40]),
        (np.r_[q(1980), 8 + 0.3 * q(20)], [0, 8]),
        (np.r_[q(500), 50], [0]),
        (stats.beta(0.5, 0.5), [0, 1]),
    ],
    ids=["off", "three", "flag", "split", "rare", "counts", "heaped", "small", "outlier", "walls"],
)
def test_atoms_counts_and_small_groups(x, modes):
    close(mt.fit(x).modes, modes, atol=0.1)


def test_a_batch_is_padded_summarised_and_saved(tmp_path):
    with pytest.warns(mt.FitWarning):
        fit = mt.fit({"two": TWO, "one": q(200), "same": [3, 3], "none": []})
    close(fit.modes, [[0, 4], [0, np.nan], [3, np.nan], [np.nan] * 2], atol=0.02)
    close(fit["two"].thresholds, fit.thresholds[0], atol=1e-9)
    assert (fit["one"].modes.shape, fit["one"].thresholds.shape) == ((1,), (0,))
    values = pd.DataFrame({"none": [1.0], "same": [9.0], "one": [9.0], "two": [9.0]})
    assert fit.label(values).tolist() == [[1, 0, 0, -1]]
    table = fit.summary().to_pandas()
    assert table["modes"].tolist() == [2, 1, 1, 0]
    assert float(table["thresholds"]["two"]) == fit.thresholds[0, 0]
    fit.save(tmp_path / "fit.json")
    again = mt.load(tmp_path / "fit.json")
    close(again.modes, fit.modes)
    close(again.thresholds, fit.thresholds)
    assert again["one"].modes.shape == (1,)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    close(mt.fit(TWO * unit).thresholds / unit, mt.fit(TWO).thresholds, rtol=1e-4)


def test_the_logarithms_of_counts_have_one_mode():
    genes = [stats.poisson(3), stats.poisson(8), stats.nbinom(5, 0.3), stats.nbinom(1, 0.5)]
    fit = mt.fit(np.log1p(np.stack([gene.ppf(levels(2000)) for gene in genes], 1)))
    assert fit.modes.shape == (4, 1)
    both = np.r_[stats.poisson(0.3).ppf(levels(900)), stats.poisson(20).ppf(levels(600))]
    assert mt.fit(np.log1p(both)).label(np.log1p([0, 1, 12, 30])).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("source", "count"),
    [
        (mt.Histogram([0, 10, 25, 50, np.inf], [0.3, 0.4, 0.2, 0.1]), 1),
        (mt.Histogram([0, 1, 2.5, 5, 10, 20, np.inf], [6e6, 14e6, 22e6, 30e6, 20e6, 8e6]), 1),
        (mt.Assessed([0, 1, 2, 10, 11, 12], [0.05, 0.25, 0.45, 0.55, 0.75, 0.95]), 2),
    ],
)
def test_a_fits_ripples_are_not_its_sources_modes(source, count):
    assert len(mt.fit(source).modes) == count


def test_a_mode_is_within_the_bounds_and_a_masked_value_has_no_label():
    fit = mt.fit(np.r_[np.zeros(50), np.exp(q(300))], lower=0, power=None, size=1)
    assert fit.modes.tolist() == [0]
    assert fit.label(np.ma.array([1, 7], mask=[0, 1])).tolist() == [0, -1]
