"""Data that is plainly non-negative, capped or confined to a few values."""

import math

import numpy as np
import pytest
from scipy import stats

import mogtorch as mt
from tests.samples import close, levels, q

ONE_ZERO = np.r_[0, stats.lognorm(2, scale=20).ppf(levels(150))]
CLAIMS = stats.lognorm(1.2, scale=5000).ppf(levels(400))
PRICES = [0.99, 1.49, 1.99, 2.49, 2.99, 3.99, 4.99, 5.99, 7.99, 9.99, 14.99, 19.99, 29.99]


def inferred(fit):
    return fit.summary().columns["inferred"].item()


@pytest.mark.parametrize(
    "counts",
    [
        (900, 90, 9, 1),
        (45, 4, 1),
        (900, 80, 12, 4, 1, 1, 1),
        (135, 271, 271, 180, 90, 36, 12, 3, 1),
    ],
)
def test_rare_counts_are_atoms(counts):
    fit = mt.fit(np.repeat(np.arange(len(counts)), counts))
    close(fit.distribution.cdf(np.arange(len(counts))), np.cumsum(counts) / sum(counts), atol=1e-12)


def test_a_few_amounts_among_many_zeros_are_no_list():
    fit = mt.fit(np.r_[np.zeros(400), np.round(stats.expon.ppf(levels(10)), 2)])
    assert (fit.size, fit.atoms.values.tolist()) == (1, [0])


@pytest.mark.parametrize(
    ("values", "counts"),
    [
        (PRICES, 50),
        (PRICES, [80, 3, 40, 9, 100, 7, 60, 1, 30, 90, 12, 5, 2]),
        (np.arange(20) + 0.99, 50),
        (np.log(np.arange(1, 41)), 8),
    ],
)
def test_a_price_list_is_atoms(values, counts):
    fit = mt.fit(np.repeat(values, counts))
    assert fit.size == 0
    close(fit.atoms.values, values)


def test_a_size_that_was_asked_for_outranks_atoms():
    weights = [5, 30, 80, 35, 10, 15, 60, 120, 55, 10]
    assert mt.fit(np.arange(10), weights=weights).size == 0
    fit = mt.fit(np.arange(10), weights=weights, size=2)
    assert (fit.size, fit.atoms.values.numel()) == (2, 0)
    close(fit.mixture.means, [2.1, 6.9], atol=0.1)
    assert mt.fit(np.r_[np.zeros(60), np.exp(q(40))], size=1).atoms.values.tolist() == [0]


@pytest.mark.parametrize(
    "x", [ONE_ZERO, np.r_[0, 3 + q(200)].clip(0), 2 + q(30) * 0.9, levels(500)]
)
def test_nothing_lies_below_zero(x):
    fit = mt.fit(x)
    assert fit.distribution.cdf(-1e-300) == 0
    assert inferred(fit) == "lower 0"


@pytest.mark.parametrize("options", [{"size": 1}, {"size": 3}, {"method": "moments"}])
@pytest.mark.parametrize(
    "x", [np.repeat(np.arange(7), [900, 90, 30, 9, 5, 2, 1]), stats.poisson(3).ppf(levels(1000))]
)
@pytest.mark.filterwarnings("ignore:.*no valid root")
def test_counts_keep_their_zero_under_a_size(x, options):
    fit = mt.fit(x, **options)
    assert fit.size == options.get("size", 2)
    close(fit.distribution.cdf([-1e-300, 0]), [0, (x == 0).mean()], atol=1e-12)


@pytest.mark.parametrize("code", [-1, -9, -999])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_code_across_zero_leaves_the_gap_empty(code, sign):
    fit = mt.fit(sign * np.r_[np.exp(q(300)), [code] * 10])
    assert (fit.size, fit.atoms.values.tolist()) == (1, [sign * code])
    assert fit.distribution.cdf(sign * code * 0.999) == fit.distribution.cdf(0)


@pytest.mark.parametrize("zeros", [0, 1, 2, 50])
def test_nothing_lies_above_zero_for_losses(zeros):
    fit = mt.fit(-np.r_[np.zeros(zeros), stats.gamma(2).ppf(levels(200))])
    assert (fit.distribution.sf(0), inferred(fit)) == (0, "upper 0")


@pytest.mark.parametrize(("cap", "options"), [(25_000, {}), (25_000, {"lower": 0}), (80_000, {})])
def test_a_policy_limit_is_an_atom_with_nothing_above(cap, options):
    fit = mt.fit(CLAIMS.clip(max=cap), **options)
    close(fit.atoms.values, [cap])
    close(fit.atoms.probs, [(cap < CLAIMS).mean()], atol=1e-12)
    assert (fit.distribution.icdf(0.999), fit.distribution.sf(cap)) == (cap, 0)
    assert inferred(fit) == "lower 0, " * (not options) + f"upper {cap}"
    assert f"upper {cap}" in repr(fit)


def test_a_detection_limit_is_a_floor_but_a_far_code_is_no_bound():
    fit = mt.fit(q(300).clip(min=-1))
    assert (fit.distribution.icdf(0), inferred(fit)) == (-1, "lower -1")
    assert inferred(mt.fit(np.r_[q(300), [999] * 20])) == ""


def test_a_bound_that_holds_nothing_back_is_not_kept():
    fit = mt.fit(100 + q(300))
    assert (fit.transform.lower, inferred(fit)) == (-math.inf, "")


@pytest.mark.parametrize(
    "off", [{"infer_bounds": False}, {"lower": -math.inf, "upper": math.inf}, {"power": None}]
)
def test_inference_can_be_turned_off(off):
    assert mt.fit(ONE_ZERO, **off).distribution.icdf(0) == -math.inf
    assert mt.fit(CLAIMS.clip(max=25_000), **off).distribution.sf(25_000) > 0


def test_survey_weights_are_named_and_can_be_relative():
    x, weights = 40 + 5 * q(800), np.random.default_rng(0).integers(200, 5001, 800)
    with pytest.warns(mt.FitWarning, match="taken as counts.*weight_type='relative'"):
        assert mt.fit(x, weights=weights).count == weights.sum()
    assert mt.fit(x, weights=weights, weight_type="counts").count == weights.sum()
    fit = mt.fit(x, weights=weights, weight_type="relative")
    assert fit.size == 1
    close(fit.count, weights.sum() ** 2 / (weights**2).sum(), rtol=1e-12)
    table = np.c_[x, x[::-1] + np.sin(x)]
    close(
        mt.fit_multivariate(table, weights=weights, weight_type="relative").count, fit.count, 1e-9
    )
    close(mt.fit(x, weights=weights, weight_type="relative", memory=1e4).count, fit.count, 1e-9)
    with pytest.raises(mt.InputError, match="weight_type must be"):
        mt.fit(x, weight_type="survey")


def test_a_frequency_table_is_no_survey_and_counts_need_not_be_whole():
    counts, edges = np.histogram(q(100_000), 80)
    assert mt.fit(edges[:-1], weights=counts).size == 1
    assert mt.fit(q(50), weights=np.full(50, 1.5), weight_type="counts").count == 75
