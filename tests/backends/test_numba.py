import subprocess
import sys

import numba
import numpy as np
import pytest
import torch

import mogtorch as mt
from mogtorch import backends
from mogtorch.backends.interface import Detail
from mogtorch.backends.numba import arithmetic, simd, sorting
from mogtorch.backends.numba import em as fused
from mogtorch.backends.reference import em as plain
from tests.samples import close, pass_problem, same_fit, untidy


@pytest.mark.parametrize("detail", Detail)
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("width", "m"), [(1, 1), (17, 2), (128, 5), (129, 3), (40_000, 4), (300, 12)]
)
def test_fused_equals_plain(width, m, shared, detail):
    grid, variable, parameters = pass_problem(width, width, m, shared=shared)
    parameters[0, 0, 1:] = -np.inf  # unused components
    parameters[0, 1, : m - 1] = -np.inf
    results = (form.e_step(grid, variable, parameters, detail) for form in (fused, plain))
    for ours, reference in zip(*results, strict=True):
        close(ours, reference, atol=1e-10, rtol=1e-9)


@pytest.mark.parametrize("form", [plain, fused])
def test_far_points_and_nan(form):
    grid, variable, parameters = pass_problem(0, 20, 2)
    parameters[1, 0], parameters[1, 1, 0] = 1e8, np.nan
    result = form.e_step(grid, variable, parameters, Detail.SUMS).log_likelihood
    assert -np.inf < result[0] < -1e13
    assert result.isnan().tolist() == [False, True] + [False] * 7


@pytest.mark.parametrize("n", [5, 1024, 30_001])
def test_the_radix_sort_is_numpys(n):
    rng = np.random.default_rng(n)
    x = rng.normal(size=n)
    holes = np.where(rng.random(n) < 0.3, np.nan, x)
    ends = [np.r_[x[1:], end] for end in (1e30, np.inf, -np.inf)]
    rows = np.stack([x, x.round(), holes, *ends, np.exp(20 * x), x * 1e-310, 0 * x, x * np.nan])
    expected = np.sort(rows)
    sorting.radix_sort(rows)
    close(rows, expected)


@pytest.mark.parametrize("seed", range(6))
def test_each_fused_stage_equals_its_plain_form(seed, monkeypatch):
    """Both forms get every call of a whole fit."""
    fast, called = backends.choose("numba", torch.device("cpu"), 0), set()

    def both(name, form, reference, part=lambda x: x):
        def stage(*arguments):
            found, expected = form(*arguments), reference(*arguments)
            close(part(found), part(expected), atol=1e-9, rtol=1e-9)
            called.add(name)
            return expected

        return stage

    own = backends.REFERENCE
    compared = own._replace(
        power_slope=both("power", fast.power_slope, own.power_slope),
        em_steps=both("steps", fast.em_steps, own.em_steps, lambda x: x[0]),
        damped_newton=both(
            "damped_newton", fast.damped_newton, own.damped_newton, lambda x: x.loss
        ),
        greedy_insertion=both(
            "starts", fast.greedy_insertion, own.greedy_insertion, lambda x: x[1:]
        ),
        log_likelihood=both("loss", fast.log_likelihood, own.log_likelihood),
        **{
            x: both(x, getattr(fast, x), getattr(own, x))
            for x in ("even_cuts", "bin_moments", "clumped")
        },
    )
    monkeypatch.setattr(backends, "REFERENCE", compared)
    n = [150, 1000, 9000][seed % 3]
    table = {str(k): untidy(8 * seed + k, n + k * (seed // 3)) for k in range(8)}
    table["clump"] = np.r_[untidy(0, n - 40), 1e-4 * untidy(1, 40)]
    options = {"upper": {"7": 1}, "weights": {"1": np.linspace(1, 2, len(table["1"]))}}
    plain_fit, fused_fit = (mt.fit(table, backend=x, **options) for x in ("torch", "numba"))
    assert len(called) == 8
    for name in table:
        same_fit(fused_fit[name], plain_fit[name])


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_a_broken_numba_warns_once_and_the_fit_goes_on():
    done = run("""
import sys, warnings
sys.modules["numba"] = None
import numpy as np, mogtorch as mt
warnings.simplefilter("always")
x = np.random.default_rng(0).normal(size=(200, 300))
print([set(mt.fit(x, max_size=2).status.tolist()) for _ in range(2)])
""")
    assert done.stdout.strip() == "[{'ok'}, {'ok'}]"
    assert done.stderr.count("Numba cannot load") == 1


def test_only_a_large_job_loads_numba():
    done = run("""
import sys
import numpy as np, mogtorch as mt
for variables in (3, 300):
    mt.fit(np.random.default_rng(0).normal(size=(200, variables)), max_size=2)
    print("numba" in sys.modules)
""")
    assert done.stdout.split() == ["False", "True"]


def test_exp_and_log_on_lanes():
    @numba.njit
    def apply(x, out):
        for j in range(0, len(x), simd.LANES):
            own = simd.load_before(simd.at(x, 0), j, len(x), 0.0)
            simd.store(simd.at(out[0], 0), j, arithmetic.exp_less(own, 0.0))
            simd.store(simd.at(out[1], 0), j, arithmetic.exp_less(own, 1.0))
            simd.store(simd.at(out[2], 0), j, arithmetic.log(own * own))

    size = np.r_[np.geomspace(1e-100, 3, 2001), np.linspace(0.01, 3, 2000)]
    for x, tolerance in (np.r_[size, -size], 5e-15), (np.linspace(-690, 690, 1002), 1e-13):
        out = np.empty((3, len(x) + simd.LANES))
        apply(x, out)
        close(out[:, : len(x)], [np.exp(x), np.expm1(x), np.log(x * x)], rtol=tolerance)
