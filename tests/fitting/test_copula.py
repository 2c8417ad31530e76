"""The Gaussian copula, against the normals that made the data and SciPy's multivariate normal."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, sparse, stats

import mogtorch as mt
from tests.samples import ROOT, close, same_fit


def scores(n, loadings, seed=0):
    rng, loadings = np.random.default_rng(seed), np.array(loadings, float)
    noise = rng.normal(size=(n, len(loadings))) * np.sqrt(1 - (loadings**2).sum(1))
    return rng.normal(size=(n, loadings.shape[1])) @ loadings.T + noise


def truth(loadings):
    matrix = loadings @ loadings.T
    np.fill_diagonal(matrix, 1)
    return matrix


def drawn(distribution, n):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return distribution.sample((n,)).numpy()


EVEN = np.full((3, 1), 0.6**0.5)
Z = scores(4000, EVEN)
TABLE = pd.DataFrame({"skewed": np.exp(Z[:, 0]), "flag": Z[:, 1] > 0.8, "rain": Z[:, 2].clip(0)})
THREE = np.random.default_rng(0).uniform(-0.4, 0.4, (120, 3)) + np.array([0.3, 0, 0])


@pytest.fixture(scope="module")
def fit():
    return mt.fit_copula(TABLE)


def test_flags_and_zeros_do_not_weaken_the_correlations(fit):
    close(fit.correlation, truth(EVEN), atol=0.05)
    assert fit.notes == ()
    rows = drawn(fit.distribution, 20_000)
    assert set(rows[:, 1]) == {0, 1}
    close(stats.spearmanr(rows).statistic, TABLE.corr("spearman"), atol=0.03)
    close((rows == 0).mean(0), (TABLE == 0).mean(), atol=0.01)
    same_fit(fit.marginals["rain"], mt.fit(TABLE["rain"]))


@pytest.mark.parametrize("factors", ["auto", "full", 1])
def test_rare_flags_alone(factors):
    """The first is never 1 where the last is 0, so that only half a row keeps them from 1."""
    fit = mt.fit_copula(Z > [1.5, 1, -1], factors)
    close(fit.correlation, truth(EVEN), atol=0.09)
    apart = mt.fit_copula(np.arange(300)[:, None] // 3 == [0, 1], factors)
    close(apart.correlation[0, 1], 0, atol=1e-6)


def test_the_tail_of_a_sum_of_two_thousand_columns():
    loadings = np.random.default_rng(0).uniform(0.3, 0.8, (2000, 1))
    fit = mt.fit_copula(np.exp(scores(500, loadings)))
    assert fit.factors == 1
    point = np.quantile(drawn(fit.distribution, 8000).sum(1), 0.95)
    assert 0.035 < (np.exp(scores(8000, loadings, 1)).sum(1) > point).mean() < 0.065


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (np.exp, 0.03),
        (np.round, 0.035),
        (lambda z: z.clip(0), 0.035),
        (lambda z: z > 0.5, 0.05),
        (lambda z: np.where(np.random.default_rng(1).random(z.shape) < 0.3, np.nan, z), 0.035),
    ],
    ids=["skewed", "rounded", "zeros", "flags", "missing"],
)
def test_factors_are_found_in_untidy_columns(change, error):
    fit = mt.fit_copula(change(scores(1000, THREE)), max_size=1)
    assert fit.factors == 3
    found, expected = (
        own[np.triu_indices(120, 1)] for own in (fit.correlation.numpy(), truth(THREE))
    )
    assert (found - expected).std() < error
    close(found @ expected / (expected @ expected), 1, atol=0.08)


@pytest.mark.parametrize("shape", [(20, 30), (300, 1500)])
def test_noise_has_no_factors(shape):
    z = np.random.default_rng(0).normal(size=shape)
    stormy = z / np.sqrt(np.random.default_rng(1).chisquare(4, (shape[0], 1)))
    assert mt.fit_copula(z, max_size=1).factors == mt.fit_copula(stormy, max_size=1).factors == 0


@pytest.mark.parametrize("loading", [0, 0.8])
def test_few_rows_are_not_overconfident(loading):
    x = scores(2020, np.full((30, 1), loading))
    given = mt.fit_copula(x[:20]).condition({at: x[20:, at] for at in range(1, 30)})
    low, high = given["0"].icdf([[0.05], [0.95]]).numpy()
    assert ((low < x[20:, 0]) & (x[20:, 0] < high)).mean() > 0.8


def test_notes_say_when_the_factors_are_too_few():
    chain = scores(600, np.zeros((500, 1)))
    for at in range(1, 500):
        chain[:, at] = 0.9 * chain[:, at - 1] + 0.19**0.5 * chain[:, at]
    assert "at_max_size" in mt.fit_copula(chain, size=1, power=None).notes
    assert mt.fit_copula(Z, factors=0).notes == ("poor_fit",)


def normal_scores(fit, x):
    return stats.norm.ppf(fit.marginals.distribution.cdf(x))


def test_the_density_and_the_masses_are_scipys(fit):
    own, cov = fit.marginals.distribution, fit.correlation.numpy()
    x = np.array([2.0, np.nan, 0.7])
    z, logs = normal_scores(fit, x)[::2], own.log_prob(x)[::2].sum()
    smooth = (
        stats.multivariate_normal(cov=cov[::2, ::2]).logpdf(z) - stats.norm.logpdf(z).sum() + logs
    )
    close(fit.distribution.log_prob(x), smooth, atol=1e-9)
    close(fit.marginal(["rain", "skewed"]).log_prob([0.7, 2.0]), smooth, atol=1e-9)

    gain = np.linalg.solve(cov[::2, ::2], cov[1, ::2])
    flag, cuts = (
        stats.norm(gain @ z, (1 - gain @ cov[1, ::2]) ** 0.5),
        normal_scores(fit, [1, 0, 0]),
    )
    row = {"rain": 0.7, "flag": 1, "skewed": 2.0}
    close(fit.distribution.log_prob(row), smooth + flag.logsf(cuts[1]), atol=1e-6)
    given = fit.condition({"rain": 0.7, "skewed": 2.0})
    close(given.mean, [flag.sf(cuts[1])], atol=1e-7)
    close([given.log_prob([0]), given["flag"].log_prob(0)], flag.logcdf(cuts[1]), atol=1e-6)
    both = stats.multivariate_normal(cov=cov[1:, 1:]).cdf(cuts[1:])
    close(fit.distribution.log_prob([np.nan, 0, 0]).exp(), both, rtol=5e-3)
    assert (fit.distribution.log_prob([[-1, 0, 0], [1, 0.5, 0]]) == -np.inf).all()


def test_conditioning_on_atoms_agrees_with_rejection(fit):
    rows = drawn(fit.distribution, 400_000)
    given = fit.condition({"flag": [0, 1], "rain": 0})
    assert (given.names, given.batch_shape) == (("skewed",), (2,))
    own, draws = given["skewed"], drawn(given, 20_000)
    for flag in 0, 1:
        kept = rows[(rows[:, 1] == flag) & (rows[:, 2] == 0), 0]
        points = np.quantile(kept, [0.05, 0.5, 0.95])
        close(own.cdf(points[:, None])[:, flag], [0.05, 0.5, 0.95], atol=0.012)
        close([own.mean[flag], own.stddev[flag]], [kept.mean(), kept.std()], rtol=0.04)
        assert stats.ks_2samp(draws[:, flag, 0], kept).pvalue > 0.001
    close(own.cdf(own.icdf(0.3)), 0.3, atol=1e-9)
    close(fit.condition({"rain": 0}).condition({"flag": [0, 1]}).mean, given.mean, rtol=1e-9)
    mass = integrate.quad(lambda x: own.log_prob(x)[0].exp(), 0, 2, epsabs=1e-7)[0]
    close(mass, own.cdf(2.0)[0], atol=1e-6)
    with pytest.raises(mt.InputError, match="'flag' has a value that the fit rules out"):
        fit.condition({"flag": 0.5})


def test_a_flag_that_another_column_decides():
    fit = mt.fit_copula({"x": Z[:, 0], "high": Z[:, 0] > 1})
    assert fit.correlation[0, 1] > 0.995
    assert fit.condition({"high": 1})["x"].cdf(0.8) < 0.01


def test_weights_order_and_containers(fit):
    counts = np.random.default_rng(0).integers(0, 3, 4000)
    repeated = mt.fit_copula(TABLE.loc[TABLE.index.repeat(counts)])
    close(mt.fit_copula(TABLE, weights=counts).correlation, repeated.correlation, atol=1e-9)
    values = TABLE.to_numpy(float)
    close(mt.fit_copula(values[::-1, ::-1]).correlation.flip(0, 1), fit.correlation, atol=1e-9)
    close(mt.fit_copula(sparse.csr_array(values)).correlation, fit.correlation, atol=1e-9)
    single = mt.fit_copula(torch.tensor(values).float())
    results = single.correlation, single.distribution.sample([2]), single.condition({1: 1}).mean
    assert {own.dtype for own in results} == {torch.float32}


def test_a_bad_or_constant_column_spoils_nothing(fit):
    with pytest.warns(mt.FitWarning, match="constant: 'same'; no values: 'none'"):
        more = mt.fit_copula(TABLE.assign(same=7.0, none=np.nan))
    close(more.correlation[:3, :3], fit.correlation, atol=1e-12)
    close(more.correlation[3:], np.eye(5)[3:])
    close(drawn(more.distribution, 2)[:, 3:], [[7, np.nan]] * 2)
    close(
        more.distribution.log_prob([1, 0, 0, 7, np.nan]), fit.distribution.log_prob([1, 0, 0]), 1e-9
    )
    close(
        more.condition({"same": 7, "flag": 1}).mean[:2], fit.condition({"flag": 1}).mean, rtol=1e-3
    )


def test_a_sum_in_a_diagram_agrees_with_quadrature_over_its_factor():
    loadings = np.random.default_rng(0).uniform(0.3, 0.8, (100, 1))
    fit = mt.fit_copula(np.exp(scores(400, loadings) / 2), power=0, size=1)
    centres = (
        fit.marginals.mixture.means[:, 0].numpy() + fit.marginals.transform.scale.log().numpy()
    )
    spreads, own = fit.marginals.mixture.stds[:, 0].numpy(), fit.loadings[:, 0].numpy()
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    weights /= weights.sum()
    x = np.exp(centres + spreads * (own * z[:, None, None] + (1 - own**2) ** 0.5 * z[:, None]))
    d = mt.Diagram()
    d.value("total", d.mixtures(fit).sum())
    close(d.solve().expected_value, np.exp(centres + spreads**2 / 2).sum(), rtol=1e-9)
    expected = -30 * np.log(weights @ (weights @ np.exp(-x / 30)).prod(1))
    solution = d.solve(risk_tolerance=30)
    assert abs(solution.certainty_equivalent - expected) < solution.error < 1e-3 * expected


def test_a_diagram_keeps_atoms_products_evidence_and_its_file(fit, tmp_path):
    d = mt.Diagram()
    nodes = d.mixtures(fit)
    d.value("v", nodes["skewed"] * nodes["flag"] + nodes["rain"])
    rows = drawn(fit.distribution, 400_000)
    d.save(tmp_path / "model.toml")
    for own in d, mt.load_diagram(tmp_path / "model.toml"):
        close(own.solve().expected_value, (rows[:, 0] * rows[:, 1] + rows[:, 2]).mean(), rtol=0.01)
    for given in {"rain": 0.7}, {"flag": 1}:
        close(d.posterior(given)["skewed"].mean, fit.condition(given)["skewed"].mean, rtol=3e-3)
    text = (tmp_path / "model.toml").read_text().replace("loadings = [", "loadings = [[2, 0],")
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(mt.InputError, match="a row of numbers for each"):
        mt.load_diagram(tmp_path / "model.toml")


@pytest.mark.parametrize("factors", ["auto", 0])
def test_saving_and_pickling(factors, tmp_path):
    fit = mt.fit_copula(TABLE, factors)
    fit.save(tmp_path / "copula.json")
    for again in mt.load(tmp_path / "copula.json"), pickle.loads(pickle.dumps(fit)), fit.to("cpu"):
        assert (again.names, again.notes, repr(again)) == (fit.names, fit.notes, repr(fit))
        close(again.distribution.log_prob(TABLE[:5]), fit.distribution.log_prob(TABLE[:5]))


def test_the_frozen_file_and_damaged_ones(tmp_path):
    path = ROOT / "tests" / "frozen" / "copula-fit-v1.json"
    frozen = mt.load(path)
    assert frozen.names == ("skewed", "flag", "rain")
    close(frozen.correlation, truth(EVEN), atol=0.05)
    close(frozen.distribution.mean, TABLE.mean(), rtol=0.02)
    for key in json.loads(path.read_text()):
        for value in None, "x", [[2.0]] * 3, [-1] * 3:
            (tmp_path / "bad.json").write_text(
                json.dumps(json.loads(path.read_text()) | {key: value})
            )
            with pytest.raises(mt.InputError, match="cannot load"):
                mt.load(tmp_path / "bad.json")


@pytest.mark.parametrize("factors", ["auto", 2])
def test_no_tensor_strays_to_the_default_device(factors):
    x = scores(100, THREE[: 4 if factors == "auto" else 30]).clip(0)
    with torch.device("meta"):
        given = mt.fit_copula(x, factors, max_size=1).condition({0: 0.0, 1: 1.0})
        assert given.mean.is_cpu
        assert given.log_prob(given.sample([2])).is_cpu


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"factors": -1}, "factors must be"),
        (TABLE, {"factors": "some"}, "factors must be"),
        (scores(10, THREE), {"factors": "full"}, "more rows than variables"),
        ({"a": [1, 2], "b": [1]}, {}, "differ in length"),
        (TABLE, {"truncated": (0, None)}, "truncated"),
        (mt.Censored(Z, Z + 1), {}, "censored"),
    ],
)
def test_wrong_calls(table, options, message):
    with pytest.raises(mt.InputError, match=message):
        mt.fit_copula(table, **options)
