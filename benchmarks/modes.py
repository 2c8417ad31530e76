"""How often a mode is invented or missed, beside Hartigan's dip test at the 5% level."""

import numpy as np
from diptest import diptest
from scipy import stats

import mogtorch as mt
from benchmarks.timing import arguments

TRIALS = 200
# The test densities of Marron and Wand (1992), as a weight, a mean and a std for each component.
DENSITIES = {
    "Gaussian": [(1, 0, 1)],
    "skewed": [(1, 0, 1), (1, 1 / 2, 2 / 3), (3, 13 / 12, 5 / 9)],
    "strongly skewed": [(1, 3 * ((2 / 3) ** k - 1), (2 / 3) ** k) for k in range(8)],
    "kurtotic": [(2, 0, 1), (1, 0, 0.1)],
    "outlier": [(1, 0, 1), (9, 0, 0.1)],
    "bimodal": [(1, -1, 2 / 3), (1, 1, 2 / 3)],
    "separated": [(1, -1.5, 0.5), (1, 1.5, 0.5)],
    "skewed bimodal": [(3, 0, 1), (1, 1.5, 1 / 3)],
    "trimodal": [(9, -1.2, 0.6), (9, 1.2, 0.6), (2, 0, 0.25)],
    "claw": [(5, 0, 1), *((1, k / 2 - 1, 0.1) for k in range(5))],
    "double claw": [(171.5, -1, 2 / 3), (171.5, 1, 2 / 3)]
    + [(1, (k - 3) / 2, 0.01) for k in range(7)],
    "asymmetric claw": [(15.5, 0, 1)]
    + [(2.0 ** (1 - k), k + 0.5, 0.1 / 2**k) for k in range(-2, 3)],
    "asymmetric double claw": [(138, -1, 2 / 3), (138, 1, 2 / 3)]
    + [part for k in (1, 2, 3) for part in ((1, -k / 2, 0.01), (7, k / 2, 0.07))],
    "smooth comb": [(2 ** (5 - k), (65 - 96 / 2**k) / 21, 32 / 63 / 2**k) for k in range(6)],
    "discrete comb": [(6, (12 * k - 15) / 7, 2 / 7) for k in range(3)]
    + [(1, 2 * k / 7, 1 / 21) for k in (8, 9, 10)],
}


def main() -> None:
    device, rng = arguments(__doc__).parse_args().device, np.random.default_rng(0)
    print(f"{'':24}modes  values  invented  missed  ours finds several  the dip test does")
    for name, parts in DENSITIES.items():
        weights, means, stds = np.array(parts).T
        slopes = np.diff(stats.norm.pdf(np.linspace(-4, 4, 20_001)[:, None], means, stds) @ weights)
        truth = ((slopes[:-1] > 0) & (slopes[1:] <= 0)).sum()
        for values in 200, 2000:
            chosen = rng.choice(len(weights), (values, TRIALS), p=weights / weights.sum())
            table = rng.normal(means[chosen], stds[chosen])
            found = mt.fit(table, device=device).modes.isfinite().sum(1).cpu().numpy()
            dips = np.array([diptest(column)[1] < 0.05 for column in table.T])
            print(
                f"{name:24}{truth:5}{values:8}{(found > truth).mean():10.1%}"
                f"{(found < truth).mean():8.1%}{(found > 1).mean():20.1%}{dips.mean():19.1%}"
            )


if __name__ == "__main__":
    main()
