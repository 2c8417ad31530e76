"""Timing that is fair on a noisy machine."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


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
