"""The search over sizes and scales."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.fitting import em
from mogtorch.fitting.estimates import Outcome
from mogtorch.fitting.growth import TIE, Rung, grow, optimize, resume
from mogtorch.fitting.kernels import Kernels
from mogtorch.fitting.options import Options
from mogtorch.fitting.pearson import match_moments
from mogtorch.fitting.rules import MISSED, Evidence, PricedRule, WithinRule, rule_for
from mogtorch.fitting.scales import Scales
from mogtorch.kernels.interface import Detail

# The search ends after this many sizes in a row that fail to help.
PATIENCE = 2
# On the scale that is behind, one failure is enough if it gained less than this for each point.
STALLED = 1e-3
# A std within this factor of its floor is held there.
NEAR_FLOOR = 1.25


class Choice(NamedTuple):
    """Each variable's best row of `Scales`, and its mixture there, padded to the largest size.

    `path` is the loss of the continuous part at each size, in original units, and `margin` is how
    far the next best candidate's score was behind. `held_margin` is the same, in prices of a
    component, for the best one that the summary kept from narrowing. `ladder` has every candidate.
    """

    row: Tensor
    size: Tensor
    parameters: Tensor
    path: Tensor
    outcome: Tensor
    score: Tensor
    margin: Tensor
    held_margin: Tensor
    ladder: list[Rung]


@torch.inference_mode()  # which takes a fifth off each small operation
def choose(
    kernels: Kernels,
    scales: Scales,
    evidence: Evidence,
    options: Options,
    starts: Sequence[Rung] | None = None,
) -> Choice:
    """Fit sizes 1, 2, ... on every scale, each from the one below; keep the criterion's best.

    With `starts`, the candidates are those of an earlier search, and are only iterated further.
    """
    board = _Board(scales, rule_for(scales, evidence, options), options)
    rows = torch.arange(len(scales.count), device=scales.count.device)
    parameters = scales.count.new_zeros(3, len(rows), 1)
    by_moments = rows < 0
    for size in range(1, board.largest + 1):
        if size == 1:
            parameters, loss = kernels.plain_steps(scales.grid, rows, parameters, 1)
        elif starts is not None:
            rows = starts[size - 1].rows
            parameters, loss = resume(kernels, scales, starts[size - 1])
        elif options.method == "moments":
            parameters, loss, by_moments[rows] = _fast_fit(kernels, scales, rows, parameters)
        else:
            parameters, loss = grow(kernels, scales, rows, parameters, board.bar(size, rows))
            if board.rule.needs_optimum:
                parameters, loss, _ = optimize(kernels, scales, Rung(rows, parameters))
        going = board.enter(kernels, Rung(rows, parameters), loss)
        rows, parameters = rows[going], parameters[:, going]
        if len(rows) == 0 if starts is None else size == len(starts):
            break

    choice = board.winners()
    _finish(kernels, scales, choice, (choice.size > 1) & ~by_moments[choice.row])
    if options.method == "moments":
        choice.outcome[~by_moments[choice.row] & (choice.outcome == Outcome.OK)] = (
            Outcome.NO_MOMENT_FIT
        )
    return choice


def _fast_fit(
    kernels: Kernels, scales: Scales, rows: Tensor, smaller: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Two components by moments, or by EM where that has no answer; and where it had one."""
    parameters, loss = match_moments(kernels.hot_pass, scales.grid, rows)
    failed = loss.isinf()
    parameters[:, failed], loss[failed] = grow(
        kernels, scales, rows[failed], smaller[:, failed], None
    )
    return parameters, loss, ~failed


