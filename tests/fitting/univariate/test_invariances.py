"""Properties that hold for any data, on seeded columns of every kind."""

import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import mogtorch as mt
from mogtorch import devices
from tests.samples import close, same_fit, untidy

seeds = pytest.mark.parametrize("seed", range(16))


@pytest.fixture(scope="module")
def table():
    return {str(seed): untidy(seed, [40, 300, 1500, 6000, 20_000][seed % 5]) for seed in range(40)}


@pytest.fixture(scope="module")
def batch(table):
    return mt.fit(table, backend="numba")


def test_batched_equals_alone(table, batch):
    assert (batch.status == "ok").all()
    for name, column in table.items():
        same_fit(batch[name], mt.fit(column, backend="torch"))


def test_blocks_and_tiles_do_not_matter(table, batch, monkeypatch):
    monkeypatch.setattr(devices, "CPU", devices.CPU._replace(sorted_at_once=4000, held=60_000))
    again = mt.fit(dict(reversed(table.items())), backend="numba")
    for name in table:
        same_fit(again[name], batch[name])


def test_the_same_input_gives_the_same_bits(table, batch):
    again = mt.fit(table, backend="numba")
    close(again.mixture.means, batch.mixture.means)
    close(again.path, batch.path)


def test_the_summary_is_within_its_promise_of_exact(table, batch):
    close(batch.cross_entropy, mt.fit(table, exact=True).cross_entropy, atol=1e-4)


def test_cross_entropy_is_on_all_the_data(table, batch):
    atoms = batch.atoms.probs.sum(-1)
    renormalised = batch.cross_entropy + (1 - atoms) * (1 - batch.outside).log()
    close(mt.cross_entropy(table, batch), renormalised, atol=1e-11)
    close(batch.path.gather(1, batch.size[:, None] - 1)[:, 0], batch.cross_entropy)


@pytest.mark.parametrize("seed", [0, 5, 8])
def test_exact_is_a_stationary_point_of_the_likelihood(seed):
    x = untidy(seed, 3000)
    mixture = mt.fit(x, size=2, power=None, exact=True).mixture
    parts = [t.requires_grad_() for t in (mixture.weights, mixture.means, mixture.stds)]
    for gradient in torch.autograd.grad(mt.cross_entropy(x, mt.GaussianMixture(*parts)), parts):
        close(gradient, 0, atol=1e-6)


@seeds
def test_weights_equal_repeats(seed):
    x = untidy(seed, 400)
    weights = np.random.default_rng(seed).integers(0, 4, len(x))
    same_fit(mt.fit(x, weights=weights), mt.fit(np.repeat(x, weights)))


@seeds
def test_fractional_weights_are_relative(seed):
    x = untidy(seed)
    same_fit(mt.fit(x, weights=np.full(len(x), 1 / len(x))), mt.fit(x))


def test_importance_weights_reshape_the_sample():
    x = np.random.default_rng(0).normal(0, 2, 5000)
    fit = mt.fit(x, weights=stats.norm.pdf(x, 1, 1) / stats.norm.pdf(x, 0, 2))
    assert (fit.size, fit.atoms.values.numel()) == (1, 0)
    close([fit.distribution.mean, fit.distribution.stddev], [1, 1], atol=0.05)


@seeds
def test_order_and_missing_values_do_not_matter(seed):
    x = untidy(seed)
    same_fit(mt.fit(np.random.default_rng(0).permutation(np.r_[x, [np.nan] * 50])), mt.fit(x))


@seeds
@pytest.mark.parametrize(
    ("factor", "offset", "power"),
    [(1e-9, 0, "auto"), (1e12, 0, "auto"), (1e150, 0, "auto"), (1, 1e9, None)],
)
def test_units_do_not_matter(seed, factor, offset, power):
    x = (untidy(seed) + offset) - offset  # what the offset leaves of the digits
    fit, moved = mt.fit(x, power=power), mt.fit(x * factor + offset, power=power)
    assert moved.size == fit.size
    close(moved.power, fit.power, atol=1e-6)
    close(moved.mixture.weights, fit.mixture.weights, atol=1e-5)
    share = 1 - fit.atoms.probs.sum()
    close(moved.cross_entropy, fit.cross_entropy + share * np.log(factor), atol=1e-7)
    levels = [0.05, 0.5, 0.95]
    quantiles = (moved.distribution.icdf(levels) - offset) / factor
    close(quantiles, fit.distribution.icdf(levels), atol=1e-5, rtol=1e-5)


@seeds
def test_icdf_inverts_cdf(seed):
    fit = mt.fit(untidy(seed))
    d = fit.distribution
    levels = torch.tensor(np.r_[1e-9, np.linspace(0.001, 0.999, 200), 1 - 1e-9])
    x = d.icdf(levels)
    on_atom = torch.isin(x, fit.atoms.values)
    assert (x.diff() >= 0).all()
    close(d.cdf(x)[~on_atom], levels[~on_atom], atol=1e-12)
    assert (d.cdf(x)[on_atom] >= levels[on_atom] - 1e-15).all()
    close(d.cdf(x) + d.sf(x), 1, atol=1e-14)


@seeds
def test_the_density_integrates_to_one_and_gives_the_moments(seed):
    fit = mt.fit(untidy(seed))
    d, (values, probs) = fit.distribution, fit.atoms
    tails = 10.0 ** -np.arange(2, 15, 0.25)
    edges = (
        d.icdf(np.r_[tails, probs.sum().item() + tails, np.linspace(0.02, 0.98, 49), 1 - tails])
        .unique()
        .numpy()
    )

    def integrand(x):
        return d.log_prob(x).exp().numpy() * x ** np.arange(3)[:, None]

    total = sum(
        integrate.fixed_quad(integrand, *ends, n=60)[0] for ends in itertools.pairwise(edges)
    )
    total += (probs * values ** torch.arange(3)[:, None]).sum(1).numpy()
    close(total[0], 1, atol=1e-6)
    close(d.mean, total[1], atol=1e-6, rtol=1e-6)
    close(d.variance, total[2] - total[1] ** 2, rtol=1e-3)


@seeds
@pytest.mark.parametrize("draw", ["sample", "rsample"])
def test_draws_follow_the_cdf(seed, draw):
    d = mt.fit(untidy(seed)).distribution
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        draws = getattr(d, draw)((20_000,))
    grid = d.icdf(np.linspace(0.01, 0.99, 30))
    close((draws[:, None] <= grid).double().mean(0), d.cdf(grid), atol=0.015)


@pytest.mark.parametrize("seed", [1, 6, 7, 9, 14, 15])
def test_the_power_is_scipys(seed):
    x = untidy(seed, 2000)
    best = optimize.minimize_scalar(lambda p: -stats.boxcox_llf(p, x), tol=1e-10).x
    close(mt.fit(x, power="gaussian", size=1, exact=True).power, best, atol=1e-6)
    close(mt.fit(x, power="gaussian", size=1).power, best, atol=1e-4)
    close(mt.fit(x, power="gaussian", power_range=(best + 1, best + 2)).power, best + 1)
