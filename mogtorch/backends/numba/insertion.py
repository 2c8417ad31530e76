"""`reference.insertion`, for one row."""

import math

from mogtorch.backends.numba.arithmetic import exp_less, log
from mogtorch.backends.numba.compiling import inner
from mogtorch.backends.numba.em import RowPoints, padded
from mogtorch.backends.numba.simd import LANES, Pointer, any_below, at, larger, load, store
from mogtorch.backends.reference import insertion
from mogtorch.backends.reference.em import LOG_NEGLIGIBLE
from mogtorch.distributions.gaussians import LOG_SQRT_2PI


@inner
def row_insertion(
    points: RowPoints, cells: Pointer, smaller: Pointer, m: int, work: Pointer, added: Pointer
) -> None:
    """`added` gets the two components in turn. `work` is two tables of `length + 3 LANES`."""
    (values, weights, log_min_std, length), width = points[:4], padded(m)
    seen, due = at(work, LANES), at(work, length + 3 * LANES)
    for k in range(m):
        mean, log_std = smaller[width + k], smaller[2 * width + k]
        height, precision = smaller[k] - log_std - LOG_SQRT_2PI, math.exp(-log_std)
        for j in range(0, length, LANES):
            z = (load(values, j) - mean) * precision
            term = exp_less(larger(height - 0.5 * z * z, LOG_NEGLIGIBLE), 0.0)
            store(due, j + 1, term + load(due, j + 1) if k else term)
    own = owed = seen[0] = due[0] = 0.0
    for j in range(length):
        own, owed = own + weights[j], owed + min(due[j + 1] * cells[j], insertion.CAP * weights[j])
        seen[j + 1], due[j + 1] = own, owed

    # These running totals thin out as the runs grow, so that each run spans `hop` of them.
    size, count, first = 1, length, (0, 1, seen[1] - due[1])
    for kind in range(2):
        best, found = 0.0, first
        while size <= (0.5 if kind else insertion.NARROW_SHARE) * length:
            hop, stride = min(size, 2), max(1, size // 2)
            if size > 2:
                count = (count + 1) // 2
                for j in range(count):
                    seen[j], due[j] = seen[2 * j], due[2 * j]
            for j in range(count, count + LANES + 2):
                seen[j], due[j] = own, owed
            for j in range(0, count, LANES):
                mass = larger(load(seen, j + hop) - load(seen, j), insertion.LEAST_MASS)
                expected = larger(load(due, j + hop) - load(due, j), insertion.LEAST_MASS)
                deviance = mass * log(larger(mass / expected, 1.0)) - larger(mass - expected, 0.0)
                if any_below(best, deviance):
                    store(work, 0, deviance)
                    for run in range(j, min(j + LANES, count)):
                        if work[run - j] > best:
                            start = run * stride
                            handicap = insertion.LATER * math.log(start + 1.0)
                            score = work[run - j] * (
                                1 - handicap - insertion.LONGER * math.log(size)
                            )
                            if score > best:
                                excess = seen[run + hop] - seen[run] - (due[run + hop] - due[run])
                                best, found = score, (start, min(start + size, length), excess)
            size *= 2
        start, stop, excess = found
        low, high = values[start], values[stop - 1]
        added[3 * kind] = math.log(min(max(excess, insertion.LEAST_WEIGHT), 0.5))
        added[3 * kind + 1] = (low + high) / 2
        added[3 * kind + 2] = max(math.log((high - low) / 3), log_min_std[start])
