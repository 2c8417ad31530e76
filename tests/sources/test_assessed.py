import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from tests.samples import close, same_fit

FIVE = ([40, 62, 66, 110, 145], [0.1, 0.5, 0.6, 0.7, 0.85])


def test_gaussian_points_give_that_gaussian():
    fit = mt.fit(mt.Assessed([-10, 10, 50], stats.norm.cdf([-1, 0, 2])))
    assert (fit.size, bool(fit.power.isnan())) == (1, True)
    close([*fit.mixture.means, *fit.mixture.stds, fit.relative_entropy], [10, 20, 0], atol=1e-8)


def test_lognormal_points_above_a_bound_give_that_lognormal():
    fit = mt.fit(mt.Assessed(5 + np.exp([-1, 0, 2]), stats.norm.cdf([-1, 0, 2]), lower=5))
    close([fit.size, fit.power, fit.relative_entropy], [1, 0, 0], atol=1e-7)


def test_the_smallest_size_within_the_tolerance():
    fit = mt.fit(mt.Assessed(*FIVE))
    close(fit.distribution.cdf(FIVE[0]), FIVE[1], atol=0.01)
    close(fit.assessed.fitted, fit.distribution.cdf(FIVE[0]))
    close([fit.assessed.values.numpy(), fit.assessed.probs.numpy()], FIVE)
    with pytest.warns(mt.FitWarning, match="no size up to max_size meets the tolerance: 'cost'"):
        smaller = mt.fit({"cost": mt.Assessed(*FIVE)}, max_size=int(fit.size) - 1)
    assert smaller.status == "not_converged"
    assert (smaller.assessed.fitted - smaller.assessed.probs).abs().max() > 0.01


@pytest.mark.parametrize("power", ["auto", None, "gaussian"])
def test_probabilities_0_and_1_are_the_bounds(power):
    values, probs = [0, 20, 55, 70, 100], [0, 0.45, 0.6, 0.8, 1]
    d = mt.fit(mt.Assessed(values, probs), power=power, max_size=12).distribution
    close(d.icdf([0, 1]), [0, 100])
    close(d.cdf(values), probs, atol=0.01)


def test_a_repeated_value_is_an_atom():
    fit = mt.fit(mt.Assessed([0, 0, 30, 90], [0, 0.4, 0.7, 0.95]))
    close([*fit.atoms.values, *fit.atoms.probs], [0, 0.4])
    close(fit.assessed.fitted, [0, 0.4, 0.7, 0.95], atol=0.01)
    same_fit(mt.fit(mt.Assessed([90, 0, 30], [0.95, 0.4, 0.7], lower=0)), fit)
    inner = mt.fit(mt.Assessed([1, 5, 5, 9], [0.1, 0.3, 0.6, 0.9]))
    close(inner.distribution.cdf([1, 5 - 1e-9, 5, 9]), [0.1, 0.3, 0.6, 0.9], atol=0.01)
    thrice = mt.fit(mt.Assessed([1, 5, 5, 5, 9], [0.1, 0.3, 0.4, 0.6, 0.9]))
    close(thrice.relative_entropy, inner.relative_entropy, atol=1e-9)
    only = mt.fit(mt.Assessed([1, 1, 3, 3], [0, 0.25, 0.25, 1]))
    close([only.size, *only.atoms.probs], [0, 0.25, 0.75])


def test_a_repeated_probability_is_a_gap():
    values, probs = [0, 2, 10, 12], [0.1, 0.5, 0.5, 0.9]
    close(mt.fit(mt.Assessed(values, probs)).distribution.cdf(values), probs, atol=0.01)


def test_a_batch_with_different_numbers_of_points():
    values = np.array([FIVE[0], [55, 66, 98, np.nan, np.nan]]).T
    probs = np.array([FIVE[1], [0.1, 0.5, 0.9, np.nan, np.nan]]).T
    fit = mt.fit(mt.Assessed(values, probs, lower=[np.nan, 0]))
    same_fit(fit[0], mt.fit(mt.Assessed(*FIVE)))
    same_fit(fit[1], mt.fit(mt.Assessed([55, 66, 98], [0.1, 0.5, 0.9], lower=0)))
    assert fit.assessed.values.isnan().sum(1).tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(3))
def test_random_assessments_meet_the_tolerance_in_any_units(seed):
    rng = np.random.default_rng(seed)
    values = np.cumsum(rng.uniform(1, 3, (5, 30)), 0)
    probs = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    fit = mt.fit(mt.Assessed(values, probs))
    close(fit.distribution.cdf(values), probs[:, None] + 0 * values, atol=0.01)
    moved = mt.fit(mt.Assessed(1e6 * values, probs))
    close(moved.relative_entropy, fit.relative_entropy, atol=1e-7)


