"""Censored samples, against SciPy's fits and a likelihood written with SciPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch.autograd import gradcheck

import mogtorch as mt
from tests.samples import close, levels, q, same_fit

INF = np.inf
# Weeks of remission under 6-MP: Freireich and others (1963), as given by Gehan (1965).
RELAPSED, STILL_WELL = (
    [6, 6, 6, 7, 10, 13, 16, 22, 23],
    [6, 9, 10, 11, 17, 19, 20, 25, 32, 32, 34, 35],
)
GEHAN = mt.Censored(RELAPSED + STILL_WELL, RELAPSED + [INF] * 12)


def hidden(x, seed):
    """Positive values, some of them censored in each of the three ways."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(3, len(x), p=rng.dirichlet([4, 3, 1]))
    limit, stop = np.quantile(x, rng.uniform(0, 0.4)), rng.permutation(x) * 1.5
    low, high = np.where(x < limit, -INF, x), x.clip(limit)
    late, binned = (kind == 1) & (x > stop), (kind == 2) & (x > limit)
    low[late], high[late] = stop[late], INF
    low[binned] = 2 ** np.floor(np.log2(x[binned]))
    high[binned] = 2 * low[binned]
    return mt.Censored(low, high)


def total(d, source):
    """The log-likelihood of a SciPy distribution."""
    low, high = np.asarray(source.low, float), np.asarray(source.high, float)
    exact = low == high
    return d.logpdf(low[exact]).sum() + np.log(d.sf(low[~exact]) - d.sf(high[~exact])).sum()


def for_scipy(source):
    return stats.CensoredData.interval_censored(source.low, source.high)


@pytest.mark.parametrize("source", [GEHAN, for_scipy(GEHAN)], ids=["ours", "scipy"])
def test_gehans_remissions(source):
    fit = mt.fit(source, size=1, power=0)
    close(fit.distribution.icdf(0.5), 24.6079, atol=2e-4)
    close(fit.mixture.stds, [0.978725], atol=1e-5)
    close(fit.log_likelihood, -40.680156, atol=1e-6)
    assert (fit.count, fit.status, fit.notes) == (21, "ok", ())


