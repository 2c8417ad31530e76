"""Ordinary data that breaks other tools."""

import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from tests.samples import close, log_likelihood, q, same_fit, untidy

YEARS = [2011, 1962, 1999, 2004, 2016, 2016, 1987, 2001, 2013, 1994]
LEVELS = [0.001, 0.1, 0.5, 0.9, 0.999]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "options", [{}, {"power": "gaussian"}, {"power": "gaussian", "power_range": (-200, 200)}]
)
def test_years_stay_finite(dtype, options):
    years = torch.tensor(YEARS, dtype=dtype)
    fit = mt.fit(years, **options)
    d = fit.distribution
    results = [fit.cross_entropy, fit.transform(years), d.log_prob(years), d.cdf(years)]
    for result in [*results, d.icdf(LEVELS), d.mean, d.variance, d.sample((100,))]:
        assert result.dtype == dtype
        assert result.isfinite().all()
    if "power_range" in options:
        close(fit.power, 74.570, atol=1e-3)


@pytest.mark.parametrize("power", ["auto", "gaussian", 0, -3])
def test_timestamps_stay_distinct(power):
    times = torch.tensor(1.6e9 + 3600 * np.array([0, 1, 3, 4, 7, 12, 20, 33, 50, 81]))
    transform = mt.fit(times, power=power).transform
    assert (transform(times).diff() > 0).all()
    close(transform.inv(transform(times)), times, atol=1e-5)


def test_mass_beyond_the_range_is_renormalised():
    fit = mt.fit([2, 3, 4e9], power="gaussian")
    d = fit.distribution
    assert 0.01 < fit.outside < 0.5
    assert not d.sample((10_000,)).isnan().any()
    assert not d.icdf(np.linspace(0, 1, 1001)).isnan().any()
    close(d.cdf([-1, 0, 1e300, np.inf]), [0, 0, 1, 1], atol=1e-12)
    close(-d.log_prob([2, 3, 4e9]).mean(), fit.cross_entropy + (1 - fit.outside).log(), atol=1e-12)


def test_a_repeated_value_is_an_atom():
    fit = mt.fit(np.r_[q(120), [9.0] * 15])
    assert (fit.size, fit.atoms.values.tolist()) == (1, [9.0])
    close(fit.atoms.probs, [1 / 9], atol=1e-15)
    close(fit.distribution.log_prob(9.0), np.log(1 / 9), atol=1e-15)


def test_adjacent_atoms_do_not_hide_each_other():
    fit = mt.fit(np.r_[q(500), [9.0] * 40, [12.0] * 30, [-999.0] * 20])
    assert (fit.size, fit.atoms.values.tolist()) == (1, [-999, 9, 12])


def test_rainfall():
    fit = mt.fit(np.r_[np.zeros(600), np.exp(q(400))])
    assert (fit.size, fit.atoms.values.tolist()) == (1, [0.0])
    close(fit.atoms.probs, [0.6], atol=1e-15)
    close(fit.power, 0, atol=0.01)
    close(fit.distribution.icdf([0, 0.3, 0.6, 0.8]), [0, 0, 0, 1], atol=1e-3)


@pytest.mark.parametrize(("n", "std"), [(3000, 3), (300_000, 3), (3000, 1), (30_000, 1.5)])
def test_rounded_data_gets_no_comb(n, std):
    fit = mt.fit(np.round(50 + std * q(n)))
    assert (fit.size, fit.atoms.values.numel()) == (1, 0)
    close(fit.distribution.stddev, np.sqrt(std**2 + 1 / 12), rtol=0.01)


@pytest.mark.parametrize("odd", [50.001, 50.37, 49.5])
def test_one_odd_value_does_not_unround_a_column(odd):
    assert mt.fit(np.r_[np.round(50 + 3 * q(3000)), odd]).size == 1


def test_floating_point_twins_do_not_unround_a_column():
    tenths = np.round(50 + 3 * q(3000))
    fit = mt.fit(np.r_[tenths * 0.1, tenths / 10])
    assert (fit.size, fit.atoms.values.numel()) == (1, 0)


def test_a_handful_of_values_is_all_atoms():
    fit = mt.fit([1.0] * 40 + [2.0] * 35 + [4.0] * 25)
    d = fit.distribution
    assert (fit.status, fit.size, fit.outside) == ("ok", 0, 0)
    close(d.cdf([0, 1.5, 3, 4]), [0, 0.4, 0.75, 1], atol=1e-15)
    close(d.icdf([0, 0.4, 0.41, 0.75, 0.76, 1]), [1, 1, 2, 2, 4, 4])
    close(fit.cross_entropy, stats.entropy([40, 35, 25]), atol=1e-14)
    close(d.mean, 2.1, atol=1e-14)
    assert set(d.sample((1000,)).tolist()) == {1, 2, 4}


