"""Where a fit of the real columns spends its time, and how much of it holds Python's lock."""

import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import mogtorch as mt
from benchmarks.timing import timed
from benchmarks.workloads import long_real_columns
from mogtorch.backends.interface import Backend

FITS = 10
OUTSIDE = "outside the kernels"


def fit_on(threads: int, columns: dict[str, np.ndarray]) -> None:
    torch.set_num_threads(threads)
    mt.fit(columns, max_size=5)


def sampled(*flags: str) -> Counter[str]:
    """py-spy's samples of fits on one thread, counted by the stage whose kernel is running."""
    spy, counts = Path(sys.executable).with_name("py-spy"), Counter()
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "stacks.txt")
        job = sys.executable, "-m", "benchmarks.stages", "--sampled"
        command = spy, "record", "--format", "raw", "--output", output, *flags, "--", *job
        subprocess.run(command, check=False, stdout=subprocess.DEVNULL)
        lines = output.read_text(encoding="utf-8").splitlines()
    for stack, _, count in (line.rpartition(" ") for line in lines):
        names = [frame.partition(" ")[0] for frame in stack.split(";")]
        if ("fit_on" in names or "_worker" in names) and "load" not in names:
            stages = [name for name in names if name in Backend._fields]
            counts[stages[-1] if stages and "run_rows" in names else OUTSIDE] += int(count)
    return counts


def report(columns: dict[str, np.ndarray]) -> None:
    one, two = timed(lambda: fit_on(1, columns), lambda: fit_on(2, columns), rounds=FITS).T
    print(f"One thread takes {np.median(one):.2f} s, which is {np.median(one / two):.2f} times two")
    counts = sampled()
    for name, count in counts.most_common():
        print(f"  {name:22}{count / counts.total():6.1%}")
    print(f"The interpreter lock is held for {sampled('--gil').total() / counts.total():.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mt.FitWarning)
    table = long_real_columns()
    if "--sampled" in sys.argv:
        for _ in range(FITS):
            fit_on(1, table)
    else:
        report(table)
