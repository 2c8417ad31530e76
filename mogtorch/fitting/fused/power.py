"""`power.loss_slope`."""

import numpy as np
from torch import Tensor

from mogtorch.kernels.arithmetic import exp_less
from mogtorch.kernels.compiling import compiled, run_rows
from mogtorch.kernels.lanes import WIDTH, at, filled, if_below, load, load_before, store, total

# A power this small gives the logarithm to every digit.
NEARLY_ZERO = 1e-150
# Below this size of power * log x, a series keeps the digits of the slope in the power.
_SERIES_BELOW = 1e-2


def loss_slope(log_x: Tensor, weights: Tensor, rows: Tensor, power: Tensor) -> Tensor:
    found, width = power.new_empty(len(rows)), log_x.shape[1]
    run_rows(_kernel, len(rows), width, 2 * (width + WIDTH), log_x, weights, rows, power, found)
    return found


@compiled
def _kernel(
    first: int,
    last: int,
    work: np.ndarray,
    log_x: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    powers: np.ndarray,
    found: np.ndarray,
) -> None:
    """The slope is `Cov[y, dy/dp] / Var[y] - E[log x]`."""
    n = log_x.shape[1]
    ys, slopes = at(work, 0), at(work, n + WIDTH)
    for row in range(first, last):
        logs, shares = at(log_x, rows[row] * n), at(weights, rows[row] * n)
        power = powers[row] if abs(powers[row]) > NEARLY_ZERO else NEARLY_ZERO
        mean = mean_slope = mean_log = filled(0.0)
        for j in range(0, n, WIDTH):
            own, weight = load_before(logs, j, n, 0.0), load_before(shares, j, n, 0.0)
            v = own * power
            grown = exp_less(v, 1.0)
            y = grown * (1 / power)
            series = 1 / 2 + v * (
                1 / 3 + v * (1 / 8 + v * (1 / 30 + v * (1 / 144 + v * (1 / 840))))
            )
            direct = (own * (grown + 1.0) - y) * (1 / power)
            slope = if_below(v * v, _SERIES_BELOW**2, own * own * series, direct)
            store(ys, j, y)
            store(slopes, j, slope)
            mean, mean_slope = mean + weight * y, mean_slope + weight * slope
            mean_log += weight * own
        centre, usual = total(mean), total(mean_slope)
        variance = covariance = filled(0.0)
        for j in range(0, n, WIDTH):
            term = load_before(shares, j, n, 0.0) * (load(ys, j) - centre)
            variance += term * (load(ys, j) - centre)
            covariance += term * (load(slopes, j) - usual)
        found[row] = total(covariance) / total(variance) - total(mean_log)
