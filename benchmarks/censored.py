"""Censored lifetimes against a loop of SciPy's lognormal fits."""

import numpy as np
from scipy import stats

import mogtorch as mt
from benchmarks.timing import arguments, timed

VARIABLES, VALUES = 1000, 1000
# The peer is timed on this many variables, and scaled.
LOOPED = 100


def main() -> None:
    device, rng = arguments(__doc__).parse_args().device, np.random.default_rng(0)
    centres, spreads = rng.normal(0, 2, VARIABLES), rng.uniform(0.3, 1.5, VARIABLES)
    lives = rng.lognormal(centres, spreads, (VALUES, VARIABLES))
    stops = rng.lognormal(centres + spreads, spreads, lives.shape)
    seen, alive = np.minimum(lives, stops), lives > stops
    source = mt.Censored(seen, np.where(alive, np.inf, lives))
    columns = list(zip(seen.T, alive.T, strict=True))[:LOOPED]

    def ours(**options: float) -> np.ndarray:
        return mt.fit(source, device=device, **options).log_likelihood[:LOOPED].cpu().numpy()

    @np.errstate(invalid="ignore")  # a free location can pass the values
    def theirs(**fixed: float) -> np.ndarray:
        totals = []
        for x, cut in columns:
            d = stats.lognorm(
                *stats.lognorm.fit(stats.CensoredData.right_censored(x, cut), **fixed)
            )
            totals.append(d.logpdf(x[~cut]).sum() + d.logsf(x[cut]).sum())
        return np.array(totals)

    jobs = {
        "size=1, power=0": lambda: ours(size=1, power=0),
        "default options": ours,
        "SciPy, floc=0": lambda: theirs(floc=0),
        "SciPy, free location": theirs,
    }
    scale = [1, 1, VARIABLES / LOOPED, VARIABLES / LOOPED]
    times, reference = timed(*jobs.values(), rounds=3) * scale, theirs(floc=0)
    print(f"{alive.mean():.0%} of the values are censored")
    for (name, job), own in zip(jobs.items(), times.T, strict=True):
        gains, fixed, free = job() - reference, *np.median(times[:, 2:].T / own, 1)
        print(
            f"{name:22}{np.median(own):6.2f} s; SciPy takes {fixed:.1f} and {free:.1f} times that; "
            f"log-likelihood over floc=0: median {np.median(gains):.1e}, least {gains.min():.1e}"
        )


if __name__ == "__main__":
    main()
