"""Where one computation's tables live, and how large they may grow."""

import contextlib
import math
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

import torch

from mogtorch import terminal
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.errors import TooLargeError

MEMORY_LIMIT = 4e9
# A step keeps about twelve float64 tables of its largest size alive at once.
BYTES_PER_CELL = 96


@dataclass
class Remarks:
    """What numerical work met on its way, for the errors and warnings that may follow.

    `undefined` has each formula that gave a NaN, with the reason. `tails` has the nodes whose far
    tail weighs in some integral, with the most that it added; those in `cut` had to be cut off.
    `sampled` says that a policy was found from points, and `regrets` estimates what that costs in
    each scenario.
    """

    undefined: dict[object, str] = field(default_factory=dict)
    tails: dict[str, float] = field(default_factory=dict)
    cut: set[str] = field(default_factory=set)
    sampled: bool = False
    regrets: list[torch.Tensor] = field(default_factory=list)

    def tail(self, name: str, size: float = math.inf, cut: bool = False) -> None:
        self.tails[name] = max(size, self.tails.get(name, 0.0))
        self.cut.update([name] * cut)


@dataclass(frozen=True)
class Workspace:
    """Work is in float64. `dtype` is that of results, and `coarse` says that float32 came in.

    `tolerance` and `seed` are the user's. `draw` numbers independent sets of points for one seed,
    and `leeway` multiplies the error that they may leave.
    `trimmed` leaves the far tails out of integrals, and `blurred` gives conditions a gradient.
    """

    batch_shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype = torch.float64
    coarse: bool = False
    memory_limit: float = MEMORY_LIMIT
    tolerance: float | None = None
    seed: int = 0
    draw: int = 0
    leeway: float = 1.0
    trimmed: bool = False
    blurred: bool = False
    remarks: Remarks = field(default_factory=Remarks)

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
