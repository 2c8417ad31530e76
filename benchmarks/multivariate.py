"""Many groups of several variables against scikit-learn and gmm-gpu; and a wide tree's memory."""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import torch

import mogtorch as mt
from benchmarks.timing import arguments, timed

SIZES = range(1, 5)


def groups(count: int, n: int, d: int) -> np.ndarray:
    """Made up, `(n, count, d)`: mixtures of 1 to 4 correlated Gaussians."""
    rng, table = np.random.default_rng(0), np.empty((n, count, d))
    for at in range(count):
        size = rng.integers(1, 5)
        means, roots = rng.normal(0, 2, (size, d)), np.eye(d) + rng.normal(0, 0.3, (size, d, d))
        selector = rng.choice(size, n, p=rng.dirichlet(np.full(size, 4)))
        table[:, at] = means[selector] + (roots[selector] @ rng.normal(size=(n, d, 1)))[..., 0]
    return table


def sklearn_group(x: np.ndarray) -> list[float]:
    from sklearn.mixture import GaussianMixture

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [GaussianMixture(size, random_state=0).fit(x).score(x) for size in SIZES]


def speed(count: int, subset: int, rounds: int, device: str) -> None:
    from gmm_gpu.gmm import GMM

    from benchmarks.peers import by_bic, on_all_cores

    n, d = 1000, 4
    table, scores = groups(count, n, d), {}
    some = np.ascontiguousarray(table[:, :subset].swapaxes(0, 1))

    def ours() -> None:
        fit = mt.fit_multivariate(table, max_size=4, device=device)
        scores["mogtorch"] = -fit.cross_entropy[:subset].cpu().numpy()

    def sklearn() -> None:
        scores["scikit-learn"] = by_bic(np.array(on_all_cores(sklearn_group, some)).T, n, d)

    def gmm_gpu() -> None:
        batch, models = (
            torch.tensor(some),
            [GMM(size, device="cpu", random_seed=1) for size in SIZES],
        )
        for model in models:
            model.fit(batch)
        scores["gmm-gpu"] = by_bic(np.array([model.score(batch).numpy() for model in models]), n, d)

    times = timed(ours, sklearn, gmm_gpu, rounds=rounds) * [1, count / subset, count / subset]
    print(f"{count:,} groups of {n:,} by {d}; peers are timed on {subset} and scaled")
    for (name, own), seconds in zip(scores.items(), times.T, strict=True):
        ratios = seconds / times[:, 0]
        print(
            f"{name:14}{np.median(seconds):7.2f} s {np.median(ratios):6.1f} times "
            f"({ratios.min():.1f} to {ratios.max():.1f}), log-likelihood {own.mean():.4f}"
        )


def tree(variables: int, n: int) -> None:
    """Made up: each variable follows an earlier one, and every other one is skewed."""
    rng = np.random.default_rng(0)
    parents = (rng.random(variables) * np.arange(variables)).astype(int)
    table = rng.normal(size=(n, variables))
    for at in range(1, variables):
        table[:, at] = 0.7 * table[:, parents[at]] + 0.71 * table[:, at]
    table[:, ::2] = np.exp(table[:, ::2] / 2)
    start = time.perf_counter()
    fit = mt.fit_tree(table)
    seconds = time.perf_counter() - start
    found = np.mean([fit.parents[str(at)] == str(parents[at]) for at in range(1, variables)])
    d = mt.Diagram()
    d.value("total", d.mixtures(fit).sum())
    d.solve(risk_tolerance=1000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"A tree over {variables:,} variables of {n:,} rows: {seconds:.1f} s, {found:.1%} of edges"
    )
    print(f"  with a risk-averse solve of their sum, the process peaks at {peak:.2f} GB")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--groups", type=int, default=1000)
    parser.add_argument("--subset", type=int, default=250)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--tree", type=int, metavar="ROWS", help="only the tree, with these rows")
    options = parser.parse_args()
    if options.tree:
        return tree(1000, options.tree)
    for rows in ("1000", "10000"):  # each in its own process, for its own peak
        subprocess.run(
            [sys.executable, "-m", "benchmarks.multivariate", "--tree", rows], check=True
        )
    speed(options.groups, options.subset, options.rounds, options.device)


if __name__ == "__main__":
    main()
