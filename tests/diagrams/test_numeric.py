import itertools
import math

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import mogtorch as mt
from tests.models import ASSET, reading, tracking, wildcatter
from tests.references import RandomModel
from tests.samples import close

TWO_HUMPS = mt.GaussianMixture([0.3, 0.7], [-2, 2], 1)
PRIOR, PAYS = np.array([0.5, 0.3, 0.2]), np.array([-70, 50, 200])


def honest(solution, truth, own_error=1e-11):
    """Numerical, within its stated error of the truth, and that error meets 1e-4."""
    assert not solution.exact
    assert abs(solution.certainty_equivalent - truth) <= solution.error + own_error
    assert solution.error <= 1e-4 * abs(truth)


def on_a_grid(function, low, high, count=2_000_001):
    x = np.linspace(low, high, count)
    return integrate.trapezoid(function(x), x)


def test_the_wildcatter_who_sees_the_price():
    solution = wildcatter(True, sees_price=True).solve()
    honest(solution, 22.674682, 5e-7)
    rows = solution.policies["drill"].rows()
    close([row.thresholds[0] for row in rows[:3]], [8.8889, 13.6111, 35.4321], 1e-4)
    assert rows[0].action == "no if price < 8.88889; yes if price > 8.88889"
    seen = {"result": "open", "price": [13.6, 13.62]}
    assert solution.decide("drill", seen).tolist() == ["no", "yes"]


def test_a_continuous_reading():
    solution = reading().solve()
    honest(solution, 40.934661, 5e-7)
    close(solution.policies["drill"].rows()[0].thresholds, [0.685326], 1e-6)


def test_tracking_a_mixture():
    d = tracking(TWO_HUMPS)
    solution = d.solve()
    honest(solution, -0.706582, 5e-7)
    close(solution.decide("D", {"Y": [0, 1]}), [0.4, 1.390358], 1e-6)
    slope = TWO_HUMPS.variance / (TWO_HUMPS.variance + 1)
    linear = d.solve(policy={"D": 0.8 + slope * (d["Y"] - 0.8)})
    close(linear.expected_value, -0.813433, 1e-6)


@pytest.mark.parametrize("risk", [None, 120, 15])
@pytest.mark.parametrize("stds", [(0.5, 1, 2), (3, 3, 0.002), (0.01, 0.02, 4)])
def test_readings_of_any_sharpness(stds, risk):
    def best(x):
        joint = PRIOR * stats.norm.pdf(x[:, None], [0, 1, 2], stds)
        if risk is None:
            return np.maximum(joint @ PAYS, 0)
        return np.minimum(joint @ np.exp(-PAYS / risk), joint.sum(1))

    truth = on_a_grid(best, -34, 36, 7_000_001)
    honest(
        reading(stds).solve(risk_tolerance=risk), -risk * math.log(truth) if risk else truth, 1e-6
    )


def test_many_readings_need_one_dimension():
    solution = reading(count=12).solve()
    honest(solution, reading((0.8 / math.sqrt(12),) * 3).solve().expected_value, 1e-7)
    assert "yes if r0 + r1 + r2" in str(solution)


def test_many_prices_need_one_dimension():
    d = mt.Diagram()
    prices = [d.gaussian(f"p{k}", 0.1, 1) for k in range(100)]
    d.value("v", d.decision("buy", [1, 0], observes=prices).cases([sum(prices), 0]))
    honest(d.solve(), 10 * stats.norm.cdf(1) + 10 * stats.norm.pdf(1))


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_best_of_several(count):
    d = mt.Diagram()
    offers = [d.gaussian(f"x{k}", 0, 1) for k in range(count)]
    d.value("v", d.decision("take", range(count), observes=offers).cases(offers))
    truth = integrate.quad(
        lambda x: x * count * stats.norm.pdf(x) * special.ndtr(x) ** (count - 1), -9, 9
    )
    honest(d.solve(), truth[0])


def test_three_dimensions_of_a_quadratic_and_points_past_them():
    def inside_a_ball(count):
        d = mt.Diagram()
        xs = [d.gaussian(f"x{k}", 0, 1) for k in range(count)]
        d.value("v", d.decision("go", [1, 0], observes=xs).cases([3 - sum(x**2 for x in xs), 0]))
        return d.solve()

    honest(inside_a_ball(3), 3 * stats.chi2.cdf(3, 3) - 3 * stats.chi2.cdf(3, 5))
    four = inside_a_ball(4)
    assert (
        abs(four.expected_value - 3 * stats.chi2.cdf(3, 4) + 4 * stats.chi2.cdf(3, 6))
        < four.error
        < 5e-4
    )


