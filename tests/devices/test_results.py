"""Work on the device stays there, and gives what the CPU does."""

import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from tests.models import tracking, wildcatter
from tests.samples import close, same_fit, untidy

SAMPLES = {str(seed): untidy(seed, [300, 5000][seed % 2]) for seed in range(8)}


def agree(job, device, as_gpu, tolerance=1e-6):
    """`job` takes a function that makes a tensor, and gives tensors."""
    expected = job(lambda x: torch.tensor(x, dtype=torch.float64))
    with as_gpu():
        found = job(lambda x: torch.tensor(x, dtype=torch.float64, device=device))
    for ours, reference in zip(found, expected, strict=True):
        assert ours.device == device
        close(ours.cpu(), reference, tolerance, tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exact": True, "max_size": 3},
        {"criterion": "cv", "max_size": 3},
        {"power": "joint", "power_range": (0, 3), "max_size": 2},
        {"weights": {"0": np.linspace(1, 2, 300)}, "upper": {"7": 1}, "round_power": True},
    ],
    ids=["auto", "exact", "cv", "joint", "weights"],
)
def test_samples(device, as_gpu, options):
    expected = mt.fit(SAMPLES, **options)
    with as_gpu():
        fit = mt.fit({k: torch.tensor(x, device=device) for k, x in SAMPLES.items()}, **options)
    assert fit.power.device == device
    for name in SAMPLES:
        same_fit(fit[name].to("cpu"), expected[name], 1e-5)


def test_other_sources_and_their_distributions(device, as_gpu):
    def job(tensor):
        sources = [
            torch.distributions.Gamma(tensor(2.0), tensor(1.0)),
            mt.Assessed(tensor([55, 66, 98]), [0.1, 0.5, 0.9], lower=0),
            mt.Histogram(tensor([0, 1, 3]), [2, 6]),
            stats.poisson(30),
        ]
        fit = mt.fit(sources)
        d = fit.distribution
        drawn = d.sample((2,)).isfinite()
        return d.icdf(0.3), d.cdf(2), d.log_prob(2), d.variance, fit.to_mixture().mean, drawn

    agree(job, device, as_gpu)


def test_gradients(device, as_gpu):
    def job(tensor):
        x = tensor(SAMPLES["0"]).requires_grad_()
        fit = mt.fit(x)
        return torch.autograd.grad(fit.distribution.icdf(0.9) + mt.cross_entropy(x, fit.mixture), x)

    agree(job, device, as_gpu)


def test_dependent_variables(device, as_gpu):
    table = np.stack([untidy(0), untidy(0) + untidy(5), untidy(4)], 1)

    def job(tensor):
        fits = mt.fit_multivariate(tensor(table), max_size=3), mt.fit_tree(tensor(table))
        return [fit.distribution.log_prob(table[:3].round()) for fit in fits]

    agree(job, device, as_gpu)


def test_diagrams(device, as_gpu):
    def job(tensor):
        fee, prior = tensor([5, 10]), mt.GaussianMixture(tensor([0.5, 0.5]), [0, 3], 1)
        models = wildcatter(True, fee=fee), wildcatter(True, True, fee=fee), tracking(prior)
        posterior = models[2].posterior({"Y": 1.0})["X"]
        return posterior.mean, *(d.solve(risk_tolerance=300).certainty_equivalent for d in models)

    agree(job, device, as_gpu)


def test_a_device_that_is_not_there():
    with pytest.raises(mt.InputError, match=r"device 'cuda:99' cannot run.*use device='cpu'"):
        mt.fit([1.0, 2.0], device="cuda:99")
