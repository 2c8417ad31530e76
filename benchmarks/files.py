"""Reading a wide CSV against PyArrow, and the memory to fit large Parquet files.

Needs Linux, and about 4 GB of temporary disk space.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

import mogtorch as mt
from benchmarks.timing import timed
from benchmarks.workloads import synthetic_table

# The command, and then its own peak. A child's `ru_maxrss` would start at its parent's.
MEASURED = """
import atexit, re
from mogtorch.cli.app import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def as_arrow(values: np.ndarray) -> pa.Table:
    return pa.table({f"x{at}": column for at, column in enumerate(values.T)})


def wide_csv(path: Path) -> None:
    csv.write_csv(as_arrow(synthetic_table(5000, 2000).round(6)), path)
    tuned = csv.ReadOptions(block_size=1 << 24)
    times = timed(
        lambda: mt.read_table(path).values(),
        lambda: csv.read_csv(path),
        lambda: csv.read_csv(path, tuned),
        rounds=5,
    )
    default, best = np.median(times[:, :1] / times[:, 1:], 0)
    print(
        f"CSV of 5,000 columns, {path.stat().st_size / 1e6:.0f} MB: {np.median(times[:, 0]):.2f} s,"
        f" {default:.2f} times PyArrow's read, and {best:.2f} times with its blocks at 16 MiB"
    )


def large_parquet(path: Path, columns: int, rows: int, groups: int) -> None:
    """Each row group is the same made-up table, with fresh noise."""
    base, rng = synthetic_table(columns, rows // groups), np.random.default_rng(1)
    with parquet.ParquetWriter(path, as_arrow(base[:1]).schema, use_dictionary=False) as writer:
        for _ in range(groups):
            noise = rng.standard_normal(base.shape[::-1], np.float32).T
            writer.write_table(as_arrow(np.asfortranarray(base * (1 + 0.02 * noise.astype(float)))))
    start = time.perf_counter()
    command = [sys.executable, "-c", MEASURED, "fit", path, "-o", path.with_suffix(".json")]
    said = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, fit = time.perf_counter() - start, mt.load(path.with_suffix(".json"))
    print(
        f"Parquet of {columns:,} columns and {rows:,} rows, {path.stat().st_size / 1e9:.2f} GB:"
        f" {seconds:.0f} s, peak {int(said.split()[-1]) * 1024 / 1e9:.2f} GB,"
        f" {(fit.status == 'ok').sum():,} ok,"
        f" {path.with_suffix('.json').stat().st_size / columns:.0f} bytes saved for each"
    )


def main() -> None:
    jobs = {
        "csv": wide_csv,
        "wide": lambda path: large_parquet(path, 10_000, 50_000, 5),
        "tall": lambda path: large_parquet(path, 10, 50_000_000, 50),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=jobs)
    only = parser.parse_args().only
    for name in [only] if only else jobs:
        with tempfile.TemporaryDirectory() as folder:
            jobs[name](Path(folder, "data"))


if __name__ == "__main__":
    main()
