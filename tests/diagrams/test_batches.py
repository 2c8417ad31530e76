import copy
import pickle

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import mogtorch as mt
from tests.models import control, reading, tracking, wildcatter
from tests.samples import close


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("sees_price", [False, True])
def test_batched_equals_looped(sees_price):
    prices, tolerances = np.array([[12.0], [20], [31]]), np.array([150.0, 900])
    solution = wildcatter(True, sees_price, price=prices).solve(risk_tolerance=tolerances)
    seen = {"test": "yes", "result": "open", "price": 15}
    for i, j in np.ndindex(3, 2):
        alone = wildcatter(True, sees_price, price=prices[i, 0]).solve(None, tolerances[j])
        close(solution.certainty_equivalent[i, j], alone.certainty_equivalent, 1e-9)
        close(solution.expected_value[i, j], alone.expected_value, 1e-7)
        close(solution.worth("test")["no"][i, j], alone.worth("test")["no"], 1e-9)
        assert solution.decide("test")[i, j] == alone.decide("test")
        assert solution.decide("drill", seen)[i, j] == alone.decide("drill", seen)
        assert solution.policies["test"].rows(2 * i + j) == alone.policies["test"].rows()


def test_what_is_seen_broadcasts_with_the_scenarios():
    noise = np.array([1.0, 2, 3])
    amounts = tracking(noise=noise).solve().decide("D", {"Y": np.array([[1.0], [4]])})
    close(amounts, np.array([[1], [4]]) / (1 + noise**2), 1e-14)


def test_decisions_and_states_vary_by_scenario():
    evidence = {"test": ["yes", "no", "yes"], "oil": [None, None, "wet"]}
    close(wildcatter().solve(evidence).expected_value, [22.5, 20, 40], 1e-9)
    close(wildcatter().solve({"test": torch.tensor([0, 1])}).expected_value, [22.5, 20], 1e-9)


def test_gradients_of_solutions():
    def worths(prior, price, fee, risk_tolerance):
        d = wildcatter(True, prior=prior / prior.sum(), price=price, fee=fee)
        solution = d.solve(risk_tolerance=risk_tolerance)
        return solution.certainty_equivalent, solution.expected_value

    def regulated(a, noise, effort, y):
        solution = control(4, a=a, noise=noise, effort=effort).solve({"y0": y}, 30)
        return solution.certainty_equivalent, solution.decide("u1", {"y1": y})

    assert gradcheck(worths, (tensor(0.5, 0.3, 0.2), tensor(20, 22), tensor(9), tensor(400)))
    assert gradcheck(regulated, (tensor(0.9), tensor(0.5), tensor(0.1), tensor(0.3)))


@pytest.mark.parametrize("risk_tolerance", [None, 300])
def test_a_probability_of_zero_has_its_gradient(risk_tolerance):
    def worth(p):
        d = wildcatter(prior=[0.6 - p, 0.4, p], fee=0)
        return d.solve(risk_tolerance=risk_tolerance).certainty_equivalent

    p = tensor(0)
    (slope,) = torch.autograd.grad(worth(p).sum(), p)
    close(slope, (worth(1e-7) - worth(0)) / 1e-7, 1e-3)


def test_gradients_of_posteriors():
    def results(weights, means, std, y):
        d = mt.Diagram()
        x = d.mixture("x", mt.GaussianMixture(weights / weights.sum(), means, [0, 1]))
        d.gaussian("y", 2 * x, std)
        posterior = d.posterior({"y": y})
        return posterior.log_evidence, posterior["x"].variance, posterior["x.selector"].probs

    assert gradcheck(results, (tensor(0.3, 0.7), tensor(0, 2), tensor(0.8), tensor(1, 3)))


@pytest.mark.parametrize("risk_tolerance", [None, 300])
def test_gradients_through_quadrature(risk_tolerance):
    def worth(stds, means):
        d = reading(stds, means, count=2)
        return d.solve(risk_tolerance=risk_tolerance).certainty_equivalent

    inputs = tensor(0.8, 0.8, 0.8), tensor(0, 1, 2)
    assert gradcheck(worth, inputs, eps=1e-3, atol=2e-3, rtol=1e-3)


def test_gradients_through_a_search():
    def results(means, risk_tolerance):
        d = mt.Diagram()
        x = d.mixture("x", mt.GaussianMixture([0.3, 0.7], means, 1))
        d.value("gain", d.decision("stake") * x)
        solution = d.solve(risk_tolerance=risk_tolerance)
        return solution.certainty_equivalent, solution.decide("stake")

    assert gradcheck(results, (tensor(-2, 2), tensor(3)), eps=1e-3, atol=1e-3)


def test_gradients_reach_an_assessed_percentile():
    def worth(values):
        d = mt.Diagram()
        cost = d.mixture("cost", mt.fit(mt.Assessed(values, [0.1, 0.5, 0.9], lower=0)))
        d.value("profit", 100 - cost)
        return d.solve(risk_tolerance=80).certainty_equivalent

    assert gradcheck(worth, tensor(55, 66, 98), eps=1e-2, atol=1e-3)


def test_one_diagram_serves_an_optimiser():
    target = tensor(0)
    d = mt.Diagram()
    d.value("miss", -((d.gaussian("x", 3, 1) - target) ** 2))
    first, optimiser = d.solve(risk_tolerance=50), torch.optim.SGD([target], 0.4)
    for _ in range(20):
        optimiser.zero_grad()
        (-d.solve().expected_value).sum().backward()
        optimiser.step()
    close(target, [3], 1e-9)
    close(first.expected_value, [-10], 1e-12)


def test_float32_comes_back_as_float32():
    assert wildcatter(fee=torch.tensor(10.0)).solve().expected_value.dtype == torch.float32
    assert wildcatter(fee=np.float32(10)).solve().expected_value.dtype == torch.float64
    d = mt.Diagram()
    d.mixture("v", mt.GaussianMixture([0.5, 0.5], [0.1, 0], [0, 1]))
    assert d.posterior({"v": torch.tensor(0.1)})["v.selector"][0] == 1


def test_no_tensor_strays_to_the_default_device():
    models = [
        wildcatter(True),
        wildcatter(True, True),
        tracking(mt.GaussianMixture([0.5] * 2, [0, 3], 1)),
    ]
    with torch.device("meta"):
        for d in models:
            solution = d.solve(risk_tolerance=300)
            assert solution.expected_value.is_cpu
            assert solution.sample(3)[next(iter(d.nodes))].is_cpu
            assert "Certainty equivalent" in str(solution)
        assert models[0].posterior({"test": "yes", "result": "open"})["volume"].mean.is_cpu
        assert models[0].solve().risk_profile().error.is_cpu
        assert models[0].tornado().rows


def test_results_repeat_and_survive_copying():
    d = wildcatter(True, True)
    solution = d.solve(risk_tolerance=300)
    for other in (copy.deepcopy(d), pickle.loads(pickle.dumps(d)), wildcatter(True, True)):
        assert other.solve(risk_tolerance=300).certainty_equivalent == solution.certainty_equivalent
    assert pickle.loads(pickle.dumps(solution)).expected_value == solution.expected_value