def test_a_narrow_window_is_found():
    d = mt.Diagram()
    x = d.gaussian("x", 0, 1)
    d.value("v", d.decision("go", [0, 1], observes=x).cases([0, 1 - 1e6 * (x - 0.77) ** 2]))
    truth = integrate.quad(lambda t: (1 - 1e6 * (t - 0.77) ** 2) * stats.norm.pdf(t), 0.769, 0.771)
    honest(d.solve(), truth[0])


@pytest.mark.parametrize("centre", np.linspace(-2, 2, 9))
def test_a_narrow_band_of_a_given_policy(centre):
    d = mt.Diagram()
    x = d.gaussian("x", 0, 1)
    d.value("v", d.decision("a", range(3), observes=x).cases([0, 100, 0]))
    scores = {0: centre - 0.01 - x, 1: 0, 2: x - centre - 0.01}
    honest(
        d.solve(policy={"a": scores}),
        100 * np.diff(stats.norm.cdf(centre + np.array([-0.01, 0.01])))[0],
    )


@pytest.mark.parametrize("gain", [1.2131, 1.22, 1.25])
def test_a_narrow_band_between_hidden_cases(gain):
    d, pays = mt.Diagram(), np.array([-1, gain, -1])
    h = d.discrete("h", range(3), [1 / 3] * 3)
    x = d.gaussian("x", h.cases([0, 1, 2]), 1)
    d.value("v", d.decision("a", [0, 1], observes=x).cases([0, h.cases(pays)]))
    truth = on_a_grid(
        lambda t: np.maximum(stats.norm.pdf(t[:, None], [0, 1, 2]) @ pays / 3, 0), 0, 2
    )
    honest(d.solve(), truth, 1e-13)


def test_printed_thresholds_cover_rare_cases_and_odd_units():
    d = mt.Diagram()
    x = d.mixture("x", mt.GaussianMixture([0.99999, 0.00001], [1, 30], [1, 5]))
    d.value("v", d.decision("a", ["stay", "go"], observes=x).cases([-x, -25]))
    assert str(d.solve().policies["a"]) == "a: stay if x < 25; go if x > 25"
    d = mt.Diagram()
    x, r = d.gaussian("x", 1e9, 1e8), d.gaussian("r", 0, 1e-4)
    d.value("v", d.decision("a", [0, 1], observes=[x, r]).cases([0, (x - 1e9) * 1e-8 + r * 1e4]))
    assert "1 if 1e-12 * x + r > 0.001" in str(d.solve())


@pytest.mark.parametrize("peak", [0.7, 3, 8.33])
def test_a_narrow_peak_behind_a_later_option(peak):
    d = mt.Diagram()
    q = d.decision("q", lower=0, upper=10)
    x = d.gaussian("x", q, 0.01)
    d.value(
        "v", d.decision("a", [0, 1], observes=x).cases([0, 10 - 1000 * (x - peak) ** 2]) + 0.1 * q
    )
    honest(d.solve(), 9.9 + 0.1 * peak + 0.01 / 4000, 1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_many_bounded_holdings(seed):
    rng, d = np.random.default_rng(seed), mt.Diagram()
    means, loads = rng.normal(0.3, 0.6, (2, 9)) * [[1], [seed % 2]], rng.normal(0.5, 0.5, 9)
    economy, market = d.discrete("economy", [0, 1], [0.7, 0.3]), d.gaussian("market", 0, 1)
    for k in range(9):
        gain = d.gaussian(f"x{k}", economy.cases(means[:, k]) + loads[k] * market, 0.3)
        d.value(f"v{k}", d.decision(f"u{k}", lower=0, upper=1) * gain)

    def loss(u):
        return special.logsumexp(-means @ u, b=[0.7, 0.3]) + ((loads @ u) ** 2 + 0.09 * u @ u) / 2

    found = optimize.minimize(loss, np.zeros(9), bounds=[(0, 1)] * 9, tol=1e-15)
    solution = d.solve(risk_tolerance=1)
    honest(solution, -found.fun, 1e-10)
    close([solution.decide(f"u{k}") for k in range(9)], found.x, 1e-5)
    assert f"u1 = {solution.decide('u1'):.6g}" in str(solution)


def test_stopping_takes_one_dimension_at_a_time():
    d, truth = mt.Diagram(), 0.0
    held = d.discrete("held", [True, False], [1, 0])
    for t in range(12):
        offer = d.gaussian(f"offer{t}", 0, 1)
        sell = d.decision(f"sell{t}", [True, False], observes=[held, offer])
        d.value(f"v{t}", held.cases([sell.cases([offer, 0]), 0]))
        probs = [[[0, 1], [1, 0]], [[0, 1], [0, 1]]]
        held = d.discrete(f"held{t}", [True, False], probs, given=[held, sell])
        truth = truth * stats.norm.cdf(truth) + stats.norm.pdf(truth)
    honest(d.solve(), truth)


def test_an_observed_atom_settles_the_case():
    d = mt.Diagram()
    s = d.discrete("s", ["dry", "wet"], [0.4, 0.6])
    y = d.gaussian("y", 0, s.cases([0, 1]))
    d.value("v", d.decision("go", [1, 0], observes=y).cases([s.cases([-100, 10]), 0]))
    solution = d.solve()
    close(solution.expected_value, 6, 1e-8)
    assert solution.decide("go", {"y": [0, 1e-9]}).tolist() == [0, 1]


@pytest.mark.parametrize("risk", [0.05, 1, 1e9])
def test_utility_far_in_a_tail(risk):
    d = mt.Diagram()
    x = d.gaussian("x", 0, 1)
    d.value("v", d.decision("pick", [0, 1], observes=x).cases([3 * x, x]))
    halves = [
        special.log_ndtr(1 / risk) + 0.5 / risk**2,
        special.log_ndtr(-3 / risk) + 4.5 / risk**2,
    ]
    truth = -risk * special.logsumexp(halves) if risk < 1e9 else 2 * stats.norm.pdf(0)
    honest(d.solve(risk_tolerance=risk), truth, 1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e7])
