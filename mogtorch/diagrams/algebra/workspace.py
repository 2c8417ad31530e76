"""Where one computation's tables live, and how large they may grow."""

import contextlib
import math
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

import torch

from mogtorch import terminal
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.errors import TooLargeError

MEMORY_LIMIT = 4e9
# A step keeps about twelve float64 tables of its largest size alive at once.
BYTES_PER_CELL = 96


@dataclass(frozen=True)
class Workspace:
    """Work is in float64. `dtype` is that of results, and `coarse` says that float32 came in."""

    batch_shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype = torch.float64
    coarse: bool = False
    memory_limit: float = MEMORY_LIMIT

    @property
    def scenarios(self) -> int:
        return math.prod(self.batch_shape)

    def size(self, axis: Variable) -> int:
        return self.scenarios if axis == SCENARIO else axis.size

    def admit(self, axes: Collection[Variable]) -> None:
        """Refuse a table over these axes if it would pass the limit."""
        needed = math.prod(map(self.size, axes)) * BYTES_PER_CELL
        if needed > self.memory_limit:
            names = [axis.name for axis in sorted(axes) if axis != SCENARIO]
            batch = f", in {self.scenarios:,} scenarios," if SCENARIO in axes else ""
            amount = (
                f"about {needed / 1e9:.3g} GB"
                if needed < 10**18
                else f"over 1e{int(math.log10(needed)) - 9} GB"
            )
            raise TooLargeError(
                f"one table over {terminal.listed(names, 25)}{batch} needs {amount}, and "
                f"memory_limit is {self.memory_limit / 1e9:.3g} GB; use fewer components or "
                "scenarios, or let fewer of these nodes interact"
            )

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[Workspace] = ContextVar("workspace")
current = _CURRENT.get
