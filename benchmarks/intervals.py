"""How often bootstrap intervals cover the truth, and what a replicate costs."""

import numpy as np
from scipy import stats

import mogtorch as mt
from benchmarks.timing import arguments, timed
from benchmarks.workloads import synthetic_table

TRIALS, VALUES, REPLICATES = 500, 200, 200
SHAPES = {
    "normal": stats.norm(),
    "lognormal, sigma 0.8": stats.lognorm(0.8),
    "gamma, shape 1.5": stats.gamma(1.5),
    "two humps": stats.dgamma(3),
    "Student's t, 5": stats.t(5),
    "uniform": stats.uniform(),
}


def main() -> None:
    device = arguments(__doc__).parse_args().device
    for name, shape in SHAPES.items():
        fits = mt.bootstrap(shape.rvs((VALUES, TRIALS), random_state=1), REPLICATES, device=device)
        truths = (shape.mean(), lambda d: d.mean), (shape.ppf(0.9), lambda d: d.icdf(0.9))
        mean, high = (
            ((ends[0] <= truth) & (truth <= ends[1])).double().mean()
            for truth, statistic in truths
            for ends in [fits.interval(statistic)]
        )
        print(f"{name:22} covers the mean {mean:.1%}, and the 90th percentile {high:.1%}")
    for rows in 200, 1000, 10_000:
        table = synthetic_table(2000, rows)
        first, replicated = timed(
            lambda table=table: mt.fit(table, device=device).to("cpu"),
            lambda table=table: mt.bootstrap(table[:, :100], REPLICATES, device=device).to("cpu"),
            rounds=3,
        ).T
        cost = np.median((replicated / (100 * REPLICATES)) / (first / 2000))
        print(f"at {rows:,} values, a replicate costs {cost:.2f} of a first fit")


if __name__ == "__main__":
    main()
