"""The stages that have more than one form. `backend.py` picks the forms for a job."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from mogtorch.fitting.em import Descent, Goal
from mogtorch.fitting.power import LossSlope
from mogtorch.fitting.scales import Scales
from mogtorch.kernels.interface import Grid, HotPass
from mogtorch.sources.bins import Scans
from mogtorch.sources.points import Points, SortRows


class Kernels(NamedTuple):
    """The plain forms are in `kernels.plain`, `power`, `em`, `starts`, `checks`, and `bins`."""

    hot_pass: HotPass
    loss_slope: LossSlope
    plain_steps: Callable[[Grid, Tensor, Tensor, int], tuple[Tensor, Tensor]]
    descend: Callable[[Grid, Tensor, Tensor, Goal, float], Descent]
    shortfalls: Callable[[Scales, Tensor, Tensor], Tensor]
    log_likelihood: Callable[[Points, Tensor, Tensor], Tensor]
    scans: Scans
    sort_rows: SortRows
