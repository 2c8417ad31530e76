"""A form of the hot pass that must first agree with the reference, on the device where it runs."""

import math

import torch
from torch import Tensor

from mogtorch.errors import warn
from mogtorch.kernels import plain
from mogtorch.kernels.interface import Detail, Grid, HotPass, Statistics

TOLERANCE = 1e-9
# Enough points for more than one program to a row.
WIDTH = 5000


class Checked:
    """Each size and detail may be compiled anew, so each is checked. One failure ends its use."""

    def __init__(self, name: str, form: HotPass) -> None:
        self.name, self.form = name, form
        self.passed: set[tuple[int, Detail, torch.device]] = set()

    def __call__(
        self, grid: Grid, variable: Tensor, parameters: Tensor, detail: Detail
    ) -> Statistics:
        case = parameters.shape[2], detail, parameters.device
        if self.form is not plain.hot_pass and case not in self.passed:
            if fault := self._fault(*case):
                self.form = plain.hot_pass
                warn(f"{self.name} {fault}; going on with the slower plain PyTorch path")
            self.passed.add(case)
        return self.form(grid, variable, parameters, detail)

    def _fault(self, m: int, detail: Detail, device: torch.device) -> str | None:
        def waves(*shape: int) -> Tensor:
            steps = torch.arange(math.prod(shape), dtype=torch.float64, device=device)
            return steps.square().sin().view(shape)

        values, weights, marks = waves(3, 2, WIDTH)
        lengths, variable = (torch.tensor(x, device=device) for x in ([WIDTH, 37], [1, 0, 1]))
        weights = weights.clamp(min=0) * (torch.arange(WIDTH, device=device) < lengths[:, None])
        problem = (
            Grid(3 * values, weights / WIDTH, marks, lengths),
            variable,
            waves(3, 3, m),
            detail,
        )
        try:
            pairs = zip(self.form(*problem), plain.hot_pass(*problem), strict=True)
            if all(torch.allclose(a, b, TOLERANCE, TOLERANCE) for a, b in pairs):
                return None
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler or a driver raises errors of every type
            return f"failed ({type(error).__name__}: {str(error).strip()[:200]})"
        return "does not agree with the reference"
