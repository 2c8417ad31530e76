import math

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from scipy import integrate, optimize, special, stats

import mogtorch as mt
from mogtorch.fitting.multivariate import power as powers
from tests.samples import ROOT, close, log_likelihood, published

matplotlib.use("Agg")

# Girth, height and volume of 31 black cherry trees (Ryan, Joiner and Ryan 1976; R's `trees`).
TREES = np.array(
    """8.3 8.6 8.8 10.5 10.7 10.8 11 11 11.1 11.2 11.3 11.4 11.4 11.7 12 12.9 12.9 13.3 13.7 13.8
    14 14.2 14.5 16 16.3 17.3 17.5 17.9 18 18 20.6
    70 65 63 72 81 83 66 75 80 75 79 76 76 69 75 74 85 86 71 64 78 80 74 72 77 81 82 80 80 80 87
    10.3 10.3 10.2 16.4 18.8 19.7 15.6 18.2 22.6 19.9 24.2 21 21.4 21.3 19.1 22.2 33.8 27.4 25.7
    24.9 34.5 31.7 36.3 38.3 42.6 55.4 55.7 58.3 51.5 51 77""".split(),  # noqa: SIM905
    float,
).reshape(3, -1)


def clusters(seed, n=600, d=3, size=3):
    rng = np.random.default_rng(seed)
    means, roots = rng.normal(0, 4, (size, d)), np.eye(d) + rng.normal(0, 0.3, (size, d, d))
    selector = rng.choice(size, n)
    return means[selector] + np.einsum("nij,nj->ni", roots[selector], rng.normal(size=(n, d)))


def dense_loss(x, weights, means, covariances):
    """Of each row's observed values."""
    terms = np.zeros((len(x), len(weights)))
    for seen in np.unique(~np.isnan(x), axis=0):
        rows = (~np.isnan(x) == seen).all(1)
        for k, (mean, cov) in enumerate(zip(means, covariances, strict=True)):
            own = stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)])
            terms[rows, k] = own.logpdf(x[rows][:, seen])
    return -special.logsumexp(terms, 1, b=weights).mean()


def parts(fit):
    return [x.numpy() for x in (fit.mixture.weights, fit.mixture.means, fit.mixture.covariances)]


def test_old_faithful():
    x = np.stack([published("faithful_eruptions"), published("faithful_waiting")], 1)
    close(log_likelihood(mt.fit_multivariate(x, power=None, size=2)), -1130.264, 1e-3)
    assert mt.fit_multivariate(x, power=None).size == 2


def test_the_trees():
    fit = mt.fit_multivariate(TREES.T, power="gaussian", size=1)
    close(fit.power, [-0.19942, 1.47861, -0.11914], 2e-5)
    alone = mt.fit_multivariate(TREES.T, power="gaussian", size=1, covariance="diag")
    close(alone.power, [-0.21259, 2.93527, -0.07477], 2e-5)


def test_the_powers_slopes_are_those_of_their_loss():
    log_x = torch.tensor(np.log(TREES / TREES.mean(1, keepdims=True)))
    power, weights = torch.tensor([0.3, -1, 2]).double(), torch.full((1, 31), 1 / 31).double()

    def loss(p):
        y = (log_x * p[:, None]).expm1() / p[:, None]
        return y.cov(correction=0).logdet() / 2 - (p - 1) @ log_x.mean(1)

    found = powers.slopes(log_x[None], weights, power[None])
    close(found.gradient[0], torch.func.grad(loss)(power), 1e-6)
    close(found.hessian[0], torch.autograd.functional.hessian(loss, power), 1e-5)


