"""The search over sizes and scales."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.fitting import criteria, em
from mogtorch.fitting.growth import TIE, Rung, grow, resume
from mogtorch.fitting.options import Options
from mogtorch.fitting.scales import FLOOR, Scales
from mogtorch.kernels.interface import Detail, HotPass

# The search ends after this many sizes in a row that fail to help.
PATIENCE = 2
# On the scale that is behind, one failure is enough if it gained less than this for each point.
STALLED = 1e-3
# The chosen mixture goes on until its loss is this close to the optimum's.
FINAL_TOLERANCE = 1e-13
FINAL_CYCLES = 200
FINAL_DAMPING = 1e-4
# A std within this factor of its floor is held there.
NEAR_FLOOR = 1.25


class Choice(NamedTuple):
    """Each variable's best row of `Scales`, and its mixture there, padded to the largest size.

    `path` is the loss of the continuous part at each size, in original units, and `margin` is how
    far the next best candidate was behind. `held_margin` is the same, in prices of a component,
    for the best one that the summary kept from narrowing. `ladder` has every candidate.
    """

    row: Tensor
    size: Tensor
    parameters: Tensor
    path: Tensor
    converged: Tensor
    margin: Tensor
    held_margin: Tensor
    ladder: list[Rung]


def choose(
    hot_pass: HotPass,
    scales: Scales,
    share: Tensor,
    options: Options,
    starts: Sequence[Rung] | None = None,
) -> Choice:
    """Fit sizes 1, 2, ... on every scale, each from the one below; keep the criterion's best.

    `share` is each variable's probability outside its atoms. With `starts`, the candidates are
    those of an earlier search, and they are only iterated further.
    """
    grid, count, shares = scales.grid, scales.count, share[scales.variable]
    largest = options.size or options.max_size
    # A component needs two observations, and a value of its own.
    limit = torch.minimum(grid.lengths, (count / 2 + 1e-9).long()).clamp(1, largest)
    searched = ~scales.transform.is_identity & isinstance(options.power, str)

    path = count.new_full((len(count), options.max_size), math.nan)
    scores = torch.full_like(path, math.inf)
    held = torch.zeros_like(path, dtype=torch.bool)
    best = count.new_zeros(3, len(count), largest)
    best_score, best_size = torch.full_like(count, math.inf), torch.zeros_like(limit)
    rows = torch.arange(len(count), device=count.device)
    parameters, ladder, leader = best[:, :, :1], [], best_score
    for size in range(1, largest + 1):
        price = criteria.price(options.criterion, size, searched, count, shares)
        if size == 1:
            parameters, loss = em.plain_steps(hot_pass, grid, rows, parameters, 2)
        elif starts is not None:
            rows = starts[size - 1].rows
            parameters, loss = resume(hot_pass, scales, starts[size - 1])
        else:
            bar = None if options.size else (leader - price - scales.offset)[rows]
            parameters, loss = grow(hot_pass, scales, rows, parameters, bar)
        ladder.append(Rung(rows, parameters))
        path[rows, size - 1] = loss = loss + scales.offset[rows]
        room = parameters[2] - em.log_floors(hot_pass(grid, rows, parameters, Detail.SUMS).sums)
        held[rows, size - 1] = _is_held(scales, rows, parameters, room)
        score = loss + price[rows] + _aliasing(parameters[0], room)
        score += criteria.narrowness(options.criterion, parameters) / count[rows]
        if options.size:
            scores[rows], best_score[rows] = math.inf, math.inf  # only the last size competes
        scores[rows, size - 1] = score

        better = score < best_score[rows] - TIE
        improved = rows[better]
        best_score[improved], best_size[improved] = score[better], size
        best[:, improved, :size] = parameters[:, better]
        going = (size < limit[rows]) & (size - best_size[rows] < PATIENCE)
        leader = _least(scales, best_score, len(share))[scales.variable]
        if size > 1 and not options.size:
            stalled = ~better & (path[rows, size - 2] - loss < STALLED)
            going &= ~(stalled & (best_score > leader)[rows])
        rows, parameters = rows[going], parameters[:, going]
        if len(rows) == 0 if starts is None else size == len(starts):
            break

    row = _best_rows(scales, best_score + TIE * searched, len(share))
    one, two = (criteria.price(options.criterion, m, searched, count, shares) for m in (1, 2))
    nearest_held = _least(scales, scores.masked_fill(~held, math.inf).amin(1), len(share))
    held_margin = (nearest_held - best_score[row]) / (two - one)[row].clamp(min=TIE)
    scores[row, best_size[row] - 1] = math.inf
    margin = _least(scales, scores.amin(1), len(share)) - best_score[row]
    choice = Choice(
        row, best_size[row], best[:, row], path[row], row >= 0, margin, held_margin, ladder
    )
    _finish(hot_pass, scales, choice)
    return choice


def _is_held(scales: Scales, rows: Tensor, parameters: Tensor, room: Tensor) -> Tensor:
    """Whether a component is at a floor that comes from the summary's lumped points."""
    at, component = (room < math.log(NEAR_FLOOR)).nonzero(as_tuple=True)
    _, mean, log_std = parameters[:, at, component].unsqueeze(2)
    near = (scales.grid.values[rows[at]] - mean).abs() < 2 * log_std.exp()
    held = torch.zeros_like(rows, dtype=torch.bool)
    held[at[(near & scales.lumped[rows[at]]).any(1)]] = True
    return held


def _aliasing(log_weights: Tensor, room: Tensor) -> Tensor:
    """The likelihood that narrow components gain merely by sitting on rounded values.

    Summed over a grid of step h, a Gaussian's density exceeds 1 / h by a share of up to
    `2 exp(-2 (pi std / h)**2)`. With enough observations that alone would pay for a comb of spikes.
    `room` is the log of each std over its floor.
    """
    steps = FLOOR * room.clamp(max=2).exp()
    return torch.log1p(2 * (log_weights - 2 * (math.pi * steps) ** 2).exp().sum(1))


def _least(scales: Scales, score: Tensor, variables: int) -> Tensor:
    """Each variable's lowest score on any scale."""
    least = score.new_full((variables,), math.inf)
    return least.scatter_reduce_(0, scales.variable, score, "amin")


def _best_rows(scales: Scales, score: Tensor, variables: int) -> Tensor:
    wins = score == _least(scales, score, variables)[scales.variable]
    rows = torch.arange(len(score), dtype=score.dtype, device=score.device)
    return _least(scales, torch.where(wins, rows, math.inf), variables).long()


def _finish(hot_pass: HotPass, scales: Scales, choice: Choice) -> None:
    """Take each chosen mixture to its optimum, in place."""
    for size in choice.size[choice.size > 1].unique().tolist():
        some = (choice.size == size).nonzero().squeeze(1)
        row, start = choice.row[some], choice.parameters[:, some, :size]
        goal = em.Goal(torch.full_like(scales.count[row], FINAL_TOLERANCE), FINAL_CYCLES, None)
        descent = em.descend(hot_pass, scales.grid, row, start, goal, FINAL_DAMPING)
        choice.parameters[:, some, :size] = descent.parameters
        choice.path[some, size - 1] = descent.loss + scales.offset[row]
        choice.converged[some] = descent.converged
        rung = choice.ladder[size - 1]
        rung.parameters[:, torch.searchsorted(rung.rows, row)] = descent.parameters
