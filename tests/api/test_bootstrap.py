"""Replicates and their intervals."""

import numpy as np
import pytest
from scipy import stats

import mogtorch as mt
from tests.fitting.test_censoring import GEHAN
from tests.samples import ROOT, close, q, untidy


@pytest.mark.parametrize(
    "source",
    [stats.norm(), stats.lognorm(0.6), stats.gamma(1.5), stats.dgamma(3)],
    ids=["normal", "lognormal", "gamma", "two-humps"],
)
def test_ninety_percent_intervals_cover(source):
    fits = mt.bootstrap(source.rvs((200, 300), random_state=0), 99)
    truths = {source.mean(): lambda d: d.mean, source.ppf(0.9): lambda d: d.icdf(0.9)}
    for truth, statistic in truths.items():
        low, high = fits.interval(statistic)
        assert 0.85 <= ((low <= truth) & (truth <= high)).double().mean() <= 0.95


def test_the_interval_of_a_mean_is_the_textbooks():
    fits = mt.bootstrap(3 * q(2500), 2000)
    assert fits.batch_shape == (2000,)
    for level in 0.5, 0.9:
        expected = stats.norm(0, 3 / 50).interval(level)
        close(fits.interval(lambda d: d.mean, level), expected, atol=0.006)


def test_an_atoms_mass_varies_as_a_proportion_does():
    fits = mt.bootstrap(np.r_[np.zeros(120), np.exp(q(280))], 1000)
    close(fits.interval(lambda d: d.cdf(0)), stats.beta(120, 280).interval(0.9), atol=0.005)


def test_each_replicate_chooses_its_size():
    sizes = mt.bootstrap(np.r_[q(60) - 1.5, q(60) + 1.5], power=None).size
    assert 0.1 < (sizes == 1).double().mean() < 0.9


def test_censored_replicates_spread_as_scipys_fits_of_resampled_rows():
    rng = np.random.default_rng(0)
    x = q(150)[rng.integers(0, 150, (60, 150))]
    theirs = [stats.norm.fit(stats.CensoredData.right_censored(y.clip(max=0), y > 0))[0] for y in x]
    source = mt.Censored(q(150).clip(max=0), np.where(q(150) > 0, np.inf, q(150)))
    means = mt.bootstrap(source, 400, size=1, power=None).distribution.mean
    close(means.std(), np.std(theirs), rtol=0.25)
    close(means.median(), 0, atol=0.02)


def test_a_seed_repeats_and_counts_narrow_the_interval():
    x = np.stack([untidy(seed, 200) for seed in range(4)], 1)
    one, same, other = (mt.bootstrap(x, 20, seed).distribution.mean for seed in (1, 1, 2))
    close(one, same)
    assert (one != other).all()
    plain, heavy = (mt.bootstrap(q(100), 500, weights=np.full(100, k), size=1) for k in (1, 4))
    close(heavy.distribution.mean.std() / plain.distribution.mean.std(), 0.5, atol=0.05)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (GEHAN, {}),
        (q(300)[100:], {"truncated": (-0.44, None), "size": 1}),
        (abs(q(300)), {"lower": 0, "power": None, "size": 1}),
        (q(300), {"criterion": "cv"}),
        (np.exp(q(300)), {"round_power": True, "exact": True}),
        (ROOT / "examples" / "weather.csv", {}),
    ],
    ids=["censored", "truncated", "bounded", "cv", "rounded", "file"],
)
@pytest.mark.filterwarnings("ignore::mogtorch.FitWarning")
def test_the_interval_holds_the_fit_itself(source, options):
    low, high = mt.bootstrap(source, 40, **options).interval(lambda d: d.icdf(0.7))
    own = mt.fit(source, **options).distribution.icdf(0.7)
    assert ((low <= own) & (own <= high)).all()
    assert (low < high).any()


def test_failed_variables_indexing_and_saving(tmp_path):
    with pytest.warns(mt.FitWarning, match="no values: 'none'"):
        fits = mt.bootstrap({"a": q(80), "none": [], "same": [2, 2]}, 30)
    ends = fits.interval(lambda d: d.mean)
    close(ends[:, 1:], [[np.nan, 2]] * 2)
    close(fits[:, 0].interval(lambda d: d.mean), ends[:, 0], atol=1e-12)
    close(fits["a"].interval(lambda d: d.mean), ends[:, 0], atol=1e-12)
    close(fits[["same", "a"]].interval(lambda d: d.mean), ends[:, [2, 0]], atol=1e-12)
    by_name = fits.interval(lambda d: d.cdf({"same": 1, "none": 0, "a": 9}))
    close(by_name, [[1, np.nan, 0]] * 2, atol=1e-6)
    with pytest.raises(mt.InputError, match="must be a function"):
        fits.interval("mean")
    assert fits.interval(lambda d: d.icdf([[[0.1]], [[0.9]]])).shape == (2, 2, 3)
    fits.save(tmp_path / "replicates.json")
    close(mt.load(tmp_path / "replicates.json").interval(lambda d: d.mean), ends)
    for wrong in fits[0], mt.fit(np.c_[q(50), q(50)]):
        with pytest.raises(mt.InputError, match="is for the result of"):
            wrong.interval(lambda d: d.mean)
    with pytest.raises(mt.InputError, match="level must be"):
        fits.interval(lambda d: d.mean, 90)
    with pytest.raises(mt.InputError, match="must end in"):
        fits.interval(lambda d: d.mean.sum())


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (q(9), {"replicates": 1}, "replicates must be"),
        (q(9), {"seed": -1}, "seed must be"),
        (q(9), {"sise": 1}, "no option 'sise'"),
        (stats.norm(), {}, "needs samples"),
    ],
)
def test_wrong_calls(source, options, message):
    with pytest.raises(mt.InputError, match=message):
        mt.bootstrap(source, **options)
