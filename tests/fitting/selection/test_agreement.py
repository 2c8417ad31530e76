"""The automatic choices keep a sample's mean, spread and tails."""

import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from benchmarks.accuracy import census
from benchmarks.workloads import all_real_columns
from tests.samples import close, levels, q, same_fit, untidy


def test_real_columns_are_right_or_noted():
    counts = census(all_real_columns())
    assert counts["columns"] >= 4735
    assert counts["mean off"] <= 6
    assert counts["std off"] <= 20
    assert counts["off with no note"] == counts["mass below 0"] == 0


def test_a_small_gamma_keeps_its_mean_and_spread():
    d = mt.fit(stats.gamma(0.2).ppf(levels(200))).distribution
    close(d.mean, 0.198, rtol=0.03)
    close(d.stddev, 0.43, rtol=0.15)


SKEWED = [
    stats.gamma(0.1),
    stats.lognorm(2.5),
    stats.weibull_min(0.4),
    stats.pareto(1.2),
    stats.t(1.5),
    stats.invgamma(2),
]


@pytest.mark.parametrize("n", [40, 400])
@pytest.mark.parametrize("source", SKEWED, ids=lambda source: source.dist.name)
def test_skewed_samples_keep_their_moments_and_their_reach(source, n):
    x = source.rvs((n, 12), random_state=n) * np.r_[[1, -1] * 6]
    d = mt.fit(x).distribution
    assert (abs(d.mean.numpy() - x.mean(0)) <= x.std(0) / np.sqrt(n)).all()
    assert (abs(np.log(d.stddev.numpy() / x.std(0))) <= np.log(2)).all()
    far = abs(d.icdf([[1 / n], [1 - 1 / n]]).numpy()).max(0)
    assert (far <= 2.1 * abs(x).max(0)).all()


@pytest.mark.parametrize(
    "options", [{}, {"size": 1}, {"criterion": "cv"}, {"exact": True}, {"round_power": True}]
)
def test_every_way_of_choosing_keeps_the_mean_alone_and_in_a_batch(options):
    x = stats.gamma(0.2).ppf(levels(300))
    alone, batch = mt.fit(x, **options), mt.fit({"a": untidy(1), "x": x, "b": untidy(6)}, **options)
    same_fit(alone, batch["x"])
    assert alone.notes == batch["x"].notes
    assert abs(alone.distribution.mean - x.mean()) <= x.std() / np.sqrt(300)


def test_a_distribution_keeps_its_moments_too():
    d = mt.fit(stats.gamma(0.15)).distribution
    close(d.mean, 0.15, atol=0.04)
    close(d.stddev, 0.15**0.5, rtol=0.3)


def test_a_negative_power_is_taken_only_while_the_moments_are_finite():
    mild, wild = 1 / (10 + q(3000)) ** 2, 1 / stats.gamma(3).ppf(levels(3000))
    fit = mt.fit({"mild": mild, "wild": wild})
    assert fit["mild"].size == 1
    close(fit["mild"].power, -0.5, atol=0.06)
    assert fit.distribution.variance.isfinite().all()
    plain = fit.to_mixture()
    close(plain.mean, fit.distribution.mean, rtol=1e-5)
    close(plain.stddev, fit.distribution.stddev, rtol=1e-3)
    assert mt.fit(mild, power_range=(0, 3)).power == 0


def test_signed_values_take_a_power_that_ignores_the_units():
    x = stats.skewnorm(4, -1).ppf(levels(300))
    fit, large = mt.fit(x), mt.fit(1e9 * x)
    assert (fit.size, fit.power < 0.8) == (1, True)
    close(large.power, fit.power, atol=1e-6)
    close(
        large.distribution.icdf([0.01, 0.99]), 1e9 * fit.distribution.icdf([0.01, 0.99]), rtol=1e-6
    )
    assert fit.distribution.log_prob([-20.0, 50.0]).isfinite().all()
    assert (
        mt.fit(np.random.default_rng(0).normal(size=(200, 300))).power.isnan().double().mean()
        > 0.95
    )


CAPPED = stats.lognorm(1.2, scale=5).ppf(levels(100)).clip(max=20)
SOURCES = {
    "signed": stats.skewnorm(6, -1).ppf(levels(120)),
    "lighter": stats.gamma(0.2).ppf(levels(100)),
    "negative": 1 / stats.gamma(12).ppf(levels(200)) ** 0.5,
    "capped": CAPPED,
}


@pytest.mark.parametrize("name", SOURCES)
def test_gradients_follow_each_kind_of_choice(name):
    def quantile(shift, values):
        return mt.fit(values + shift * values.tanh() ** 2, exact=True).distribution.icdf(0.8)

    x, shift = torch.tensor(SOURCES[name]), torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(quantile(shift, x), shift)
    close(slope, (quantile(1e-5, x) - quantile(-1e-5, x)) / 2e-5, rtol=2e-3)


@pytest.mark.parametrize("name", SOURCES)
def test_from_a_skewed_sample_to_a_decision(name, tmp_path):
    """The order of a newsvendor who believes the fit is worth nearly the most on the sample."""
    x = SOURCES[name]
    d = mt.Diagram()
    demand, order = (
        d.continuous("demand", mt.fit(x)),
        d.decision("order", lower=x.min(), upper=x.max()),
    )
    d.value("profit", 9 * mt.minimum(order, demand) - 2 * order)
    d.save(tmp_path / "model.toml")
    solution = mt.load_diagram(tmp_path / "model.toml").solve()

    def profit(amount):
        return (9 * np.minimum(amount, x) - 2 * amount).mean()

    best, error = max(map(profit, x)), 9 * x.clip(max=np.quantile(x, 7 / 9)).std() / np.sqrt(len(x))
    close(profit(solution.decide("order").item()), best, atol=0.02 * x.std())
    close(solution.expected_value, best, atol=error)
