"""From the noise that a formula has gathered to integrals over only the directions that matter.

When a Gaussian node is removed from a formula with no closed form, its mean plus its std times a
standard normal takes its place. Those normals are integrated together, later.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mogtorch.diagrams.algebra.gaussians import Likelihood
from mogtorch.diagrams.algebra.polynomials import Monomial, Polynomial, total
from mogtorch.diagrams.algebra.tables import Table, stack, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.averages import Average
from mogtorch.diagrams.numeric.choices import Choice, Following
from mogtorch.diagrams.numeric.formulas import Formula, Part
from mogtorch.diagrams.numeric.quadrature import Integral

# A direction counts if its singular value is above this, among rows of length 1.
RANK_TOLERANCE = 1e-9


def integrated(body: Formula, noise: Sequence[Variable], risk_tolerance: Table | None) -> Formula:
    """The certainty equivalent of `body` over independent standard normals."""
    basis, axes = directions(body, noise)
    rank = basis.shape[-2]
    if rank < len(noise):
        name = ", ".join(dict.fromkeys(variable.name for variable in noise))
        kept = [Variable(name) for _ in range(rank)]
        rotation = {
            old: Polynomial(((new,), Table(basis[..., i, j], axes)) for i, new in enumerate(kept))
            for j, old in enumerate(noise)
        }
        body, noise = _rotated(body, rotation), kept
    for variable in noise:  # the strongest direction is innermost, where it smooths the kinks
        body = Formula(Polynomial(), (Integral(variable, body, risk_tolerance),))
    return body


@torch.no_grad()
def directions(body: Part, noise: Sequence[Variable]) -> tuple[Tensor, tuple[Variable, ...]]:
    """Orthonormal rows, `(*axes, rank, noise)`, that span all that `body` responds to."""
    axes, column = tuple(sorted(body.axes)), Variable("noise", len(noise))
    sizes = [current().size(axis) for axis in axes]
    zero = Table.number(0)
    blocks = [zero.data.expand(*sizes, 1, len(noise))]
    for polynomial in _signals(body):
        for row in _rows(polynomial, noise):
            table = stack([row.get(variable, zero) for variable in noise], column)
            bound = [axis for axis in table.axes if axis not in (*axes, column)]
            blocks.append(table.laid_out((*axes, *bound, column)).reshape(*sizes, -1, len(noise)))
    rows = torch.nn.functional.normalize(torch.cat(blocks, -2), dim=-1, eps=1e-300)
    _, strengths, basis = torch.linalg.svd(rows, full_matrices=False)
    return basis[..., : int((strengths > RANK_TOLERANCE).sum(-1).amax()), :], axes


def _signals(part: Part) -> Iterator[Polynomial]:
    """The polynomials through which a formula feels its continuous variables."""
    if isinstance(part, Formula):
        yield part.polynomial
    if isinstance(part, Average):
        squares = []
        for likelihood in part.likelihoods:
            miss = likelihood.outcome - likelihood.mean
            squares.append(miss * miss * likelihood.precision())
            yield miss * where(likelihood.variance.table().equals(0), 1.0, 0.0)
        # What all the hidden cases share cancels in Bayes' rule.
        first = dict.fromkeys(part.hidden, Table.number(0, torch.int64))
        joint = Polynomial(total(squares).coefficients().items())
        yield joint - joint.map(lambda table: table.at(first))
    for inner in _inside(part):
        yield from _signals(inner)


def _inside(part: Part) -> Sequence[Part]:
    if isinstance(part, Formula):
        return part.parts
    assert isinstance(part, Average | Choice | Following | Integral)
    return (part.choice, part.body) if isinstance(part, Following) else (part.body,)


def _rows(polynomial: Polynomial, noise: Sequence[Variable]) -> list[dict[Variable, Table]]:
    """The gradient in `noise`, as a row of coefficients for each monomial that it holds."""
    rows: dict[Monomial, dict[Variable, Table]] = {}
    for monomial, table in polynomial.coefficients().items():
        for at, variable in enumerate(monomial):
            if variable in noise:
                row = rows.setdefault(monomial[:at] + monomial[at + 1 :], {})
                row[variable] = row[variable] + table if variable in row else table
    return list(rows.values())


def _rotated(body: Formula, rotation: dict[Variable, Polynomial]) -> Formula:
    """In the kept directions. The others are averaged out inside each polynomial.

    That average changes no value, but it carries the gradients of parameters that happen to be
    equal, such as the stds of one signal in two hidden cases.
    """

    def dropped(polynomial: Polynomial) -> Polynomial:
        terms = []
        for monomial, c in polynomial.items():
            if len(monomial) == 2 and all(variable in rotation for variable in monomial):
                product = (rotation[monomial[0]] * rotation[monomial[1]]).items()
                kept = Polynomial(((), own) for (a, b), own in product if a == b)
                terms.append((Polynomial.constant(float(monomial[0] == monomial[1])) - kept) * c)
        return total(terms)

    def blurred(likelihood: Likelihood) -> Likelihood:
        miss = likelihood.outcome - likelihood.mean
        return likelihood._replace(blur=likelihood.blur + dropped(miss * miss))

    def visit(part: Part) -> Part:
        if isinstance(part, Formula):
            return Formula(part.polynomial, tuple(map(visit, part.parts)))
        if isinstance(part, Average):
            part = replace(part, likelihoods=tuple(map(blurred, part.likelihoods)))
        assert isinstance(part, Average | Choice | Following | Integral)
        return replace(part, body=Formula(part.body.polynomial, tuple(map(visit, part.body.parts))))

    body = Formula(body.polynomial, tuple(map(visit, body.parts)))
    return body.map(lambda polynomial: polynomial.substitute(rotation) + dropped(polynomial))
