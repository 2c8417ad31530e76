"""Diagrams: a batch against a pyAgrum loop, growth with size, and discretisation's error."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyagrum
import torch

import mogtorch as mt
from benchmarks.timing import arguments, timed
from tests.models import RESULTS, control, portfolio, wildcatter

# The extended Pearson-Tukey rule, which is the usual three-point one.
LEVELS, WEIGHTS = [0.05, 0.5, 0.95], [0.185, 0.63, 0.185]


def peer_loop(priors: np.ndarray, fees: np.ndarray) -> np.ndarray:
    """The model is built once, and only its changing tables are filled again."""
    model = pyagrum.fastID(
        "oil[3]->result[3]<-*test[2]->*drill[2]<-result;test->$fee;oil->$pay<-drill"
    )
    for test in range(2):
        for oil in range(3):
            row = np.array(RESULTS[test][oil])
            model.cpt("result")[{"test": test, "oil": oil}] = row / row.sum()
            model.utility("pay")[{"drill": test, "oil": oil}] = [(-70, 50, 200)[oil] * (1 - test)]
    values = []
    for prior, fee in zip(priors.tolist(), fees.tolist(), strict=True):
        model.cpt("oil").fillWith(prior)
        model.utility("fee").fillWith([-fee, 0])
        inference = pyagrum.ShaferShenoyLIMIDInference(model)
        inference.makeInference()
        values.append(inference.MEU()["mean"])
    return np.array(values)


def scenarios(count: int, rounds: int, device: str) -> None:
    rng = np.random.default_rng(0)
    priors, fees = rng.dirichlet([5, 3, 2], count), rng.uniform(0, 20, count)

    def ours() -> np.ndarray:
        prior, fee = (torch.tensor(x, device=device) for x in (priors, fees))
        return wildcatter(prior=prior, fee=fee).solve().expected_value.cpu().numpy()

    gap = np.abs(ours() - peer_loop(priors, fees)).max()
    times = timed(ours, lambda: peer_loop(priors, fees), rounds=rounds)
    own, other = np.median(times, 0)
    ratios = times[:, 1] / times[:, 0]
    print(f"{count:,} wildcatters: {own * 1e3:.1f} ms against pyAgrum's {other:.2f} s")
    print(f"  {np.median(ratios):.0f} times ({ratios.min():.0f} to {ratios.max():.0f})")
    print(f"  values differ by at most {gap:.0e}")


def growth(title: str, solve: Callable[[int], Any], small: int, rounds: int) -> None:
    times = timed(lambda: solve(small), lambda: solve(10 * small), rounds=rounds)
    first, second = np.median(times, 0)
    ratio = np.median(times[:, 1] / times[:, 0])
    print(f"{title}: {small} in {first:.3f} s, {10 * small} in {second:.3f} s, {ratio:.1f} times")


def discretised(sees_price: bool) -> mt.Diagram:
    """The continuous wildcatter with each quantity as three points."""
    exact, d = wildcatter(continuous=True), mt.Diagram()
    oil = d.discrete("oil", ["dry", "wet", "soaking"], [0.5, 0.3, 0.2])
    test = d.decision("test", ["yes", "no"])
    result = d.discrete("result", ["closed", "open", "diffuse"], RESULTS, given=[test, oil])
    given = exact.posterior({"oil": list(oil.states)})
    amounts = {}
    for name in ("volume", "price", "cost"):
        points = given[name].icdf([[level] for level in LEVELS])
        amounts[name] = d.discrete(name, LEVELS, WEIGHTS).cases([oil.cases(x) for x in points])
    drill = d.decision("drill", ["yes", "no"], observes=[result] + ["price"] * sees_price)
    pays = amounts["price"] * amounts["volume"] - amounts["cost"]
    d.value("profit", drill.cases([pays, 0]) - test.cases([10, 0]))
    return d


def discretisation() -> None:
    print("\nsees the price  risk tolerance      ours  three points")
    for sees_price in (False, True):
        for risk_tolerance in (None, 1000, 200):
            ours, coarse = (
                d.solve(risk_tolerance=risk_tolerance).certainty_equivalent.item()
                for d in (wildcatter(True, sees_price), discretised(sees_price))
            )
            print(f"{sees_price!s:14}  {risk_tolerance!s:>14}  {ours:8.4f}  {coarse:12.4f}")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--scenarios", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print("Our times include building the model.")
    scenarios(options.scenarios, options.rounds, options.device)
    growth("portfolio", lambda n: portfolio(n).solve(), 100, options.rounds)
    growth("portfolio, risk-averse", lambda n: portfolio(n).solve(None, 20), 100, options.rounds)
    growth("control", lambda n: control(n).solve(), 20, options.rounds)
    discretisation()


if __name__ == "__main__":
    main()
