import numpy as np
import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck, gradgradcheck

import mogtorch as mt
from mogtorch.backends.reference.power import power_loss
from tests.samples import close, untidy


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("power", [-1.5, -1e-3, -1e-12, 0.0, 1e-8, 0.011, 0.5, 3.0])
def test_the_power_loss_is_equation_9_and_smooth_through_zero(power):
    x = untidy(1, 12)
    inputs = (leaf(power), leaf(np.log(x) - 1), leaf(np.full(12, 1 / 12)))
    close(
        power_loss(*inputs),
        -stats.boxcox_llf(power, x / np.e) / 12,
        atol=1e-3 * (power == -1e-12) + 1e-7,
    )
    assert gradcheck(power_loss, inputs)
    assert gradgradcheck(power_loss, inputs)


def test_cross_entropy_is_differentiable_in_everything():
    def loss(x, counts, weights, means, stds):
        return mt.cross_entropy(x, mt.GaussianMixture(weights, means, stds), weights=counts)

    x = np.random.default_rng(0).normal(size=(7, 2))
    mixture = leaf([[0.3, 0.7], [0.5, 0.5]]), leaf([[-1, 1], [0, 2]]), leaf([[1, 2], [0.5, 1]])
    assert gradcheck(loss, (leaf(x), leaf(np.arange(1, 8)), *mixture))


def test_cross_entropy_of_a_fit_is_differentiable_in_the_samples():
    fit = mt.fit({"a": untidy(1), "b": untidy(7)}, upper={"b": 1}, lower=0)
    x = leaf([[2.0, 0.3], [5.0, 0.1], [9.0, 0.5]])
    assert gradcheck(lambda x: mt.cross_entropy(x, fit), x)


def test_missing_and_weightless_values_count_for_nothing():
    x, rate = leaf([1.0, np.nan, 3.0, 50.0]), leaf(0.5)
    loss = mt.cross_entropy(x, torch.distributions.Exponential(rate), weights=[1, np.nan, 3, 0])
    close(loss, 0.5 * 2.5 - np.log(0.5), atol=1e-14)
    loss.backward()
    close(x.grad, [0.125, 0, 0.375, 0])
    close(rate.grad, 0.5)


def test_one_sample_against_a_batch_of_models():
    loss = mt.cross_entropy([0.0, 1.0, 2.0], mt.GaussianMixture([1.0], [[0.0], [1.0]], [1.0]))
    close(loss, -stats.norm.logpdf(np.arange(3)[:, None], [0, 1]).mean(0), atol=1e-14)


def test_columns_are_matched_by_name():
    table = {"a": untidy(0), "b": untidy(1)}
    fit = mt.fit(table)
    loss = mt.cross_entropy(table, fit)
    close(mt.cross_entropy(dict(reversed(table.items())), fit), loss.flip(0), atol=1e-14)
    close(mt.cross_entropy(np.stack(list(table.values()), 1), fit), loss, atol=1e-14)
    with pytest.raises(mt.InputError, match="no variable is named 'c'"):
        mt.cross_entropy({"a": [1.0], "c": [1.0]}, fit)
    with pytest.raises(mt.InputError, match="batch shape"):
        mt.cross_entropy(np.ones((5, 3)), fit)


def test_relative_entropy_against_closed_forms():
    td = torch.distributions
    source, model = td.Gamma(leaf([0.5, 3.0]), leaf(2.0)), td.Gamma(leaf(2.0), leaf([[1.0], [3.0]]))
    close(mt.relative_entropy(source, model), td.kl_divergence(source, model), atol=1e-8)
    narrow = mt.GaussianMixture([0.5, 0.5], [0, 0.3], [1, 0.01])
    x = np.linspace(-9, 9, 200_001)
    expected = np.trapezoid(
        stats.norm.pdf(x) * (stats.norm.logpdf(x) - narrow.log_prob(x).numpy()), x
    )
    close(mt.relative_entropy(stats.norm(), narrow), expected, atol=1e-8)
    close(mt.relative_entropy([0, 0, 0, 1], td.Bernoulli(leaf(0.25))), 0, atol=1e-14)
    for model in (mt.fit(stats.expon()), td.Exponential(1.0), td.Uniform(-1.0, 1.0)):
        assert mt.relative_entropy(stats.norm(), model) == np.inf
    with pytest.raises(mt.InputError, match="infinite at a bound"):
        mt.relative_entropy(stats.beta(0.1, 0.1), td.Beta(0.1, 0.1))


@pytest.mark.parametrize("loss", [mt.cross_entropy, mt.relative_entropy])
@pytest.mark.parametrize(
    "make",
    [
        lambda p: torch.distributions.Beta(p[0], p[1]),
        lambda p: torch.distributions.Uniform(p[0], p[1]),
        lambda p: torch.distributions.Poisson(p[0] + p[1]),
        lambda p: mt.Assessed([p[0], p[1], 5], [0.1, 0.5, 0.9], lower=0),
        lambda p: mt.Histogram([0, 1, 3], p),
        lambda p: mt.GaussianMixture([0.5, 0.5], p, [1, 0]),
    ],
)
def test_the_losses_are_differentiable_for_every_source(loss, make):
    def value(p, means):
        return loss(make(p), mt.GaussianMixture([0.3, 0.7], means, [1, 2]))

    assert gradcheck(value, (leaf([1.5, 2.5]), leaf([0.0, 2.0])), atol=1e-4)
