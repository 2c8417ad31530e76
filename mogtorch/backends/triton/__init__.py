"""The stages in Triton, for CUDA. Those with no module here are the reference's, on this E-step."""

import math

import torch
from torch import Tensor

from mogtorch.backends.interface import Backend, Detail, EStep, Grid, Statistics
from mogtorch.backends.reference import em as reference
from mogtorch.backends.reference import with_e_step
from mogtorch.errors import warn

# Sums taken in another order agree to this.
CHECK_TOLERANCE = 1e-9
# Enough points for more than one program to a row.
CHECK_POINTS = 5000


def load() -> Backend:
    from mogtorch.backends.triton import em

    return with_e_step(Checked("The Triton kernel", em.e_step))


class Checked:
    """An E-step that must first agree with the reference, on the device where it runs.

    Each size and detail may be compiled anew, so each is checked. One failure ends its use.
    """

    def __init__(self, name: str, form: EStep) -> None:
        self.name, self.form = name, form
        self.passed: set[tuple[int, Detail, torch.device]] = set()

    def __call__(
        self, grid: Grid, variable: Tensor, parameters: Tensor, detail: Detail
    ) -> Statistics:
        case = parameters.shape[2], detail, parameters.device
        if self.form is not reference.e_step and case not in self.passed:
            if fault := self._fault(*case):
                self.form = reference.e_step
                warn(f"{self.name} {fault}; going on with the slower plain PyTorch path")
            self.passed.add(case)
        return self.form(grid, variable, parameters, detail)

    def _fault(self, m: int, detail: Detail, device: torch.device) -> str | None:
        def waves(*shape: int) -> Tensor:
            steps = torch.arange(math.prod(shape), dtype=torch.float64, device=device)
            return steps.square().sin().view(shape)

        values, weights, log_min_std = waves(3, 2, CHECK_POINTS)
        lengths, variable = (
            torch.tensor(x, device=device) for x in ([CHECK_POINTS, 37], [1, 0, 1])
        )
        weights = weights.clamp(min=0) * (
            torch.arange(CHECK_POINTS, device=device) < lengths[:, None]
        )
        problem = (
            Grid(3 * values, weights / CHECK_POINTS, log_min_std, lengths),
            variable,
            waves(3, 3, m),
            detail,
        )
        try:
            pairs = zip(self.form(*problem), reference.e_step(*problem), strict=True)
            if all(torch.allclose(a, b, CHECK_TOLERANCE, CHECK_TOLERANCE) for a, b in pairs):
                return None
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler or a driver raises errors of every type
            return f"failed ({type(error).__name__}: {str(error).strip()[:200]})"
        return "does not agree with the reference"
