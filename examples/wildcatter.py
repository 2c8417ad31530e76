"""The whole story of Poland and Shachter (1993): assess, fit, solve, and differentiate.

The seismic test's probabilities are Raiffa's (1968). The assessments are made up.
"""

import torch

import mogtorch as mt

RESULTS = [[0.1, 0.3, 0.6], [0.3, 0.4, 0.3], [0.5, 0.4, 0.1]]
RISK_TOLERANCE = 500


def wildcatter(cost_percentiles: torch.Tensor) -> mt.Diagram:
    # Two points at one value make an atom: half of all such wells are dry.
    volumes = mt.Assessed([0, 0, 5, 8, 14, 17], [0, 0.5, 0.6, 0.78, 0.92, 0.98])
    costs = mt.Assessed(cost_percentiles, [0.1, 0.5, 0.9], lower=0)

    d = mt.Diagram("Oil wildcatter")
    volume = d.mixture("volume", mt.fit(volumes, size=2, power=None))
    cost = d.mixture("cost", mt.fit(costs))
    price = d.gaussian("price", mean=20, std=4)
    test = d.decision("test", ["yes", "no"])
    # The selector's components are in order: the dry well, a wet one and a soaking one.
    probs = {"yes": RESULTS, "no": 1 / 3}
    result = d.discrete("result", ["closed", "open", "diffuse"], probs, [test, volume.selector])
    drill = d.decision("drill", ["yes", "no"], observes=[result])
    d.value("profit", drill.cases({"yes": price * volume - cost, "no": 0}) - test.cases([10, 0]))
    return d


def main() -> tuple[float, float]:
    percentiles = torch.tensor([55.0, 66, 98], dtype=torch.float64, requires_grad=True)
    d = wildcatter(percentiles)
    print("Oil volume:", d.posterior()["volume"], "\n")
    solution = d.solve(risk_tolerance=RISK_TOLERANCE)
    print(solution, solution.risk_profile(), sep="\n\n")

    (slopes,) = torch.autograd.grad(solution.certainty_equivalent, percentiles)
    dearer = wildcatter(percentiles.detach() + torch.tensor([0, 0, 0.1]))
    change = dearer.solve(risk_tolerance=RISK_TOLERANCE).certainty_equivalent
    difference = (change - solution.certainty_equivalent).item() / 0.1
    print(f"\nEach unit on the cost's 90th percentile changes that by {slopes[2]:.4f}.")
    print(f"Refitting and solving again gives {difference:.4f}.")
    return slopes[2].item(), difference


if __name__ == "__main__":
    main()
