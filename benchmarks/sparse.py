"""Time and peak memory of a fit of a large sparse table, input included. Needs Linux or macOS."""

import resource
import sys
import time

import numpy as np
from scipy import sparse

import mogtorch as mt
from benchmarks.timing import arguments


def expression_table(rows: int, columns: int, filled: float, counts: bool) -> sparse.csr_array:
    """Made-up single-cell data by rows, as such files hold it: counts, or scaled logs of them."""
    rng, each = np.random.default_rng(0), round(columns * filled)
    data, indices = np.empty((rows, each)), np.empty((rows, each), np.int32)
    levels = rng.lognormal(0.5, 1, columns)
    for row in range(rows):
        indices[row] = np.sort(rng.choice(columns, each, replace=False))
        seen = 1 + rng.poisson(levels[indices[row]] * rng.gamma(2, 0.5, each))
        data[row] = seen if counts else np.log1p(seen / rng.lognormal(0, 0.3))
    starts = np.arange(rows + 1, dtype=np.int32) * each
    return sparse.csr_array((data.ravel(), indices.ravel(), starts), (rows, columns))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=20_000)
    parser.add_argument("--counts", action="store_true", help="whole numbers, and not their logs")
    given = parser.parse_args()
    table = expression_table(given.rows, given.columns, 0.05, given.counts)
    start = time.perf_counter()
    fit = mt.fit(table, device=given.device).to("cpu")
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    held = table.data.nbytes + table.indices.nbytes
    print(f"{(fit.status == 'ok').sum():,} of {len(fit):,} columns are ok, in {seconds:.0f} s")
    print(f"peak memory {peak / 1e9:.2f} GB, of which the input is {held / 1e9:.2f} GB")
    print(f"the dense table would be {8 * given.rows * given.columns / 1e9:.0f} GB")


if __name__ == "__main__":
    main()
