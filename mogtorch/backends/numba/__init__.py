"""The stages in Numba, for the CPU: a row at a time, while its points are in the L1 cache.

Each stage is in the module that has its name in `reference/`, which gives the formulas and the
reasons. `simd`, `arithmetic`, `compiling` and `sorting` are what the stages are built from.
"""

import torch

from mogtorch.backends.interface import Backend, Detail, Grid


def load(for_several: bool) -> Backend:
    """The job's E-step compiles now, so that a broken Numba shows before any work."""
    from mogtorch.backends.numba import bins, em, insertion, multivariate, newton, power, sorting

    ones = torch.ones(3, 1, 1, dtype=torch.float64, device="cpu")
    first = torch.zeros(1, dtype=torch.int64, device="cpu")
    if for_several:
        multivariate.multivariate_e_step(ones[:1], ones[:1], ones[0], first, ones.view(1, 1, 1, 3))
    else:
        em.e_step(Grid(ones[0], ones[0], ones[0], first + 1), first, ones, Detail.CURVATURE)
    return Backend(
        em.e_step,
        em.em_steps,
        newton.damped_newton,
        insertion.greedy_insertion,
        power.power_slope,
        power.log_likelihood,
        bins.even_cuts,
        bins.bin_moments,
        bins.clumped,
        multivariate.multivariate_e_step,
        sorting.fastest(),
    )
