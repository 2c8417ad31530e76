import math

import numpy as np
import pytest
import torch

import mogtorch as mt
from tests.models import ASSET, tracking, wildcatter
from tests.samples import close

OTHER = wildcatter(continuous=True)

MISTAKES = {
    "sum to 1, but got 0.9": lambda d: d.discrete("n", ["a", "b"], [0.5, 0.4]),
    "1.1 for oil = 'wet'": lambda d: d.discrete("n", [0, 1], [[1, 0], [0.6, 0.5], [0, 1]], "oil"),
    "got 2 for scenario 1": lambda d: d.discrete("n", [0, 1], [[1, 0], [1, 1]]),
    "0 or more": lambda d: d.discrete("n", ["a", "b"], [1.5, -0.5]),
    r"shape \(2,\), but must end in \(3, 2\)": lambda d: d.discrete("n", [0, 1], [1, 0], "oil"),
    "shape is wrong": lambda d: d.discrete("n", [0, 1], [[1, 0], [1]], "oil"),
    "'price', which is not discrete": lambda d: d.discrete("n", [0, 1], [1, 0], "price"),
    "list it in `given`": lambda d: d.discrete("n", [0], [d["oil"].cases([1, 1, 1])]),
    "listed twice": lambda d: d.discrete("n", ["a", "a"], [0.5, 0.5]),
    "list of names": lambda d: d.decision("n", "yes"),
    "no state 'yse'; did you mean 'yes'": lambda d: d.value("n", d["test"].cases({"yse": 1})),
    "no entry for 'no'": lambda d: d.value("n", d["test"].cases({"yes": 1})),
    "3 states, but 2": lambda d: d.gaussian("n", d["oil"].cases([1, 2]), 1),
    "'price' is a node of another": lambda d: d.gaussian("n", OTHER["price"], 1),
    "'oil' is a node of another": lambda d: d.value("n", OTHER["oil"].cases([1, 2, 3])),
    "'cost' is a node of another": lambda d: d.decision("n", observes=[OTHER["cost"]]),
    "std must be 0 or more": lambda d: d.gaussian("n", 0, -1),
    "mean must be finite": lambda d: d.gaussian("n", math.nan, 1),
    "division by zero": lambda d: d.value("n", d["price"] / 0),
    r"'oil' is discrete": lambda d: d.value("n", 2 * d["oil"]),
    "'price' is not discrete": lambda d: d.value("n", d["price"].cases([1, 2])),
    "value node": lambda d: d.value("n", d["profit"]),
    "the text 'price'": lambda d: d.value("n", "price"),
    "did you mean 'price'": lambda d: d.decision("n", observes=["prise"]),
    "does not match": lambda d: d.gaussian("n", torch.zeros(2), torch.ones(3)),
    "lower must not be above": lambda d: d.decision("n", lower=2, upper=1),
    "'oil', which it does not observe": lambda d: d.decision("n", lower=d["oil"].cases([1, 2, 3])),
    "through mogtorch.fit": lambda d: d.mixture("n", [1, 2, 3]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_its_node_and_changes_nothing(message):
    d = wildcatter(continuous=True)
    names = list(d.nodes)
    with pytest.raises(mt.InputError, match=f"node 'n': .*{message}"):
        MISTAKES[message](d)
    assert list(d.nodes) == names
    assert d.solve().expected_value.shape == ()


CALLS = {
    "node 'oil': the name is a duplicate": lambda d: d.gaussian("oil", 0, 1),
    "node 'cost': the name is a duplicate": lambda d: d.mixtures(ASSET.expand([2]), ["a", "cost"]),
    "no node is named 'oyl'; did you mean 'oil'": lambda d: d.posterior({"oyl": "dry"}),
    "'oil' has no state 'damp'": lambda d: d.solve({"oil": "damp"}),
    "'price' takes finite numbers": lambda d: d.solve({"price": "high"}),
    "'price' has a missing value": lambda d: d.solve({"price": math.nan}),
    "'profit' is a value node": lambda d: d.solve({"profit": 1}),
    "risk_tolerance must be above 0": lambda d: d.solve(risk_tolerance=0),
    "evidence must be a dict": lambda d: d.solve(500),
    "'oil' is no decision": lambda d: d.solve().decide("oil"),
    "depends on 'result'": lambda d: d.solve().decide("drill"),
    "'drill' does not observe 'oil'": lambda d: d.solve().worth("drill", {"oil": "dry"}),
    "'test' needs a policy": lambda d: d.sample(5),
    "uses 'price', which": lambda d: d.solve(policy={"drill": {"yes": d["price"], "no": 20}}),
    "another diagram": lambda d: d.solve(policy=OTHER.solve().policies),
    "has no value node": lambda d: mt.Diagram().solve(),
    "mt.maximum": lambda d: max(d["price"], 0),
    "d.mixtures": lambda d: sum(d["cost"]),
}


@pytest.mark.parametrize("message", CALLS)
def test_wrong_calls(message):
    d = wildcatter(continuous=True)
    with pytest.raises(mt.InputError, match=message):
        CALLS[message](d)
    assert "a" not in d


def test_every_operator():
    d = mt.Diagram()
    x, rate = d.gaussian("x", 2, 0), d.parameter("rate", 0.25)
    s = d.discrete("s", ["a", "b"], {"b": 1 - rate, "a": rate})
    one = np.array(1.0)
    d.value("v", (one - x) ** 2 / 4 + torch.tensor(3) * +x * x**1 - x**0 + 2**rate / (1 + rate))
    d.value("w", s.cases(np.array([4, 8])) * s.cases({"a": x, "b": s.cases([9, -x])}))
    close(d.solve().expected_value, 0.25 + 12 - 1 + 2**0.25 / 1.25 + 2 - 12, 1e-12)
    close(d.solve(parameters={"rate": [0, 1]}).expected_value, [12.25 - 16, 12.25 + 8], 1e-12)
    with pytest.raises(mt.InputError, match="node 's': probabilities must be 0 or more"):
        d.solve(parameters={"rate": 2})


def test_a_loop_may_build_a_deep_expression():
    d = mt.Diagram()
    total = x = d.gaussian("x", 1, 1)
    for _ in range(3000):
        total = 0.25 * total + 0.25 * total + x
    d.value("v", total)
    close(d.solve().expected_value, 2, 1e-12)


def test_a_fitted_table_goes_in_with_one_call():
    rng = np.random.default_rng(0)
    rain = np.where(rng.random(500) < 0.4, 0, rng.gamma(2, 3, 500))
    with pytest.warns(mt.FitWarning, match="constant"):
        fit = mt.fit({"rain": rain, "wind": rng.normal(5, 1, 300), "fixed": [2.0] * 9})
    d = mt.Diagram()
    weather = d.mixtures(fit)
    d.value("v", weather.sum([1, 2, 3]))
    close(
        d.solve().expected_value, fit.distribution.mean @ torch.tensor([1.0, 2, 3]).double(), 1e-6
    )
    close(d.posterior()[weather["rain"]].log_prob(0).exp(), (rain == 0).mean(), 1e-9)
    d = mt.Diagram()
    d.value("v", d.mixture("any", fit))
    close(d.solve().expected_value, fit.distribution.mean, 1e-6)


def test_nodes_of_one_state():
    d = mt.Diagram()
    s = d.discrete("s", ["only"], [1])
    d.value("v", d.decision("go", ["on"], observes=s).cases([s.cases([3])]))
    assert (d.solve().expected_value, d.solve().decide("go")) == (3, "on")
    assert d.posterior()["s"].probs.tolist() == [1]


def test_written_policies():
    d = wildcatter(True, sees_price=True)
    cautious = d["result"].cases({"closed": "yes", "open": "no", "diffuse": "no"})
    close(d.solve(policy={"test": "yes", "drill": cautious}).expected_value, 11, 1e-9)
    dear = {"test": "no", "drill": {"yes": d["price"], "no": 20}}
    close(d.solve(policy=dear).expected_value, 10 + 4.5 * 4 / math.sqrt(2 * math.pi), 1e-8)
    d = tracking()
    close(d.solve(policy={"D": d["Y"] + 1}).expected_value, -2, 1e-12)


def test_names_stay_text_in_a_terminal():
    d = mt.Diagram()
    d.value("v", d.decision("a\x1b[2J", ["b\x07", "c"]).cases([1, 0]))
    assert str(d.solve()).replace("\n", "").isprintable()
