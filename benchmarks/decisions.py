"""Decision models with skewed inputs and nonlinear values, against a NumPy Monte Carlo.

The simulation is given every best policy for nothing, and only has to value it.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.timing import arguments, timed
from tests.decisions import CASES

TARGET = 1e-3
# Our `error` is three standard errors, so the simulation is held to the same.
STANDARD_ERRORS = 3
DRAWS = 200_000

Simulation = Callable[[Generator, int], np.ndarray]


def lognormal(rng: Generator, median: Any, sigma: Any, size: Any) -> np.ndarray:
    return median * np.exp(sigma * rng.standard_normal(size))


def influence(values: np.ndarray, risk_tolerance: float) -> np.ndarray:
    """Draws whose mean is the certainty equivalent, and whose spread gives its standard error."""
    utility = np.exp(-values / risk_tolerance)
    mean = utility.mean(0)
    return risk_tolerance * (1 - utility / mean - np.log(mean))


def gain(rng: Generator, n: int) -> np.ndarray:
    return lognormal(rng, 100, 1.5, n) - 20


def knowing(values: np.ndarray, risk_tolerance: float) -> np.ndarray:
    return influence(np.maximum(values, 0), risk_tolerance) - influence(values, risk_tolerance)


def gains(rng: Generator, n: int) -> np.ndarray:
    return influence(lognormal(rng, 20, np.linspace(0.5, 1.5, 1000), (n // 50, 1000)), 50).sum(1)


def newsvendor(rng: Generator, n: int, informed: bool = False) -> np.ndarray:
    demand = rng.gamma(5, 20, n)
    profit = 9 * np.minimum(99.55065, demand) - 4 * 99.55065
    return 5 * demand - profit if informed else profit


def auction(rng: Generator, n: int, bid: float) -> np.ndarray:
    return (bid < rng.normal(210, 18, n)) * (bid - rng.normal(170, 15, n))


def prospect(rng: Generator, n: int, informed: bool = False) -> np.ndarray:
    first = lognormal(rng, 8, 0.6, n)
    rest = lognormal(rng, 5, 0.5, n) * lognormal(rng, 4, 0.4, n) * lognormal(rng, 2, 0.3, n)
    profit = (rng.random(n) < 0.3) * first * rest - 110
    return -profit * (0.3 * first * 40 * math.exp(0.25) < 110) if informed else profit


def present_value(rng: Generator, n: int, informed: bool = False) -> np.ndarray:
    growth = rng.normal(0.04, 0.03, n)
    ratio = (1 + growth) / (1 + rng.uniform(0.06, 0.12, n))
    npv = rng.normal(100, 15, n) * sum(ratio**t for t in range(1, 11)) - 740
    return -npv * (growth < 0.02869) if informed else npv


def finish(rng: Generator, n: int) -> np.ndarray:
    i = np.arange(6)[:, None]
    return rng.normal(10, 2, n) + rng.normal(20 + i, 2 + i / 2, (6, n)).max(0)


def layer(loss: np.ndarray) -> np.ndarray:
    return np.clip(loss - 5000, 0, 5000)


def claims(rng: Generator, n: int, each: Callable[[Any], Any] = np.positive) -> np.ndarray:
    years = np.repeat(np.arange(n), rng.poisson(3, n))
    return np.bincount(years, each(lognormal(rng, 100, 1.5, len(years))), n)


def trial(rng: Generator, n: int, clairvoyant: bool = False) -> np.ndarray:
    p = rng.beta(3, 5, n)
    return 1000 * (p - 0.4) * (p > 0.4 if clairvoyant else rng.binomial(20, p) > 8)


def cohort(rng: Generator, n: int, informed: bool = False) -> np.ndarray:
    def health(falls: np.ndarray, pay: float) -> np.ndarray:
        well, ill, total = 1.0, 0.0, np.zeros(n)
        for year in range(20):
            total += (pay * well + 10 * ill) / 1.03**year
            well, ill = well * (1 - falls), 0.75 * ill + well * falls
        return total

    p, ratio = rng.beta(15, 85, n), lognormal(rng, 0.7, 0.2, n)
    better = health(p * ratio, 25.5) - health(p, 30)
    return -better * (ratio > 0.7576) if informed else better


def right_to_sell(rng: Generator, n: int) -> np.ndarray:
    prices = 100 * np.exp(rng.normal(-0.005, 0.3, (6, n)).cumsum(0))
    pays = np.zeros(n)
    for t, limit in reversed(list(enumerate([61.3, 63.1, 65.4, 68.7, 74.6, 95]))):
        pays = np.where(prices[t] < limit, (95 - prices[t]) * math.exp(-0.04 * (t + 1)), pays)
    return pays


def pricing(rng: Generator, n: int) -> np.ndarray:
    sales = rng.normal(60 * math.log(45 / 22.62108), 4, n)
    return 17.62108 * sales - 300 - 0.0004 * sales**3


def correlated(rng: Generator, n: int) -> np.ndarray:
    c, (a, b) = 2 * math.sin(math.pi / 10), rng.standard_normal((2, n))
    return 200 * np.exp(0.5 * a + 0.8 * (c * a + math.sqrt(1 - c * c) * b))


def unknowns(rng: Generator, n: int, count: int) -> np.ndarray:
    return np.maximum(rng.gamma(2, 10, (count, n)).sum(0) - 20 * count, 0)


SIMULATIONS: dict[str, Simulation] = {
    "venture": lambda rng, n: influence(gain(rng, n), 1000),
    "venture, knowing": lambda rng, n: knowing(gain(rng, n), 1000),
    "venture, neutral, knowing": lambda rng, n: np.maximum(-gain(rng, n), 0),
    "revenue": lambda rng, n: influence(
        lognormal(rng, 10, 1, n) * lognormal(rng, 50, 0.4, n) - 100, 1000
    ),
    "1,000 gains": gains,
    "newsvendor": newsvendor,
    "newsvendor, knowing": lambda rng, n: newsvendor(rng, n, True),
    "bid": lambda rng, n: auction(rng, n, 202.52),
    "bid, averse": lambda rng, n: influence(auction(rng, n, 199.6361), 40),
    "prospect": prospect,
    "prospect, above 1,000": lambda rng, n: 1.0 * (prospect(rng, n) > 1000),
    "prospect, knowing": lambda rng, n: prospect(rng, n, True),
    "prospect, averse": lambda rng, n: influence(prospect(rng, n), 500),
    "present value": present_value,
    "present value, knowing": lambda rng, n: present_value(rng, n, True),
    "schedule": finish,
    "schedule, penalty": lambda rng, n: 5 * np.maximum(finish(rng, n) - 40, 0),
    "layer on each claim": lambda rng, n: claims(rng, n, layer),
    "layer on the total": lambda rng, n: layer(claims(rng, n)),
    "total above 15,000": lambda rng, n: 1.0 * (claims(rng, n) > 15000),
    "trial": trial,
    "trial, knowing": lambda rng, n: trial(rng, n, True),
    "cohort": cohort,
    "cohort, knowing": lambda rng, n: cohort(rng, n, True),
    "right to sell": right_to_sell,
    "pricing": pricing,
    "correlated": correlated,
    "5 unknowns": lambda rng, n: unknowns(rng, n, 5),
    "8 unknowns": lambda rng, n: unknowns(rng, n, 8),
}


def compare(name: str, rounds: int) -> tuple[float, float]:
    """Prints a row. Gives our time at the default tolerance, and the ratio at the target."""
    case, rng = CASES[name], np.random.default_rng(0)

    def ours(**options: Any) -> float:
        found = case.ask(case.build(), **options)
        return abs(getattr(found, "certainty_equivalent", found).item() / case.right - 1)

    draws = SIMULATIONS[name](rng, DRAWS)
    noise = draws.std() / math.sqrt(len(draws))
    if abs(draws.mean() - case.right) > 5 * noise:
        warnings.warn(f"the simulation of {name!r} gives {draws.mean():g}", stacklevel=1)
    jobs = ours, lambda: ours(tolerance=TARGET), lambda: SIMULATIONS[name](rng, DRAWS)
    default, rough, batch = np.median(timed(*jobs, rounds=rounds), 0)
    peer = batch * (STANDARD_ERRORS * noise / (TARGET * case.right)) ** 2
    print(
        f"{name:26}{default:8.3f}{ours():9.0e}{rough:9.3f}{ours(tolerance=TARGET):9.0e}"
        f"{peer:10.3f}{peer / rough:9.1f}",
        flush=True,
    )
    return default, peer / rough


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    print(f"Seconds, with building the model. NumPy's are scaled from {DRAWS:,} draws.")
    print(f"{'':26}{'default':>8}{'miss':>9}{'to 0.1%':>9}{'miss':>9}{'NumPy':>10}{'ratio':>9}")
    times, ratios = np.array([compare(name, rounds) for name in CASES]).T
    print(
        f"\nAt the default tolerance: median {np.median(times):.2f} s, mean {times.mean():.2f} s,"
    )
    print(f"  longest {times.max():.1f} s; {(times < 1).sum()} of {len(times)} take under a second")
    print(f"To 0.1%: {np.median(ratios):.1f} times as fast at the median,")
    print(f"  {ratios.mean():.0f} at the mean, and slower on {(ratios < 1).sum()}")


if __name__ == "__main__":
    main()
