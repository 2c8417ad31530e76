import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from mogtorch.fitting.univariate import candidates
from tests.samples import close, q, untidy

PERFECT = (np.arange(4000) + 0.5) / 4000


@pytest.mark.parametrize(
    ("criterion", "price"),
    [
        ("bic", lambda m: (3 * m - 1) * np.log(800) / 1600),
        ("aic", lambda m: (3 * m - 1) / 800),
        (mt.Tradeoff(2, 30), lambda m: 2 / 30 * np.log(m)),
    ],
)
def test_the_size_minimises_the_criterion(criterion, price):
    table = np.stack([stats.gamma(shape).ppf(PERFECT[2::5]) for shape in (2, 5, 20, 500)], 1)
    fit = mt.fit(table, power=None, criterion=criterion)
    best = np.nanargmin(fit.path.numpy() + price(np.arange(1, 9)), 1) + 1
    assert fit.size.tolist() == best.tolist()


@pytest.mark.parametrize(("source", "size"), [(stats.expon, 4), (stats.uniform, 3)])
def test_rule_15_on_the_papers_figures(source, size):
    assert mt.fit(source.ppf(PERFECT), power=None, criterion=mt.Tradeoff(1, 10)).size == size


def test_the_search_looks_past_a_size_that_fails():
    # For three bumps in a row, two components are hardly better than one.
    x = np.r_[q(100) - 5, q(300), q(100) + 5]
    fit = mt.fit(x, criterion=mt.Tradeoff(1, 6))
    assert fit.path[0] - fit.path[1] < np.log(2) / 6
    assert fit.size == 3


def test_the_path_stops_two_sizes_past_the_best():
    fit = mt.fit(q(500))
    assert fit.path.isfinite().tolist() == [True] * 3 + [False] * 5
    assert mt.fit(untidy(0), max_size=2).path.shape == (2,)


def test_a_fixed_size_may_pass_max_size():
    fit = mt.fit(stats.uniform.ppf(PERFECT), size=10, power=None)
    assert (fit.status, fit.size, fit.path.shape) == ("ok", 10, (10,))
    assert (fit.path.diff() < 0).all()
    assert (fit.mixture.means.diff() > 0).all()


@pytest.mark.parametrize("size", [2, 3, 5])
def test_more_components_than_the_data_needs(size):
    fit = mt.fit(q(1000), size=size)
    assert (fit.status, fit.size) == ("ok", size)
    assert fit.cross_entropy <= fit.path[0] + 1e-9


def test_auto_transforms_only_where_it_pays():
    fit = mt.fit({"normal": 50 + q(1000), "lognormal": np.exp(q(1000)), "signed": untidy(0)})
    assert fit.power.isnan().tolist() == [True, False, True]
    close(fit["normal"].mixture.means, [50], atol=1e-9)


def test_running_out_of_iterations_is_reported(monkeypatch):
    monkeypatch.setattr(candidates, "FINAL_CYCLES", 1)
    with pytest.warns(mt.FitWarning, match="did not converge: 'a'"):
        fit = mt.fit({"a": untidy(5), "b": q(100)})
    assert fit.status.tolist() == ["not_converged", "ok"]
    assert torch.isfinite(fit.cross_entropy).all()


def test_a_geometric_prior_ends_the_search_without_k():
    criterion = mt.Tradeoff(k=0, n=20, prior=0.5)
    fit = mt.fit(stats.expon(), power=None, criterion=criterion)
    assert fit.size == np.nanargmin(fit.path.numpy() + np.arange(1, 9) * np.log(2) / 20) + 1 == 4


@pytest.mark.parametrize("tolerance", [0.05, 0.01])
def test_within_takes_the_smallest_size_that_follows_the_cdf(tolerance):
    x = stats.expon.ppf(PERFECT)
    for source in (stats.expon(), x):
        fit = mt.fit(source, power=None, criterion=mt.Within(tolerance))
        smaller = mt.fit(source, power=None, size=int(fit.size) - 1)
        ours, other = ((f.distribution.cdf(x).numpy() - PERFECT) for f in (fit, smaller))
        assert np.abs(ours).max() <= 1.01 * tolerance < np.abs(other).max()


def test_cross_validation_finds_true_sizes_and_ignores_order():
    rng = np.random.default_rng(0)
    sizes = np.arange(24) % 3 + 1
    table = rng.normal(6 * rng.integers(0, sizes, (1000, 24)) - 10)
    fit = mt.fit(table, criterion="cv")
    assert (fit.size.numpy() == sizes).mean() >= 0.8
    assert (fit.size.numpy() >= sizes).all()
    close(mt.fit(table[::-1, 5], criterion="cv").cross_entropy, fit[5].cross_entropy, atol=1e-9)
    odd = mt.fit({"few": [1.0, 2.5, 4.0], "rain": untidy(3), "rounded": untidy(2)}, criterion="cv")
    assert odd.cross_entropy.isfinite().all()
    assert odd["rain"].power.isfinite()