class _Board:
    """The scores of the candidates so far, with a row for each row of the scales."""

    def __init__(self, scales: Scales, rule: PricedRule, options: Options) -> None:
        self.scales, self.rule, self.fixed = scales, rule, options.size is not None
        self.largest, count = options.size or options.max_size, scales.count
        # A component needs two observations, and a value of its own.
        self.limit = scales.grid.lengths.minimum((count / 2 + 1e-9).long()).clamp(1, self.largest)
        self.ladder: list[Rung] = []
        self.path = count.new_full((len(count), options.max_size), math.nan)
        self.scores = torch.full_like(self.path, math.inf)
        self.held = torch.zeros_like(self.path, dtype=torch.bool)
        self.best = count.new_zeros(3, len(count), self.largest)
        self.best_score, self.best_size = (
            torch.full_like(count, math.inf),
            torch.ones_like(self.limit),
        )
        self.leader = self.best_score

    def bar(self, size: int, rows: Tensor) -> Tensor | None:
        """The loss on the grid that would put a candidate in the lead; None for a fixed size."""
        return None if self.fixed else (self.rule.bar(size, self.leader) - self.scales.offset)[rows]

    def enter(self, kernels: Kernels, rung: Rung, loss: Tensor) -> Tensor:
        """Score the candidates of the next size, and say which rows should try a larger one."""
        scales, (rows, parameters) = self.scales, rung
        self.ladder.append(rung)
        size = len(self.ladder)
        self.path[rows, size - 1] = loss = loss + scales.offset[rows]
        room = parameters[2] - em.log_floors(
            kernels.hot_pass(scales.grid, rows, parameters, Detail.SUMS).sums
        )
        self.held[rows, size - 1] = _is_held(scales, rung, room)
        if self.fixed:
            self.scores[rows], self.best_score[rows] = math.inf, math.inf  # only the last competes
        self.scores[rows, size - 1] = score = self.rule.score(rows, parameters, loss, room)

        better = score < self.best_score[rows] - TIE
        improved = rows[better]
        self.best_score[improved], self.best_size[improved] = score[better], size
        self.best[:, improved, :size] = parameters[:, better]
        self.leader = self._least(self.best_score)[scales.variable]
        going = size < self.limit[rows]
        if self.fixed:
            return going
        going &= self.rule.can_win(size + 1, self.leader)[rows]
        if self.rule.gives_up and size > 1:
            stalled = ~better & (self.path[rows, size - 2] - loss < STALLED)
            going &= ~(stalled & (self.best_score > self.leader)[rows])
            going &= size - self.best_size[rows] < PATIENCE
        return going

    def winners(self) -> Choice:
        ranked = self.best_score + TIE * self.rule.searched
        wins = ranked == self._least(ranked)[self.scales.variable]
        places = torch.arange(len(wins), dtype=ranked.dtype, device=ranked.device)
        row = self._least(places.where(wins, math.inf)).long()
        size, score = self.best_size[row], self.best_score[row]

        step = (self.rule.price(2) - self.rule.price(1))[row].clamp(min=TIE)
        held_margin = (self._least(self.scores.where(self.held, math.inf).amin(1)) - score) / step
        self.scores[row, size - 1] = math.inf
        margin = self._least(self.scores.amin(1)) - score
        missed = (score >= MISSED) & isinstance(self.rule, WithinRule)
        outcome = torch.where(missed, Outcome.MISSED_TOLERANCE, Outcome.OK)
        return Choice(
            row,
            size,
            self.best[:, row],
            self.path[row],
            outcome,
            score,
            margin,
            held_margin,
            self.ladder,
        )

    def _least(self, score: Tensor) -> Tensor:
        """Each variable's lowest score on any scale."""
        least = torch.full_like(self.rule.evidence.share, math.inf)
        return least.scatter_reduce_(0, self.scales.variable, score, "amin")


def _is_held(scales: Scales, rung: Rung, room: Tensor) -> Tensor:
    """Whether a component is at a floor that comes from the summary's lumped points."""
    rows, parameters = rung
    at, component = (room < math.log(NEAR_FLOOR)).nonzero(as_tuple=True)
    _, mean, log_std = parameters[:, at, component].unsqueeze(2)
    near = (scales.grid.values[rows[at]] - mean).abs() < 2 * log_std.exp()
    held = torch.zeros_like(rows, dtype=torch.bool)
    held[at[(near & scales.lumped[rows[at]]).any(1)]] = True
    return held


def _finish(kernels: Kernels, scales: Scales, choice: Choice, unfinished: Tensor) -> None:
    """Take the chosen mixtures to their optima, in place."""
    for size in choice.size[unfinished].unique().tolist():
        some = ((choice.size == size) & unfinished).nonzero().squeeze(1)
        row = choice.row[some]
        descent = optimize(kernels, scales, Rung(row, choice.parameters[:, some, :size]))
        choice.parameters[:, some, :size] = descent.parameters
        choice.path[some, size - 1] = descent.loss + scales.offset[row]
        choice.outcome[some[~descent.converged]] = Outcome.NOT_CONVERGED
        rung = choice.ladder[size - 1]
        rung.parameters[:, torch.searchsorted(rung.rows, row)] = descent.parameters