def test_atoms_can_be_listed_or_switched_off():
    x = np.r_[q(120), [9.0] * 15, 0.1]
    assert mt.fit(x, atoms=[0.1, 77]).atoms.values.tolist() == [0.1]
    assert mt.fit(torch.tensor(x).float(), atoms=[0.1]).atoms.values.numel() == 1
    fit = mt.fit(x, atoms=False)
    assert (fit.size, fit.atoms.values.numel()) == (2, 0)
    assert 0 < fit.mixture.stds[1] < 0.3


def test_a_narrow_component_is_found():
    fit = mt.fit(np.r_[q(4000), -0.8 + 0.08 * q(150)], power=None)
    assert fit.size == 2
    close(fit.mixture.weights, [0.036, 0.964], atol=1e-3)
    assert round(log_likelihood(fit), 2) >= -5834.64


@pytest.mark.parametrize(("n", "share", "std"), [(2000, 0.02, 1e-4), (15_000, 0.005, 1e-5)])
def test_a_cluster_far_narrower_than_a_bin_is_found(n, share, std):
    rng = np.random.default_rng(0)
    centres, k = rng.normal(0, 0.8, 6), int(n * share)
    x = np.r_[rng.normal(size=(n - k, 6)), rng.normal(centres, std, (k, 6))]
    truth = (1 - share) * stats.norm.pdf(x) + share * stats.norm.pdf(x, centres, std)
    fit = mt.fit(x, power=None)
    assert (fit.size == 2).all()
    assert (fit.cross_entropy.numpy() <= -np.log(truth).mean(0)).all()


