"""Skewed inputs and nonlinear formulas, as analysts write them."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import mogtorch as mt
from tests import decisions
from tests.decisions import CASES, directly, fitted, lognormal
from tests.samples import close


def honest(solution, truth, tolerance=1e-5, digits=3e-7):
    """Within the tolerance, and within three times its error; `truth` has only so many digits."""
    miss = abs(solution.certainty_equivalent.item() - truth)
    assert miss <= tolerance * abs(truth)
    assert miss <= 3 * solution.error.item() + digits * abs(truth)


@pytest.mark.parametrize("name", CASES)
def test_the_cases(name):
    case = CASES[name]
    found = case.ask(case.build())
    if isinstance(found, torch.Tensor):
        close(found, case.right, rtol=case.tolerance)
    else:
        honest(found, case.right, case.tolerance, 3e-7 if case.tolerance < 1e-4 else 4e-5)
        assert found.error <= case.tolerance * abs(case.right) * 2


SMALL = [name for name in CASES if name != "1,000 gains"]


@pytest.mark.parametrize("name", SMALL)
def test_the_cases_from_a_file(name, tmp_path):
    case = CASES[name]
    case.build().save(tmp_path / "m.toml")
    found = case.ask(mt.load_diagram(tmp_path / "m.toml"), tolerance=1e-3)
    close(getattr(found, "certainty_equivalent", found), case.right, rtol=1e-3)


@pytest.mark.parametrize("add", [directly, fitted])
def test_a_gain_that_cannot_lose_more_than_20(add):
    d = decisions.venture(add=add)
    solution = d.solve(risk_tolerance=1000)
    honest(solution, 181.28363)
    assert (solution.decide("take"), solution.exact) == ("yes", False)
    close(d.value_of_information("gain", risk_tolerance=1000), 1.544838, rtol=1e-5)
    close(d.value_of_information("gain"), 1.279955, rtol=1e-5)
    profile = solution.risk_profile()
    close(profile.icdf(0.01), -16.94845, rtol=1e-6)
    assert profile.cdf(-20) == 0
    assert solution.sample(5000, seed=0)["profit"].min() > -20 < profile.sample([5000]).min()
    honest(decisions.revenue(add).solve(risk_tolerance=1000), 483.44038)


def test_a_thousand_fitted_gains():
    honest(decisions.many_gains(fitted).solve(risk_tolerance=50), 24123.508)


def test_assessed_percentiles_keep_their_fit(tmp_path):
    told = mt.Assessed([15, 100, 680], [0.1, 0.5, 0.9], lower=0)
    own = mt.fit(told).distribution
    utility = integrate.quad(
        lambda t: math.exp(t - math.exp(t) / 1000 + own.log_prob(math.exp(t))), -25, 12, limit=200
    )
    (tmp_path / "m.toml").write_text("""version = 2
        chance.gain = { percentiles = { 10 = 15, 50 = 100, 90 = 680 }, lower = 0 }
        decision.take.options = ["yes", "no"]
        value.profit = "take.cases(yes = gain - 20, no = 0)"
    """)
    for d in (
        decisions.venture(told),
        decisions.venture(told, fitted),
        mt.load_diagram(tmp_path / "m.toml"),
    ):
        honest(d.solve(risk_tolerance=1000), -1000 * math.log(utility[0]) - 20)


@pytest.mark.parametrize("add", [directly, fitted])
def test_a_far_quantile_of_a_loss(add):
    d = mt.Diagram()
    d.value("v", -add(d, "loss", lognormal(40000, 2)))
    profile = d.solve().risk_profile()
    close(profile.icdf(0.001), -19_328_657, rtol=1e-5)
    mean, z = 40000 * math.exp(2), stats.norm.isf(0.05)
    close([profile.mean, profile.stddev], [-mean, mean * math.sqrt(math.expm1(4))], rtol=1e-5)
    close(profile.expected_shortfall(), -mean * stats.norm.sf(z - 2) / 0.05, rtol=1e-5)


def test_a_state_is_a_condition():
    d = mt.Diagram()
    oil = d.discrete("oil", ["dry", "wet"], [0.6, 0.4])
    d.value("v", 20 * (oil == "wet") + 100 * ((oil != "wet") & (oil == "wet")))
    assert d.solve().exact
    close(d.solve().expected_value, 8, 1e-12)
    assert (oil == oil, oil == d["v"], oil in {oil: 1}, oil in [None, oil]) == (
        True,
        False,
        True,
        True,
    )


def test_the_best_amounts():
    close(decisions.newsvendor().solve().decide("order"), 99.55065, rtol=1e-5)
    close(decisions.auction().solve().decide("bid"), 202.5200, rtol=1e-5)
    close(decisions.auction().solve(risk_tolerance=40).decide("bid"), 199.6361, rtol=1e-5)
    close(decisions.pricing().solve().decide("price"), 22.62108, rtol=1e-5)


def test_tail_probabilities_from_risk_profiles():
    profile = decisions.prospect().solve().risk_profile()
    close(profile.sf(1000), 0.0269775, rtol=1e-3)
    profile = decisions.reinsurance().solve().risk_profile()
    close(profile.sf(15000), 0.0015016, min(profile.error.item(), 3e-5))
    close(profile.log_prob(0).exp(), math.exp(-3), profile.error.item())


def test_steps_name_the_methods():
    def methods(solution):
        return {(step.operation, step.node) for step in solution.steps}

    assert decisions.prospect().solve().exact
    assert ("replace by its mean", "f2") in methods(decisions.prospect().solve())
    assert ("integrate by quadrature", "demand") in methods(decisions.newsvendor().solve())
    names = ", ".join(f"task{i}" for i in reversed(range(6)))
    operations = {
        operation: set(node.split(", "))
        for operation, node in methods(decisions.schedule().solve())
    }
    assert operations["integrate by Sobol points"] == set(names.split(", "))


def test_tolerance_and_seed():
    d = decisions.schedule(lambda finish: 5 * mt.maximum(finish - 40, 0))
    first, again, other = (d.solve(tolerance=2e-3, seed=seed) for seed in (0, 0, 1))
    assert first.expected_value == again.expected_value != other.expected_value
    assert d.solve(tolerance=1e-4).error < 1e-4 * 3.06 < first.error <= 2e-3 * 3.06
    misses = [
        abs((own := d.solve(tolerance=1e-2, seed=seed)).expected_value - 3.056759) / own.error
        for seed in range(20)
    ]
    assert np.mean(np.array(misses) < 1) >= 0.9
    with pytest.raises(mt.InputError, match="a utility takes risk_tolerance"):
        d.solve(tolerance=1000)


def cost(source):
    d = mt.Diagram()
    d.value("v", -d.continuous("cost", source))
    return d


@pytest.mark.parametrize(
    ("source", "risk_tolerance"),
    [
        (lognormal(100, 1.5), 1000),
        (mt.Assessed([15, 100, 680], [0.1, 0.5, 0.9], lower=0), 1000),
        (stats.t(3), 10),
        (stats.cauchy(), None),
        (stats.pareto(0.9), None),
        (stats.poisson(3), 0.4),
    ],
)
def test_an_answer_that_rests_on_a_far_tail_says_so(source, risk_tolerance):
    with pytest.warns(mt.DiagramWarning, match="far tail of 'cost'.*upper"):
        solution = cost(source).solve(risk_tolerance=risk_tolerance)
    assert solution.certainty_equivalent.isfinite()
    assert solution.error > 0.01 * abs(solution.certainty_equivalent)


def test_a_far_tail_is_named_among_many_and_by_scenario():
    d = mt.Diagram()
    costs = [d.continuous(f"c{k}", lognormal(100, 1.5 if k == 2 else 0.1)) for k in range(5)]
    d.value("v", -sum(costs))
    with pytest.warns(mt.DiagramWarning, match="far tail of 'c2', in scenario 1:"):
        solution = d.solve(risk_tolerance=[math.inf, 1000])
    close(
        solution.certainty_equivalent[0], -400 * math.exp(0.005) - 100 * math.exp(1.125), rtol=1e-8
    )
    d.value("w", -mt.maximum(*costs))
    with pytest.warns(mt.DiagramWarning, match="far tail of 'c2':"):
        d.solve(risk_tolerance=1000, tolerance=0.01)


def test_tails_that_do_not_matter_bring_no_warning():
    for lower in (None, 0):
        assert (
            -75
            < cost(mt.Assessed([55, 66, 98], [0.1, 0.5, 0.9], lower=lower))
            .solve(None, 500)
            .certainty_equivalent
            < -70
        )
    honest(cost(stats.expon(scale=10)).solve(risk_tolerance=20), 20 * math.log(0.5), 1e-9)
    honest(cost(stats.poisson(3)).solve(risk_tolerance=2), -6 * math.expm1(0.5), 1e-9)
    d = mt.Diagram()  # it is refused however its tail is cut
    d.value(
        "v", d.decision("take", [1, 0]).cases([500 - d.continuous("cost", lognormal(100, 1.5)), 1])
    )
    honest(d.solve(risk_tolerance=1000), 1)


def test_a_plain_mixture_keeps_the_closed_form_and_warns_of_its_leak():
    mixture = mt.fit(lognormal(100, 1.5)).to_mixture()
    assert decisions.venture(mixture).solve().exact
    with pytest.warns(mt.DiagramWarning, match="'gain' leaks past.*the fit itself"):
        assert decisions.venture(mixture).solve(risk_tolerance=1000).exact
    assert decisions.venture(mt.fit(lognormal(100, 0.1)).to_mixture()).solve(None, 1000).exact
    assert (
        decisions.venture(mt.fit(np.linspace(90, 110), power=None, lower=0)).solve(None, 1000).exact
    )


def two_nodes():
    d = mt.Diagram()
    d.gaussian("x", 1, 1), d.continuous("rain", mt.GaussianMixture([0.5, 0.5], [0, 9], [0, 1]))
    return d


def with_value(d, expression):
    d.value("v", expression)
    return d.solve()


def with_probs(d, probs):
    return with_value(d, d.discrete("s", [0, 1], probs))


MISTAKES = {
    r"'v': log\(x\) is the logarithm": lambda d: with_value(d, mt.log(d["x"])),
    r"'v': sqrt\(x\) is the root": lambda d: with_value(d, np.sqrt(d["x"])),
    r"'v': x \*\* 0.5 is a root": lambda d: with_value(d, d["x"] ** 0.5),
    "'v': x / rain is a division by zero": lambda d: with_value(d, d["x"] / d["rain"]),
    "'v': 1 / x has a denominator that passes": lambda d: with_value(d, 1 / d["x"]),
    r"'y': log\(x\)": lambda d: (d.gaussian("y", mt.log(d["x"]), 1), d.sample(100, seed=0)),
    r"log\(x\) is the": lambda d: d.posterior().distribution(mt.log(d["x"])),
    r"log\(u\).*bounds that keep": lambda d: with_value(d, mt.log(u := d.decision("u")) - u),
    "'y': x is a std below 0": lambda d: with_value(d, d.gaussian("y", 0, d["x"])),
    "'s' has probabilities that leave 0 to 1": lambda d: with_probs(d, [1 - d["x"], d["x"]]),
    "'s' has probabilities.*do not sum": lambda d: with_probs(d, [0.5, torch.sigmoid(d["x"])]),
    "'x', 'rain'.*from -1 to 1": lambda d: d.correlate(["x", "rain"], 1.5),
    "'x', 'rain', 'z'.*not positive semidefinite": lambda d: d.correlate(
        ["x", "rain", d.gaussian("z", 0, 1)], -0.9
    ),
    "'y' depends on 'x'": lambda d: d.correlate([d.gaussian("y", d["x"], 1), "rain"], 0.5),
    "no maximum in 'u'": lambda d: with_value(d, mt.sqrt(d.decision("u", lower=0)) * d["rain"]),
    "no maximum in 'w'": lambda d: with_value(d, 1 - mt.exp(-d.decision("w", lower=0))),
    "condition on 'x'.*mt.where": lambda d: 1 if d["x"] > 3 else 0,
    "condition on 'x'.*mt.minimum": lambda d: min(d["x"], 3),
    r"\(a < x\) & \(x < b\)": lambda d: 0 < d["x"] < 1,
    "each condition in brackets": lambda d: d["x"] > 1 & d["rain"],
    "'x' is no plain number.*mt.exp": lambda d: math.exp(d["x"]),
    "no state 'wte'; did you mean 'wet'": lambda d: d.discrete("s", ["wet"], [1]) == "wte",
    "'v'.*each of their entries alone": lambda d: with_value(d, mt.apply(torch.sum, d["x"])),
    "'n': count must be a whole number,": lambda d: d.compound("n", d["x"], d["rain"]),
    "'n': count must be a whole number that": lambda d: with_value(d, d.compound("n", 2.5, d["x"])),
    "'y': expected a SciPy or torch": lambda d: d.continuous("y", [1, 2, 3]),
    "'y': the distribution has invalid": lambda d: d.continuous("y", stats.gamma(-1)),
    "'y' is an exact value of a formula": lambda d: (
        d.gaussian("y", abs(d["x"]), 0),
        d.posterior({"y": 1}),
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(mt.InputError, match=message):
        MISTAKES[message](two_nodes())


def test_what_is_undefined_only_where_it_is_not_picked():
    d = two_nodes()
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    x, rain = d["x"], d["rain"]
    d.value("v", mt.where(x > 0, scale * mt.log(x), 0) + rain.selector.cases([0, 0 * x / rain]))
    d.value("w", (x > 0) & (mt.sqrt(x) > 1))
    truth = stats.norm(1, 1).expect(np.log, lb=0)
    honest(solution := d.solve(), 2 * truth + 0.5, 1e-7)
    close(torch.autograd.grad(solution.expected_value, scale)[0], truth, rtol=1e-7)


def test_one_undefined_scenario_spoils_no_other():
    d = mt.Diagram()
    d.value("v", mt.log(d.gaussian("x", [100, 1], 1)))
    with pytest.warns(mt.DiagramWarning, match=r"scenario 1, node 'v': log\(x\)"):
        solution = d.solve()
    assert solution.status.tolist() == ["ok", "undefined"]
    close(
        solution.expected_value, [stats.norm(100, 1).expect(np.log, lb=90, ub=110), math.nan], 1e-9
    )


def test_every_way_to_spell_a_function():
    d = mt.Diagram()
    x = d.continuous("x", stats.uniform(0.5, 2))

    def formula(x, t):
        return (
            np.log(x) + t.exp(-x) + np.tanh(x) + abs(1 - x) + 2**x + x**-1.5 + np.maximum(x, 1)
            + special.expit(x) + np.clip(x, 1, 2) + t.where((x > 1) & ~(x > 2) | (x < 0.6), x, 0.0)
        )  # fmt: skip

    d.value(
        "v", formula(x, torch) + torch.clamp(x, max=1) + mt.apply(lambda a, b: a.cos() * b, x, 3)
    )
    truth = integrate.quad(
        lambda x: formula(np.float64(x), np) + min(x, 1) + 3 * math.cos(x),
        0.5,
        2.5,
        points=[0.6, 1, 2],
    )
    honest(d.solve(), truth[0] / 2, 1e-9)


@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_narrow_condition_is_not_stepped_over(width):
    for window in (
        lambda x: (x > 0.77) & (x < 0.77 + 2 * width),
        lambda x: (x - 0.77 - width) ** 2 < width**2,
    ):
        d = mt.Diagram()
        d.value("v", window(d.gaussian("x", 0, 1)))
        honest(d.solve(), np.diff(stats.norm.cdf([0.77, 0.77 + 2 * width]))[0])
