"""Fit each size on each scale, and choose among them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.backends.interface import Backend
from mogtorch.backends.reference.growth import TIE
from mogtorch.backends.reference.init import in_the_tail
from mogtorch.fitting.options import Options, Within
from mogtorch.fitting.preprocess.transformed import TransformedData
from mogtorch.fitting.selection.rules import Evidence, WithinRule, rule_for
from mogtorch.fitting.selection.search import MISSED, ModelSelection
from mogtorch.fitting.status import Outcome
from mogtorch.fitting.univariate.candidates import (
    Candidate,
    best_gaussians,
    for_data,
    grow,
    optimize,
    resume,
)
from mogtorch.fitting.univariate.pearson import match_moments

# Steps of plain EM that settle a component in a tail before Newton's steps, which could lose it.
TAIL_STEPS = 10


class Choice(NamedTuple):
    """Each variable's best row of `TransformedData`, and its mixture there, padded to one size.

    `path` is the loss of the continuous part at each size, in original units, and `margin` is how
    far the next best candidate's score was behind. `held_margin` is that gap for the best one
    that the coreset kept from narrowing, over the penalty for a second component.
    """

    row: Tensor
    size: Tensor
    parameters: Tensor
    path: Tensor
    outcome: Tensor
    score: Tensor
    margin: Tensor
    held_margin: Tensor


class ModelPath:
    """The best mixture of each size, for each row of the transformed data that tried it."""

    def __init__(
        self, backend: Backend, data: TransformedData, evidence: Evidence, options: Options
    ) -> None:
        self.data, self.options = data, options
        self.rule = rule_for(backend, data, evidence, options)
        # A component needs two observations, and a value of its own.
        limit = data.grid.lengths.minimum((data.count / 2 + 1e-9).long())
        self.selection = ModelSelection(data.variable, limit, options, self.rule.stalled)
        self.candidates: list[Candidate] = []
        self.best = data.count.new_zeros(3, len(limit), len(self.selection.sizes))
        self.held = torch.zeros_like(self.selection.path, dtype=torch.bool)
        self.by_moments = limit < 0

    def loss_to_beat(self, size: int, rows: Tensor) -> Tensor | None:
        """What these rows must reach on their grids to be chosen, unless the size is fixed."""
        if self.selection.fixed:
            return None
        return (self.rule.loss_to_beat(size, self.selection.leader) - self.data.offset)[rows]

    def add(self, backend: Backend, candidate: Candidate) -> None:
        """Score the candidates of the next size."""
        self.candidates.append(candidate)
        (rows, parameters), size = candidate, len(self.candidates)
        score, loss, self.held[rows, size - 1] = self.score(backend, candidate)
        better = self.selection.add(size, rows, loss, score)
        self.best[:, rows[better], :size] = parameters[:, better]

    def score(self, backend: Backend, candidate: Candidate) -> tuple[Tensor, Tensor, Tensor]:
        """By the size rule; the loss in original units; and whether the coreset holds it wide."""
        rows, parameters = candidate
        loss, room, held = backend.assess(self.data.grid, self.data.lumped, rows, parameters)
        loss += self.data.offset[rows]
        score = self.rule.score(rows, parameters, loss, room)
        hopeful = (score < self.selection.leader[rows]) | self.selection.fixed
        return score + self.rule.contradiction(rows, parameters, hopeful), loss, held


@torch.inference_mode()  # which takes a fifth off each small operation
def fit_sizes(
    backend: Backend,
    data: TransformedData,
    evidence: Evidence,
    options: Options,
    earlier: Sequence[Tensor] = (),
) -> ModelPath:
    """Fit sizes 1, 2, ... by EM, each from the one below, while a larger one can still win.

    `earlier` has a mixture of each size for each row, or NaN. Those take the place of a search.
    """
    path, backend = ModelPath(backend, data, evidence, options), for_data(backend, data)
    selection, rule = path.selection, path.rule
    path.add(backend, single := best_gaussians(backend, data))
    rows, parameters = single
    for size in selection.sizes[1:]:
        going = selection.worth_trying(size, rows)
        if not selection.fixed:
            going &= rule.can_win(size, selection.leader)[rows]
        rows, smaller = rows[going], parameters[:, going]
        if len(rows) == 0:
            break
        if options.method == "moments":
            parameters, path.by_moments[rows] = _fast_fit(backend, data, rows, smaller)
        else:
            start = earlier[size - 1][:, rows] if earlier else None
            parameters = grow(backend, data, rows, smaller, path.loss_to_beat(size, rows), start)
            if rule.needs_optimum:
                parameters = optimize(backend, data, Candidate(rows, parameters)).parameters
                _try_tails(backend, path, Candidate(rows, smaller), parameters)
        path.add(backend, Candidate(rows, parameters))
    return path


@torch.inference_mode()
def resume_sizes(
    backend: Backend,
    data: TransformedData,
    evidence: Evidence,
    options: Options,
    starts: Sequence[Candidate],
) -> ModelPath:
    """The candidates of an earlier search, each only iterated further."""
    path, backend = ModelPath(backend, data, evidence, options), for_data(backend, data)
    path.add(backend, best_gaussians(backend, data))
    for size, start in enumerate(starts[1:], 2):
        path.add(backend, resume(backend, data, start, path.loss_to_beat(size, start.rows)))
    return path


@torch.inference_mode()
def choose(backend: Backend, path: ModelPath) -> Choice:
    """Each variable's candidate with the lowest score by the size rule, taken to its optimum."""
    selection, rule = path.selection, path.rule
    row = selection.winners(rule.searched)
    size, score = selection.best_size[row], selection.best_score[row]
    step = (rule.penalty(2) - rule.penalty(1))[row].clamp(min=TIE)
    held = selection.least(selection.scores.where(path.held, math.inf).amin(1))[row]
    selection.scores[row, size - 1] = math.inf
    margins = selection.least(selection.scores.amin(1))[row] - score, (held - score) / step
    missed = (score >= MISSED) & isinstance(rule, WithinRule)
    outcome = torch.where(missed, Outcome.MISSED_TOLERANCE, Outcome.OK)
    choice = Choice(row, size, path.best[:, row], selection.path[row], outcome, score, *margins)
    _finish(for_data(backend, path.data), path, choice, (size > 1) & ~path.by_moments[row])
    if path.options.method == "moments":
        outcome[~path.by_moments[row] & (outcome == Outcome.OK)] = Outcome.NO_MOMENT_FIT
    return choice