@pytest.mark.parametrize("outlier", [1e6, 1e20, 9.97e36, -1e15])
def test_one_wild_value_leaves_the_rest_alone(outlier):
    fit = mt.fit(np.r_[q(600) - 3, q(400) + 3, outlier])
    assert (fit.status, fit.size) == ("ok", 3)
    close(fit.distribution.icdf([0.3, 0.8]), [-3, 3], atol=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_the_default_keeps_the_mean_near_the_samples(seed):
    rng = np.random.default_rng(seed)
    table = {
        "pareto": rng.pareto(0.7, 300),
        "reciprocal": 1 / rng.random(40),
        "outliers": np.r_[1 + rng.random(200), 1e6, 1e-9],
        "three": np.array([2, 3, 4e9]),
        "lognormal": rng.lognormal(0, 5, 30),
    }
    for x, mean in zip(table.values(), mt.fit(table).distribution.mean, strict=True):
        assert abs(mean - x.mean()) <= x.std()


def test_bad_columns_get_a_status_and_one_warning():
    x = q(100)
    table = {"good": x, "flat": 0 * x + 7, "blank": x * np.nan, "wild": np.r_[x[1:], np.inf]}
    with pytest.warns(mt.FitWarning) as caught:
        fit = mt.fit(table)
    assert fit.status.tolist() == ["ok", "constant", "empty", "invalid"]
    assert [warning.filename for warning in caught] == [__file__]
    assert [name in str(caught[0].message) for name in table] == [False, True, True, True]
    same_fit(fit["good"], mt.fit(x))
    d = fit.distribution
    close(d.mean, [0, 7, np.nan, np.nan], atol=1e-12)
    for result in (d.icdf(0.3), d.cdf(7.0), d.sf(7.0), d.log_prob(7.0), d.sample(), d.rsample()):
        assert result.isnan().tolist() == [False, False, True, True]
    close(d.icdf([[0], [0.3], [1]])[:, 1], [7, 7, 7])
    assert fit.cross_entropy.isnan().tolist() == [False, False, True, True]


@pytest.mark.parametrize("source", [[], [np.nan] * 3, [1.0, np.inf], np.empty((0, 2)), {"a": []}])
def test_nothing_to_fit_is_an_error(source):
    with pytest.raises(mt.InputError, match="no variable can be fitted"):
        mt.fit(source)


def test_the_size_is_capped_by_the_data():
    for options in ({}, {"size": 5, "power": None}):
        fit = mt.fit([1.0, 2.5, 4.0], **options)
        assert (fit.status, fit.size) == ("ok", 1)
        close(fit.distribution.mean, 2.5, atol=0.1)
    close(mt.fit([1, 2]).distribution.mean, 1.5, atol=0.1)


def test_any_array_will_do_and_none_is_changed():
    x = np.round(1000 * untidy(1))
    expected = mt.fit(x.copy())
    frozen = x.copy()
    frozen.flags.writeable = False
    strided = np.repeat(x[::-1], 2)[::-2]
    masked = np.ma.masked_greater(np.r_[x, 1e12], 1e11)
    tensor = torch.tensor(x, requires_grad=True)
    for source in (frozen, strided, x.astype(int), x.astype(">f8"), x.tolist(), masked, tensor):
        same_fit(mt.fit(source), expected)
    close(strided, x)
    close(tensor, x)


@pytest.mark.parametrize("power", ["auto", "gaussian", 0.5, None])
@pytest.mark.parametrize("bounds", [{"lower": 2}, {"upper": 5}, {"lower": 2, "upper": 5}])
def test_no_mass_passes_a_bound(bounds, power):
    d = mt.fit(2 + 3 * stats.beta(0.9, 1.3).ppf(stats.norm.cdf(q(300))), power=power, **bounds)
    d = d.distribution
    lower, upper = bounds.get("lower", -np.inf), bounds.get("upper", np.inf)
    close(d.icdf([0, 1]), [lower, upper])
    close(d.cdf([lower - 1, lower, upper, upper + 1]), [0, 0, 1, 1], atol=1e-14)
    close(d.log_prob([lower - 1, upper + 1]), [-np.inf, -np.inf])
    draws = d.sample((5000,))
    assert ((draws >= lower) & (draws <= upper)).all()


def test_a_reflection_mirrors_a_shift():
    x = untidy(6)
    shifted, reflected = mt.fit(x + 3, lower=3), mt.fit(3 - x, upper=3)
    close(reflected.power, shifted.power, atol=1e-4)
    close(
        3 - reflected.distribution.icdf(LEVELS),
        shifted.distribution.icdf(LEVELS[::-1]) - 3,
        0,
        1e-3,
    )


def test_values_on_or_beyond_a_bound():
    x = np.r_[0, stats.norm.cdf(q(200)) ** 2, 1]
    fit = mt.fit(x, lower=0, upper=1)
    assert fit.atoms.values.tolist() == [0, 1]
    assert mt.fit(x, lower=0, upper=1, atoms=False).distribution.log_prob(x).isfinite().all()
    with pytest.warns(mt.FitWarning, match="outside its bounds: 'b'"):
        fit = mt.fit({"a": x, "b": x, "c": x}, upper={"a": 1, "b": 0.5})
    assert fit.status.tolist() == ["ok", "invalid", "ok"]
    assert mt.fit(torch.tensor([0.7, 0.8, 0.95, 1.3]), lower=0.7).status == "ok"


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (np.arange(50), {"power": 0.5, "lower": 0, "atoms": False}),
        (np.exp(9 * q(50)), {"power": 150}),
    ],
)
def test_a_power_that_cannot_apply_is_reported(x, options):
    with pytest.warns(mt.FitWarning, match="left untransformed"):
        assert mt.fit(x, **options).power.isnan()


@pytest.mark.parametrize("bounds", [{"lower": 40}, {"lower": 40, "upper": 100}])
def test_atoms_alone_within_bounds(bounds):
    d = mt.fit([50.0] * 10 + [60.0] * 10, **bounds).distribution
    close([d.mean, d.stddev, d.cdf(55), d.sf(55), d.icdf(0.9)], [55, 5, 0.5, 0.5, 60])
    assert d.log_prob(55) == -np.inf
    assert set(d.sample((200,)).tolist()) == {50, 60}


def test_a_lone_outlier_does_not_inflate_the_moments():
    x = np.r_[q(500) + 10, 1e9]
    d = mt.fit(x).distribution
    close([d.mean, d.stddev], [x.mean(), x.std()], rtol=0.3)


def test_float32_and_float64_find_each_others_atoms():
    x = np.r_[np.exp(q(200)), [0.7] * 50]
    for data, value in ((x, torch.tensor(0.7)), (x.astype(np.float32), 0.7)):
        close(mt.fit(data).distribution.log_prob(value).exp(), 0.2, atol=1e-12)


def test_float32_results_come_from_float64_work():
    x = torch.tensor(1e6 + q(30)).float()
    fit = mt.fit(x, power=2)
    close(-fit.distribution.log_prob(x).mean(), fit.cross_entropy, atol=1e-6)
    close(mt.fit(torch.tensor(1e20 * q(99)).float()).distribution.stddev, 1e20, rtol=0.01)
