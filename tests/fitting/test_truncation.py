"""Samples that were recorded only within a window, and bounds without a power."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck

import mogtorch as mt
from tests.samples import close, levels, q, same_fit

SCORES = 50 + 10 * q(5000)


def test_the_whole_population_is_described():
    seen = SCORES[SCORES > 45]
    fit = mt.fit(seen, truncated=(45, None), size=1, power=None)
    mean, std = fit.distribution.mean.item(), fit.distribution.stddev.item()
    close([mean, std], [50, 10], rtol=0.01)
    cut = stats.truncnorm((45 - mean) / std, np.inf, mean, std)
    close(fit.log_likelihood, cut.logpdf(seen).sum(), rtol=1e-9)
    close(fit.ks, stats.kstest(seen, cut.cdf).statistic, atol=1e-3)
    assert fit.notes == ()


def test_claims_above_a_deductible_and_capped_at_a_limit():
    claims = stats.lognorm(1.1, scale=2000)
    x = claims.ppf(levels(4000))
    x = x[x > 500]
    fit = mt.fit(mt.Censored(x.clip(max=9e3), np.where(x > 9e3, np.inf, x)), truncated=(500, None))
    close(fit.distribution.cdf([300, 500, 9e3, 2e4]), claims.cdf([300, 500, 9e3, 2e4]), atol=0.01)


def test_two_components_in_an_instruments_range():
    x = np.r_[q(1200), 5 + q(800)]
    fit = mt.fit(x[(x > -1) & (x < 6)], truncated=(-1, 6), power=None)
    close(fit.mixture.means, [0, 5], atol=0.02)
    close(fit.mixture.weights, [0.6, 0.4], atol=0.01)


def test_an_atom_has_its_share_of_all_values():
    x = np.r_[np.zeros(500), np.exp(q(1500))]
    fit = mt.fit(x[x < 3], truncated=(None, 3), power=0)
    close(fit.atoms.probs, [0.25], atol=0.005)


@pytest.mark.parametrize(
    ("x", "cut"), [(SCORES[SCORES > 60], 60), (10 + stats.expon.ppf(levels(500)), 10)]
)
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_fit_that_rests_on_a_tail_says_so(x, cut):
    assert "extrapolated" in mt.fit(x, truncated=(cut, None)).notes


def test_each_variable_has_its_own_window():
    columns = {"a": SCORES[SCORES > 45], "b": SCORES, "c": SCORES[SCORES < 58], "d": SCORES}
    with pytest.warns(mt.FitWarning, match="outside its bounds: 'd'"):
        fit = mt.fit(columns, truncated=({"a": 45, "d": 45}, [None, None, 58, None]), power=None)
    close(fit.distribution.mean[:3], 50, rtol=0.01)
    same_fit(fit["b"], mt.fit(SCORES, power=None))
    same_fit(fit["a"], mt.fit(columns["a"], truncated=(45, None), power=None), 1e-4)


def test_a_checkpoint_knows_its_window(tmp_path):
    seen = SCORES[SCORES > 45]
    same_fit(
        mt.fit(seen, truncated=(45, None), checkpoint=tmp_path), mt.fit(seen, truncated=(45, None))
    )
    with pytest.raises(mt.InputError, match="truncated has changed"):
        mt.fit(seen, truncated=(44, None), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("source", "bounds"),
    [
        (stats.halfnorm(), {"lower": 0}),
        (stats.truncnorm(-1, 0.5), {"lower": -1, "upper": 0.5}),
        (stats.truncnorm(-np.inf, 1, 3, 2), {"upper": 5}),
    ],
)
def test_bounds_without_a_power_keep_the_mean(source, bounds):
    fit = mt.fit(source.ppf(levels(2000)), size=1, power=None, **bounds)
    close(fit.distribution.mean, source.mean(), atol=1e-3)
    close(fit.distribution.stddev, source.std(), atol=2e-3)
    assert fit.notes == ()


@pytest.mark.parametrize("options", [{"truncated": (-1, None)}, {"lower": -1}])
def test_gradients(options):
    x = torch.tensor(q(60)[12:])

    def outputs(shift):
        fit = mt.fit(x + shift[0] + shift[1] * x.sin(), size=1, power=None, **options)
        return torch.stack([fit.distribution.mean, fit.distribution.stddev, fit.cross_entropy])

    shift = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    assert gradcheck(outputs, shift, eps=1e-3, atol=1e-3, rtol=2e-3)


@pytest.mark.parametrize(
    ("source", "window", "message"),
    [
        (SCORES, 45, "must be .low, high."),
        (SCORES, (9, 1), "below"),
        (stats.norm(), (0, 1), "samples"),
    ],
)
def test_wrong_windows(source, window, message):
    with pytest.raises(mt.InputError, match=message):
        mt.fit(source, truncated=window)


@pytest.mark.parametrize("size", [None, 1])
@pytest.mark.parametrize("source", [stats.lognorm(1), stats.expon(), stats.beta(0.5, 0.5)])
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_component_far_past_a_bound_keeps_its_digits(source, size):
    x, upper = source.rvs((50, 12), random_state=9), source.support()[1]
    fit = mt.fit(x, lower=0, upper=upper, power=None, size=size)
    d, probs = fit.distribution, levels(5)[:, None].repeat(12, 1)
    close(d.cdf(d.icdf(probs)), probs, atol=1e-6)
    close((d.mean.numpy() - x.mean(0)) / stats.sem(x), 0, atol=1)
    close(fit.to_mixture().mean, d.mean, rtol=1e-4)
    assert d.sample((100,)).isfinite().all()


@pytest.mark.parametrize("cut", [0, 1])
def test_a_window_near_zero_is_no_bound(cut):
    x = SCORES - 45
    d = mt.fit(x[x > cut], truncated=(cut, None)).distribution
    close([d.mean.item(), d.stddev.item()], [5, 10], atol=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_rounded_values_on_the_limit(sign):
    x = np.round(SCORES)
    d = mt.fit(sign * x[x >= 45], truncated=(sign * 45, None)[::sign]).distribution
    close([d.mean.item(), d.stddev.item()], [sign * 50, 10], atol=0.1)
