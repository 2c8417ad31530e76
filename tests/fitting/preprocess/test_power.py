"""Yeo-Johnson, the practical bound, rounding, and the joint search."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import mogtorch as mt
from tests.samples import close, q, untidy

DARWIN = [6.1, -8.4, 1.0, 2.0, 0.7, 2.9, 3.5, 5.1, 1.8, 3.6, 7.0, 3.0, 9.3, 7.5, -6.0]


def test_yeo_johnson_gives_the_published_power():
    fit = mt.fit(DARWIN, power="gaussian", family="yeo-johnson", size=1)
    close(fit.power, 1.305, atol=5e-4)
    close(fit.power, stats.yeojohnson_normmax(DARWIN), atol=1e-5)


@pytest.mark.parametrize("power", [-3, 0, 0.6, 2, 5])
def test_yeo_johnson_is_a_whole_distribution(power):
    x = q(50) / 2
    fit = mt.fit(x, power=power, family="yeo-johnson", size=1)
    d, y = fit.distribution, fit.transform(torch.tensor(x))
    close(y, stats.yeojohnson(x, float(power)), atol=1e-13, rtol=1e-13)
    close(fit.transform.inv(y), x, atol=1e-12)
    close(d.icdf(d.cdf(x[10:40])), x[10:40], atol=1e-9)
    for order, moment in enumerate([1, d.mean]):
        halves = (
            integrate.quad(lambda v: v**order * d.log_prob(v).exp().item(), *ends)[0]  # noqa: B023
            for ends in ((-np.inf, 0), (0, np.inf))
        )
        close(sum(halves), moment, atol=1e-5)


def test_a_signed_variable_gets_a_practical_bound():
    x = np.exp(q(500) / 2) - 3
    fit = mt.fit(x, power="gaussian", size=1)
    assert fit.cross_entropy < mt.fit(x, power=None, size=1).cross_entropy - 0.1
    close(fit.distribution.icdf(0), x.min() - np.ptp(x) / 4)
    close(mt.fit(1e6 * x - 5, power="gaussian", size=1).power, fit.power, atol=1e-6)
    skewed = mt.fit(stats.gumbel_r(), power="gaussian", size=1).relative_entropy
    assert skewed < mt.fit(stats.gumbel_r(), size=1).relative_entropy / 2


def test_a_power_is_rounded_only_if_that_costs_little():
    sources = [stats.gamma(3), stats.weibull_min(1.8), np.exp(q(300)) + 0.01, q(100)]
    plain, rounded = (mt.fit(sources, round_power=cost) for cost in (False, True))
    close(rounded.power, [1 / 3, 1 / 2, 0, np.nan])
    assert (rounded.cross_entropy <= plain.cross_entropy + 0.005).all()
    close(mt.fit(sources[:2], round_power=1e-9).power, plain.power[:2])


@pytest.mark.parametrize("power", [0, 0.3, -0.4])
def test_the_joint_search_finds_the_scale_of_a_true_mixture(power):
    y = np.r_[0.25 * q(2400) - 1, 0.15 * q(600) + 1]
    x = (1 + power * y) ** (1 / power) if power else np.exp(y)
    joint = mt.fit(x, power="joint")
    assert joint.size == 2
    close(joint.power, power, atol=0.01)
    assert abs(mt.fit(x, power="gaussian").power - power) > 0.2


def test_the_joint_power_is_a_minimum_and_never_worse():
    table = {str(seed): untidy(seed) for seed in (1, 2, 3, 6, 7)} | {"law": stats.expon()}
    joint = mt.fit(table, power="joint", size=2)
    assert (
        joint.cross_entropy <= mt.fit(table, power="gaussian", size=2).cross_entropy + 1e-9
    ).all()
    for step in (-0.01, 0.01):
        near = mt.fit(stats.expon(), power=joint["law"].power.item() + step, size=2)
        assert near.cross_entropy > joint["law"].cross_entropy


def test_the_joint_search_does_not_exploit_rounded_values():
    assert mt.fit(stats.poisson(3), size=2, power="joint").relative_entropy < 0.01
