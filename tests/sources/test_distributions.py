"""Fits to distributions: the paper's figures 4 and 5, and sources that are hard to integrate."""

import itertools
import json

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions as td

import mogtorch as mt
from tests.samples import PUBLISHED, close, same_fit, untidy


@pytest.mark.parametrize(
    ("source", "power", "entropies"),
    [
        (stats.expon(), 0.265434, [0.00277487, 0.00053637]),
        (stats.uniform(), 0, [0.01436227, 0.00033204]),
        (stats.gamma(0.5), 0.208307, [0.01205167]),
        (stats.gamma(3), 0.311965, [0.00018920]),
        (stats.lognorm(1), 0, [0]),
        (td.Gamma(0.5, 7.0), 0.208307, [0.01205167]),
        (td.Exponential(3.0), 0.265434, [0.00277487, 0.00053637]),
        (td.Beta(1.0, 1.0), 0, [0.01436227, 0.00033204]),
    ],
)
def test_transformed(source, power, entropies):
    for size, best in enumerate(entropies, 1):
        fit = mt.fit(source, power="gaussian", size=size)
        close(fit.power, power, atol=2e-6)
        close(fit.relative_entropy, best, atol=1e-7)


@pytest.mark.parametrize(
    ("source", "entropies"),
    [
        (stats.expon(), [0.4189385, 0.1637247, 0.0832607, 0.0474816, 0.0289544]),
        (stats.uniform(), [0.1764852, 0.1006024, 0.0586909, 0.0398341, 0.0269198]),
    ],
)
def test_untransformed(source, entropies):
    for size, best in enumerate(entropies, 1):
        fit = mt.fit(source, power=None, size=size)
        assert fit.relative_entropy <= best + 2e-6
        close(fit.relative_entropy, by_quadrature(source, fit), atol=2e-7)


def by_quadrature(source, fit):
    """The relative entropy before renormalising, by SciPy alone and on the scale of probability."""

    def integrand(u):
        x = source.ppf(u)
        return source.logpdf(x) - fit.distribution.log_prob(x).numpy()

    tails = 10.0 ** -np.arange(2, 15)
    edges = np.r_[tails[::-1], np.linspace(0.02, 0.98, 97), 1 - tails]
    total = sum(
        integrate.fixed_quad(integrand, *ends, n=30)[0] for ends in itertools.pairwise(edges)
    )
    return total - np.log1p(-fit.outside.item())


def test_the_exponential_at_size_three():
    mixture = mt.fit(stats.expon(), power=None, size=3).mixture
    close(mixture.weights, [0.31688, 0.46093, 0.22218], atol=2e-5)
    close(mixture.means, [0.22406, 0.89525, 2.32397], atol=5e-5)
    close(mixture.stds, [0.14900, 0.44169, 1.19582], atol=2e-5)


@pytest.mark.parametrize(
    ("power", "n", "sizes"),
    [(None, 10, [4, 3]), ("gaussian", 20, [1, 1]), ("gaussian", 100, [1, 2])],
)
def test_rule_15(power, n, sizes):
    fit = mt.fit([stats.expon(), stats.uniform()], power=power, criterion=mt.Tradeoff(1, n))
    assert fit.size.tolist() == sizes


@pytest.mark.parametrize("number", range(1, 16))
def test_marron_wand(number):
    path = PUBLISHED.parent / "marron_wand.json"
    if not path.exists():
        pytest.skip("the published mixtures are not beside this checkout")
    own = json.loads(path.read_text())[str(number)]
    fit = mt.fit(mt.GaussianMixture(own["weights"], own["means"], own["sds"]), size=len(own["sds"]))
    assert 0 <= fit.relative_entropy < 1e-5


@pytest.mark.parametrize(
    "source",
    [
        stats.beta(0.6, 0.8),
        stats.gamma(0.15),
        stats.t(5),
        stats.lognorm(3),
        stats.triang(0.3),
        stats.laplace(1e6, 2),
        stats.weibull_max(2),
        stats.pareto(1.5),
        stats.norm(0, 1e-12),
    ],
    ids=lambda source: source.dist.name,
)
def test_the_relative_entropy_is_the_true_one(source):
    fit = mt.fit(source)
    assert fit.status == "ok"
    assert -1e-9 < fit.relative_entropy < 0.05
    if source.dist.name != "beta":  # whose quantiles SciPy rounds to 1
        close(fit.relative_entropy, by_quadrature(source, fit), atol=2e-6)
    close(fit.cross_entropy - fit.relative_entropy, source.entropy(), atol=2e-6)
    close(fit.distribution.icdf([0, 1]), source.support())