def test_a_risk_averse_stake_in_a_mixture(scale):
    d = mt.Diagram()
    d.value("gain", d.decision("stake") * d.mixture("x", ASSET))
    weights, means, stds = (t.numpy() for t in (ASSET.weights, ASSET.means, ASSET.stds))
    found = optimize.minimize_scalar(
        lambda u: special.logsumexp(-u * means + (u * stds) ** 2 / 2, b=weights), tol=1e-12
    )
    solution = d.solve(risk_tolerance=scale)
    honest(solution, -scale * found.fun, 1e-14 * scale)
    close(solution.decide("stake"), scale * found.x, rtol=1e-6)
    close(solution.expected_value, 1.2 * scale * found.x, rtol=1e-4)


def test_a_sure_gain_has_no_best_stake():
    d = mt.Diagram()
    d.value("gain", d.decision("stake") * d.mixture("x", mt.GaussianMixture([0.5] * 2, [1, 2], 0)))
    with pytest.raises(mt.InputError, match="no maximum in 'stake'"):
        d.solve(risk_tolerance=3)


def test_risk_averse_tracking_of_a_mixture():
    y = np.linspace(-16, 16, 801)[:, None]
    joint = np.array([0.3, 0.7]) * stats.norm.pdf(y, [-2, 2], math.sqrt(2))
    centres, k = (y + np.array([-2, 2])) / 2, 1 - 1 / 1.5

    def least(row, own):
        loss = lambda u: special.logsumexp((u - own) ** 2 / (1.5 * k), b=row)  # noqa: E731
        return math.exp(optimize.minimize_scalar(loss, own, tol=1e-12).fun) / math.sqrt(k)

    truth = -1.5 * math.log(0.04 * sum(map(least, joint, centres)))
    honest(tracking(TWO_HUMPS).solve(risk_tolerance=1.5), truth, 1e-9)
    with pytest.raises(mt.InputError, match="diverges"):
        tracking(TWO_HUMPS).solve(risk_tolerance=1)


@pytest.mark.parametrize("risk", [None, 5])
def test_bounds_on_a_real_decision(risk):
    def utility(y):
        gap = (np.clip(y / 2, 0, 1) - y / 2) ** 2
        own = np.exp(gap / (risk - 1)) / math.sqrt(1 - 1 / risk) if risk else -gap - 0.5
        return own * stats.norm.pdf(y, 0, math.sqrt(2))

    truth = on_a_grid(utility, -25, 25)
    solution = tracking(lower=0, upper=1).solve(risk_tolerance=risk)
    honest(solution, -risk * math.log(truth) if risk else truth, 1e-9)
    close(solution.decide("D", {"Y": [-1, 1, 5]}), [0, 0.5, 1], 1e-12)
    assert str(solution.policies["D"]) == "D = 0.5 * Y, but at least 0 and at most 1"


