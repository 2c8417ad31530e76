"""Turning the noise in a value's parts into integrals, and choosing the method of each."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import torch

from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table, apply
from mogtorch.diagrams.algebra.variables import SCENARIO, Variable
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.averages import Normalised
from mogtorch.diagrams.numeric.computations import Computation, steps_in
from mogtorch.diagrams.numeric.formulas import Formula, Part
from mogtorch.diagrams.numeric.noise import MOST_NESTED, integrated
from mogtorch.diagrams.numeric.sampling import is_sampled
from mogtorch.diagrams.numeric.stacking import evaluate_all
from mogtorch.diagrams.reduction.network import Network, groups

# The quadrature's relative tolerance for each number of nested dimensions, unless one is given.
TOLERANCES = (1e-10, 1e-10, 1e-8, 1e-5)
# That for the worth of a learnt policy, which has a seam at every knot.
ROUGH_TOLERANCE = 1e-4
# Points that only have to find a policy may leave this many times the error.
POLICY_LEEWAY = 3.0
# And once it is found, this many, since it is valued afresh and only a fault would count here.
DISCARDED = 1e3


def tolerance_for(part: Part) -> float:
    """A given tolerance is for a whole integral, and so each of its panels gets less."""
    if current().leeway >= DISCARDED:
        return 1e-2
    if (given := current().tolerance) is not None:
        return max(given / 20, 1e-13)
    if any(step.function.rough for step in steps_in(part)):
        return ROUGH_TOLERANCE
    return TOLERANCES[min(len(part.dimensions), MOST_NESTED)]


def settle(network: Network, formula: Formula, force: bool = False) -> Formula:
    """Integrate out the noise of parts that have no other continuous variable, and evaluate them.

    With `force` the others' noise is integrated too, and they stay functions of what is left.
    """
    if not formula.parts:
        return formula
    left: list[Formula] = []
    closed: list[Formula] = []
    for group in _groups(network, formula.parts):
        body = Formula.of(*group)
        noise = body.continuous & network.noise
        if len(noise) < len(body.continuous) and not force:
            left.append(body)
            continue
        for term in _terms(network, body, noise):
            own = integral(network, term, sorted(term.continuous & noise))
            (left if own.continuous else closed).append(own)
    polynomial = formula.polynomial + Polynomial(((), x) for x in _evaluated(network, closed))
    for body in left:
        polynomial = polynomial + body.polynomial if body.polynomial.terms else polynomial
    return Formula(polynomial, tuple(part for body in left for part in body.parts))


def integral(network: Network, body: Formula, noise: Collection[Variable]) -> Formula:
    """The certainty equivalent over this noise, with a step that names the method."""
    if not noise:
        return body
    drawn = not network.drawn.isdisjoint(noise)
    result = integrated(body, list(noise), network.risk_tolerance, network.drawn)
    method = "Sobol points" if is_sampled(result) else "quadrature"
    network.log_method(f"integrate by {method}", noise)
    return Formula.of(Normalised(result)) if drawn else result


def note_error(network: Network, error: Table) -> None:
    """No later step can turn an error in every cell into a larger one."""
    largest = error.map(torch.Tensor.detach).reduce(torch.amax, set(error.axes) - {SCENARIO})
    network.error = apply(torch.add, largest, network.error or 0.0)


def _evaluated(network: Network, bodies: list[Formula]) -> Iterator[Table]:
    network.sampled |= any(map(is_sampled, bodies))
    space = current()
    leeway = (
        POLICY_LEEWAY if network.choosing else DISCARDED if space.remarks.sampled else space.leeway
    )
    with replace(space, leeway=leeway).active():
        estimates = evaluate_all(bodies, [tolerance_for(body) for body in bodies])
    for body, (value, error, _) in zip(bodies, estimates, strict=True):
        if body.dimensions or error.any():
            note_error(network, error)
        yield value


def _terms(network: Network, body: Formula, noise: set[Variable]) -> list[Formula]:
    """A risk-neutral sum that is too deep as a whole, in terms that are each shallow."""
    part = body.parts[0]
    if network.risk_tolerance or len(noise) <= MOST_NESTED or not network.drawn.isdisjoint(noise):
        return [body]
    if not isinstance(part, Computation) or part.likelihoods:
        return [body]
    terms = part.split(noise)
    depths = [len(term.continuous & noise) + len(term.dimensions) for term in terms]
    return terms if max(depths) <= MOST_NESTED - (len(terms) > 2) else [body]


def _groups(network: Network, parts: Iterable[Part]) -> list[tuple[Part, ...]]:
    """Expectations of a sum add up. Under risk aversion, parts that share noise go together."""
    own = list(parts)
    if network.risk_tolerance is None:
        return [(part,) for part in own]
    holding: dict[Variable, list[int]] = {}
    for at, part in enumerate(own):
        for variable in part.continuous & network.noise:
            holding.setdefault(variable, []).append(at)
    linked = groups(range(len(own)), lambda at: [holding.get(x, ()) for x in own[at].continuous])
    return [tuple(own[at] for at in sorted(group)) for group in linked]
