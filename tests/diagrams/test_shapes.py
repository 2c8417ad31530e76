"""Nodes keep their true shapes: in solutions, posteriors, evidence, samples and files."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import distributions
from torch.autograd import gradcheck

import mogtorch as mt
from tests import decisions
from tests.decisions import lognormal
from tests.samples import ROOT, close

GAMMA = stats.gamma(2, scale=5)
# A grid for a gamma variable, and one for what is seen of it.
X, Y = np.arange(0.005, 200, 0.01), np.arange(-25, 200, 0.05)[:, None]


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze().requires_grad_()


SOURCES = [
    (own, own)
    for own in (
        stats.triang(0.3, 1, 4),
        stats.weibull_min(0.7),
        stats.beta(0.5, 0.5),
        stats.gumbel_l(),
        stats.t(5),
        stats.norm(2, 3),
        stats.binom(10, 0.3),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4.0]), density=False)(),
    )
] + [
    (stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
    (distributions.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
    (distributions.Beta(2.0, 3.0), stats.beta(2, 3)),
    (distributions.LogNormal(*torch.tensor([0, 1], dtype=torch.float64)), lognormal(1, 1)),
    (distributions.Weibull(1.0, 2.0), stats.weibull_min(2)),
    (distributions.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (distributions.Poisson(4.0), stats.poisson(4)),
]


@pytest.mark.parametrize(("source", "twin"), SOURCES, ids=range(len(SOURCES)))
def test_a_distribution_keeps_its_shape(source, twin, tmp_path):
    d = mt.Diagram()
    d.value("v", d.continuous("x", source))
    d.save(tmp_path / "m.toml")
    levels = [0.001, 0.4, 0.999]
    for own, tolerance in ((d, 2e-6), (mt.load_diagram(tmp_path / "m.toml"), 1e-3)):
        shape = own.posterior().distribution("x")
        assert isinstance(shape, mt.GaussianMixture)
        close(
            [own.solve().expected_value, shape.stddev],
            [twin.mean(), twin.std()],
            rtol=tolerance,
            atol=1e-9,
        )
        close(shape.icdf(levels), twin.ppf(levels), tolerance, tolerance)
        close(shape.cdf(twin.ppf(levels)), twin.cdf(twin.ppf(levels)), tolerance)


@pytest.fixture(scope="module")
def rain():
    rng = np.random.default_rng(0)
    amounts = np.where(rng.random(3000) < 0.5, rng.gamma(2, 0.5, 3000), rng.gamma(30, 1, 3000))
    fit = mt.fit(np.where(rng.random(3000) < 0.4, 0, amounts), power="gaussian")
    assert fit.size > 1
    return fit


def test_a_fit_keeps_its_transform_atoms_and_selector(rain, tmp_path):
    d, own = mt.Diagram(), rain.distribution
    x = d.mixture("x", rain)
    d.value("v", mt.minimum(x, 10) + 100 * (x.selector == 0))
    d.save(tmp_path / "m.toml")
    grid = torch.linspace(0, 10, 200_001).double()
    truth = torch.trapezoid(own.sf(grid), grid) + 100 * own.cdf(0)
    for each in (d, mt.load_diagram(tmp_path / "m.toml")):
        close(each.solve().expected_value, truth, rtol=1e-7)
    points = [0.0, 0.7, 25.0]
    close(d.posterior()["x"].cdf(points), own.cdf(points), 1e-8)
    close(d.posterior()["x"].log_prob(points), own.log_prob(points), 1e-3)
    seen = d.posterior({"x": points})
    close(seen.log_evidence, own.log_prob(points), 1e-6)
    close(seen["x.selector"].probs[:, 1:], own.component_probs(points)[:, :-1], 1e-6)
    assert d.sample(2000, seed=0)["x"].min() == 0
    with pytest.raises(mt.InputError, match=r"'x' = -1\.0 is impossible"):
        d.posterior({"x": -1})


def test_cases_of_distributions(tmp_path):
    d, wet, soaking = mt.Diagram(), lognormal(6, 0.5), stats.gamma(9, scale=1.5)
    oil = d.discrete("oil", ["dry", "wet", "soaking"], [0.5, 0.3, 0.2])
    volume = d.continuous("volume", oil.cases([0, wet, soaking]))
    d.value("v", d.decision("drill", [1, 0], observes=volume).cases([oil.cases([-9, -1, 1]), 0]))
    shares = np.array([0, 0.3 * wet.pdf(8), 0.2 * soaking.pdf(8)])
    posterior = d.posterior({"volume": [0, 8, None]})
    close(posterior["oil"].probs, [[1, 0, 0], shares / shares.sum(), [0.5, 0.3, 0.2]], 1e-8)
    close(posterior["volume"].mean, [0, 8, 0.3 * wet.mean() + 0.2 * soaking.mean()], 1e-8)
    d.save(tmp_path / "m.toml")
    truth = np.maximum(0.2 * soaking.pdf(X) - 0.3 * wet.pdf(X), 0).sum() * 0.01
    for each in (d, mt.load_diagram(tmp_path / "m.toml")):
        close(each.solve().expected_value, truth, rtol=1e-6)


def noisy(value, options=None, noise=3):
    d = mt.Diagram()
    x = d.continuous("x", GAMMA)
    d.value("v", value(x, d.decision("u", options, observes=d.gaussian("y", x, noise))))
    return d


@pytest.fixture(scope="module")
def joint():
    return GAMMA.pdf(X) * stats.norm.pdf(Y, X, 3) * 0.01 * 0.05


def test_a_skewed_node_seen_through_noise(joint):
    d = noisy(lambda x, u: u * (x - 10), [1, 0])
    solution = d.solve()
    close(solution.expected_value, np.maximum(joint @ (X - 10), 0).sum(), rtol=1e-5)
    assert str(solution.policies["u"]) == "u: 0 if y < 10.8017; 1 if y > 10.8017"
    utility = np.minimum(joint @ np.exp((10 - X) / 10), joint.sum(1)).sum()
    close(d.solve(risk_tolerance=10).certainty_equivalent, -10 * math.log(utility), rtol=1e-5)
    sharp = noisy(lambda x, u: u * (x - 10), [1, 0], 1e-3).solve()
    close(sharp.expected_value, GAMMA.expect(lambda x: x - 10, lb=10), rtol=1e-6)


def test_a_real_decision_on_a_noisy_view(joint):
    means = joint @ X / joint.sum(1)
    solution = noisy(lambda x, u: -((u - x) ** 2)).solve()
    close(solution.expected_value, (joint.sum(1) * means**2).sum() - 150, rtol=1e-5)
    close(solution.decide("u", {"y": Y[[500, 700], 0]}), means[[500, 700]], rtol=1e-5)


def test_a_posterior_given_a_noisy_view():
    d, weights = noisy(lambda x, u: u * x, [1, 0]), GAMMA.pdf(X) * stats.norm.pdf(4, X, 3) * 0.01
    posterior, shares = d.posterior({"y": 4}), weights / weights.sum()
    close(posterior.log_evidence, math.log(weights.sum()), 1e-5)
    close([posterior["x"].mean, posterior["x"].cdf(5)], [shares @ X, shares @ (X < 5)], rtol=1e-5)
    close(posterior.distribution(mt.sqrt(d["x"])).mean, shares @ np.sqrt(X), rtol=1e-5)
    close(posterior.joint(["x", "y"]).mean, [shares @ X, 4], rtol=1e-3)
    close(d.sample(40000, {"y": 4, "u": 1}, seed=0)["x"].mean(), shares @ X, rtol=0.01)


def test_exact_evidence_passes_through_sums_and_functions():
    d = mt.Diagram()
    a, b = d.continuous("a", stats.gamma(2)), d.continuous("b", stats.gamma(3))
    (
        d.gaussian("sum", a + b, 0),
        d.gaussian("root", mt.sqrt(a), 0),
        d.gaussian("capped", mt.minimum(a, 1), 0),
    )
    d.gaussian("spread", 0, a)
    posterior = d.posterior({"sum": 4})
    close([posterior["a"].mean, posterior.log_evidence], [1.6, stats.gamma(5).logpdf(4)], 1e-7)
    close(d.posterior({"root": 2}).log_evidence, stats.gamma(2).logpdf(4) + math.log(4), 1e-7)
    close(d.posterior({"capped": 1})["a"].mean, 2.5, 1e-7)
    close(
        d.posterior({"spread": 1.5}).log_evidence.exp(),
        stats.gamma(2).expect(lambda s: stats.norm.pdf(1.5, 0, s)),
        1e-7,
    )


def test_a_censored_view_gets_a_policy_from_points():
    d = mt.Diagram()
    x = d.continuous("x", GAMMA)
    sales = d.gaussian("sales", mt.minimum(x, 8), 0)
    d.value("v", d.decision("go", [1, 0], observes=sales) * (x - 10))
    solution = d.solve()
    close(
        solution.expected_value,
        GAMMA.expect(lambda x: x - 10, lb=8),
        3 * solution.error.item() + 1e-9,
    )
    assert solution.decide("go", {"sales": [5, 8]}).tolist() == [0, 1]
    assert solution.steps[-1].operation == "value the policies on other points"


def test_a_policy_gains_nothing_from_noise():
    d = mt.Diagram()
    seen = [d.continuous(f"s{k}", stats.expon()) for k in range(4)]
    later = [d.continuous(f"x{k}", stats.expon()) for k in range(4)]
    fair = (mt.maximum(*later) - 25 / 12) * mt.sqrt(sum(seen))
    d.value("v", d.decision("bet", [1, -1, 0], observes=seen) * fair)
    solution = d.solve(tolerance=0.01)
    assert abs(solution.expected_value) <= solution.error < 0.1


def controlled(first, steps, shocks=None):
    d = mt.Diagram()
    x = d.continuous("x0", first)
    for t in range(steps):
        u = d.decision(f"u{t}", observes=[x if shocks else d.gaussian(f"y{t}", x, 0.5)])
        d.value(f"c{t}", -(x**2 + 0.1 * u**2))
        shock = d.continuous(f"w{t}", shocks) if shocks else d.gaussian(f"w{t}", 0, 0.3)
        x = d.gaussian(f"x{t + 1}", 0.9 * x + 0.5 * u + shock, 0)
    d.value("end", -(x**2))
    return d


def like_normal(source):
    return stats.norm(source.mean(), source.std())


def test_control_with_skewed_shocks_needs_only_moments():
    first, shocks = lognormal(1, 0.5), stats.gamma(2, scale=0.2)
    solution = controlled(first, 40, shocks).solve()
    assert solution.exact
    close(
        solution.expected_value,
        controlled(like_normal(first), 40, like_normal(shocks)).solve().expected_value,
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    "first", [lognormal(1, 0.5), mt.GaussianMixture([0.5, 0.5], [0, 2], [0.5, 1])]
)
def test_control_of_a_hidden_skewed_state(first):
    d = controlled(first, 4)
    solution, draws = d.solve(), 200_000
    total = sum(x for name, x in solution.sample(draws, seed=0).items() if name[0] in "ce")
    close(total.mean(), solution.expected_value, 4 * total.std().item() / math.sqrt(draws))
    start = d.posterior()["x0"]
    linear = controlled(stats.norm(start.mean.item(), start.stddev.item()), 4).solve()
    assert 0 < solution.expected_value - linear.expected_value < 0.1


def test_several_holdings_of_correlated_skewed_assets():
    d, sigmas = mt.Diagram(), 0.1 + 0.1 * np.arange(4)
    assets = [d.continuous(f"x{k}", lognormal(1, sigma)) for k, sigma in enumerate(sigmas)]
    d.correlate(assets, 0.3)
    d.value(
        "v", sum(d.decision(f"u{k}", lower=0, upper=3) * (x - 0.95) for k, x in enumerate(assets))
    )
    c = 2 * math.sin(math.pi * 0.3 / 6)
    z = stats.qmc.MultivariateNormalQMC(np.zeros(4), c + (1 - c) * np.eye(4), seed=0).random(2**17)
    gains = np.exp(z * sigmas) - 0.95
    found = optimize.minimize(
        lambda u: np.log(np.exp(-gains @ u).mean()), np.ones(4), bounds=[(0, 3)] * 4, tol=1e-12
    )
    solution = d.solve(risk_tolerance=1)
    close(solution.certainty_equivalent, -found.fun, rtol=1e-3)
    close([solution.decide(f"u{k}") for k in range(4)], found.x, 0.03)


def test_correlated_nodes_keep_their_shapes_and_ranks(rain):
    d = mt.Diagram()
    nodes = [d.continuous("a", GAMMA), d.gaussian("b", 5, 2), d.mixture("rain", rain)]
    d.correlate(nodes, [[1, -0.5, 0.7], [-0.5, 1, 0], [0.7, 0, 1]])
    draws = d.sample(40000, seed=0)
    close(stats.spearmanr(draws["a"], draws["b"])[0], -0.5, 0.015)
    close((draws["rain"] == 0).double().mean(), rain.atoms.probs[0], 0.01)
    assert ((draws["rain"] == 0) == (draws["rain.selector"] == 0)).all()
    z, c = stats.norm.ppf(GAMMA.cdf(20)), 2 * math.sin(math.pi * -0.5 / 6)
    close(d.posterior({"a": 20})["b"].mean, 5 + 2 * c * z, 1e-8)
    dry = d.posterior({"rain": 0})
    close(dry.log_evidence.exp(), rain.atoms.probs[0], 1e-6)
    close(dry.distribution(d["a"]).mean, draws["a"][draws["rain"] == 0].mean(), rtol=0.02)


def test_a_compound_sum_with_a_shared_cause():
    d = mt.Diagram()
    scale, count = (
        d.continuous("scale", stats.uniform(1, 2)),
        d.discrete("n", [0, 1, 2], [0.2, 0.3, 0.5]),
    )
    claim = d.continuous("claim", stats.expon())
    d.value("v", d.compound("total", count, scale * claim, shared=[scale]) ** 2)
    close(d.solve().expected_value, 13 / 3 * (0.3 * 2 + 0.5 * 6), rtol=1e-6)
    d = mt.Diagram()
    d.value("v", -d.compound("total", stats.poisson(3), d.gaussian("claim", 2, 1)))
    close(d.solve(risk_tolerance=10).certainty_equivalent, -30 * math.expm1(0.205), rtol=1e-10)
    d = mt.Diagram()
    d.value("v", d.compound("total", stats.poisson(1e5), d.continuous("claim", GAMMA)))
    close(d.solve().expected_value, 1e6, rtol=1e-6)


def test_a_chain_of_states_whose_rate_is_uncertain():
    d, rate = mt.Diagram(), stats.beta(15, 85)
    p, state = d.continuous("p", rate), d.discrete("s0", ["well", "ill"], [1, 0])
    for year in range(12):
        state = d.discrete(f"s{year + 1}", ["well", "ill"], [[1 - p, p], [0, 1]], given=[state])
    d.value("v", state == "well")
    close(d.solve().expected_value, rate.expect(lambda p: (1 - p) ** 12), rtol=1e-8)
    close(d.posterior({"s3": "well"})["p"].mean, 15 / 103, rtol=1e-8)
    close(d.posterior()["s1"]["ill"], 0.15, rtol=1e-8)


@pytest.mark.parametrize("kind", [mt.fit_multivariate, mt.fit_tree])
def test_dependent_fits_keep_their_shapes(kind, tmp_path):
    table = np.exp(np.random.default_rng(0).multivariate_normal([0, 1], [[1, 0.7], [0.7, 1]], 2000))
    kind(table).save(tmp_path / "fit.json")
    d = mt.Diagram()
    a, b = d.mixtures(mt.load(tmp_path / "fit.json"))
    d.value("v", a + b)
    d.save(tmp_path / "m.toml")
    truth = -2 * math.log(np.exp(-table.sum(1) / 2).mean())
    worths = [
        own.solve(None, 2).certainty_equivalent for own in (d, mt.load_diagram(tmp_path / "m.toml"))
    ]
    close(worths[0], truth, rtol=0.03)
    close(*worths, rtol=1e-9)
    assert min(x.min() for name, x in d.sample(20000, seed=0).items() if name in ("x0", "x1")) > 0
    assert d.posterior({"x0": 8})["x1"].mean > 2 * table[:, 1].mean()


def test_the_frozen_files_of_version_2():
    d = mt.load_diagram(ROOT / "tests" / "frozen" / "diagram-v2.toml")
    means = {name: d.posterior()[name].mean for name in ("demand", "fitted", "volume", "total")}
    close(list(means.values()), [100, 0.75 * math.exp(0.125), 0.4 * 6, 3 * 100], rtol=1e-8)
    close(d.solve().decide("order"), 99.55065, rtol=1e-5)
    close(d.posterior().distribution(mt.log(d["joint"])).stddev, 1, rtol=1e-6)
    d = mt.Diagram()
    d.mixtures(mt.load(ROOT / "tests" / "frozen" / "tree-fit-v2.json"))
    assert d.posterior()["x0"].cdf(0) == 0


@pytest.mark.parametrize("count", [1, 5])
def test_gradients_pass_through_jumps_and_shapes(count):
    def worth(limit, shape, rate, odds):
        d = mt.Diagram()
        parts = [d.continuous(f"x{k}", distributions.Gamma(shape, rate)) for k in range(count)]
        won = d.discrete("won", [0, 1], [1 - odds, odds])
        d.value("v", won * (sum(parts) > limit * count) * mt.sqrt(sum(parts)))
        return d.solve().expected_value

    def truth(limit, shape, rate, odds):
        return odds * stats.gamma(shape * count, scale=1 / rate).expect(np.sqrt, lb=limit * count)

    inputs = [tensor(x) for x in (1.2, 2.0, 1.5, 0.3)]
    expected = optimize.approx_fprime([1.2, 2.0, 1.5, 0.3], lambda x: truth(*x), 1e-6)
    close(torch.autograd.grad(worth(*inputs), inputs), expected, rtol=1e-4 if count == 1 else 0.02)


def test_gradients_reach_percentiles_through_a_search():
    def results(percentiles, price):
        d = mt.Diagram()
        demand = d.continuous("demand", mt.Assessed(percentiles, [0.1, 0.5, 0.9], lower=0))
        order = d.decision("order", lower=0, upper=900)
        d.value("profit", price * mt.minimum(order, demand) - 4 * order)
        solution = d.solve(risk_tolerance=800)
        return solution.certainty_equivalent, solution.decide("order")

    assert gradcheck(results, (tensor(40, 110, 380), tensor(9)), eps=2e-2, atol=5e-3, rtol=1e-2)


def test_scenarios_stay_one_batch():
    def solved(scale, price):
        d = mt.Diagram()
        demand = d.continuous("demand", stats.gamma(5, scale=scale))
        order = d.decision("order", lower=0)
        d.value("profit", price * mt.minimum(order, demand) - 4 * order)
        return d.solve(risk_tolerance=1e4 * np.asarray(scale))

    scales, prices = np.array([[1e-4], [20], [1e5]]), np.array([5.0, 9])
    whole = solved(scales, prices)
    for i, j in np.ndindex(3, 2):
        alone = solved(scales[i, 0], prices[j])
        close(whole.certainty_equivalent[i, j], alone.certainty_equivalent, rtol=1e-8)
        close(whole.decide("order")[i, j], alone.decide("order"), rtol=1e-5)
    close(whole.risk_profile().mean, whole.expected_value, rtol=1e-8)


def test_a_tornado_swings_true_percentiles():
    (row,) = decisions.venture().tornado().rows
    ends = lognormal(100, 1.5).ppf([0.1, 0.9])
    close([row.low, row.high, row.at_low, row.at_high], [*ends, 0, ends[1] - 20], 1e-4)


def test_written_policies_may_be_formulas():
    d = noisy(lambda x, u: u.cases([x - 10, 0]), ["go", "stay"], noise=0)
    rule = mt.where(mt.log(d["y"]) > 2, "go", "stay")
    close(
        d.solve(policy={"u": rule}).expected_value,
        GAMMA.expect(lambda x: x - 10, lb=math.e**2),
        rtol=1e-7,
    )
    d = noisy(lambda x, u: -abs(u - x), noise=0)
    close(
        d.solve(policy={"u": mt.minimum(d["y"], 10)}).expected_value,
        -GAMMA.expect(lambda x: x - 10, lb=10),
        rtol=1e-7,
    )


def test_results_survive_copying_and_stay_on_their_device():
    for d in (
        decisions.newsvendor(),
        decisions.right_to_sell(2),
        decisions.reinsurance(whole=mt.sqrt),
    ):
        with torch.device("meta"):
            solution = d.solve(risk_tolerance=500, tolerance=0.01)
            profile = solution.risk_profile()
            assert all(
                x.is_cpu
                for x in (solution.error, profile.icdf(0.5), solution.sample(2).popitem()[1])
            )
            assert "Certainty equivalent" in str(solution)
        assert pickle.loads(pickle.dumps(solution)).expected_value == solution.expected_value
        close(pickle.loads(pickle.dumps(profile)).cdf(50), profile.cdf(50), profile.error.item())


def test_a_switch_point_of_a_nonlinear_value():
    d = mt.Diagram()
    fee, sales = d.parameter("fee", 1), d.continuous("sales", stats.expon())
    d.value("profit", d.decision("enter", ["yes", "no"]).cases([mt.minimum(sales, 2) - fee, 0]))
    (point,) = d.switch_points("fee", 0, 2)
    assert (point.below, point.above) == ("yes", "no")
    assert point.value == pytest.approx(stats.expon.cdf(2), abs=2e-5)


def test_a_variable_of_a_tree_fit_cannot_be_correlated():
    fit, d = mt.load(ROOT / "tests" / "frozen" / "tree-fit-v2.json"), mt.Diagram()
    other = d.gaussian("other", 0, 1)
    for node in d.mixtures(fit):
        with pytest.raises(mt.InputError, match=r"comes from a tree fit|depends on"):
            d.correlate([node, other], 0.6)
