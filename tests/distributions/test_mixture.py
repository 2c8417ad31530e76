import numpy as np
import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck

import mogtorch as mt
from tests.samples import close


def random_parameters(seed):
    rng = np.random.default_rng(seed)
    return rng.dirichlet([1] * 4, 5), rng.normal(0, 5, (5, 4)), rng.lognormal(-1, 1.5, (5, 4))


@pytest.mark.parametrize("seed", range(5))
def test_against_scipy(seed):
    weights, means, stds = random_parameters(seed)
    mixture, parts = mt.GaussianMixture(weights, means, stds), stats.norm(means, stds)
    levels = np.r_[1e-200, 1e-12, np.linspace(0.01, 0.99, 40), 1 - 1e-12][:, None]
    x = mixture.icdf(levels).numpy()
    close((weights * parts.cdf(x[..., None])).sum(-1), levels + 0 * x, rtol=1e-9)
    close(mixture.cdf(x), levels + 0 * x, rtol=1e-9)
    close(mixture.sf(x), (weights * parts.sf(x[..., None])).sum(-1), rtol=1e-11)
    joint = weights * parts.pdf(x[..., None])
    close(mixture.log_prob(x), np.log(joint.sum(-1)), atol=1e-11)
    close(mixture.component_probs(x), joint / joint.sum(-1, keepdims=True), atol=1e-12)
    close(mixture.variance, (weights * parts.moment(2)).sum(-1) - mixture.mean.numpy() ** 2, 1e-11)


def test_an_unused_component_is_ignored():
    mixture = mt.GaussianMixture([0, 1], [2, 5], [0.02, 0.02])
    close(mixture.icdf([0, 0.3, 1]), [-np.inf, 4.989512, np.inf], atol=1e-6)


def test_a_std_of_zero_is_an_atom():
    mixture = mt.GaussianMixture([0.3, 0.5, 0.2], [0, 0, 40], [0, 1, 0])
    close(mixture.cdf([-1e-12, 0, 39, 40]), [0.25, 0.55, 0.8, 1], atol=1e-12)
    close(mixture.sf([0, 40]), [0.45, 0], atol=1e-15)
    close(mixture.log_prob([0, 1]).exp(), [0.3, 0.5 * stats.norm.pdf(1)], atol=1e-15)
    levels = [0.1, 0.26, 0.55, 0.7, 0.81]
    close(mixture.icdf(levels), [stats.norm.ppf(0.2), 0, 0, stats.norm.ppf(0.8), 40], atol=1e-12)
    close(mixture.component_probs([0, 1]), [[1, 0, 0], [0, 1, 0]])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        close((mixture.sample((20_000,)) == 0).double().mean(), 0.3, atol=0.015)
    discrete = mt.GaussianMixture([0.1, 0.2, 0.7], [3, 1, 2], 0)
    close(discrete.icdf([0, 0.2, 0.21, 0.9, 0.91, 1]), [1, 1, 2, 2, 3, 3])


def test_infinite_and_missing_arguments():
    mixture = mt.GaussianMixture([0.5, 0.5], [0, 1], [1, 0])
    ends = [-np.inf, np.inf, np.nan]
    close(mixture.cdf(ends), [0, 1, np.nan])
    close(mixture.log_prob(ends), [-np.inf, -np.inf, np.nan])
    assert mixture.icdf(np.nan).isnan()


@pytest.mark.parametrize("method", ["log_prob", "cdf", "sf", "icdf"])
def test_gradients(method):
    def evaluate(weights, means, stds, value):
        return getattr(mt.GaussianMixture(weights, means, stds), method)(value)

    inputs = ([0.2, 0.5, 0.3], [-1, 0.4, 2], [0.5, 1, 2], [0.1, 0.5, 0.93])
    assert gradcheck(evaluate, [torch.tensor(x).double().requires_grad_() for x in inputs])


def test_draws_carry_gradients_past_unused_components_and_atoms():
    inputs = ([0.0, 0.6, 0.4], [9, 0, 3], [1, 1, 0])
    weights, means, stds = (torch.tensor(x).double().requires_grad_() for x in inputs)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        mt.GaussianMixture(weights, means, stds).rsample((20_000,)).mean().backward()
    close(means.grad, [0, 0.6, 0.4], atol=0.02)
    assert torch.cat([weights.grad, stds.grad]).isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.5, 0.6], [0, 1], [1, 1]), "weights must sum to 1, but got 1.1"),
        (([1.5, -0.5], [0, 1], [1, 1]), r"weights must be 0 or more, but got -0.5 at \[1\]"),
        (([1], [np.nan], [1]), "means must be finite"),
        (([1], [0], [-1]), "stds must be finite and >= 0"),
        (([0.5, 0.5], [0, 1, 2], [1, 1]), "shapes do not match"),
        ((["a"], [0], [1]), "weights must be a tensor"),
    ],
)
def test_wrong_parameters(arguments, message):
    with pytest.raises(mt.InputError, match=message):
        mt.GaussianMixture(*arguments)


def test_wrong_arguments():
    mixture = mt.GaussianMixture(*random_parameters(0))
    with pytest.raises(mt.InputError, match="from 0 to 1"):
        mixture.icdf(95)
    with pytest.raises(mt.InputError, match="observations come first"):
        mixture.cdf([1, 2, 3])
