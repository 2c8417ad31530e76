"""With no GPU, the kernel runs in Triton's interpreter, and is compiled without being run."""

import os
import subprocess
import sys

import pytest

import mogtorch as mt
from mogtorch import backends
from mogtorch.backends.interface import Detail, Grid
from mogtorch.backends.reference import em as plain
from mogtorch.backends.reference import with_e_step
from mogtorch.backends.triton import Checked
from tests.samples import ROOT, close, pass_problem, same_fit, untidy

needs_triton = pytest.mark.skipif(sys.platform != "linux", reason="Triton is made for Linux")


def in_new_process(call, **environment):
    """Triton chooses its interpreter as it is imported."""
    code = f"from tests.backends.test_triton import *; {call}"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=os.environ | environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


def compare_with_the_reference(device):
    import torch

    from mogtorch.backends.triton import em as cuda

    for width, m, shared in (
        (1, 1, False),
        (17, 2, True),
        (129, 3, False),
        (40, 9, False),
        (4500, 2, False),
    ):
        grid, variable, parameters = pass_problem(width, width, m, rows=4, shared=shared)
        parameters[0, 0, 1:] = -torch.inf  # unused components
        for detail in Detail:
            expected = plain.e_step(grid, variable, parameters, detail)
            for dtype, tolerance in (torch.float64, 1e-12), (torch.float32, 1e-4):
                own = Grid(*(x.to(device, dtype) for x in grid[:3]), grid.lengths.to(device))
                found = cuda.e_step(own, variable.to(device), parameters.to(device, dtype), detail)
                for ours, reference in zip(found, expected, strict=True):
                    assert (ours.dtype, ours.shape) == (dtype, reference.shape)
                    scale = reference.abs().max().item() if reference.numel() else 0
                    close(ours.cpu(), reference, atol=tolerance * scale)

    x, expected = untidy(1, 100), mt.fit(untidy(1, 100), max_size=2)
    backends.REFERENCE = backends.triton.load()
    same_fit(mt.fit(x, max_size=2, device=device).to("cpu"), expected)
    assert backends.REFERENCE.e_step.form is cuda.e_step


def compile_for(capability):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from mogtorch.backends.triton import em as cuda

    cases = [("fp64", 5, detail) for detail in Detail]
    for dtype, m, detail in [*cases, ("fp32", 2, Detail.CURVATURE), ("fp64", 16, Detail.CURVATURE)]:
        kinds = [
            *[f"*{dtype}"] * 3,
            "*i64",
            "*i64",
            *[f"*{dtype}"] * 4,
            *["i32"] * 6,
            *["constexpr"] * 4,
        ]
        signature = dict(zip(cuda.kernel.arg_names, kinds, strict=True))
        source = ASTSource(cuda.kernel, signature, cuda.constants(m, detail))
        code = triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm
        assert code["cubin"]
        assert f"sm_{capability}" in code["ptx"]
        assert dtype == "fp32" or "ex2.approx" not in code["ptx"]


@needs_triton
def test_the_kernel_matches_the_reference(device):
    interpreted = str(int(device.type == "cpu"))
    in_new_process(f"compare_with_the_reference({str(device)!r})", TRITON_INTERPRET=interpreted)


@needs_triton
@pytest.mark.parametrize("capability", [80, 90])
def test_the_kernel_compiles(capability, tmp_path):
    in_new_process(f"compile_for({capability})", TRITON_CACHE_DIR=str(tmp_path))


def slightly_wrong(*arguments):
    found = plain.e_step(*arguments)
    return found._replace(outer=found.outer * 1.001)


def broken(*arguments):
    raise RuntimeError("no driver")


@pytest.mark.parametrize(("form", "reason"), [(slightly_wrong, "not agree"), (broken, "no driver")])
def test_a_kernel_that_fails_its_check_warns_once_and_is_not_used(form, reason, monkeypatch):
    expected = mt.fit(untidy(0))
    monkeypatch.setattr(backends, "REFERENCE", with_e_step(Checked("The kernel", form)))
    with pytest.warns(mt.FitWarning, match=f"{reason}.*plain PyTorch") as caught:
        same_fit(mt.fit(untidy(0)), expected)
    assert len(caught) == 1
