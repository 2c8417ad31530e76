"""Many integrals of one form, such as the terms of a long sum, evaluated as one batch."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch

from mogtorch.diagrams.algebra.polynomials import Polynomial, as_table
from mogtorch.diagrams.algebra.tables import Table, stack
from mogtorch.diagrams.algebra.variables import Terms, Variable
from mogtorch.diagrams.numeric.computations import Computation
from mogtorch.diagrams.numeric.formulas import Estimate, Formula
from mogtorch.diagrams.numeric.quadrature import Integral


class _Form(NamedTuple):
    """`key` is equal for integrals that differ only in their numbers and their variables' names."""

    key: Hashable
    integral: Integral
    computation: Computation
    axes: list[Variable]


def evaluate_all(bodies: Sequence[Formula], tolerances: Sequence[float]) -> list[Estimate]:
    alike: dict[Hashable, list[int]] = defaultdict(list)
    forms = [_form(body) if len(bodies) > 1 else None for body in bodies]
    for at, form in enumerate(forms):
        alike[form.key if form else at].append(at)
    found: dict[int, Estimate] = {}
    for places in alike.values():
        if len(places) == 1:
            found[places[0]] = bodies[places[0]].evaluate(tolerances[places[0]])
        else:
            own = [form for at in places if (form := forms[at])]
            found.update(zip(places, _together(own, tolerances[places[0]]), strict=True))
    return [found[at] for at in range(len(bodies))]


def _polynomials(part: Computation) -> list[Polynomial]:
    return [*(x for _, step in part.steps for x in step.inputs), part.body.polynomial]


def _form(body: Formula) -> _Form | None:
    """Of one integral of a plain computation."""
    integral = body.parts[0] if len(body.parts) == 1 and not body.polynomial.terms else None
    if not isinstance(integral, Integral) or integral.body.polynomial.terms:
        return None
    part = integral.body.parts[0] if len(integral.body.parts) == 1 else None
    if not isinstance(part, Computation) or part.likelihoods or part.body.parts:
        return None
    numbers = {x: at for at, x in enumerate([integral.noise[0], *(x for x, _ in part.steps)])}
    axes = list(
        dict.fromkeys(x for own in _polynomials(part) for _, used in own.terms for x in used)
    )
    numbers |= {axis: -1 - at for at, axis in enumerate(axes)}
    terms = tuple(
        tuple(tuple(numbers[x] for x in monomial + used) for monomial, used in own.terms)
        for own in _polynomials(part)
    )
    key = tuple(step.function for _, step in part.steps), terms, tuple(x.size for x in axes)
    return _Form(key, integral, part, axes)


def _together(forms: Sequence[_Form], tolerance: float) -> list[Estimate]:
    first, term = forms[0], Terms.named([form.integral.noise[0].name for form in forms])
    common = [Variable(axis.name, axis.size) for axis in first.axes]
    names = [dict(zip(form.axes, common, strict=True)) for form in forms]

    def stacked(polynomials: Sequence[Polynomial]) -> Polynomial:
        columns = zip(*(own.terms.values() for own in polynomials), strict=True)
        tables = (
            stack([as_table(c).renamed(own) for c, own in zip(column, names, strict=True)], term)
            for column in columns
        )
        return Polynomial(zip((key[0] for key in polynomials[0].terms), tables, strict=True))

    each = map(stacked, zip(*(_polynomials(form.computation) for form in forms), strict=True))
    body = Formula.of(first.computation.map(lambda _: next(each)))
    whole = Integral(first.integral.noise, body, first.integral.risk_tolerance)
    value, error, _ = whole.evaluate(tolerance)

    def own(table: Table, at: int) -> Table:
        back = dict(zip(common, forms[at].axes, strict=True))
        return table.at({term: Table.number(at, torch.int64)}).renamed(back)

    return [Estimate(own(value, at), own(error, at)) for at in range(len(forms))]