@pytest.mark.parametrize("covariance", ["full", "diag", "tied"])
@pytest.mark.parametrize("missing", [0, 0.25])
def test_the_fit_is_a_maximum_of_the_observed_likelihood(covariance, missing):
    x = clusters(1, size=2)
    x[:, 1:][np.random.default_rng(0).random((600, 2)) < missing] = np.nan
    fit = mt.fit_multivariate(x, power=None, size=2, covariance=covariance)
    weights, means, covariances = parts(fit)
    close(fit.cross_entropy, dense_loss(x, weights, means, covariances), 1e-10)
    if covariance != "full":
        close(
            covariances[1], covariances[0] if covariance == "tied" else covariances[1] * np.eye(3)
        )

    def loss(step):
        stretch = np.eye(3) + step[7:].reshape(2, 3, 3) * (np.eye(3) if covariance == "diag" else 1)
        stretch = stretch[[0, 0]] if covariance == "tied" else stretch
        moved = weights + step[0] * np.array([1, -1]), means + step[1:7].reshape(2, 3)
        return dense_loss(x, *moved, stretch @ covariances @ stretch.transpose(0, 2, 1))

    close(optimize.approx_fprime(np.zeros(25), loss, 1e-7), 0, 2e-4)


@pytest.mark.parametrize(("d", "size"), [(1, 2), (2, 1), (3, 3), (4, 4), (12, 3)])
def test_the_size_is_found(d, size):
    x = clusters(5, 1500, d, size)
    fit = mt.fit_multivariate(x, power=None)
    assert (fit.size, fit.status) == (size, "ok")
    close(fit.cross_entropy, dense_loss(x, *parts(fit)), 1e-9)


@pytest.mark.parametrize("d", [1, 4, 7])
def test_the_fused_pass_agrees_with_the_plain_one(d):
    x = clusters(d, 777, d)
    x[:, 0] = x[:, 0].round()
    fused, plain = (mt.fit_multivariate(x, backend=own, max_size=3) for own in ("numba", "torch"))
    close(fused.path, plain.path, 1e-9)
    close(fused.mixture.covariances, plain.mixture.covariances, 1e-6)


def test_a_power_is_taken_only_where_it_helps():
    z = clusters(2, 2000, size=1)
    close(mt.fit_multivariate(np.exp(z / 2)).power, [0, 0, 0], 0.08)
    assert mt.fit_multivariate(z + 30).power.isnan().all()
    mixed = mt.fit_multivariate(np.c_[np.exp(z[:, 0]), z[:, 1] - z[:, 1].mean()])
    assert (mixed.size, mixed.power.isnan().tolist()) == (1, [False, True])


def test_batched_equals_alone_and_a_bad_group_spoils_nothing():
    groups = np.stack([np.exp(clusters(seed, size=1 + seed % 3) / 6) for seed in range(6)], 1)
    groups[300:, 1], groups[::7, 2, 0], groups[:, 3, 1], groups[0, 4, 0] = (
        np.nan,
        np.nan,
        np.nan,
        np.inf,
    )
    with pytest.warns(mt.FitWarning, match="no values: '1,0'; holds an infinite value: '1,1'"):
        fit = mt.fit_multivariate(groups.reshape(600, 2, 3, 3), max_size=4)
    assert fit.status.ravel().tolist() == ["ok"] * 3 + ["empty", "invalid", "ok"]
    assert fit.distribution.sample([5]).shape == (5, 2, 3, 3)
    for at in (0, 1, 2, 5):
        alone, own = mt.fit_multivariate(groups[:, at], max_size=4), fit[divmod(at, 3)]
        assert alone.size == own.size
        close(alone.cross_entropy, own.cross_entropy, 1e-8)
        close(alone.distribution.mean, own.distribution.mean, rtol=1e-5)


def test_weights_equal_repeats_and_units_do_not_matter():
    x, counts = np.exp(clusters(3) / 5), np.random.default_rng(0).integers(0, 3, 600)
    weighted = mt.fit_multivariate(x, weights=counts, size=3)
    repeated = mt.fit_multivariate(x.repeat(counts, 0), size=3)
    close([weighted.cross_entropy, weighted.count], [repeated.cross_entropy, counts.sum()], 1e-8)
    plain, scaled = (mt.fit_multivariate(x * k, power=None) for k in (1, np.array([1e-9, 1, 1e12])))
    close(scaled.cross_entropy, plain.cross_entropy + math.log(1e3), 1e-8)
    close(mt.fit_multivariate(x + 1.7e9, power=None).cross_entropy, plain.cross_entropy, 1e-5)


