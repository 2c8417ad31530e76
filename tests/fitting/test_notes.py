"""Notes, the gap from the data, and the information criteria."""

import numpy as np
import pytest
from scipy import stats

import mogtorch as mt
from tests.samples import close, levels, q, untidy


@pytest.mark.parametrize("n", [50, 500, 50_000])
def test_notes_are_rare_on_normal_samples(n):
    notes = mt.fit(np.random.default_rng(n).normal(size=(n, 1000))).notes
    assert len(notes) == 1000
    assert sum(map(bool, notes)) < 20


def test_too_small_a_mixture_says_so():
    fit = mt.fit(stats.expon.ppf(levels(40_000)), max_size=1, power=None)
    assert (fit.notes, fit.status) == (("poor_fit", "at_max_size"), "ok")
    assert "max_size" in fit.notes[1].advice
    assert "poor_fit at_max_size" in repr(fit)


@pytest.mark.filterwarnings("ignore:.*meets the tolerance")
@pytest.mark.parametrize("criterion", ["bic", "cv", mt.Within(0.02)])
def test_at_max_size_means_that_a_larger_size_would_win(criterion):
    x = np.r_[q(300) - 8, q(300), q(300) + 8]
    noted = ["at_max_size" in mt.fit(x, max_size=m, criterion=criterion).notes for m in (2, 3, 4)]
    assert noted == [True, False, False]
    assert mt.fit(x, size=2, criterion=criterion).notes == ("poor_fit",)


@pytest.mark.parametrize("index", [1.1, 1.5, 2, 3])
def test_a_pareto_tail_is_right_or_noted(index):
    x = stats.pareto(index).ppf(levels(2000))
    for fit in mt.fit({"gain": x, "loss": -x}):
        assert fit.notes == ("heavy_tail",)


def test_light_tails_have_no_note_and_forced_heavy_ones_do():
    table = {"log": np.exp(q(2000)), "wait": stats.expon.ppf(levels(2000)), "flat": [1] * 5}
    with pytest.warns(mt.FitWarning, match="constant"):
        assert mt.fit(table).notes == [(), (), ()]
    assert "heavy_tail" in mt.fit(stats.gamma(0.2).ppf(levels(200)), power=0, size=1).notes
    with pytest.warns(mt.FitWarning, match="infinite variance"):
        assert "heavy_tail" in mt.fit(stats.cauchy()).notes


@pytest.mark.parametrize("n", [10, 60, 600, 20_000])
@pytest.mark.parametrize("options", [{}, {"size": 1, "power": None}])
def test_ks_is_scipys(n, options):
    for seed in (0, 1, 5, 6, 7):
        fit = mt.fit(x := untidy(seed, n), **options)
        expected = stats.ks_1samp(x, lambda at, fit=fit: fit.distribution.cdf(at).numpy()).statistic
        assert expected - 0.12 / np.sqrt(n) <= fit.ks <= expected + 1e-9


def test_ks_allows_for_rounding_and_atoms():
    assert mt.fit(np.round(50 + 3 * q(30_000))).ks < 0.002
    x = stats.expon.ppf(levels(500))
    alone, inflated = (mt.fit(own, size=1, power=None) for own in (x, np.r_[x, [-5] * 1500]))
    close(inflated.ks, alone.ks / 4, rtol=1e-9)
    assert mt.fit([1, 2] * 20).ks == 0


def test_ks_of_other_sources():
    close(mt.fit(stats.expon(), size=1, power=None).ks, stats.norm.cdf(-1), atol=1e-3)
    fit = mt.fit(mt.Assessed([40, 62, 66, 110, 145], [0.1, 0.5, 0.6, 0.7, 0.85]), size=1)
    close(fit.ks, (fit.assessed.fitted - fit.assessed.probs).abs().max(), atol=1e-12)
    assert fit.notes == ("poor_fit",)
    assert fit.bic.isnan()


def test_the_totals_are_the_usual_ones():
    from sklearn.mixture import GaussianMixture

    x = np.r_[q(200), q(100) + 9]
    fit, theirs = mt.fit(x, power=None), GaussianMixture(2, reg_covar=0, tol=1e-9).fit(x[:, None])
    close([fit.bic, fit.aic], [theirs.bic(x[:, None]), theirs.aic(x[:, None])], atol=1e-3)
    x = np.exp(q(100))
    shape, _, scale = stats.lognorm.fit(x, floc=0)
    total = stats.lognorm(shape, 0, scale).logpdf(x).sum()
    fixed, searched = (mt.fit(x, size=1, power=power) for power in (0, "gaussian"))
    close(
        [fixed.log_likelihood, fixed.aic, searched.aic], [total, 4 - 2 * total, 6 - 2 * total], 1e-6
    )
    columns = fixed.summary().columns
    assert all(
        columns[key] == getattr(fixed, key).item() for key in ("ks", "log_likelihood", "bic", "aic")
    )