def test_a_narrow_far_peak_is_found():
    parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=50, sigma=1e-5)]
    mixture = mt.fit(stats.Mixture(parts, weights=[0.999, 0.001]), size=2).mixture
    close(mixture.weights, [0.999, 0.001], rtol=1e-6)
    close(mixture.stds, [1, 1e-5], rtol=1e-5)


def test_an_infinite_variance_is_said():
    with pytest.warns(mt.FitWarning, match="infinite variance.*'wild'"):
        fit = mt.fit({"wild": stats.cauchy(), "tame": stats.t(4)})
    assert fit.relative_entropy.isinf().tolist() == [True, False]
    close(fit["wild"].distribution.cdf([-1, 0, 3]), stats.cauchy.cdf([-1, 0, 3]), atol=0.05)
    assert mt.relative_entropy(stats.cauchy(), mt.GaussianMixture([1], [0], [1])).isinf()
    close(mt.relative_entropy(stats.cauchy(), td.Cauchy(0.0, 2.0)), np.log(9 / 8), atol=1e-6)


def test_mass_closer_to_a_bound_than_a_double_can_tell_is_an_atom():
    fit = mt.fit(stats.beta(0.1, 0.1))
    assert fit.atoms.values.tolist() == [1]
    x = [1e-20, 1e-5, 0.5, 1 - 1e-5]
    close(fit.distribution.cdf(x), stats.beta(0.1, 0.1).cdf(x), atol=0.03)


def test_every_spelling_of_a_batch_gives_the_same_fits():
    shapes = np.array([0.4, 1.0, 7.0])
    alone = [mt.fit(stats.gamma(shape, scale=2)) for shape in shapes]
    for source in (
        stats.gamma(shapes, scale=2),
        [stats.gamma(shape, scale=2) for shape in shapes],
        2 * stats.make_distribution(stats.gamma)(a=shapes),
        td.Gamma(torch.tensor(shapes), 0.5),
    ):
        for ours, expected in zip(mt.fit(source), alone, strict=True):
            same_fit(ours, expected)
    assert mt.fit(stats.gamma(shapes, scale=[[1], [2]])).size.shape == (2, 3)


@pytest.mark.parametrize(
    ("ours", "scipys"),
    [
        (td.Beta(2.0, 0.5), stats.beta(2, 0.5)),
        (td.StudentT(4.0, 100.0, 0.25), stats.t(4, 100, 0.25)),
        (td.Weibull(1.0, 0.75), stats.weibull_min(0.75)),
        (td.Uniform(1.0, 3.0), stats.uniform(1, 2)),
        (td.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
        (td.HalfNormal(2.0), stats.halfnorm(scale=2)),
        (td.FisherSnedecor(4.0, 9.0), stats.f(4, 9)),
        (td.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
        (
            td.TransformedDistribution(td.Exponential(1.0), td.AffineTransform(5, -2)),
            stats.weibull_max(1, 5, 2),
        ),
        (td.Poisson(40.0), stats.poisson(40)),
        (td.Binomial(50, torch.tensor(0.25)), stats.binom(50, 0.25)),
    ],
)
def test_torch_equals_scipy(ours, scipys):
    close(mt.fit(ours).relative_entropy, mt.fit(scipys).relative_entropy, atol=1e-6)


def test_discrete_distributions():
    few = [stats.bernoulli(0.3), stats.Binomial(n=4, p=0.5), td.Categorical(torch.ones(3))]
    few.append(stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5]))())
    fit = mt.fit(few)
    assert fit.size.tolist() == [0] * 4
    close(fit.relative_entropy, 0, atol=1e-12)
    close(fit[3].distribution.cdf([1, 3]), [0.2, 0.5], atol=1e-15)
    for source in (stats.poisson(4), stats.poisson(1e9), stats.nbinom(3, 0.01), stats.geom(1e-6)):
        fit = mt.fit(source)
        assert 0 <= fit.relative_entropy < 0.02
        assert fit.size <= 2
        close(mt.relative_entropy(source, fit), fit.relative_entropy, atol=1e-5)
        close(fit.distribution.mean, source.mean(), rtol=0.01)
        assert fit.distribution.icdf(0) >= 0


def test_a_gaussian_is_left_untransformed_at_any_offset():
    assert mt.fit(stats.norm([100, 1e9], [1, 0.01])).power.isnan().all()


