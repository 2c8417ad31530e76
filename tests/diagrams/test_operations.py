import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from mogtorch.diagrams.algebra.conditionals import Gaussian
from mogtorch.diagrams.algebra.polynomials import Polynomial
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.algebra.weights import Weights
from mogtorch.diagrams.algebra.workspace import Workspace
from mogtorch.diagrams.numeric.formulas import Formula
from mogtorch.diagrams.reduction import operations
from mogtorch.diagrams.reduction.network import Factor, Network
from mogtorch.diagrams.reduction.ordering import Scope, plan
from tests.samples import close

X, Y, Z, S, T = Variable("x"), Variable("y"), Variable("z"), Variable("s", 2), Variable("t", 3)
x, y, z = map(Polynomial.of, (X, Y, Z))


@pytest.fixture(autouse=True)
def workspace():
    with Workspace((), torch.device("cpu")).active():
        yield


def number(polynomial, **point):
    values = {v: Table.number(point[v.name]) for v in (X, Y, Z) if v.name in point}
    return polynomial.at(values).table().data


def density(gaussian, value, **point):
    return stats.norm.pdf(value, number(gaussian.mean, **point), gaussian.variance.sqrt().data)


def test_only_a_barren_node_is_dropped():
    network = Network()
    for variable, mean in ((X, Polynomial()), (Y, x), (Z, Polynomial())):
        network.set_gaussian(variable, Gaussian(mean, Table.number(1)))
    network.value.add(Formula(z))
    dropped = [operations.remove_barren(network, variable) for variable in (X, Z, Y, X)]
    assert (dropped, list(network.gaussians)) == ([False, False, True, True], [Z])


def test_reversal_keeps_the_joint_density():
    parent = Gaussian(z * 2.0 + Polynomial.constant(1.0), Table.read(np.array([0.5, 2]), [S]))
    child = Gaussian(x * Table.read(np.array([-3.0, 0]), [S]) + z, Table.number(0.7))
    marginal, conditional = operations.reverse_arc(X, parent, child, y)
    point = {"x": 0.4, "y": -1.1, "z": 0.2}
    before = density(parent, 0.4, **point) * density(child, -1.1, **point)
    close(density(marginal, -1.1, **point) * density(conditional, 0.4, **point), before, 1e-14)
    assert X not in marginal.parents


def test_reversal_keeps_zeros_exact():
    parent = Gaussian(Polynomial.constant(3.0), Table.read(np.array([0.3, 0]), [S]))
    marginal, conditional = operations.reverse_arc(X, parent, Gaussian(x * 7.0, Table.number(0)), y)
    assert (conditional.variance.data.tolist(), marginal.variance.data[1]) == ([0, 0], 0)
    close(number(conditional.mean, y=14), [2, 3], 1e-14)


def test_discrete_reversal_is_bayes_rule():
    prior, table = np.array([0.2, 0.8]), np.array([[0.5, 0.5, 0], [0.1, 0.9, 0]])
    factors = [
        Factor(frozenset([S]), Weights.of(Table.read(prior, [S]))),
        Factor(frozenset([T]), Weights.of(Table.read(table, [S, T]))),
    ]
    marginal, conditional = operations.reverse_discrete_arcs(S, factors)
    close(marginal.weights.probs().data, prior @ table, 1e-15)
    close(conditional.probs().data[0], [0.1 / 0.18, 0.1 / 0.82, 0.2], 1e-13)
    assert operations.reverse_discrete_arcs(T, factors[1:])[0] is None


@pytest.mark.parametrize("risk", [None, 3.0])
def test_a_gaussian_expectation_agrees_with_quadrature(risk):
    value, gaussian = x * x * -0.4 + x * z * 2.0 + z, Gaussian(z * 0.5, Table.number(1.5))
    result, _ = operations.expect_gaussian(X, gaussian, value, risk and Table.number(risk))

    def weighted(t):
        amount = -0.4 * t * t + 2 * t * 0.6 + 0.6
        return (math.exp(-amount / risk) if risk else amount) * stats.norm.pdf(t, 0.3, 1.5**0.5)

    mean = integrate.quad(weighted, -30, 30)[0]
    close(number(result, z=0.6), -risk * math.log(mean) if risk else mean, 1e-9)


def test_a_discrete_expectation_ignores_what_cannot_happen():
    weights = Weights.of(Table.read(np.array([0.25, 0.75, 0]), [T]))
    amounts = Polynomial.constant(Table.read(np.array([4, 8, -math.inf]), [T]))
    close(number(operations.expect_discrete([T], weights, amounts, None)), 7, 1e-14)
    averse = operations.expect_discrete([T], weights, amounts, Table.number(2))
    close(number(averse), -2 * math.log(0.25 * math.exp(-2) + 0.75 * math.exp(-4)), 1e-13)


def test_decision_removal():
    free = Table.number(-math.inf), Table.number(math.inf)
    amount, value = operations.remove_real_decision(X, x * y * 4.0 - x * x, free)
    assert (number(amount, y=3), number(value, y=3)) == (6, 36)
    box = Table.number(-1), Table.number(2)
    assert operations.remove_real_decision(X, x * y - x * x, box) is None
    for value, best in ((x * 9.0 - x * x, 2), (x * x - x * 3.0, -1), (x, 2), (x - x * x, 0.5)):
        assert number(operations.remove_real_decision(X, value, box)[0]) == best
    assert number(operations.remove_real_decision(X, x * y, free)[1], y=0) == math.inf


def test_the_plan_leaves_a_hub_for_last():
    leaves = [Variable(f"leaf {k}", 2) for k in range(50)]
    scopes = [Scope(frozenset([S, leaf])) for leaf in leaves]
    order = plan([S, *leaves], scopes, dict.fromkeys([S, *leaves], 0))
    assert max(len(tied) for _, tied in order) == 2