def test_divergence_past_a_bound():
    with pytest.raises(mt.InputError, match="diverges"):
        tracking(lower=0, upper=1).solve(risk_tolerance=1.8)


def test_bounds_with_nothing_seen_are_exact():
    d = mt.Diagram()
    d.value("v", d.decision("u", lower=0, upper=3) * d.mixture("x", ASSET))
    solution = d.solve()
    assert solution.exact
    close([solution.expected_value, solution.decide("u")], [3.6, 3], 1e-12)


def test_the_newsvendor():
    d = mt.Diagram()
    stock = d.decision("stock", lower=0)
    demand = d.gaussian("demand", 1000, 200)
    # Choosing the sales that pay most would be max; a shortage's square stands for lost goodwill.
    extra = d.decision("extra", observes=demand, lower=0)
    d.value("v", -3 * stock - 5 * extra - 0.01 * (demand - stock - extra) ** 2)

    def loss(own):
        def cost(x):
            gap = x - own
            return np.where(gap > 250, 5 * gap - 625, 0.01 * gap**2) * stats.norm.pdf(x, 1000, 200)

        return 3 * own + on_a_grid(cost, -1000, 3000, 200_001)

    found = optimize.minimize_scalar(loss, (500, 1000), tol=1e-9)
    solution = d.solve()
    honest(solution, -found.fun, 1e-6)
    close(solution.decide("stock"), found.x, 0.05)


def test_a_later_option_makes_two_peaks():
    d = mt.Diagram()
    u, x = d.decision("u"), d.gaussian("x", 0, 0.1)
    pick = d.decision("pick", [0, 1], observes=x)
    d.value("v", pick.cases([-(u**2), 1 + x - 50 * (u - 40) ** 2]))
    solution = d.solve()
    honest(solution, 1)
    close(solution.decide("u"), 40, 1e-4)


def test_three_stakes_in_one_economy():
    d = mt.Diagram()
    economy = d.discrete("economy", ["boom", "bust"], [0.8, 0.2])
    means, stds = np.array([[2, 1, 0.2], [-4, -1, 1]]), np.array([2, 1, 1.5])
    for k in range(3):
        gain = d.gaussian(f"x{k}", economy.cases(means[:, k]), stds[k])
        d.value(f"v{k}", d.decision(f"u{k}") * gain)
    found = optimize.minimize(
        lambda u: special.logsumexp(-means @ u, b=[0.8, 0.2]) + ((u * stds) ** 2).sum() / 2,
        np.zeros(3),
        tol=1e-12,
    )
    solution = d.solve(risk_tolerance=1)
    honest(solution, -found.fun)
    close([solution.decide(f"u{k}") for k in range(3)], found.x, 1e-3)


@pytest.mark.parametrize(("seed", "risk"), list(itertools.product(range(12), [None, 60])))
def test_random_signals_agree_with_a_grid(seed, risk):
    model = RandomModel(seed, discrete=2, continuous=3)
    d, rng = model.diagram, model.rng
    slopes, offsets = rng.normal(size=(3, 3)), rng.normal(size=3)
    signal = d.gaussian("signal", d["x2"] + 0.5 * d["x0"], 0.7)
    pays = [
        np.dot(row, [d[x] for x in model.continuous]) + c
        for row, c in zip(slopes, offsets, strict=True)
    ]
    d.value("v", d.decision("pick", range(3), observes=signal).cases(pays))
    y, utility, row = np.linspace(-90, 90, 400_001), 0, np.array([0.5, 0, 1])
    for _, weight, mean, cov in model.cases():
        variance, shared = row @ cov @ row + 0.49, slopes @ cov @ row
        centre = (slopes @ mean + offsets)[:, None] + np.outer(shared / variance, y - row @ mean)
        spread = (np.diag(slopes @ cov @ slopes.T) - shared**2 / variance)[:, None]
        own = -np.exp(-centre / risk + spread / (2 * risk**2)) if risk else centre
        utility = utility + weight * own * stats.norm.pdf(y, row @ mean, math.sqrt(variance))
    truth = integrate.trapezoid(utility.max(0), y)
    solution = d.solve(risk_tolerance=risk)
    honest(solution, -risk * math.log(-truth) if risk else truth, 1e-7)
    again = d.solve(risk_tolerance=risk, policy=solution.policies)
    close(again.certainty_equivalent, solution.certainty_equivalent, 1e-7)
