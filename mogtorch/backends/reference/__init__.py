"""Every stage in plain PyTorch, for any device. The other backends are tested against it."""

from functools import partial

import numpy as np

from mogtorch.backends.interface import Backend, EStep
from mogtorch.backends.reference import bins, em, insertion, multivariate, newton, power


def with_e_step(e_step: EStep) -> Backend:
    """The reference stages, on this E-step."""
    return Backend(
        e_step,
        partial(em.em_steps, e_step),
        partial(newton.damped_newton, e_step),
        insertion.greedy_insertion,
        power.power_slope,
        partial(power.log_likelihood, e_step),
        bins.even_cuts,
        bins.bin_moments,
        bins.clumped,
        multivariate.multivariate_e_step,
        np.ndarray.sort,
    )


REFERENCE = with_e_step(em.e_step)
