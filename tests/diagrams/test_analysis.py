import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import mogtorch as mt
from tests.models import ASSET, portfolio, reading, tracking, wildcatter
from tests.references import RandomModel
from tests.samples import close


def test_the_wildcatters_risk_profile():
    profile = wildcatter(continuous=True).solve().risk_profile()
    assert not profile.exact
    assert profile.error < 1e-3
    close(profile.cdf([0, -83.4451, 228.6081]), [0.636559, 0.05, 0.95], profile.error.item())
    close(profile.probability_of_loss, 0.636559, 1e-3)
    close([profile.mean, profile.stddev], [22.5, 94.04184], rtol=2e-4)
    close(profile.log_prob(-10).exp(), 0.41, 1e-3)


def test_a_discrete_profile_and_another_policy():
    solution = wildcatter().solve()
    profile = solution.risk_profile()
    assert (profile.exact, profile.error) == (True, 0)
    assert profile.means.tolist() == [-80, -10, 40, 190]
    close(profile.weights, [0.2, 0.41, 0.21, 0.18], 1e-12)
    close(profile.expected_shortfall([0.1, 0.4]), [-80, -45], 1e-9)
    idle = solution.risk_profile({"test": "no", "drill": "no"})
    assert (idle.probability_of_loss, idle.cdf(0)) == (0, 1)


@pytest.mark.parametrize("seed", range(12))
def test_a_linear_profile_is_the_posterior_of_its_sum(seed):
    model = RandomModel(seed)
    d, evidence = model.diagram, model.evidence()
    total = sum(model.written(model.random_table()) * d[name] for name in model.continuous)
    d.value("v", total), d.gaussian("copy", total, 0)
    profile, posterior = d.solve(evidence).risk_profile(), d.posterior(evidence)["copy"]
    points = posterior.mean + posterior.stddev * torch.linspace(-3, 3, 8) + 1e-6
    assert profile.exact
    close(profile.cdf(points), posterior.cdf(points), 1e-10)


def test_expected_shortfall_of_a_gaussian():
    d = mt.Diagram()
    d.value("v", d.gaussian("x", [1, 2], 3))
    tail = 3 * stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05
    close(d.solve().risk_profile().expected_shortfall(), [1 - tail, 2 - tail], 1e-10)


@pytest.mark.parametrize("count", [20, 1000])
def test_the_profile_of_a_long_sum(count):
    profile = portfolio(count).solve().risk_profile()
    close([profile.mean, profile.variance], [1.2 * count, count * ASSET.variance], rtol=1e-10)
    weights, means, stds = (t.numpy() for t in (ASSET.weights, ASSET.means, ASSET.stds))
    t = (np.arange(4000) + 0.5) * 0.02 / profile.stddev.item()
    cf = (np.exp(1j * np.outer(t, means) - np.outer(t, stds) ** 2 / 2) @ weights) ** count
    x = profile.mean.item() + profile.stddev.item() * np.linspace(-4, 4, 81)
    truth = 0.5 - (np.exp(-1j * np.outer(x, t)) * cf / t).imag.sum(1) * (t[1] - t[0]) / np.pi
    close(profile.cdf(x), truth, profile.error.item() + 1e-12)
    assert profile.error < 1e-3


def test_a_sum_of_bets_stays_on_its_lattice():
    d = mt.Diagram()
    d.value("v", d.mixtures(mt.GaussianMixture([0.3, 0.7], [1, 0], 0).expand([200])).sum())
    profile = d.solve().risk_profile()
    assert profile.exact
    close(profile.cdf([50, 60]), stats.binom.cdf([50, 60], 200, 0.3), 1e-12)


def test_a_risk_register_keeps_its_chance_of_no_loss():
    d = mt.Diagram()
    risks = (
        d.discrete(f"h{k}", [0, 1], [0.97, 0.03]).cases([0, -100 - 7.3**0.5 * k**1.1])
        for k in range(40)
    )
    d.value("v", sum(risks))
    profile = d.solve().risk_profile()
    close(profile.log_prob(0).exp(), 0.97**40, 1e-12)
    close(profile.probability_of_loss, 1 - 0.97**40, min(1e-3, profile.error.item()))


