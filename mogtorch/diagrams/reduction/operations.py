"""The four operations of the reduction procedure (Shachter 1986; Shachter and Kenley 1989)."""

import math
from collections.abc import Collection, Sequence
from functools import reduce

import torch

from mogtorch.diagrams.algebra.conditionals import Gaussian
from mogtorch.diagrams.algebra.polynomials import CANCELLED, Polynomial, as_table, snapped
from mogtorch.diagrams.algebra.tables import Table, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.numeric.choices import Bounds, best_amount
from mogtorch.diagrams.numeric.slices import inverse
from mogtorch.diagrams.reduction.network import Factor, Network


def remove_barren(network: Network, variable: Variable) -> bool:
    """Drop a hidden node if nothing depends on it."""
    if network.children(variable) or not network.hidden(variable) or network.value.holds(variable):
        return False
    network.removed.append(
        (variable, network.gaussians.get(variable) or network.operations.get(variable))
    )
    network.drop(variable)
    network.log("remove barren node", variable)
    return True


def reverse_arc(
    variable: Variable, parent: Gaussian, child: Gaussian, outcome: Polynomial
) -> tuple[Gaussian, Gaussian]:
    """Bayes' rule for Gaussians: the child without `variable`, and `variable` given `outcome`.

    Variances are only multiplied and added, so none turns negative and a 0 stays exact. A child
    that has no variance even without its parent says nothing about it.
    """
    rest, slope_terms, _ = child.mean.powers(variable)
    slope = slope_terms.table()
    shared = slope * parent.variance
    variance = child.variance + slope * shared
    certain = variance.equals(0)
    safe = where(certain, 1.0, variance)
    kept = where(certain, 1.0, child.variance / safe)
    mean = parent.mean * kept + (outcome - rest) * (shared / safe)
    return Gaussian(rest + parent.mean * slope, variance), Gaussian(mean, parent.variance * kept)


def reverse_discrete_arcs(
    variable: Variable, factors: Sequence[Factor]
) -> tuple[Factor | None, Weights]:
    """Bayes' rule for all the factors that hold `variable`: their product without it, if that says
    anything, and `variable` given the rest."""
    heads = frozenset().union(*(factor.heads for factor in factors)) - {variable}
    joint = reduce(Weights.times, [factor.weights for factor in factors])
    if not heads:
        return None, joint
    marginal, conditional = joint.split([variable])
    return Factor(heads, marginal), conditional


def expect_gaussian(
    variable: Variable, gaussian: Gaussian, value: Polynomial, risk_tolerance: Table | None
) -> tuple[Polynomial, Gaussian]:
    """The certainty equivalent of c + b x + a x ** 2 over x ~ N(m, v); and x as utility weighs it.

    With k = 1 + 2 a v / r, it is c + r log(k) / 2 + (a m ** 2 + b m - v b ** 2 / 2 r) / k, and the
    weighted x is N((m - v b / r) / k, v / k). Where k <= 0 it diverges to minus infinity.
    """
    rest, b, a = value.powers(variable)
    m, v = gaussian
    if risk_tolerance is None or not (v.any() or v.data.requires_grad):
        return rest + (a * m + b) * m + a * v, gaussian
    current().admit(b.axes)  # b ** 2 ties all of these together
    pull = b * (v / risk_tolerance)
    if not a.terms:
        return rest + b * (m - pull * 0.5), Gaussian(m - pull, v)
    growth = a.table() * v * 2 / risk_tolerance
    diverges = growth <= CANCELLED - 1
    growth = where(diverges, 0.0, growth)
    shrink = (growth + 1).map(torch.reciprocal)
    premium = where(diverges, -math.inf, growth.map(torch.log1p) * risk_tolerance * 0.5)
    result = ((a * m + b) * m - b * pull * 0.5) * where(diverges, 0.0, shrink)
    return rest + result + Polynomial.constant(premium), Gaussian((m - pull) * shrink, v * shrink)


def expect_discrete(
    axes: Collection[Variable], weights: Weights, value: Polynomial, risk_tolerance: Table | None
) -> Polynomial:
    """The certainty equivalent over `axes`. With a risk tolerance, `value` must be a constant."""
    if risk_tolerance is not None:
        worth = weights.certainty_equivalent(value.table(), axes, risk_tolerance)
        return Polynomial.constant(worth)
    result = Polynomial()
    for monomial, coefficient in value.items():
        table = as_table(coefficient)
        mean = weights.certainty_equivalent(table, axes, None)
        if monomial:
            mean = snapped(mean, (weights.probs() * abs(table)).sum(axes) * CANCELLED)
        result.put(monomial, mean)
    return result.pruned()


def remove_real_decision(
    variable: Variable, value: Polynomial, bounds: Bounds
) -> tuple[Polynomial, Polynomial] | None:
    """The best amount and the value there, or None if bounds make the policy piecewise.

    For c + b x + a x ** 2 the best amount is -b / 2a. Where there is none the value is infinite.
    """
    rest, b, curvature = value.powers(variable)
    a = curvature.table()
    if not b.degree:
        best, unbounded = best_amount(b.table(), a, bounds)
        amount = Polynomial.constant(best)
        gain = Polynomial.constant((b.table() + a * best) * best)
    elif any(bound.map(torch.isfinite).any() for bound in bounds):
        return None
    else:
        unbounded = a > 0
        if (level := a.equals(0)).any():
            for table in b.coefficients().values():
                unbounded = unbounded | (level & ~table.equals(0))
        amount = b * (inverse(a) * -0.5)
        gain = b * amount * 0.5
    if unbounded.any():
        gain = gain + Polynomial.constant(where(unbounded, math.inf, 0.0))
    return amount, rest + gain
