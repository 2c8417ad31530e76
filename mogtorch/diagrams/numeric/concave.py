"""Real decisions that are taken together on a concave worth, by projected Newton steps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, stack
from mogtorch.diagrams.algebra.variables import Axes, Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.averages import Average
from mogtorch.diagrams.numeric.choices import Bounds, Choice
from mogtorch.diagrams.numeric.formulas import (
    Change,
    Estimate,
    Formula,
    Leaf,
    changed,
    table_leaves,
)

STEPS = 200
HALVINGS = 50
# A curvature counts as negative, or as not positive, by this share of the largest.
DEFINITE = 1e-10
EPS = torch.finfo(torch.float64).eps


class _Cases(NamedTuple):
    """For each cell and hidden case, the worth is c + b u + u'A u; `risk` is `(cells, 1)`."""

    log_probs: Tensor
    c: Tensor
    b: Tensor
    a: Tensor
    risk: Tensor | None

    def slopes(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The certainty equivalent, its gradient and its Hessian."""
        bent = (self.a @ u[:, None, :, None]).squeeze(3)
        worths, gradients = self.c + ((self.b + bent) * u.unsqueeze(1)).sum(2), self.b + 2 * bent
        probs = self.log_probs.exp()
        worth = (probs * worths).sum(1, keepdim=True)
        if self.risk is not None:
            exponent = (worth - worths) / self.risk
            near = (probs * exponent.clamp(max=1).expm1()).sum(1, keepdim=True).log1p()
            far = (self.log_probs + exponent).logsumexp(1, keepdim=True)
            worth = worth - self.risk * near.where(exponent.amax(1, keepdim=True) < 1, far)
            probs = (self.log_probs + exponent).softmax(1)
        gradient = (probs.unsqueeze(2) * gradients).sum(1)
        hessian = 2 * (probs[..., None, None] * self.a).sum(1)
        if self.risk is not None:
            offsets = gradients - gradient.unsqueeze(1)
            hessian = hessian - offsets.mT @ (offsets * (probs / self.risk).unsqueeze(2))
        return worth[:, 0], gradient, hessian


@dataclass(frozen=True, eq=False)
class ConcaveChoice(Choice):
    """The best amounts for `variable` and for the `later` ones, which see nothing new."""

    later: tuple[tuple[Variable, Bounds], ...] = ()

    def map(self, change: Change) -> "ConcaveChoice":
        own = super().map(change)
        later = tuple(
            (x, (changed(low, change), changed(high, change))) for x, (low, high) in self.later
        )
        return ConcaveChoice(own.variable, own.body, own.bounds, later)

    def evaluate(self, tolerance: float) -> Estimate:
        amounts, slack = self._solve(steer=False)
        value, _ = self.body.at(amounts).evaluate(tolerance)
        rounding = value.map(lambda x: 16 * EPS * x.detach().abs().nan_to_num(0, 0) + 1e-300)
        return Estimate(value, slack + rounding)

    def action(self, tolerance: float) -> Table:
        return self._solve(steer=True)[0][self.variable]

    @property
    def decisions(self) -> dict[Variable, Bounds]:
        assert self.bounds is not None
        return {self.variable: self.bounds, **dict(self.later)}

    def leaves(self) -> Iterator[Leaf]:
        yield from (
            *super().leaves(),
            *table_leaves(*(end for _, ends in self.later for end in ends)),
        )

    @property
    def binds(self) -> set[Variable]:
        return set(self.decisions)

    @property
    def dimensions(self) -> tuple[Variable, ...]:
        return ()

    def _solve(self, steer: bool) -> tuple[dict[Variable, Table], Table]:
        variables, axes = list(self.decisions), tuple(sorted(self.axes))
        column, sizes = Variable("decision", len(variables)), [current().size(x) for x in axes]
        lower, upper = (
            stack(ends, column).laid_out((*axes, column)).reshape(-1, len(variables))
            for ends in zip(*self.decisions.values(), strict=True)
        )
        parts = [_cases(part, variables, axes) for part in (self.body, *self.body.parts)]
        with torch.no_grad():
            u, slack = _ascend(parts, lower, upper)
        free = (u > lower) & (u < upper)
        u = u.where(free, lower.where(u <= lower, upper))  # an amount at a bound moves with it
        if steer and torch.is_grad_enabled():
            _, gradient, hessian = _slopes(parts, u)
            u = u + _newton(gradient - gradient.detach(), hessian.detach(), free)
        amounts = {
            x: Table(own.reshape(sizes), axes) for x, own in zip(variables, u.T, strict=True)
        }
        return amounts, Table(slack.view(sizes), axes)


def simplest(choice: Choice) -> Choice:
    """Where it applies, a `ConcaveChoice` in place of a search, with the later amounts in it."""
    if choice.bounds is None or not choice.dimensions:
        return choice
    body, later = Formula(choice.body.polynomial), dict[Variable, Bounds]()
    for part in choice.body.parts:
        if isinstance(part, Choice) and part.bounds:
            body += part.body
            later |= (
                part.decisions if isinstance(part, ConcaveChoice) else {part.variable: part.bounds}
            )
        else:
            body += Formula(Polynomial(), (part,))
    variables = [choice.variable, *later]
    plain = all(
        isinstance(part, Average)
        and not part.body.parts
        and all(each.continuous.isdisjoint(variables) for each in part.likelihoods)
        for part in body.parts
    )
    if plain and _is_concave(body, variables):
        return ConcaveChoice(choice.variable, body, choice.bounds, tuple(later.items()))
    return choice


@torch.no_grad()
def _is_concave(body: Formula, variables: Sequence[Variable]) -> bool:
    """In every hidden case, and strictly on the whole; and nowhere infinite."""
    axes, total = tuple(sorted(body.axes)), None
    for part in (body, *body.parts):
        hidden = tuple(sorted(part.hidden)) if isinstance(part, Average) else ()
        polynomial = part.body.polynomial if isinstance(part, Average) else body.polynomial
        c, _, a = _dense(polynomial, variables, axes, hidden)
        if not bool(c.isfinite().all()) or _largest_curvature(a).max() > DEFINITE:
            return False
        weights: Tensor | float = 1.0
        if isinstance(part, Average):
            weights = (
                part.prior.split(hidden)[1]
                .probs()
                .laid_out((*axes, *hidden))
                .reshape(*c.shape, 1, 1)
            )
        total = (weights * a).sum(1) + (0 if total is None else total)
    return total is not None and bool(_largest_curvature(total).max() < -DEFINITE)


def _largest_curvature(a: Tensor) -> Tensor:
    scale = a.diagonal(dim1=-2, dim2=-1).abs()
    scale = scale.where(scale > 0, 1.0).rsqrt()
    return torch.linalg.eigvalsh(a * scale.unsqueeze(-1) * scale.unsqueeze(-2))[..., -1]


def _dense(
    polynomial: Polynomial, variables: Sequence[Variable], axes: Axes, hidden: Axes
) -> tuple[Tensor, Tensor, Tensor]:
    """The constant, slopes and curvatures in `variables`, each `(cells, cases, ...)`."""
    terms, zero, k = polynomial.coefficients(), Table.number(0), len(variables)
    entries = [terms.get((), zero), *(terms.get((x,), zero) for x in variables)]
    entries += [
        terms.get((min(x, y), max(x, y)), zero) * (1 if x == y else 0.5)
        for x in variables
        for y in variables
    ]
    column = Variable("coefficient", len(entries))
    table = stack(entries, column).laid_out((*axes, *hidden, column))
    table = table.reshape(-1, math.prod(axis.size for axis in hidden), len(entries))
    return table[..., 0], table[..., 1 : 1 + k], table[..., 1 + k :].unflatten(2, (k, k))


def _cases(part: object, variables: Sequence[Variable], axes: Axes) -> _Cases:
    if isinstance(part, Formula):
        c, b, a = _dense(part.polynomial, variables, axes, ())
        return _Cases(torch.zeros_like(c), torch.zeros_like(c), b, a, None)
    assert isinstance(part, Average)
    hidden, posterior = tuple(sorted(part.hidden)), part.posterior()
    c, b, a = _dense(part.body.polynomial, variables, axes, hidden)
    log_probs = posterior.log_probs().laid_out((*axes, *hidden)).reshape(c.shape)
    risk = part.risk_tolerance.laid_out(axes).reshape(-1, 1) if part.risk_tolerance else None
    return _Cases(log_probs, c, b, a, risk)


def _slopes(parts: Sequence[_Cases], u: Tensor) -> list[Tensor]:
    return [torch.stack(own).sum(0) for own in zip(*(p.slopes(u) for p in parts), strict=True)]


def _newton(gradient: Tensor, hessian: Tensor, free: Tensor) -> Tensor:
    matrix = -hessian * free.unsqueeze(1) * free.unsqueeze(2)
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    matrix = matrix + torch.diag_embed(1e-14 * diagonal + (diagonal <= 0))
    return torch.linalg.solve_ex(matrix, gradient * free)[0].nan_to_num(0, 0, 0)


def _ascend(parts: Sequence[_Cases], lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The peak, and what one more step would gain. A step stops at the first bound in its way."""
    u = torch.zeros_like(lower).clamp(lower, upper)
    worth, gradient, hessian = _slopes(parts, u)
    going = torch.ones_like(worth, dtype=torch.bool)
    for _ in range(STEPS + 4 * u.shape[1]):
        free = ~(((u <= lower) & (gradient <= 0)) | ((u >= upper) & (gradient >= 0)))
        step = _newton(gradient, hessian, free)
        while bool((stuck := ((u <= lower) & (step < 0)) | ((u >= upper) & (step > 0))).any()):
            free &= ~stuck
            step = _newton(gradient, hessian, free)
        promised = (gradient * step).sum(1).abs()
        if not bool(going.any()):
            break
        ends = upper.where(step > 0, lower)
        room = ((ends - u) / step).where(step != 0, math.inf)
        length = room.amin(1, keepdim=True).clamp(max=1) * going.unsqueeze(1)
        # A step too small for the worth to judge still doubles the amounts' digits.
        going &= promised > 1e-13 * worth.abs()
        for _ in range(HALVINGS):
            trial = ends.where(room <= length, u + length * step).clamp(lower, upper)
            found = _slopes(parts, trial)
            worse = ~(found[0] >= worth + 0.1 * length[:, 0] * promised - 64 * EPS * worth.abs())
            if not bool((worse := worse & going).any()):
                break
            length = length / (1 + worse.unsqueeze(1))
        going &= (trial != u).any(1)
        u, (worth, gradient, hessian) = trial, found
    return u, promised
