"""What the benchmarks share: their arguments, and timing that is fair on a noisy machine."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def arguments(description: str | None) -> argparse.ArgumentParser:
    """Data starts on the CPU and results come back to it, inside the time."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="where mogtorch works, such as cuda")
    return parser


def timed(*jobs: Callable[[], Any], rounds: int) -> np.ndarray:
    """Seconds, `(rounds, jobs)`, warm and taken in turns."""
    times = []
    for _ in range(rounds + 1):
        marks = [time.perf_counter()]
        for job in jobs:
            job()
            marks.append(time.perf_counter())
        times.append(np.diff(marks))
    return np.array(times[1:])