@pytest.mark.parametrize("power", [None, "auto"])
@pytest.mark.parametrize("missing", [False, True])
def test_collinear_and_constant_columns(power, missing):
    a, b = (clusters(4, d=2, size=2) + 20).T
    table = pd.DataFrame({"a": a, "flat": 7.0, "b": b, "sum": a + b, "twice": 2 * a})
    table.loc[: 50 * missing - 1, "b"] = np.nan
    fit = mt.fit_multivariate(table, power=power)
    assert (fit.status, fit.size) == ("ok", 2)
    assert fit.distribution.log_prob(table.dropna()).isfinite().all()
    draws = fit.distribution.sample([500])
    assert (draws[:, 1] == 7).all()
    close(draws[:, 3], draws[:, 0] + draws[:, 2], 0.15)
    close(fit.condition({"a": 21, "b": 19, "flat": 7}).mean, [40, 42], 0.01)
    d = mt.Diagram()
    d.value("v", d.mixtures(fit).sum())
    close(d.solve().expected_value, fit.distribution.mean.sum(), 1e-8)


def test_rounding_and_an_outlier_make_no_spikes():
    x = np.round(np.random.default_rng(0).multivariate_normal([0, 0], [[4, 2], [2, 4]], 3000))
    assert mt.fit_multivariate(x).size == 1
    x = np.r_[clusters(0, size=1), [[1e9, 0, 0]]]
    fit = mt.fit_multivariate(x, power=None)
    close(fit.mixture.covariances[0], np.cov(x[:-1].T, bias=True), 1e-6)


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_fewer_rows_than_variables(rows):
    x = clusters(0, rows, d=5)
    with pytest.warns(mt.FitWarning, match="constant") if rows == 1 else np.errstate():
        fit = mt.fit_multivariate(x)
    close(fit.distribution.mean, x.mean(0), 1e-8)


def test_conditioning_agrees_with_a_dense_formula_and_the_diagram():
    fit = mt.fit_multivariate(dict(zip("abcd", clusters(6, d=4).T, strict=True)), power=None)
    given = {"d": np.array([0.5, -2, 3]), "b": 1.0}
    found, (weights, means, covariances) = fit.condition(given), parts(fit)
    d = mt.Diagram()
    d.mixtures(fit)
    joint = d.posterior(given).joint(["a", "c"])
    assert found.names == ("a", "c")
    close(found.mean, joint.mean, 1e-10)
    close(found.mixture.covariance_matrix, joint.covariance_matrix, 1e-9)
    for row, x in enumerate(np.c_[np.ones(3), given["d"]]):
        seen, cross = covariances[:, 1::2, 1::2], covariances[:, ::2, 1::2]
        shares = weights * list(map(stats.multivariate_normal.pdf, [x] * 3, means[:, 1::2], seen))
        gain = cross @ np.linalg.inv(seen)
        centres = means[:, ::2] + (gain @ (x - means[:, 1::2])[..., None])[..., 0]
        spreads = covariances[:, ::2, ::2] - gain @ cross.transpose(0, 2, 1)
        loss = dense_loss(np.array([[0.3, 1]]), shares / shares.sum(), centres, spreads)
        close(found.log_prob([0.3, 1])[row], -loss, 1e-9)


def test_a_cut_distribution_is_whole():
    x = np.random.default_rng(0).gamma(1.5, size=(3, 500))
    whole = mt.fit_multivariate((x[:2] + x[2]).T, power=1, size=1).distribution
    grid = np.linspace(1e-9, 16, 401)
    density = whole.log_prob(np.stack(np.meshgrid(grid, grid), -1)).exp()
    assert whole.outside > 0.03
    close(integrate.simpson(integrate.simpson(density, x=grid), x=grid), 1, 1e-3)
    assert (whole.sample([5000]) > 0).all()
    assert whole.log_prob([-1, 1]) == -math.inf
    given = whole.condition({0: 2.0})
    close(
        given["1"].log_prob(grid).exp(),
        density[:, 50] / integrate.simpson(density[:, 50], x=grid),
        1e-5,
    )


