"""The transform, and the distribution that it makes of a mixture."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.autograd import gradcheck

import mogtorch as mt
from mogtorch import GaussianMixture
from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.mixed import Atoms
from mogtorch.distributions.transform import PowerTransform
from tests.samples import close, q

BOUNDS = [(1, np.inf), (-np.inf, 5), (1, 5)]
NO_ATOMS = Atoms(torch.zeros(0).double(), torch.zeros(0).double())


def transform(power, lower=0, upper=np.inf, scale=2):
    parts = (power, scale, lower, upper)
    return PowerTransform(*(torch.as_tensor(part, dtype=torch.float64) for part in parts))


@pytest.mark.parametrize("power", [-2, 0, 1e-10, 0.3, 2])
@pytest.mark.parametrize(("lower", "upper"), BOUNDS)
def test_the_transform_is_box_cox_after_the_bounds(power, lower, upper):
    x = torch.tensor([1.001, 2, 3.3, 4.99], dtype=torch.float64, requires_grad=True)
    t, values = transform(power, lower, upper), x.detach().numpy()
    s = {BOUNDS[0]: values - 1, BOUNDS[1]: 5 - values}.get(
        (lower, upper), (values - 1) / (5 - values)
    )
    close(t(x), special.boxcox(s / 2, power) * (1 if lower == 1 else -1), rtol=1e-12, atol=1e-15)
    close(t.inv(t(x)), values, rtol=1e-9)
    (slope,) = torch.autograd.grad(t(x).sum(), x)
    close(t.log_abs_det_jacobian(x, t(x)), slope.log(), atol=1e-7)
    close(t([lower, upper]), torch.stack(t.range))


@pytest.mark.parametrize("power", [0.0, 0.4])
@pytest.mark.parametrize(("lower", "upper"), BOUNDS)
def test_gradients(power, lower, upper):
    def results(power, means, stds):
        mixture = GaussianMixture([0.4, 0.6], means, stds)
        d = FittedDistribution(mixture, transform(power, lower, upper), NO_ATOMS)
        return d.log_prob([2, 4]), d.cdf([0, 2, 4, 6]), d.icdf([0.1, 0.9]), d.mean, d.variance

    inputs = (power, [-0.5, 0.3], [0.7, 0.4])
    assert gradcheck(results, [torch.tensor(x).double().requires_grad_() for x in inputs])


@pytest.mark.parametrize("std", [0.01, 1, 4])
def test_lognormal_moments(std):
    d = FittedDistribution(GaussianMixture([1], [0], [std]), transform(0), NO_ATOMS)
    close([d.mean, d.variance], stats.lognorm(std, scale=2).stats(), rtol=1e-9)


@pytest.mark.parametrize(("power", "finite"), [(-0.5, 0), (-1, 0), (-1.05, 1), (-2.2, 2), (3, 2)])
def test_moments_with_an_end_of_the_range_in_reach(power, finite):
    d = FittedDistribution(GaussianMixture([1], [0], [0.5]), transform(power), NO_ATOMS)
    base = stats.norm(1, 0.5 * abs(power))  # of 1 + power * y

    def moment(order):
        if order > finite:
            return np.inf
        integral, _ = integrate.quad(base.pdf, 0, 20, weight="alg", wvar=(order / power, 0))
        return 2**order * integral / base.sf(0)

    close(d.mean, moment(1), rtol=1e-6)
    close(d.variance, moment(2) - moment(1) ** 2 if finite == 2 else np.inf, rtol=1e-4)
    close(d.outside, base.cdf(0), rtol=1e-12)


def test_bounds_without_a_power_truncate():
    d = FittedDistribution(GaussianMixture([1], [0], [1]), transform(np.nan, -1, 2), NO_ATOMS)
    expected, x = stats.truncnorm(-1, 2), np.linspace(-1, 2, 7)
    close(d.log_prob(x), expected.logpdf(x), atol=1e-13)
    close(d.cdf(x), expected.cdf(x), atol=1e-14)
    close([d.mean, d.variance], expected.stats(), rtol=1e-10)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("x", [q(100), np.exp(q(100)), np.repeat([1.0, 2.5, 9.0], 30)])
def test_the_std_survives_where_the_variance_cannot(x, unit):
    fit, expected = mt.fit(x * unit), mt.fit(x).distribution.stddev
    for std in fit.distribution.stddev, fit.summary().columns["std"][0]:
        close(std / unit, expected, rtol=1e-6)
    close(mt.GaussianMixture([0.5, 0.5], [-3 * unit, 3 * unit], 4 * unit).stddev / unit, 5)