def test_a_detection_limit():
    x = np.exp(q(1000))
    fit = mt.fit(mt.Censored(np.where(x < 0.7, -INF, x), x.clip(0.7)))
    assert (fit.size, fit.notes, fit.atoms.values.numel()) == (1, (), 0)
    close(fit.distribution.cdf(x[x > 0.7]), levels(1000)[x > 0.7], atol=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_one_component_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(rng.normal(0, 3), rng.uniform(0.2, 1.5), rng.choice([30, 300, 3000]))
    source = hidden(x, seed)
    if seed % 2:
        fit, theirs = mt.fit(source, size=1, power=0), stats.lognorm.fit(for_scipy(source), floc=0)
        theirs = stats.lognorm(*theirs)
    else:
        source = mt.Censored(
            *(torch.tensor(end).clamp(min=0).log().numpy() for end in vars(source).values())
        )
        fit = mt.fit(source, size=1, power=None)
        theirs = stats.norm(*stats.norm.fit(for_scipy(source)))
    close(fit.distribution.cdf(theirs.ppf(levels(9))), levels(9), atol=1e-3)
    close(fit.log_likelihood, total(theirs, source), atol=1e-3)


def test_two_components_reach_the_optimum_of_a_plain_search():
    x = np.r_[q(600), 5 + q(400)]
    source = mt.Censored(x.clip(max=5.5), np.where(x > 5.5, INF, x))
    fit = mt.fit(source, power=None)

    def loss(p):
        parts = stats.norm(p[1:3], p[3:])
        density = parts.pdf(x[x <= 5.5, None]) @ [p[0], 1 - p[0]]
        return -np.log(density).sum() - (x > 5.5).sum() * np.log(parts.sf(5.5) @ [p[0], 1 - p[0]])

    best = optimize.minimize(loss, [0.6, 0, 5, 1, 1], method="Nelder-Mead", tol=1e-7)
    close(fit.mixture.means, best.x[1:3], atol=2e-3)
    close(fit.log_likelihood, -best.fun, atol=1e-3)


@pytest.mark.parametrize("power", ["gaussian", "joint", "auto"])
def test_the_power_is_searched_on_the_censored_likelihood(power):
    x = (3 + 0.6 * q(4000)) ** 2
    fit = mt.fit(mt.Censored(x.clip(max=11), np.where(x > 11, INF, x)), power=power)
    assert fit.size == 1
    close(fit.power, 0.5, atol=0.03)
    close(fit.distribution.icdf(0.95), np.quantile(x, 0.95), rtol=0.01)


@pytest.mark.parametrize("far", [12, 40, 1e3])
def test_an_interval_far_in_the_tail(far):
    source = mt.Censored(np.r_[q(20_000), far], np.r_[q(20_000), INF])
    fit = mt.fit(source, size=1, power=None)
    d = stats.norm(fit.mixture.means.item(), fit.mixture.stds.item())
    close(fit.log_likelihood, d.logpdf(q(20_000)).sum() + d.logsf(far), rtol=1e-9)
    close(d.std(), source.low.std(), rtol=2e-3)


def test_atoms_beside_censored_values():
    x = np.r_[np.zeros(200), np.exp(2 + q(600))]
    fit = mt.fit(mt.Censored(x.clip(max=20), np.where(x > 20, INF, x)))
    close(fit.atoms.values, [0])
    close(fit.distribution.cdf([0, 20, 60]), [0.25, (x <= 20).mean(), (x <= 60).mean()], 3e-3)


def test_a_batch_equals_a_loop_and_exact_values_are_plain_samples():
    x = np.random.default_rng(0).lognormal(size=(3, 200))
    sources = {"a": hidden(x[0], 0), "b": x[1], "c": hidden(x[2, :90], 5), "d": GEHAN}
    fit = mt.fit(sources)
    for name, source in sources.items():
        same_fit(fit[name], mt.fit(source), 1e-4)
    same_fit(mt.fit(mt.Censored(x[1], x[1])), fit["b"])
    low, high = (pd.DataFrame({"a": end, "b": x[1]}) for end in vars(sources["a"]).values())
    same_fit(mt.fit(mt.Censored(low, high))["a"], fit["a"], 1e-4)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_counts_equal_repeated_rows_and_units_do_not_matter(backend):
    source = hidden(np.exp(q(150)), 1)
    counts = np.random.default_rng(0).integers(0, 3, 150)
    fit = mt.fit(source, weights=counts, backend=backend)
    low, high = source.low.repeat(counts), source.high.repeat(counts)
    same_fit(fit, mt.fit(mt.Censored(low, high)), 1e-4)
    scaled = mt.fit(mt.Censored(1e9 * low, 1e9 * high))
    close(scaled.distribution.icdf(levels(5)) / 1e9, fit.distribution.icdf(levels(5)), rtol=1e-4)


def test_nothing_but_censored_values_gets_a_status():
    sources = {"late": mt.Censored([1, 2, 3], [INF] * 3), "low": mt.Censored([-INF] * 9, [1] * 9)}
    with pytest.warns(mt.FitWarning, match="nothing but censored values: 'late'.*'low'"):
        fit = mt.fit(sources | {"fine": GEHAN})
    assert fit.status.tolist() == ["invalid", "invalid", "ok"]
    assert fit.distribution.mean[:2].isnan().all()


def test_values_in_bins_can_be_fitted():
    x = np.exp(2 + q(500))
    fit = mt.fit(mt.Censored(5 * (x // 5), 5 * (x // 5) + 5), power=0)
    close(fit.distribution.icdf([0.5, 0.9]), np.quantile(x, [0.5, 0.9]), rtol=0.02)


@pytest.mark.parametrize("options", [{"power": 0, "size": 2}, {"power": "gaussian", "size": 1}])
def test_gradients_in_values_limits_and_weights(options):
    x = torch.tensor(np.exp(np.r_[0.3 * q(14), 2 + 0.4 * q(12)]))
    late, weights = torch.arange(26) % 4 == 0, torch.linspace(0.8, 1.3, 26, dtype=torch.float64)

    def outputs(shift):
        low = x * (1 + shift[0] * late + shift[1] * x.sin())
        source = mt.Censored(low, low.where(~late, INF))
        own = weights ** (1 + shift[2])
        fit = mt.fit(source, weights=own, weight_type="counts", exact=True, **options)
        return torch.stack([fit.distribution.icdf(0.7), fit.cross_entropy])

    shift = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    assert gradcheck(outputs, shift, eps=1e-3, atol=1e-3, rtol=5e-3)


def test_saved_files_blocks_and_diagrams(tmp_path):
    x = np.random.default_rng(1).lognormal(size=(300, 4))
    source = mt.Censored(x.clip(max=2), np.where(x > 2, INF, x))
    fit = mt.fit(source, power=0)
    fit.save(tmp_path / "fit.json")
    again = mt.load(tmp_path / "fit.json")
    in_blocks = [mt.fit(source, power=0, checkpoint=tmp_path / "parts") for _ in range(2)]
    for other in again, *in_blocks:
        close(other.distribution.mean, fit.distribution.mean, rtol=1e-9)
        close(other.log_likelihood, fit.log_likelihood, rtol=1e-9)
    with pytest.raises(mt.InputError, match="data has changed"):
        mt.fit(mt.Censored(source.low, source.low), power=0, checkpoint=tmp_path / "parts")

    first = mt.Censored(source.low[:, 0], source.high[:, 0])
    life = stats.lognorm(*stats.lognorm.fit(for_scipy(first), floc=0))
    d = mt.Diagram()
    d.value("late", mt.maximum(d.continuous("life", fit[0]) - 3, 0))
    close(d.solve().expected_value, life.expect(lambda t: t - 3, lb=3), rtol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.fit(mt.Censored([1, 3], [2, 2])), "row 1 .* runs from 3 to 2"),
        (lambda: mt.fit(mt.Censored([1, 3], [2, np.nan])), "infinite, not NaN"),
        (lambda: mt.fit(mt.Censored([1, 3], [2])), "same shape"),
        (lambda: mt.fit(for_scipy(GEHAN), weights=np.ones(21)), "rows in order"),
        (lambda: mt.fit(GEHAN, criterion="cv"), "need exact values"),
        (lambda: mt.fit_multivariate(mt.Censored(np.eye(9), np.eye(9) + 1)), "censored samples"),
        (lambda: mt.cross_entropy(GEHAN, mt.GaussianMixture(1, 0, 1)), "censored samples"),
    ],
)
def test_wrong_calls(call, message):
    with pytest.raises(mt.InputError, match=message):
        call()


def test_a_histogram_with_open_ends():
    fit = mt.fit(mt.Histogram([0, 10, 25, 50, INF], [30, 40, 20, 10]))
    close(fit.distribution.sf(50), 0.1, atol=0.005)
    both = mt.Histogram([-INF, 0, 10, 25, INF], [5, 30, 40, 25])
    fit = mt.fit(both, criterion=mt.Within(0.005))
    close(fit.distribution.cdf([0, 10, 25]), [0.05, 0.35, 0.75], atol=0.005)
    with pytest.raises(mt.InputError, match="no bin is finite"):
        mt.fit(mt.Histogram([-INF, 0, INF], [1, 2]))


@pytest.mark.parametrize("start", [0, -INF])
@pytest.mark.parametrize("zeros", [1, 100])
def test_exact_zeros_beside_values_below_a_limit(zeros, start):
    x, none = np.exp(q(300)), np.zeros(zeros)
    fit = mt.fit(mt.Censored(np.r_[none, np.where(x < 0.5, start, x)], np.r_[none, x.clip(0.5)]))
    assert fit.size == 1
    close(fit.distribution.cdf([-1e-9, 0]), [0, zeros / (300 + zeros)], atol=1e-9)


def test_an_open_interval_may_hold_negative_values():
    x = 10 * q(300)
    d = mt.fit(mt.Censored(np.where(x < 1, -INF, x), x.clip(1))).distribution
    close([d.mean.item(), d.stddev.item()], [0, 10], atol=0.1)


def test_bins_wider_than_the_spread():
    low = pd.Series(25 * ((50 + 10 * q(1000)) // 25), name="from")
    source = mt.Censored(low, (low + 25).rename("to"))
    d = mt.fit(source).distribution
    close([d.mean.item(), d.stddev.item()], stats.norm.fit(for_scipy(source)), rtol=0.01)


def test_a_component_beyond_all_follow_up_is_noted():
    rng = np.random.default_rng(1)
    lives = np.where(rng.random(400) < 0.4, 1e9, rng.exponential(3, 400))
    stops = rng.uniform(0, 25, 400)
    fit = mt.fit(mt.Censored(np.minimum(lives, stops), np.where(lives > stops, INF, lives)))
    assert "extrapolated" in fit.notes