def test_a_transformed_fit_enters_a_diagram_in_original_units():
    fit = mt.fit_multivariate(np.exp(clusters(2, 2000, size=1) / 4), power="gaussian")
    d = mt.Diagram()
    d.value("total", d.mixtures(fit).sum())
    profile = d.solve().risk_profile()
    close(profile.mean, fit.distribution.mean.sum(), rtol=1e-10)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        totals = fit.distribution.sample([200_000]).sum(1)
    levels = torch.tensor([0.05, 0.5, 0.95, 0.99]).double()
    close(profile.cdf(totals.quantile(levels)), levels, 0.006)


def test_saving_and_the_frozen_file(tmp_path):
    x = np.exp(np.stack([clusters(0), clusters(1)], 1) / 4)
    x[:, 1, 2] = 5
    fit = mt.fit_multivariate(torch.tensor(x).float(), upper={2: 1e3})
    fit.save(tmp_path / "f.json")
    again = mt.load(tmp_path / "f.json")
    assert again.power.dtype == torch.float32
    for own, other in zip(fit._estimates, again._estimates, strict=True):
        close(own, other)
    text = (tmp_path / "f.json").read_text()
    for old, new in (
        ('"weights": [[', '"weights": [[1, '),
        ('"version": 2', '"version": 3'),
        ("full", "x"),
    ):
        (tmp_path / "f.json").write_text(text.replace(old, new))
        with pytest.raises(mt.InputError, match="cannot load"):
            mt.load(tmp_path / "f.json")
    frozen = mt.load(ROOT / "tests" / "frozen" / "multivariate-fit-v1.json")
    assert frozen.names == ("girth", "height", "volume", "flat")
    close(frozen.power, [-0.19942, 1.47861, -0.11914, np.nan], 2e-5)
    close(frozen.distribution.mean, [*TREES.mean(1), 1], rtol=0.03)


def test_the_picture():
    table = pd.DataFrame(clusters(0), columns=["$a", "b", "c"])
    axes = mt.fit_multivariate(table).plot(table[["c", "b", "$a"]])
    axes[0, 0].figure.canvas.draw()
    close(axes[2, 0].collections[0].get_offsets().data, table[["$a", "c"]].to_numpy())
    pyplot.close("all")


def test_no_tensor_strays_to_the_default_device():
    x = np.exp(clusters(0, 200) / 4)
    x[::9, 0] = np.nan
    with torch.device("meta"):
        for data in (x, x[:, 1:].round(1) + 1):
            fit = mt.fit_multivariate(data, power="gaussian", power_range=(0, 1), max_size=2)
            assert fit.condition({0: 1.0}).sample([2]).is_cpu
            assert fit.to_mixture(max_size=2).mean.is_cpu
        assert mt.fit_tree(x).condition({0: 1.0}).sample([2]).is_cpu


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": [1, 2], "b": [1]}, {}, "differ in length"),
        ({"a": [1, 2], "b": ["x", "y"]}, {}, "'b' must be numeric"),
        ({"a": [1, 2], "b": [np.nan] * 2}, {}, "no values: 'b'"),
        ({"a": [1, 2], "b": [1, -1]}, {"lower": 0}, "outside its bounds: 'b'"),
        ([1, 2, 3], {}, "must be a table"),
        (np.ones((3, 300)), {}, "fit_copula or fit_tree"),
        (np.eye(3), {"covariance": "round"}, "covariance must be"),
        (np.eye(3), {"weights": [1, -1, 1]}, "weights must be"),
        (np.eye(3), {"criterion": "cv"}, "one variable at a time"),
    ],
)
def test_wrong_calls(data, options, message):
    with pytest.raises(mt.InputError, match=message):
        mt.fit_multivariate(data, **options)
