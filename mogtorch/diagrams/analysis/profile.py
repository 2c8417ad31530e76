"""The risk profile: the distribution of the value under a policy."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.analysis.convolution import Convolution
from mogtorch.diagrams.analysis.status import masked
from mogtorch.diagrams.model.graph import ancestry
from mogtorch.diagrams.reduction.assembly import Assembly
from mogtorch.diagrams.reduction.inference import Conditional, Inference
from mogtorch.diagrams.reduction.sampling import draw
from mogtorch.distributions.gaussians import LOG_SQRT_2PI, normal_cdf
from mogtorch.distributions.merging import SAME, Components, without_repeats
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.errors import InputError, TooLargeError

# Components kept in a long sum. A second run with half as many measures the error.
REDUCED_SIZE = 256
# A value that is not linear is integrated on this many scrambled Sobol sets, of this many points.
REPLICATES = 16
POINTS = 1 << 15
# Rarer states get this share of the points and less weight, so that a rare disaster is seen. Past
# this many such states, they share what that many would get.
RAREST = 1 / 256
MOST_RARE = 64
# The sorted values are summarised in this many runs, which are shorter in the tails.
RUNS = 2048
# Errors are measured at this many quantiles, and stated as this many standard errors.
LEVELS = 255
STANDARD_ERRORS = 4
# Numbers held at once while drawing.
BLOCK = 1 << 24


class RiskProfile(GaussianMixture):
    """The value's distribution, as a mixture: `cdf`, `icdf`, `mean`, `stddev` and the rest.

    `error` estimates the largest error of `cdf`, for each scenario. It is 0 if `exact`.
    """

    def __init__(
        self, components: Sequence[Tensor], error: Tensor, exact: bool, mean: Tensor | None
    ) -> None:
        weights, means, stds = components
        super().__init__(weights, means, stds, validate_args=False)
        self.error, self.exact, self._mean = error, exact, mean

    @property
    def mean(self) -> Tensor:
        return super().mean if self._mean is None else self._mean

    @property
    def probability_of_loss(self) -> Tensor:
        """P(value < 0)."""
        return self.cdf(0.0) - (self.point_masses.probs * (self.means == 0)).sum(-1)

    def expected_shortfall(self, level: Any = 0.05) -> Tensor:
        """The mean value in the worst `level` of outcomes."""
        share = self._tensor(level)
        if not bool(((share > 0) & (share < 1)).all()):
            raise InputError("level must be between 0 and 1, such as 0.05 for the worst 5%")
        quantile = self.icdf(share).detach()
        gap, atom = quantile.unsqueeze(-1) - self.means, self.stds == 0
        z = gap / torch.where(atom, 1.0, self.stds)
        below = gap * normal_cdf(z) + self.stds * torch.exp(-0.5 * z * z - LOG_SQRT_2PI)
        return (
            quantile - (self.weights * torch.where(atom, gap.clamp(min=0), below)).sum(-1) / share
        )

    def __repr__(self) -> str:
        if self.batch_shape:
            return f"<risk profile of {tuple(self.batch_shape)} scenarios>"
        low, median, high = self.icdf([0.05, 0.5, 0.95]).tolist()
        accuracy = "exact" if self.exact else f"probabilities within {self.error.item():.1g}"
        return (
            f"Risk profile ({accuracy}): mean {self.mean.item():.6g}, "
            f"std {self.stddev.item():.4g}, 5% {low:.4g}, median {median:.4g}, 95% {high:.4g}, "
            f"P(loss) {self.probability_of_loss.item():.3f}"
        )


def risk_profile(assembly: Assembly, valid: np.ndarray, mean: Callable[[], Table]) -> RiskProfile:
    """Of a network whose every decision has a rule. `mean` is better than that of any points."""
    value = assembly.network.value.whole().polynomial
    conditionals = _needed(assembly, value)
    found = None
    if value.degree < 2 and all(conditional for _, conditional in conditionals):
        with contextlib.suppress(TooLargeError):
            found = _convolved(value, conditionals)
    components, error = found or _integrated(assembly, value, conditionals)
    space = current()

    def shaped(table: Tensor) -> Tensor:
        return masked(table.reshape((*space.batch_shape, *table.shape[1:])).to(space.dtype), valid)

    # Amounts that cancel to rounding are no loss.
    zero = components.means.abs() < SAME * components.variance().sqrt()
    tables = (
        components.weights,
        components.means - components.means.detach() * zero,
        _stds(components),
    )
    exact = error is None
    error = components.weights.new_zeros(space.scenarios) if error is None else error
    known = None
    if not found:
        with contextlib.suppress(TooLargeError):
            known = masked(mean().result(), valid)
    return RiskProfile([shaped(table) for table in tables], shaped(error), exact, known)


def _needed(assembly: Assembly, value: Polynomial) -> list[Conditional]:
    conditionals = dict(Inference(assembly.network).conditionals())

    def parents(variable: Variable) -> list[Variable]:
        own = conditionals[variable]
        used = (
            assembly.rules[variable].variables if own is None else getattr(own, "parents", own.axes)
        )
        return sorted(used - {SCENARIO, variable})

    needed = set(ancestry(sorted((value.continuous | value.axes) - {SCENARIO}), parents))
    return [item for item in conditionals.items() if item[0] in needed]


def _convolved(
    value: Polynomial, conditionals: Sequence[Conditional]
) -> tuple[Components, Tensor | None]:
    fine = Convolution(value, conditionals, REDUCED_SIZE)
    if fine.exact:
        return fine.components, None
    with torch.no_grad():
        coarse = Convolution(value, conditionals, REDUCED_SIZE // 2).components
        one, other = (
            GaussianMixture(own.weights, own.means, _stds(own), validate_args=False)
            for own in (fine.components, coarse)
        )
        steps = torch.linspace(-5, 5, LEVELS, dtype=torch.float64, device=current().device)
        points = torch.cat([one.mean + steps.unsqueeze(1) * one.stddev, one.means.T, other.means.T])
        gaps = [(one.cdf(block) - other.cdf(block)).abs().amax(0) for block in points.split(16)]
    return fine.components, 2 * torch.stack(gaps).amax(0)


@torch.no_grad()
def _integrated(
    assembly: Assembly, value: Polynomial, conditionals: Sequence[Conditional]
) -> tuple[Components, Tensor]:
    """By quasi-Monte Carlo with fixed seeds. The replicates' spread gives the error."""
    space = current()
    space.admit([Variable("the risk profile's points", REPLICATES * POINTS), SCENARIO])
    rare = sum(
        int(((probs > 0) & (probs < RAREST)).reduce(torch.amax, set(probs.axes) - {x}).data.sum())
        for x, probs in ((x, own.probs()) for x, own in conditionals if isinstance(own, Weights))
    )
    rarest = RAREST * min(1, MOST_RARE / max(1, rare))
    sets = [_replicate(assembly, value, conditionals, seed, rarest) for seed in range(REPLICATES)]
    replicates, shares = (torch.stack(tables, 1) for tables in zip(*sets, strict=True))
    values, order = replicates.flatten(1).sort(1)
    count = values.shape[1]
    places = values[:, count // (LEVELS + 1) :: count // (LEVELS + 1)].unsqueeze(1)
    ranks = torch.searchsorted(replicates, places.repeat(1, REPLICATES, 1), right=True)
    below = torch.nn.functional.pad(shares.cumsum(2), (1, 0)).gather(2, ranks)
    error = STANDARD_ERRORS * below.std(1).amax(1) / math.sqrt(REPLICATES)

    turns = torch.linspace(0, math.pi, RUNS + 1, dtype=values.dtype, device=space.device)[:-1]
    starts = torch.zeros_like(values, dtype=torch.bool)
    starts[:, ((1 - turns.cos()) * count / 2).long()] = True
    starts.scatter_(1, 1 + values.diff(dim=1).topk(RUNS // 8, 1).indices, True)  # none spans a gap
    # An atom is a run of its own, however long.
    repeats = torch.nn.functional.pad(values.diff(dim=1) == 0, (2, 1))
    starts = (starts | repeats[:, 2:] | repeats[:, :-2]) & ~repeats[:, 1:-1]
    points = Components(
        shares.flatten(1).gather(1, order) / REPLICATES, values, torch.zeros_like(values)
    )
    # A Gaussian in place of a run of even points misplaces up to 6% of the run's probability.
    return without_repeats(points.merged(starts)), error + 0.06 * math.pi / (2 * RUNS)


def _replicate(
    assembly: Assembly,
    value: Polynomial,
    conditionals: Sequence[Conditional],
    seed: int,
    rarest: float,
) -> tuple[Tensor, Tensor]:
    """Sorted values, `(scenarios, POINTS)`, and their probabilities."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    space, dimensions = current(), max(1, len(conditionals))
    engine = qmc.Sobol if dimensions <= qmc.Sobol.MAXDIM else qmc.LatinHypercube
    sequence = engine(dimensions, seed=seed)
    width = max(1, BLOCK // (dimensions * space.scenarios))
    axis = Variable("point", min(POINTS, 1 << (width.bit_length() - 1)))
    blocks = []
    for _ in range(POINTS // axis.size):
        columns = torch.tensor(sequence.random(axis.size).T + 2.0**-31, device=space.device)
        uniform = (Table(u, (axis,)) for u in columns).__next__
        point, weight = draw(assembly, conditionals, uniform, rarest)
        blocks.append([own.laid_out((SCENARIO, axis)) for own in (value.at(point).table(), weight)])
    values, weights = (torch.cat(tables, 1) for tables in zip(*blocks, strict=True))
    values, order = values.sort(1)
    return values, weights.gather(1, order) / weights.sum(1, keepdim=True)


def _stds(components: Components) -> Tensor:
    return Table(components.variances).sqrt().data
