"""Time and peak memory with ten times the variables. Needs Linux or macOS."""

import argparse
import resource
import statistics
import sys
import time

import mogtorch as mt
from benchmarks.workloads import synthetic_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=20_000)
    parser.add_argument("--observations", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    large = synthetic_table(options.variables, options.observations)
    small = large[:, : options.variables // 10].copy()

    def seconds(table: object) -> float:
        start = time.perf_counter()
        mt.fit(table, max_size=5)
        return time.perf_counter() - start

    seconds(small)
    ratios = []
    for _ in range(options.rounds):
        short, long = statistics.median(seconds(small) for _ in range(3)), seconds(large)
        ratios.append(long / short)
        print(f"{small.shape[1]:,} variables: {short:.2f} s; {large.shape[1]:,}: {long:.2f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    inputs = large.nbytes + small.nbytes
    print(f"median ratio of times: {statistics.median(ratios):.1f}")
    print(f"peak memory: the inputs' {inputs / 1e9:.2f} GB + {(peak - inputs) / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
