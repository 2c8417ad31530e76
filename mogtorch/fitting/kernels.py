"""The stages that have more than one form. `backend.py` picks the forms for a job."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from mogtorch.fitting.em import Descent, Goal
from mogtorch.fitting.scales import Scales
from mogtorch.kernels.interface import Grid, HotPass
from mogtorch.sources.bins import Scans
from mogtorch.sources.points import Points, SortRows


class Kernels(NamedTuple):
    """The plain forms are in `kernels.plain`, `em`, `starts`, `checks`, `bins` and NumPy."""

    hot_pass: HotPass
    plain_steps: Callable[[Grid, Tensor, Tensor, int], tuple[Tensor, Tensor]]
    descend: Callable[[Grid, Tensor, Tensor, Goal, float], Descent]
    shortfalls: Callable[[Scales, Tensor, Tensor], Tensor]
    log_likelihood: Callable[[Points, Tensor, Tensor], Tensor]
    scans: Scans
    sort_rows: SortRows