def test_a_pool_is_the_weighted_mean_of_the_experts():
    probs = stats.norm.cdf([-1, 1])
    experts = [mt.Assessed([-1, 1], probs), mt.Assessed([4, 8], probs)]
    mixture = mt.fit(mt.Assessed.pool(experts, [3, 1])).mixture
    close(
        [mixture.weights.numpy(), mixture.means.numpy(), mixture.stds.numpy()],
        [[0.75, 0.25], [0, 6], [1, 2]],
        5e-3,
    )
    dry = mt.Assessed([0, 30, 90], [0.4, 0.7, 0.95], lower=0)
    fit = mt.fit(mt.Assessed.pool([dry, mt.Assessed([10, 40], [0.1, 0.9], lower=0)]))
    close([*fit.atoms.values, *fit.atoms.probs, fit.distribution.icdf(0)], [0, 0.2, 0], atol=1e-12)
    with pytest.raises(mt.InputError, match="expert 1 has points out of order"):
        mt.Assessed.pool([dry, mt.Assessed([2, 1], [0.1, 0.9])])
    with pytest.raises(mt.InputError, match="weights must be 2 numbers"):
        mt.Assessed.pool(experts, [1, -1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ([4, 3, 8], [0.1, 0.5, 0.9]),
            "'cost'.*value 4 at probability 0.1 and the value 3 at probability 0.5",
        ),
        (([5, 8, 12], [10, 50, 90]), "'cost' has the value 5 at probability 10.*by 100"),
        (([5, 8], [-0.1, 0.5]), "'cost' has the value 5 at probability -0.1"),
        (([5, 8], [np.nan, 0.5]), "'cost' has the value 5 at probability nan"),
        (([5, np.inf], [0.1, 0.5]), "must be finite"),
        (([5, 8], [0.1, 0.9], 6), "out of order: the value 6 at probability 0 and the value 5"),
        (([5], [0.5]), "'cost' has too few points"),
        (([5, 8], [0.1, 0.5, 0.9]), "2 values but 3 probs"),
    ],
)
def test_a_wrong_assessment(arguments, message):
    with pytest.raises(mt.InputError, match=message):
        mt.fit({"fine": mt.Assessed(*FIVE), "cost": mt.Assessed(*arguments)})


@pytest.mark.parametrize("sign", [1, -1])
def test_an_atom_across_a_gap_from_the_rest(sign, tmp_path):
    values, probs = np.array([0, 0, 10, 20, 50]), np.array([0, 0.5, 0.5, 0.7, 0.9])
    mt.fit(mt.Assessed(sign * values, probs if sign > 0 else 1 - probs)).save(tmp_path / "fit")
    fit = mt.load(tmp_path / "fit")
    d = fit.distribution
    assert d.cdf([sign * 0.1, sign * 9.9]).tolist() == pytest.approx([0.5, 0.5])
    assert (fit.assessed.fitted - fit.assessed.probs).abs().max() < 0.01
    assert (d.icdf(0.5 - sign * 0.2), (d.sample((999,)).abs().clamp(max=10) % 10).max()) == (0, 0)
    assert fit.to_mixture().mean.item() == pytest.approx(d.mean.item(), rel=1e-3)


def test_a_gap_after_an_atom_gives_no_wild_tail():
    fit = mt.fit(mt.Assessed([2, 2, 2.000001, 40], [1e-5, 0.5, 0.5, 0.9], upper=9000))
    assert (fit.assessed.fitted - fit.assessed.probs).abs().max() < 0.01


def test_a_spread_that_overflows_is_invalid():
    wild = mt.Assessed([1, 1e200], [0.5, 0.5001], lower=0)
    with pytest.warns(mt.FitWarning, match="double precision"):
        fit = mt.fit([wild, mt.Assessed([1, 2], [0.1, 0.9])])
    assert fit.status.tolist() == ["invalid", "ok"]


@pytest.mark.parametrize(
    ("values", "probs", "lower"),
    [
        ([100, 200, 250], [0.99, 0.996, 0.999], 0),
        ([100, 200, 250], [0.99, 0.996, 0.999], None),
        ([10, 50, 200, 1000], [0.5, 0.99, 0.999, 0.99999], 0),
        ([1, 5, 10, 12], [1e-5, 1e-3, 0.5, 0.9], 0),
        ([5, 10, 11], [0.5, 0.999, 0.99999], None),
    ],
)
def test_tails_are_matched_in_relative_terms(values, probs, lower):
    d, probs = mt.fit(mt.Assessed(values, probs, lower)).distribution, np.array(probs)
    close(torch.minimum(d.cdf(values), d.sf(values)), np.minimum(probs, 1 - probs), rtol=0.1)


def test_a_tail_that_cannot_be_matched_is_flagged():
    with pytest.warns(mt.FitWarning, match="tolerance"):
        fit = mt.fit(mt.Assessed([100, 200, 250], [0.99, 0.996, 0.999], lower=0), max_size=1)
    assert fit.status == "not_converged"


@pytest.mark.parametrize("lower", [None, 0])
def test_equal_percentiles_are_a_constant_that_spoils_no_other(lower):
    sure, other = (mt.Assessed(x, [0.1, 0.5, 0.9], lower) for x in ([5, 5, 5], [1, 5, 7]))
    with pytest.warns(mt.FitWarning, match="constant: 'sure'"):
        fit = mt.fit({"sure": sure, "other": other})
    assert fit.status.tolist() == ["constant", "ok"]
    close(fit["sure"].distribution.icdf([0, 1]), [5, 5])
