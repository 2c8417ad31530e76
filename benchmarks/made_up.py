"""A made-up table against four peers, warm, and the cost of a cold start."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from importlib.util import find_spec

import numpy as np

import mogtorch as mt
from benchmarks import peers
from benchmarks.timing import arguments, timed
from benchmarks.workloads import synthetic_table

PEERS = {
    "sklearn": peers.sklearn_table,
    "gmm_gpu": peers.gmm_gpu_table,
    "pomegranate": peers.pomegranate_table,
    "mclust": peers.mclust_table,
}
COLD = """
import sys, time, numpy
table = numpy.load(sys.argv[1])
start = time.perf_counter()
import mogtorch
mogtorch.fit(table, max_size=5)
print(time.perf_counter() - start)
"""


def compare(table: np.ndarray, subset: int, rounds: int, device: str) -> None:
    """Take turns, so that a busy machine slows everyone alike."""
    variables, some = table.shape[1], np.ascontiguousarray(table[:, :subset])

    def ours(backend: str) -> np.ndarray:
        return (
            -mt.fit(table, max_size=5, backend=backend, device=device).cross_entropy.cpu().numpy()
        )

    jobs = {"mogtorch": lambda: ours("auto"), "mogtorch, plain": lambda: ours("torch")}
    for name, peer in PEERS.items():
        if peers.has_mclust() if name == "mclust" else find_spec(name):
            peer(some[:, :8])
            jobs[name] = lambda peer=peer: peer(some)
        else:
            print(f"{name} is not installed")
    ours("auto")

    seconds, scores = defaultdict(list), {}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            score = job()
            spent = time.perf_counter() - start
            score, spent = score if isinstance(score, tuple) else (score, spent)
            seconds[name].append(spent * variables / len(score))
            scores[name] = score[:subset].mean()
    print(f"{'':16}{'seconds':>9}{'/ mogtorch':>12}{'range':>14}{'log-likelihood':>16}")
    for name, times in seconds.items():
        ratios = np.divide(times, seconds["mogtorch"])
        spread = f"{ratios.min():.1f}-{ratios.max():.1f}"
        figures = f"{statistics.median(times):9.2f}{np.median(ratios):12.1f}{spread:>14}"
        print(f"{name:16}{figures}{scores[name]:16.5f}")


def one_variable(device: str, rounds: int) -> None:
    columns = synthetic_table(40, 500).T
    jobs = [
        job
        for x in columns
        for job in (
            lambda x=x: mt.fit(x, max_size=5, device=device),
            lambda x=x: peers.sklearn_model(x),
        )
    ]
    ours, theirs = np.median(timed(*jobs, rounds=rounds), 0).reshape(-1, 2).T
    print(
        f"\nOne variable of 500, over {len(columns)} of them: {ours.mean() * 1e3:.0f} ms against "
        f"scikit-learn's {theirs.mean() * 1e3:.0f} ms; "
        f"ours is faster for {(ours < theirs).mean():.0%}"
    )


def cold_start(table: np.ndarray) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "table.npy")
        np.save(path, table)
        for case in ("compiling", "from Numba's cache"):
            call = [sys.executable, "-c", COLD, path]
            seconds = float(
                subprocess.check_output(call, env=os.environ | {"NUMBA_CACHE_DIR": folder})
            )
            print(f"import and first fit, {case}: {seconds:.1f} s")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--variables", type=int, default=2000)
    parser.add_argument("--observations", type=int, nargs="+", default=[10_000, 500])
    parser.add_argument("--subset", type=int, default=120, help="variables that peers are timed on")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print(f"{os.cpu_count()} cores. Peers are timed on {options.subset} variables and scaled;")
    print(f"log-likelihoods are means over those. Medians of {options.rounds} rounds.")
    for observations in options.observations:
        print(f"\n{options.variables:,} variables, {observations:,} observations")
        table = synthetic_table(options.variables, observations)
        compare(table, options.subset, options.rounds, options.device)
        cold_start(table)
    one_variable(options.device, options.rounds)


if __name__ == "__main__":
    main()
