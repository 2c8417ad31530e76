"""Where one thread's time goes in the speed workload, and two floors under it."""

import cProfile
import pstats
from typing import Any

import numpy as np
import torch

import mogtorch as mt
from benchmarks.timing import timed
from benchmarks.workloads import synthetic_table
from mogtorch import backends
from mogtorch.fitting.preprocess.samples import SampleData, preprocess
from mogtorch.fitting.preprocess.transformed import transform_data
from mogtorch.fitting.univariate import init, sizes
from mogtorch.sources.table import CPU, Table

ROUNDS = 7


def stages() -> dict[str, list[Any]]:
    backend = backends.choose("numba", CPU, 0)
    return {
        "Copying the columns": [Table.rows],
        "Sorting, and finding atoms": [preprocess],
        "Coresets": [SampleData.coreset],
        "Powers": [transform_data],
        "Starts": [init.propose, backend.greedy_insertion],
        "EM from every start": [backend.em_steps],
        "Newton steps from the best": [backend.damped_newton],
        "Scoring the sizes": [sizes.ModelPath.add],
        "The loss on all the data": [SampleData.loss],
    }


def profile(table: np.ndarray) -> dict[str, float]:
    with cProfile.Profile() as profiler:
        mt.fit(table, max_size=5)
    totals = {key[:2]: own[3] for key, own in pstats.Stats(profiler).stats.items()}

    def seconds(function: Any) -> float:
        return totals.get((function.__code__.co_filename, function.__code__.co_firstlineno), 0.0)

    found = {name: sum(map(seconds, functions)) for name, functions in stages().items()}
    return found | {"The rest": seconds(mt.fit) - sum(found.values())}


def report(table: np.ndarray) -> None:
    terms = int(mt.fit(table, max_size=5).size.sum()) * len(table)
    profiles = [profile(table) for _ in range(ROUNDS)]
    print(f"\n{len(table):,} observations")
    for name in profiles[0]:
        print(f"  {name:30}{np.median([own[name] / sum(own.values()) for own in profiles]):5.0%}")
    x = np.linspace(-20, 0, 2048)
    out = np.empty_like(x)

    def exponentials() -> None:
        for _ in range(terms // len(x)):
            np.exp(x, out=out)

    jobs = lambda: mt.fit(table, max_size=5), torch.from_numpy(table).sum, exponentials
    whole, read, exp = np.median(timed(*jobs, rounds=ROUNDS), 0)
    print(f"  the fit: {whole * 1e3:.0f} ms")
    print(
        f"  one read of the data: {read * 1e3:.2f} ms; the fit takes {whole / read:.0f} times that"
    )
    print(f"  one exp for each point and component: {exp * 1e3:.1f} ms; {whole / exp:.0f} times")


if __name__ == "__main__":
    torch.set_num_threads(1)
    for observations in (10_000, 500):
        report(synthetic_table(2000, observations))
