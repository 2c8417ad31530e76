"""Seeded models with skewed inputs and nonlinear values, against a plain simulation."""

import math

import numpy as np
import pytest
from scipy import stats

import mogtorch as mt

DRAWS = 400_000
# Each takes the module that has its functions, so that NumPy runs it with no diagram.
TERMS = [
    lambda m, a, b: a * b,
    lambda m, a, b: a / (1 + b),
    lambda m, a, b: m.minimum(a, 2 * b),
    lambda m, a, b: m.maximum(a - b, 0.2),
    lambda m, a, b: m.sqrt(a + b),
    lambda m, a, b: m.log(1 + a) * b,
    lambda m, a, b: m.where(a > b, a, 0.5),
    lambda m, a, b: (a < 1) * m.exp(-b),
    lambda m, a, b: abs(a - b),
]


class Model:
    """A decision between two random formulas and nothing, which may see a discrete signal."""

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        kinds = [
            lambda: stats.lognorm(rng.uniform(0.3, 0.8)),
            lambda: stats.gamma(rng.uniform(0.8, 3), scale=0.6),
            lambda: stats.beta(rng.uniform(1, 3), 4, scale=4),
            lambda: stats.weibull_min(rng.uniform(0.9, 2)),
        ]
        self.sources = [kinds[rng.integers(4)]() for _ in range(2 + seed % 5)]
        self.forms = rng.integers(1000, size=(2, len(self.sources) - 1))
        self.costs = rng.uniform(0.4, 1.1, 2)

    def pays(self, module, inputs):
        found = []
        for forms, cost in zip(self.forms, self.costs, strict=True):
            total = inputs[0]
            for form, x in zip(forms, inputs[1:], strict=True):
                total = TERMS[form % len(TERMS)](module, *((total, x) if form % 2 else (x, total)))
            found.append(total - cost)
        return [*found, 0 * inputs[0]]

    def diagram(self, unit=1.0):
        d = mt.Diagram()
        inputs = [d.continuous(f"x{k}", source) for k, source in enumerate(self.sources)]
        odds = inputs[0] / (1 + inputs[0])
        signal = d.discrete("signal", ["high", "low"], [odds, 1 - odds])
        d.value(
            "v", unit * d.decision("pick", range(3), observes=signal).cases(self.pays(mt, inputs))
        )
        return d

    def simulated(self):
        """Each option's pay, and whether the signal was high."""
        rng = np.random.default_rng(self.seed + 1000)
        inputs = [source.rvs(DRAWS, random_state=rng) for source in self.sources]
        return np.array(self.pays(np, inputs)), rng.random(DRAWS) < inputs[0] / (1 + inputs[0])


@pytest.mark.parametrize("risk_tolerance", [None, 3])
@pytest.mark.parametrize("seed", range(10))
def test_solutions_agree_with_a_simulation(seed, risk_tolerance):
    model = Model(seed)
    solution = model.diagram().solve(risk_tolerance=risk_tolerance, tolerance=1e-3)
    pays, high = model.simulated()
    utility = -np.exp(-pays / risk_tolerance) if risk_tolerance else pays
    best = np.where(high, *(utility[utility[:, own].mean(1).argmax()] for own in (high, ~high)))
    worth, noise = best.mean(), best.std() / math.sqrt(DRAWS)
    if risk_tolerance:
        worth, noise = -risk_tolerance * math.log(-worth), -risk_tolerance * noise / worth
    assert abs(solution.certainty_equivalent - worth) <= 4 * noise + 3 * solution.error + 1e-12
    assert solution.error <= 3e-3 * max(abs(worth), 0.1)


@pytest.mark.parametrize("seed", range(10, 15))
def test_laws(seed):
    model, options = Model(seed), {"risk_tolerance": 2, "tolerance": 1e-3}
    d = model.diagram()
    solution = d.solve(**options)
    slack = 3 * solution.error + 1e-9
    worst = solution.sample(2000, seed=0)["v"].min()
    assert worst - slack <= solution.certainty_equivalent <= solution.expected_value + slack
    rescaled = model.diagram(1e6).solve(risk_tolerance=2e6, tolerance=1e-3)
    assert abs(rescaled.certainty_equivalent / 1e6 - solution.certainty_equivalent) <= slack
    # The value of information is never below 0 by its making, so compare what seeing more is worth.
    every = [f"x{k}" for k in range(len(model.sources))]
    one, all_ = (d.value_of_information(own, **options) for own in ("x0", every))
    pays = model.simulated()[0].max(0)
    clairvoyant = -2 * math.log(np.exp(-pays / 2).mean())
    assert one <= all_ + 0.005 * abs(clairvoyant)
    assert abs(solution.certainty_equivalent + all_ - clairvoyant) <= 0.005 * max(clairvoyant, 1)
    blind = max(d.solve({"pick": option}, **options).certainty_equivalent for option in range(3))
    assert solution.certainty_equivalent >= blind - slack - 1e-3 * abs(blind)