@torch.inference_mode()
def larger_would_win(backend: Backend, path: ModelPath, choice: Choice, asked: Tensor) -> Tensor:
    """Which of the variables chose the largest size, and would have chosen the next one over it."""
    size, rule = len(path.selection.sizes) + 1, path.rule
    found = asked & (choice.size == size - 1) & (path.selection.limit[choice.row] >= size)
    found &= rule.can_win(size, path.selection.leader)[choice.row] & (not path.selection.fixed)
    if len(at := found.nonzero().squeeze(1)):
        rows, backend = choice.row[at], for_data(backend, path.data)
        to_beat = path.loss_to_beat(size, rows)
        parameters = grow(backend, path.data, rows, choice.parameters[:, at], to_beat)
        score = path.score(backend, Candidate(rows, parameters))[0]
        found[at] = score < choice.score[at] - TIE
    return found


def _try_tails(backend: Backend, path: ModelPath, smaller: Candidate, parameters: Tensor) -> None:
    """Where an assessment's tail is missed most, add the component there if that comes closer.

    The likelihood gains too little from a tail of 1e-5 to choose that optimum by itself.
    `parameters` are replaced in place.
    """
    rule, data = path.rule, path.data
    assert isinstance(rule, WithinRule)
    assert isinstance(rule.criterion, Within)
    variable = data.variable[smaller.rows]
    if not bool((rule.evidence.slack[variable] < 1).any()):
        return
    miss, place = rule.misses(smaller.rows, parameters).max(1, keepdim=True)
    in_tail = rule.evidence.slack[variable].gather(1, place) < 1
    if not len(at := (in_tail & (miss > rule.criterion.tol)).nonzero()[:, 0]):
        return
    rows, level = smaller.rows[at], rule.evidence.curve.probs[variable].gather(1, place)[at, 0]
    starts = in_the_tail(data.grid, rows, smaller.parameters[:, at], level)
    each, tried = rows.repeat_interleave(starts.shape[2]), starts.shape[2]
    screened = backend.em_steps(data.grid, each, starts.flatten(1, 2), TAIL_STEPS)[0]
    found = optimize(backend, data, Candidate(each, screened))
    least, best = (
        rule.misses(each, found.parameters).amax(1).nan_to_num(math.inf).view(-1, tried).min(1)
    )
    closer = (least < miss[at, 0] - TIE).nonzero().squeeze(1)
    best = closer * tried + best[closer]
    parameters[:, at[closer]] = found.parameters[:, best]


def _fast_fit(
    backend: Backend, data: TransformedData, rows: Tensor, smaller: Tensor
) -> tuple[Tensor, Tensor]:
    """Two components by moments, or by EM where that has no answer; and where it had one."""
    parameters, loss = match_moments(backend.e_step, data.grid, rows)
    failed = loss.isinf()
    parameters[:, failed] = grow(backend, data, rows[failed], smaller[:, failed], None)
    return parameters, ~failed


def _finish(backend: Backend, path: ModelPath, choice: Choice, unfinished: Tensor) -> None:
    """Take the chosen mixtures to their optima, in place."""
    for size in choice.size[unfinished].unique().tolist():
        some = ((choice.size == size) & unfinished).nonzero().squeeze(1)
        row = choice.row[some]
        descent = optimize(backend, path.data, Candidate(row, choice.parameters[:, some, :size]))
        choice.parameters[:, some, :size] = descent.parameters
        choice.path[some, size - 1] = descent.loss + path.data.offset[row]
        choice.outcome[some[~descent.converged]] = Outcome.NOT_CONVERGED
        candidate = path.candidates[size - 1]
        candidate.parameters[:, torch.searchsorted(candidate.rows, row)] = descent.parameters
