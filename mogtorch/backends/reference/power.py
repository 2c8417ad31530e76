"""The losses of a variable under a power."""

import torch
from torch import Tensor

from mogtorch.backends.interface import Detail, EStep, Grid
from mogtorch.distributions.transform import PowerTransform, box_cox
from mogtorch.sources.points import Points


def power_loss(power: Tensor, log_x: Tensor, weights: Tensor, drop: Tensor | None = None) -> Tensor:
    """Equation 9: the loss of the best Gaussian for the Box-Cox power of x, less a constant.

    It is `log Var[t(X)] / 2 - (power - 1) E[log X]`, convex in `power` and smooth through 0.
    For Yeo-Johnson, `log_x` is the signed `log(1 + |x|)` and `drop` is 2 where that is negative.
    """
    y = box_cox(log_x, power.unsqueeze(-1) if drop is None else power.unsqueeze(-1) - drop)
    centred = y - (weights * y).sum(-1, keepdim=True)
    variance = (weights * centred * centred).sum(-1)
    return gaussian_loss(variance.log(), (power - 1) * (weights * log_x).sum(-1))


def gaussian_loss(log_determinant: Tensor, log_slope: Tensor) -> Tensor:
    """Equation 5 less a constant: the loss of the best Gaussian, given the mean log slope."""
    return 0.5 * log_determinant - log_slope


def power_slope(
    log_x: Tensor, weights: Tensor, signed: Tensor, rows: Tensor, power: Tensor
) -> Tensor:
    """The gradient of equation 9 for some `rows` of `(variables, n)` points, each at its power.

    `signed`, `(variables,)`, marks those that take Yeo-Johnson's power.
    """
    log_x = log_x[rows]
    drop = 2.0 * (signed[rows, None] & (log_x < 0))
    with torch.enable_grad():
        power = power.detach().requires_grad_()
        loss = power_loss(power, log_x, weights[rows], drop)
        return torch.autograd.grad(loss.sum(), power)[0]


def log_likelihood(e_step: EStep, points: Points, transform: Tensor, parameters: Tensor) -> Tensor:
    """Each row's `sum(weight * log(f(t(x)) t'(x)))`, for its mixture f and transform t: equation 7.

    `transform` is `(4, rows)`: the arguments of a `PowerTransform`.
    """

    def of_mixture(on: Points, variable: Tensor, rows: Tensor) -> Tensor:
        grid = Grid(on.values, on.weights, on.weights, on.lengths)
        return e_step(grid, variable, parameters[:, rows], Detail.LIKELIHOOD).log_likelihood

    total = torch.empty_like(transform[0])
    plain, powered = ((transform[0].isnan() == x).nonzero().squeeze(1) for x in (True, False))
    total[plain] = of_mixture(points, plain, plain)
    if len(powered):
        part = points.take(powered)
        y, log_slope = PowerTransform(*transform[:, powered, None]).with_log_slope(part.values)
        variable = torch.arange(len(powered), device=powered.device)
        total[powered] = of_mixture(part._replace(values=y), variable, powered)
        total[powered] += log_slope.mul_(part.weights).sum(1)
    return total