def test_a_large_mixture_is_reduced():
    rng = np.random.default_rng(0)
    means = np.r_[rng.normal(-5, 0.3, 100), rng.normal(5, 0.3, 100), 20]
    large = mt.GaussianMixture(np.r_[np.full(200, 0.004), 0.2], means, np.r_[np.ones(200), 0])
    fit = mt.fit(large)
    assert (fit.size, fit.atoms.values.tolist()) == (2, [20])
    close([fit.distribution.mean, fit.distribution.variance], [large.mean, large.variance], 1e-8)
    close(mt.relative_entropy(large, fit), fit.relative_entropy, atol=1e-9)
    same = td.MixtureSameFamily(td.Categorical(torch.ones(200)), td.Normal(large.means[:200], 1.0))
    close(mt.fit(same).mixture.means, fit.mixture.means, atol=1e-6)


def test_a_fit_can_be_fitted_again():
    fit = mt.fit({"rain": untidy(3), "die": [1, 6] * 9})
    again = mt.fit(fit, power=None, max_size=3)
    assert (again.names, again.size.tolist()) == (fit.names, [3, 0])
    close(again.distribution.mean, fit.distribution.mean, rtol=1e-7)


def test_a_histogram_is_even_within_unequal_bins():
    edges, counts = np.array([0.0, 1, 3, 4, 10, 11]), np.array([5, 30, 0, 12, 0])
    same = stats.rv_histogram((counts, edges), density=False)
    fit = mt.fit(mt.Histogram(edges, counts), power=None, size=2)
    close([fit.distribution.mean, fit.distribution.variance], same.stats(), rtol=1e-8)
    close(fit.cross_entropy - fit.relative_entropy, same.entropy(), atol=1e-9)
    assert fit.count == 47
    within = mt.fit(
        mt.Histogram(edges, np.stack([counts, counts[::-1]], 1)), criterion=mt.Within(0.02)
    )
    close(within[0].distribution.cdf(edges), same.cdf(edges), atol=0.02)
    assert mt.fit(mt.Histogram(edges, counts), criterion="bic").size <= 3


def test_any_mix_of_sources():
    sources = {
        "assessed": mt.Assessed([55, 66, 98], [0.1, 0.5, 0.9]),
        "samples": untidy(3),
        "scipy": stats.gamma(2),
        "bins": mt.Histogram([0, 1, 3], [2, 6]),
        "counts": stats.poisson(30),
        "torch": td.Beta(2.0, 3.0),
        "more": mt.Assessed([0, 0, 30, 90], [0, 0.4, 0.7, 0.95]),
        "short": [1.0, 2.5, 4.0],
    }
    fit = mt.fit(sources)
    assert fit.names == tuple(sources)
    for name, source in sources.items():
        same_fit(fit[name], mt.fit(source))
        close(
            mt.cross_entropy(sources, fit)[fit.names.index(name)],
            mt.cross_entropy(source, fit[name]),
            1e-7,
        )
    assert fit.relative_entropy.isnan().tolist() == [
        name in ("samples", "short") for name in sources
    ]
    assert len(str(fit.summary()).splitlines()) == 9


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (
            {"a": stats.gamma(1), "b": stats.gamma(-2)},
            {},
            r"variable 'b' has invalid parameters \(-2\)",
        ),
        (stats.Normal(mu=0, sigma=[1, -1]), {}, "variable '1' has invalid parameters"),
        (td.Gamma(torch.tensor([1.0, -2]), 1.0, validate_args=False), {}, "'1'.*concentration=-2"),
        (stats.gamma, {}, "no parameters yet"),
        (stats.multivariate_normal([0, 0]), {}, "single numbers"),
        (td.Dirichlet(torch.ones(2)), {}, "single numbers"),
        (td.VonMises(0.0, 1.0), {}, "integrates to"),
        ({"a": stats.norm([0, 1])}, {}, "'a' is a batch"),
        (stats.norm(), {"weights": [1]}, "samples only"),
        (stats.norm(), {"criterion": "bic"}, "needs observations"),
        (stats.norm(), {"lower": 0}, "outside its bounds"),
        ({"h": mt.Histogram([0, 2, 1], [1, 1])}, {}, "'h', the bin from 2 to 1"),
        (mt.Histogram([0, 1, 2], [1, -1]), {}, "with count -1"),
        (mt.Histogram(torch.arange(2.0, requires_grad=True), [1]), {}, "counts only"),
        (mt.Histogram([0, 1], [1, 1]), {}, "needs 3 edges"),
    ],
)
def test_a_wrong_source(source, options, message):
    with pytest.raises(mt.InputError, match=message):
        mt.fit(source, **options)
