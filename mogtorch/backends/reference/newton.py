"""EM accelerated by damped Newton steps, after Levenberg (1944) and Marquardt (1963).

A step solves `(H + damping * C) step = g`, where g and -H are the log-likelihood's gradient and
Hessian and C is EM's own diagonal curvature. Rows and parameters are as in `em.py`.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch import devices
from mogtorch.backends.interface import (
    MIN_STD_ROW,
    Descent,
    Detail,
    EStep,
    Grid,
    Statistics,
    Stopping,
)
from mogtorch.backends.reference.em import log_floors, m_step

# Damping is in units of EM's own curvature: at 1 a step is about as long as one of EM, and at 0 it
# is Newton's.
FIRST_DAMPING = 0.01
MIN_DAMPING = 1e-10
MAX_DAMPING = 1e4
# Factors after a good step, after one that the true curvature could not give, and after a bad one.
LESS_DAMPING, SADDLE_DAMPING, MORE_DAMPING = 0.1, 3.0, 8.0
# Damping hides part of what is left to gain along directions as flat as this.
FLAT = 0.03
# No step moves a log weight, a log std, or a mean in stds, by more than this.
MAX_STEP = 0.7
# A row also stops when what it has left to gain is below this share of its distance from the loss
# that it has to beat.
HOPELESS = 0.05
# The rounding error of a loss of order 1.
NOISE = 1e-14
UNSEEN = 10 * NOISE
# The curvature that ties a std to its floor, relative to its own.
STIFF = 1e20


def damped_newton(
    e_step: EStep,
    grid: Grid,
    variable: Tensor,
    parameters: Tensor,
    stopping: Stopping,
    damping: float = FIRST_DAMPING,
) -> Descent:
    """Iterate until a row has too little left to gain, and then drop it from the batch.

    A cycle is a damped Newton step and then a step of EM, which pulls it back into the loss's
    curved valley. A cycle that raises the loss is undone and the damping raised, so at worst
    this is EM itself. On a GPU, finished rows idle until the next read.
    """
    now = e_step(grid, variable, parameters, Detail.CURVATURE)
    result = Descent(parameters.clone(), -now.log_likelihood, variable < 0)
    index = torch.arange(len(variable), device=variable.device)
    dampings = torch.full_like(stopping.tolerance, damping)
    going = moving = variable >= 0
    period = devices.tuning(variable.device).cycles_per_read

    def record() -> None:
        result.parameters[:, index], result.loss[index] = parameters, -now.log_likelihood
        result.converged[index] = ~going

    for cycle in range(1, stopping.cycles + 1):
        step = _newton_step(parameters, now, dampings)
        enough = stopping.tolerance[index]
        if stopping.loss_to_beat is not None:
            enough = enough.maximum(-HOPELESS * (now.log_likelihood + stopping.loss_to_beat[index]))
        left = step.promised * (1 + dampings / FLAT)
        # A step too small for the loss to judge still doubles the parameters' digits.
        last = going & (left < enough.clamp(max=UNSEEN)) & step.definite
        parameters = step.parameters.where(last.unsqueeze(1), parameters)
        going = going & (left >= enough) & moving
        if cycle % period == 0 and len(kept := going.nonzero().squeeze(1)) < max(1, len(index)):
            record()
            if len(kept) == 0:
                return result
            index, variable, dampings, going = (x[kept] for x in (index, variable, dampings, going))
            parameters, step, now = parameters[:, kept], step.take(kept), now.take(kept)

        trial = m_step(step.parameters, e_step(grid, variable, step.parameters, Detail.SUMS).sums)
        then = e_step(grid, variable, trial, Detail.CURVATURE)
        gain = then.log_likelihood - now.log_likelihood
        # A floor that rises under a component may cost up to that component's weight.
        forced = ((trial[2] - parameters[2]).clamp_(min=0) * step.floored_mass).sum(1)
        accepted = going & ((gain + forced >= -NOISE) | (dampings >= MAX_DAMPING))
        moving = gain.abs() > NOISE  # or else the parameters have no digits left to move by
        parameters, now = trial.where(accepted.unsqueeze(1), parameters), then.where(accepted, now)
        eased = torch.where(step.definite, dampings * LESS_DAMPING, dampings * SADDLE_DAMPING)
        dampings = eased.where(accepted, dampings * MORE_DAMPING).clamp_(MIN_DAMPING, MAX_DAMPING)
    record()
    return result


class _Step(NamedTuple):
    parameters: Tensor
    promised: Tensor  # the gain in the quadratic model
    definite: Tensor  # whether the true curvature could be used
    floored_mass: Tensor  # the weights of the components whose std is held by its floor

    def take(self, rows: Tensor) -> "_Step":
        return _Step(self.parameters[:, rows], *(table[rows] for table in self[1:]))


def _newton_step(parameters: Tensor, statistics: Statistics, damping: Tensor) -> _Step:
    """A Levenberg-Marquardt step in log weights, means in stds, and log stds.

    The weights are left free, with their sum subtracted from the log-likelihood. The optimum is
    the same, and there is no constraint to carry.
    """
    _, rows, m = parameters.shape
    log_weight, _, log_std = parameters
    sums, weight = statistics.sums, log_weight.exp()
    gradient = torch.stack([sums[0] - weight, sums[1], sums[2] - sums[0]], 1)
    room = log_std - log_floors(sums)
    scale = torch.maximum(sums[0], weight)
    floored_mass = scale * (2 * room * sums[0] + gradient[:, 2] < 0)

    # A floored std is tied to its floor by a stiff spring.
    stiffness = floored_mass * STIFF
    gradient[:, 2] *= floored_mass == 0
    ridge = scale * damping.unsqueeze(1)
    ridge = torch.stack([ridge, ridge, 2 * ridge + stiffness], 1).view(rows, 3 * m)
    pull = gradient.clone()
    pull[:, 2] -= stiffness * room

    # Near a saddle, fall back on the outer product of the scores, which is never indefinite.
    both = statistics.outer.repeat(2, 1, 1, 1)
    own = _second_derivatives(sums.dtype, sums.device) @ sums[:MIN_STD_ROW].reshape(MIN_STD_ROW, -1)
    own[0] -= weight.flatten()
    blocks = both[0].view(rows, 3, m, 3, m).diagonal(dim1=2, dim2=4)
    blocks -= own.view(3, 3, rows, m).permute(2, 0, 1, 3)
    both.diagonal(dim1=2, dim2=3).add_(ridge)
    factors, failed = torch.linalg.cholesky_ex(both)
    definite, solved = (failed == 0).view(2, rows, 1, 1)
    step = torch.cholesky_solve(pull.view(rows, 3 * m, 1), factors[0].where(definite, factors[1]))
    step = step.view(rows, 3, m).nan_to_num_(0.0, 0.0, 0.0).mul_(definite | solved)
    promised = 0.5 * (step * gradient).sum((1, 2)).abs() + (floored_mass * room.abs()).sum(1)
    promised.masked_fill_(~(definite | solved).flatten(), math.inf)  # more damping will give a step
    step *= (MAX_STEP / step.abs().amax((1, 2), keepdim=True)).clamp_(max=1)
    step[:, 1] *= log_std.exp()
    return _Step(parameters + step.transpose(0, 1), promised, definite.flatten(), floored_mass)


@functools.cache
def _second_derivatives(dtype: torch.dtype, device: torch.device) -> Tensor:
    """A weighted Gaussian's second derivatives, over itself, as polynomials in z: `(9, 5)`."""
    one, z, square = [1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [-1, 0, 1, 0, 0]
    cube, fourth = [0, -3, 0, 1, 0], [1, 0, -4, 0, 1]
    table = [one, z, square, z, square, cube, square, cube, fourth]
    return torch.tensor(table, dtype=dtype, device=device)
