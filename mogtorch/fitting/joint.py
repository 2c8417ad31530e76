"""The power searched together with the mixture: the open question of the paper's section 6."""

import torch
from torch import Tensor

from mogtorch.distributions.gaussians import Gaussians
from mogtorch.fitting.growth import Rung, carry_over, optimize
from mogtorch.fitting.kernels import Kernels
from mogtorch.fitting.losses import expected_surprise
from mogtorch.fitting.options import Options
from mogtorch.fitting.power import PowerRange, line_search
from mogtorch.fitting.rules import Evidence
from mogtorch.fitting.scales import Scales, make_scales
from mogtorch.fitting.sizes import Choice, choose
from mogtorch.sources.summary import Summary

# Besides the power of equation 9, the search starts from these.
STARTS = (0.0, 0.5, 1.0, 2.0)
# Each round moves the power by at most REACH for the chosen size, and then chooses the size anew.
ROUNDS = 3
REACH = 1.0
# A round that moves no power by more than this is the last.
SETTLED = 1e-4
# Rounded values are coarse if the first two are this far apart in logarithm.
COARSE_STEP = 0.2


def joint_powers(
    kernels: Kernels, summary: Summary, allowed: PowerRange, evidence: Evidence, options: Options
) -> PowerRange:
    """`allowed`, narrowed to the power with which each variable's best mixture scores lowest."""

    def attempt(powers: PowerRange) -> tuple[Scales, Choice, Tensor]:
        scales = make_scales(summary, powers, both=False)
        choice = choose(kernels, scales, evidence, options)
        return scales, choice, scales.transform.power[choice.row]

    scales, choice, best = attempt(allowed)
    # Beside its bound, a negative power can heap density on the first of some rounded values
    # without giving it more probability. Such data stays at 0 or the power of equation 9.
    logs = scales.transform.map(lambda part: part[choice.row].unsqueeze(1)).log_ratio(
        summary.points.values[:, :2]
    )[0]
    coarse = (
        (logs.diff(dim=1).sum(1) > COARSE_STEP)
        & (summary.points.weights[:, 0] > 1.5)
        & (summary.widths[:, 0] == 0)
    )
    allowed = allowed._replace(
        low=allowed.low.where(~coarse, allowed.low.maximum(best.clamp(max=0)))
    )
    score = choice.score
    for start in STARTS:
        _, choice, power = attempt(allowed.fixed_at(torch.full_like(best, start)))
        best, score = torch.where(choice.score < score, power, best), choice.score.minimum(score)
    for _ in range(ROUNDS):
        scales, choice, before = attempt(allowed.fixed_at(best))
        best = before.clone()
        for size in choice.size[before.isfinite()].unique().tolist():
            some = ((choice.size == size) & before.isfinite()).nonzero().squeeze(1)
            rung = Rung(choice.row[some], choice.parameters[:, some, :size])
            best[some] = _descend(kernels, summary.take(some), allowed.take(some), scales, rung)
        if not bool(((best - before).abs() > SETTLED).any()):
            break
    return allowed.fixed_at(best)


def _descend(
    kernels: Kernels, summary: Summary, allowed: PowerRange, scales: Scales, rung: Rung
) -> Tensor:
    """The nearest best power for mixtures of one size, which are refitted at every step."""
    start = scales.transform.power[rung.rows]

    def gradient(power: Tensor, index: Tensor) -> Tensor:
        part = summary.take(index)
        moved = make_scales(part, allowed.take(index).fixed_at(power), both=False)
        rows = torch.arange(len(index), device=index.device)
        guess = carry_over(Rung(rung.rows[index], rung.parameters[:, index]), scales, moved, rows)
        log_weights, means, log_stds = optimize(kernels, moved, guess).parameters
        # At the mixture's optimum, its own change adds nothing to the gradient.
        with torch.enable_grad():
            power = power.detach().requires_grad_()
            transform = moved.transform.with_power(power)
            y, log_slope = transform.with_log_slope(part.points.values.T)
            mixture = Gaussians(log_weights.exp(), means, log_stds.exp())
            log_density = (
                mixture.log_joint((y - moved.centre) / moved.spread).logsumexp(-1) + log_slope
            )
            return torch.autograd.grad(
                expected_surprise(log_density.T, moved.grid.weights).sum(), power
            )[0]

    low, high = allowed.low.maximum(start - REACH), allowed.high.minimum(start + REACH)
    return line_search(gradient, start, None, low, high)
