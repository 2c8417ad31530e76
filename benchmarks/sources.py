"""Fits to distributions and assessments, against a loop of SciPy's L-BFGS on the same loss.

The peer does the same job, one variable at a time: the power of equation 9, then sizes upward on
both scales until the default rule stops. It gets our quadrature for free.
"""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

import mogtorch as mt
from benchmarks.timing import arguments
from mogtorch.sources.batch import read_batch

MAX_SIZE = 8
PROBS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


class Problem(NamedTuple):
    x: np.ndarray
    weights: np.ndarray
    entropy: float
    assessed: np.ndarray | None


def loss_and_gradient(
    flat: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    logits, means, log_stds = flat.reshape(3, -1, 1)
    log_weights = logits - np.logaddexp.reduce(logits)
    z = (y - means) * np.exp(-log_stds)
    joint = log_weights - log_stds - 0.5 * z * z
    peak = joint.max(0)
    terms = np.exp(joint - peak)
    density = terms.sum(0)
    shares = terms * (weights / density)
    mass = shares.sum(1)
    by_mean = (shares * z).sum(1) * np.exp(-log_stds[:, 0])
    gradient = np.r_[np.exp(log_weights[:, 0]) - mass, -by_mean, mass - (shares * z * z).sum(1)]
    return 0.5 * np.log(2 * np.pi) - weights @ (np.log(density) + peak), gradient


def peer(problem: Problem, analytic: bool) -> tuple[float, int]:
    """The chosen mixture's relative entropy, and its size."""
    x, weights, entropy, assessed = problem

    def std(y: np.ndarray) -> float:
        return np.sqrt(weights @ (y - weights @ y) ** 2)

    scales = [(x, 0.0)]
    if assessed is None:
        logs = np.log(x) - weights @ np.log(x)
        found = optimize.minimize(
            lambda p: np.log(std(special.boxcox(np.exp(logs), p[0]))),
            [0.5],
            method="L-BFGS-B",
            bounds=[(0, 3)],
        )
        scales.append((special.boxcox(np.exp(logs), found.x[0]), weights @ np.log(x)))

    best = (np.inf, np.inf, 0)
    for size in range(1, MAX_SIZE + 1):
        price = np.log(size) / 100 if assessed is None else 0
        if price >= best[0]:
            break
        for y, log_scale in scales:
            z = (y - weights @ y) / std(y)
            means = np.interp((np.arange(size) + 0.5) / size, weights.cumsum(), z) * (size > 1)
            start = np.r_[np.zeros(size), means, np.full(size, -0.5 * np.log(size))]
            function = loss_and_gradient if analytic else lambda *a: loss_and_gradient(*a)[0]
            found = optimize.minimize(
                function, start, (z, weights), "L-BFGS-B", jac=analytic or None
            )
            loss = found.fun + np.log(std(y)) + log_scale - entropy
            best = min(best, (loss + price, loss, size))
        if assessed is not None:
            logits, means, log_stds = found.x.reshape(3, -1)
            at = ((assessed - weights @ x) / std(x))[:, None]
            if (
                np.abs(
                    special.ndtr((at - means) / np.exp(log_stds)) @ special.softmax(logits) - PROBS
                ).max()
                <= 0.01
            ):
                return loss, size
    return best[1:]


def compare(title: str, source: Any, subset: int, rounds: int, device: str) -> None:
    law = read_batch(source).groups[0].source.take(slice(subset))
    x, weights = (table.numpy() for table in law.nodes())
    assessed = [None] * subset if law.stated is None else law.stated.values.numpy()
    problems = [
        Problem(
            x[at, weights[at] > 0],
            weights[at, weights[at] > 0],
            law.entropy[at].item(),
            assessed[at],
        )
        for at in range(subset)
    ]
    fit = mt.fit(source, device=device).to("cpu")
    ours = fit[:subset]
    print(f"\n{len(fit):,} {title}")
    for name, analytic in (
        ("its own finite differences", False),
        ("a hand-written gradient", True),
    ):
        times = []
        for _ in range(rounds):
            start = time.perf_counter()
            mt.fit(source, device=device).to("cpu")
            middle = time.perf_counter()
            losses, sizes = np.array([peer(problem, analytic) for problem in problems]).T
            times.append((middle - start, (time.perf_counter() - middle) * len(fit) / subset))
        own, other = np.median(times, 0)
        same = sizes == ours.size.numpy()
        excess = (ours.relative_entropy.numpy() - losses)[same]
        ratio = np.median([theirs / mine for mine, theirs in times])
        print(f"  L-BFGS with {name}: {other:.0f} s against our {own:.2f} s, {ratio:.0f} times")
        print(f"    mean size {sizes.mean():.2f} against our {ours.size.double().mean():.2f}")
        print(f"    sizes agree for {same.mean():.0%}; there our loss less the peer's has the mean")
        print(f"    {excess.mean():.1e}, and passes 1e-6 for {(excess > 1e-6).mean():.0%}")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--variables", type=int, default=10_000)
    parser.add_argument(
        "--subset", type=int, default=100, help="variables that the peer is timed on"
    )
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rng, count = np.random.default_rng(0), options.variables
    gammas = stats.gamma(
        np.exp(rng.uniform(np.log(0.3), np.log(30), count)), scale=rng.uniform(0.5, 5, count)
    )
    compare("gamma distributions", gammas, options.subset, options.rounds, options.device)
    values = np.cumsum(rng.uniform(1, 4, (len(PROBS), count)), 0)
    compare(
        "made-up assessments of five points",
        mt.Assessed(values, PROBS),
        options.subset,
        options.rounds,
        options.device,
    )


if __name__ == "__main__":
    main()
