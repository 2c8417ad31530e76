"""Time by observations and threads; time and peak memory by variables. Needs Linux or macOS."""

import resource
import statistics
import sys
import time

import torch

import mogtorch as mt
from benchmarks.timing import arguments
from benchmarks.workloads import synthetic_table


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--variables", type=int, default=20_000)
    parser.add_argument("--observations", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    large = synthetic_table(options.variables, options.observations)
    small = large[:, : options.variables // 10].copy()

    def seconds(table: object) -> float:
        start = time.perf_counter()
        mt.fit(table, max_size=5, device=options.device).to("cpu")
        return time.perf_counter() - start

    def usual(table: object) -> float:
        return statistics.median(seconds(table) for _ in range(5))

    seconds(small)
    most = torch.get_num_threads()
    for threads in sorted({most, *(2**k for k in range(most.bit_length()))}):
        torch.set_num_threads(threads)
        print(f"{threads} threads, {small.shape[1]:,} variables: {usual(small):.2f} s")
    for rows in (100, 1000, 10_000, 100_000):
        print(f"{rows:,} observations, 200 variables: {usual(synthetic_table(200, rows)):.3f} s")
    ratios = []
    for _ in range(options.rounds):
        short, long = usual(small), seconds(large)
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
