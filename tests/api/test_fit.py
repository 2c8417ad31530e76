"""The call itself: wrong arguments, placement, progress and global state."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from tests.samples import close, q, same_fit, untidy


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be a whole number"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"max_size": True}, "max_size must be"),
        ({"criterion": "BIC!"}, "criterion must be"),
        ({"power": "log"}, "power must be"),
        ({"power": np.nan}, "power must be"),
        ({"power_range": (2, 1)}, "power_range must be"),
        ({"power_range": 3}, "power_range must be"),
        ({"power": 1, "power_range": (0, 1)}, "power_range limits a search"),
        ({"lower": 1, "upper": 1}, "lower must be below upper, but variable 'a'"),
        ({"lower": [1, 2, 3]}, "lower must be a number"),
        ({"upper": {"c": 1}}, "upper names 'c'"),
        ({"atoms": "yes"}, "atoms must be"),
        ({"atoms": 0.0}, "atoms must be"),
        ({"exact": "no"}, "exact must be"),
        ({"weights": [1, 2]}, r"weights has shape \(2,\)"),
        ({"weights": [1, -1, 1]}, "row 1 of variable 'a' has -1"),
        ({"weights": [1, 1, np.nan]}, "row 2 of variable 'a' has nan"),
        ({"weights": {"c": [1, 1, 1]}}, "weights names 'c'"),
        ({"weights": {"b": [1, 1]}}, "must hold 3 numbers"),
        ({"dtype": torch.int32}, "dtype must be"),
        ({"device": "cuda:99"}, "device 'cuda:99' cannot run"),
        ({"device": "abacus"}, "device 'abacus'"),
        ({"backend": "jax"}, "backend must be"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(mt.InputError, match=message):
        mt.fit({"a": [1, 2, 4], "b": [2, 3, 7]}, **options)


def test_the_errors_are_one_family():
    assert issubclass(mt.InputError, mt.Error)
    with pytest.raises(ValueError, match="Tradeoff's n"):
        mt.Tradeoff(1, 0)


@pytest.mark.parametrize(
    ("convert", "dtype", "expected"),
    [
        (lambda x: x.astype(np.float32), None, torch.float64),
        (lambda x: torch.tensor(x).float(), None, torch.float32),
        (lambda x: torch.tensor(x).half(), None, torch.float64),
        (lambda x: torch.tensor(x).float(), torch.float64, torch.float64),
        (lambda x: x, torch.float32, torch.float32),
    ],
)
def test_dtype(convert, dtype, expected):
    x = untidy(3)
    fit = mt.fit(convert(x), dtype=dtype)
    results = fit.cross_entropy, fit.path, fit.atoms.probs, fit.to_mixture().means, fit.outside
    assert {result.dtype for result in (*results, fit.distribution.icdf(0.9))} == {expected}
    close(fit.distribution.icdf(0.9), mt.fit(x).distribution.icdf(0.9), rtol=1e-2)


@pytest.mark.parametrize("exact", [False, True])
def test_no_tensor_is_made_on_the_default_device(exact):
    table = {str(seed): torch.tensor(untidy(seed)) for seed in range(8)}
    table["clump"] = torch.tensor(np.r_[q(2000), 1e-5 * q(30)])
    table["expert"] = mt.Assessed([0, 0, 30, 90], [0, 0.4, 0.7, 0.95])
    table["bins"] = mt.Histogram([0, 1, 3], [2, 6])
    table["gamma"], table["counts"] = torch.distributions.Gamma(2.0, 1.0), stats.poisson(30)
    weights = {"0": torch.ones(600)}
    with torch.device("meta"):
        fit = mt.fit(table, weights=weights, upper={"7": 1}, exact=exact, backend="torch")
        d = fit.distribution
        results = d.icdf(0.3), d.sample(), d.mean, fit["1"].to_mixture().mean, d.component_probs(1)
        assert "clump" in repr(fit)
    assert {result.device.type for result in results} == {"cpu"}


def test_global_state_is_left_alone():
    def state():
        return (
            torch.get_num_threads(),
            torch.get_default_dtype(),
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            torch.distributions.Distribution._validate_args,
            list(warnings.filters),
        )

    table = np.stack([untidy(seed, 200) for seed in range(200)], 1)
    mt.fit(table)  # importing Numba adds its own warning filters
    before = state()
    mt.fit(table)
    assert state() == before


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_fit_works_where_gradients_are_off(mode):
    with mode():
        fit = mt.fit(torch.tensor(untidy(1)))
    same_fit(fit, mt.fit(untidy(1)))


def test_progress(capsys):
    table, heard = np.stack([q(20)] * 2500, 1), []
    mt.fit(table, max_size=1, progress=lambda done, total: heard.append((done, total)))
    assert len(heard) > 1
    assert heard == sorted(heard)
    assert heard[-1] == (2500, 2500)
    assert capsys.readouterr().err == ""
    mt.fit(table, max_size=1, progress=True)
    assert "2500/2500" in capsys.readouterr().err
