"""Flags, thin clusters and few rows in `fit_multivariate`, and its notes."""

import numpy as np
import pytest
from scipy import stats

import mogtorch as mt
from tests.fitting.test_copula import drawn, scores
from tests.samples import ROOT, close, q

X = np.random.default_rng(0).permutation(q(200))
FLAG = (np.arange(200) < 6) * 1.0


@pytest.mark.parametrize("covariance", ["full", "diag", "tied"])
@pytest.mark.parametrize("bounds", [{}, {"lower": {"flag": 0}, "upper": {"flag": 1}}])
def test_a_rare_flag_keeps_its_values(bounds, covariance):
    fit = mt.fit_multivariate({"x": X + 2 * FLAG, "flag": FLAG}, covariance=covariance, **bounds)
    close(fit.distribution.mean, [0.06, 0.03], atol=1e-9)
    assert (fit.size, fit.notes) == (2, ())
    assert set(drawn(fit.distribution, 2000)[:, 1]) == {0, 1}
    close(fit.condition({"flag": [0, 1]}).mean[:, 0], [X[6:].mean(), X[:6].mean() + 2], atol=1e-9)
    close(fit.distribution.log_prob(np.c_[X + 2 * FLAG, FLAG]).mean(), -fit.cross_entropy, 1e-6)


def test_a_flags_density_conditionals_and_diagram_follow_bayes_rule():
    x = np.exp(X / 2 + FLAG)
    fit = mt.fit_multivariate({"flag": FLAG, "x": x}, power=0)
    groups = np.log(x[6:]), np.log(x[:6])
    joint = [len(y) / 200 * stats.lognorm(y.std(), scale=np.exp(y.mean())).pdf(2) for y in groups]
    close(fit.distribution.log_prob([[0, 2], [1, 2], [0.5, 2]]).exp(), [*joint, 0], rtol=1e-6)
    close(fit.condition({"x": 2}).mean, [joint[1] / sum(joint)], rtol=1e-6)
    d = mt.Diagram()
    d.mixtures(fit)
    close(d.posterior({"x": 2})["flag"].mean, joint[1] / sum(joint), rtol=1e-5)
    close(d.posterior({"flag": 1})["x"].mean, fit.condition({"flag": 1}).mean[0], rtol=1e-5)
    close(fit.to_mixture().mean, fit.distribution.mean, rtol=1e-6)


def test_rare_counts_missing_values_and_weights():
    counts = np.repeat([0.0, 1, 2, 3], [900, 90, 9, 1])
    x = scores(1000, np.full((2, 1), 0.7)) + counts[:, None]
    fit = mt.fit_multivariate(np.c_[x, counts])
    close(fit.marginal(2).cdf([0, 1, 2]), [0.9, 0.99, 0.999], atol=1e-9)
    close(fit.condition({2: 3}).variance, 1, atol=0.2)
    table = np.c_[x, counts]
    table[:300:3, 2] = table[1::7, 0] = np.nan
    weights = np.random.default_rng(0).integers(0, 3, 1000)
    weighted = mt.fit_multivariate(table, weights=weights, size=4)
    close(
        weighted.cross_entropy,
        mt.fit_multivariate(table.repeat(weights, 0), size=4).cross_entropy,
        1e-6,
    )
    close(weighted.marginal(2).cdf(0), 0.9, atol=0.02)


def test_groups_with_different_cells_equal_a_loop(tmp_path):
    groups = np.stack(
        [np.c_[X, FLAG], np.c_[X, X[::-1]], np.c_[X > 0, FLAG], np.c_[X, np.arange(200) % 3]], 1
    )
    fit = mt.fit_multivariate(groups)
    assert (fit.size.tolist(), fit.notes) == ([2, 1, 4, 3], [()] * 4)
    fit.save(tmp_path / "fit.json")
    for at in range(4):
        alone = mt.fit_multivariate(groups[:, at]).distribution.log_prob(groups[:9, at])
        close(mt.load(tmp_path / "fit.json").distribution.log_prob(groups[:9])[:, at], alone, 1e-6)


def test_version_2_still_opens():
    frozen = mt.load(ROOT / "tests" / "frozen" / "multivariate-fit-v2.json")
    assert frozen.notes == ("poor_fit", "at_max_size")
    close(frozen.marginal("flag").cdf([-1e-9, 0, 1]), [0, 0.97, 1], atol=1e-9)


@pytest.mark.parametrize(
    "table",
    [np.c_[X, X[::-1].clip(0)], np.c_[X, scores(200, np.zeros((5, 1))) > 0]],
    ids=["zeros", "many-flags"],
)
def test_what_does_not_suit_it_is_named(table):
    with pytest.warns(mt.FitWarning, match="fit_copula"):
        assert "poor_fit" in mt.fit_multivariate(table, max_size=2).notes


def test_notes_are_rare_on_good_fits():
    x = np.random.default_rng(0).normal(size=(300, 200, 3))
    assert sum(map(bool, mt.fit_multivariate(np.exp(x / 2), max_size=1).notes)) < 4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("counts", "angle", "others"),
    [([200] * 3, 45, 0), ([200] * 3, 20, 2), ([150] * 5, 60, 0), ([480, 120], 135, 0)],
)
def test_thin_tilted_bands(counts, angle, others, seed):
    rng, turn = np.random.default_rng(seed), np.radians(angle)
    x = rng.normal(size=(sum(counts), 2 + others))
    x[:, 0], x[:, 1] = 30 * x[:, 0], x[:, 1] + 10 * np.repeat(np.arange(len(counts)), counts)
    x[:, :2] = x[:, :2] @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    assert mt.fit_multivariate(x).size == len(counts)


@pytest.mark.parametrize(("rows", "loading"), [(20, 0), (20, 0.9), (40, 0), (70, 0.6), (160, 0.6)])
def test_few_rows_are_not_overconfident(rows, loading):
    covered = []
    for seed in range(5):
        x = scores(rows + 400, np.full((30, 1), loading), seed)
        given = mt.fit_multivariate(x[:rows]).condition({at: x[rows:, at] for at in range(1, 30)})
        low, high = given["0"].icdf([[0.05], [0.95]]).numpy()
        covered.append((low < x[rows:, 0]) & (x[rows:, 0] < high))
    assert 0.8 < np.mean(covered) < 0.96