@pytest.mark.parametrize("p", [1e-3, 1e-7])
def test_a_rare_disaster_is_in_the_tail(p):
    d = mt.Diagram()
    disaster = d.discrete("h", [0, 1], [1 - p, p]).cases([0, 1000 / p])
    d.value("v", d.gaussian("a", 10, 1) * d.gaussian("b", 10, 1) - disaster)
    profile = d.solve().risk_profile()
    close(
        [profile.expected_shortfall(), profile.stddev],
        [-19927, 1000 * math.sqrt((1 - p) / p)],
        rtol=0.01,
    )


def test_profiles_of_a_square_and_of_a_threshold():
    profile = tracking().solve().risk_profile()
    x = np.linspace(-4, 0, 41)
    close(profile.cdf(x), stats.chi2.sf(-2 * x, 1), profile.error.item())
    profile = reading().solve().risk_profile()
    close(profile.probability_of_loss, 0.5 * stats.norm.sf(0.685326 / 0.8), profile.error.item())


def test_the_value_of_information():
    d = wildcatter(continuous=True)
    close(d.value_of_information("price", before="drill"), 22.674682 - 22.5, 1e-6)
    close(d.value_of_information(["oil"]), 32.5, 1e-9)
    close(tracking().value_of_information("X", "D"), 0.5, 1e-12)
    with pytest.raises(mt.InputError, match="depends on the decision 'test'"):
        d.value_of_information("result", before="test")


def test_information_is_worth_its_price_under_risk_aversion():
    price = wildcatter(True).value_of_information("volume", "test", risk_tolerance=200)

    def utility(v):
        costs = 0.75 * math.exp(62 / 200 + 18 / 200**2) + 0.25 * math.exp(94 / 200 + 112.5 / 200**2)
        return min(1, costs * math.exp(-v / 10 + (4 * v / 200) ** 2 / 2)) * math.exp(price / 200)

    def wet(v):
        return utility(v) * (0.3 * stats.norm.pdf(v, 6, 1) + 0.2 * stats.norm.pdf(v, 13.5, 2))

    paid = 0.5 * utility(0) + integrate.quad(wet, -5, 35, points=[3.6, 6, 13.5], limit=200)[0]
    close(-200 * math.log(paid), 4.256307, 1e-5)


def priced():
    d = mt.Diagram()
    fee, odds = d.parameter("fee", 4, low=0, high=12), d.parameter("odds", 0.5)
    win = d.discrete("win", ["yes", "no"], [odds, 1 - odds])
    prize = d.gaussian("prize", 20, 2)
    d.value("v", d.decision("enter", ["yes", "no"]).cases([win.cases([prize, 0]) - fee, 0]))
    return d


def test_the_tornado():
    tornado = priced().tornado()
    assert (tornado.base, tornado.choice) == (6, "yes")
    assert [row.name for row in tornado.rows] == ["win", "fee", "prize", "odds"]
    spread = stats.norm.ppf(0.9)
    expected = [(0, 16), (10, 0), (6 - spread, 6 + spread), (5, 7)]
    close([(row.at_low, row.at_high) for row in tornado.rows], expected, 1e-9)
    assert tornado.rows[1][-2:] == ("yes", "no")
    assert "0 (no)" in str(tornado)
    own = priced().tornado({"prize": (0, 30)}, risk_tolerance=10).rows[0]
    close(own.at_high, priced().solve({"prize": 30}, 10).certainty_equivalent, 1e-12)


def test_a_default_swing_stays_valid():
    (row,) = priced().tornado("odds", parameters={"odds": 0.95}).rows
    close([row.low, row.high], [0.855, 0.9975], 1e-12)


def test_switch_points():
    (point,) = priced().switch_points("fee")
    assert point[1:] == ("yes", "no")
    close(point.value, 10, 1e-8)
    assert priced().switch_points("odds") == []
    close(priced().switch_points("odds", 0, 1)[0].value, 0.2, 1e-8)
    d = wildcatter(continuous=True)
    (point,) = d.switch_points("risk_tolerance", 50, 1000)
    close(d.solve({"test": "yes"}, point.value).certainty_equivalent, 0, 1e-7)
