"""Gradients through a fit, against finite differences of whole fits."""

import numpy as np
import pytest
import torch
from torch import distributions as td

import mogtorch as mt
from tests.samples import close, same_fit, untidy


def outputs(fit):
    mixture, d = fit.mixture, fit.distribution
    parts = [
        mixture.weights,
        mixture.means,
        mixture.stds,
        fit.power.nan_to_num(),
        fit.cross_entropy,
    ]
    parts += [
        d.icdf(0.55),
        d.icdf(0.95),
        d.mean.nan_to_num(posinf=0),
        fit.atoms.probs,
        fit.relative_entropy.nan_to_num(),
    ]
    return torch.cat([part.flatten() for part in parts])


def check(function, start, step=1e-4, tolerance=2e-4, direction=None):
    """The derivative of every output along a random direction."""
    start = torch.tensor(start, dtype=torch.float64)
    if direction is None:
        direction = torch.tensor(np.random.default_rng(0).normal(size=start.shape))
    x = start.clone().requires_grad_()
    gradients = (torch.autograd.grad(y, x, retain_graph=True)[0] for y in function(x))
    ours = torch.stack([(gradient * direction).sum() for gradient in gradients])
    expected = (function(start + step * direction) - function(start - step * direction)) / (
        2 * step
    )
    assert expected.abs().max() > 1e-3
    close(ours, expected, atol=tolerance * expected.abs().max().item())


OPTIONS = [
    {"power": None},
    {"power": "gaussian"},
    {"power": "auto"},
    {"power": "joint"},
    {"power": 0},
    {"power": "gaussian", "power_range": (1, 2)},
    {"power": "gaussian", "lower": -1, "upper": 90},
    {"power": "gaussian", "upper": 90},
    {"power": "gaussian", "family": "yeo-johnson"},
    {"power": 0, "method": "moments"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_samples_and_weights(options):
    rng = np.random.default_rng(1)
    x, weights = (
        np.exp(np.r_[rng.normal(0, 0.3, 70), rng.normal(2, 0.4, 40)]),
        rng.uniform(1, 2, 110),
    )
    check(lambda x: outputs(mt.fit(x, weights=weights, size=2, **options)), x)
    check(lambda weights: outputs(mt.fit(x, weights=weights, size=2, **options)), weights, 1e-3)


def test_a_batch_with_summaries_atoms_and_missing_values():
    table = np.stack([untidy(seed, 1500) for seed in (0, 1, 3, 4)], 1)
    direction = torch.tensor(np.nan_to_num(np.sin(table)))
    check(lambda x: outputs(mt.fit(x, max_size=3, exact=True)), table, direction=direction)
    weights = np.random.default_rng(0).uniform(1, 2, 1500)
    check(lambda w: outputs(mt.fit(table, weights=w, max_size=3, exact=True)), weights, 1e-2, 1e-3)
    check(lambda x: outputs(mt.fit(x, max_size=3)), table, 1e-3, 1e-2, direction)


def test_the_practical_bound_moves_with_the_samples():
    check(lambda x: outputs(mt.fit(x, power="gaussian", size=1)), untidy(0, 60))


@pytest.mark.parametrize(
    ("values", "probs", "options"),
    [
        ([55, 66, 98], [0.1, 0.5, 0.9], {}),
        ([40, 62, 66, 110, 145], [0.1, 0.5, 0.6, 0.7, 0.85], {"size": 3}),
        ([0, 20, 55, 70, 100], [0, 0.45, 0.6, 0.8, 1], {"size": 2, "power": "gaussian"}),
        ([2, 10, 30, 90], [0, 0.2, 0.7, 0.95], {"size": 2, "power": "gaussian"}),
    ],
)
def test_assessed_values(values, probs, options):
    check(lambda x: outputs(mt.fit(mt.Assessed(x, probs), **options)), values, 1e-2)


def test_an_assessed_atom_moves_with_its_value():
    def fitted(x):
        fit = mt.fit(mt.Assessed([x[0], x[0], x[1], x[2]], [0, 0.4, 0.7, 0.95]))
        return torch.cat([outputs(fit), fit.atoms.values, fit.to_mixture().icdf([0.8])])

    check(fitted, [1, 30, 90], 1e-2)


@pytest.mark.parametrize(
    ("make", "start", "options"),
    [
        (lambda p: td.Gamma(p[:2], p[2]), [0.7, 4, 2], {}),
        (lambda p: td.Gamma(p[0], p[1]), [2, 3], {"power": None, "size": 3}),
        (lambda p: td.Beta(p[0], p[1]), [2, 0.8], {"size": 2, "power": "gaussian"}),
        (lambda p: td.Uniform(p[0], p[1]), [1, 3], {"size": 1, "power": None}),
        (lambda p: td.StudentT(p[0], p[1], p[2]), [6, 1, 2], {"size": 2}),
        (lambda p: td.Poisson(p[0]), [30], {"size": 1}),
        (
            lambda p: mt.GaussianMixture(p[:3].softmax(0), p[3:6], [1, 0.5, 1]),
            [0, 1, 0, -4, 2, 3],
            {"size": 2},
        ),
        (lambda p: td.Poisson(p[0]), [3], {"size": 2, "power": "gaussian"}),
        (lambda p: td.Weibull(p[0], p[1]), [2, 0.8], {"size": 1}),
        (lambda p: mt.Assessed([55, 66, 98], p), [0.1, 0.5, 0.9], {"size": 1}),
        (lambda p: mt.Histogram([0, 1, 3, 4], p), [2, 6, 1], {"size": 1}),
    ],
)
def test_a_distributions_parameters(make, start, options):
    def results(p):
        fit = mt.fit(make(p), **options)
        # Components that share a mean have no stable order.
        return outputs(fit)[6:] if isinstance(make(p), td.StudentT) else outputs(fit)

    check(results, start, 1e-3)


def test_gradients_change_no_number_and_cost_nothing_unless_asked():
    x = torch.tensor(untidy(3))
    plain, tracked = mt.fit(x), mt.fit(x.clone().requires_grad_())
    same_fit(tracked, plain, tolerance=0)
    assert (tracked.power.requires_grad, plain.power.requires_grad) == (True, False)
    assert str(tracked) == str(plain)
    with torch.no_grad():
        assert not mt.fit(x.clone().requires_grad_()).power.requires_grad


def test_a_bad_neighbour_gives_no_nan_gradient():
    x = torch.tensor(np.stack([untidy(1), np.full(600, np.nan), np.ones(600), untidy(0)], 1))
    with pytest.warns(mt.FitWarning):
        fit = mt.fit(x.requires_grad_())
    (gradient,) = torch.autograd.grad(fit.distribution.icdf(0.9)[[0, 2, 3]].sum(), x)
    assert gradient.isfinite().all()
    close(gradient.sum(0)[1:], [0, 1, 1], atol=1e-4)


def test_a_second_derivative_is_refused():
    x = torch.tensor(untidy(0, 50), requires_grad=True)
    (gradient,) = torch.autograd.grad(mt.fit(x).mixture.stds.square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="once_differentiable"):
        gradient.square().sum().backward()
