"""Seeded random diagrams, and answers for them by enumeration and dense linear algebra."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import mogtorch as mt


class Case(NamedTuple):
    states: tuple
    weight: float
    mean: np.ndarray
    cov: np.ndarray


def nested(nodes, array):
    return nodes[0].cases([nested(nodes[1:], part) for part in array]) if nodes else float(array)


class RandomModel:
    """Discrete nodes s0, s1..., then Gaussians x0, x1... Some of those have a std of 0.

    The discrete nodes in `decided` are decisions, each of which observes some earlier ones.
    """

    def __init__(self, seed, discrete=3, continuous=4, decided=()):
        self.rng = rng = np.random.default_rng(seed)
        self.diagram = d = mt.Diagram()
        self.sizes = [2 if at in decided else int(rng.integers(2, 4)) for at in range(discrete)]
        self.discrete = [f"s{at}" for at in range(discrete)]
        self.continuous = [f"x{at}" for at in range(continuous)]
        self.decided, self.tables, self.rows, self.values = decided, [], [], []
        for at, name in enumerate(self.discrete):
            given = self.some(at, 1 if at in decided else 2)
            probs = rng.dirichlet(np.ones(self.sizes[at]), [self.sizes[k] for k in given])
            self.tables.append((given, probs))
            names = [self.discrete[k] for k in given]
            if at in decided:
                d.decision(name, range(2), observes=names)
            else:
                d.discrete(name, range(self.sizes[at]), probs, given=names)
        for at, name in enumerate(self.continuous):
            parents = self.some(at, 3)
            slopes = [self.random_table() for _ in parents]
            offset, (given, std) = self.random_table(), self.random_table()
            std = (0.3 + np.abs(std)) * (not parents or rng.random() < 0.75)
            self.rows.append((offset, parents, slopes, (given, std)))
            terms = [self.written(s) * d[f"x{k}"] for s, k in zip(slopes, parents, strict=True)]
            d.gaussian(name, self.written(offset) + sum(terms), self.written((given, std)))

    def some(self, count, most):
        chosen = self.rng.permutation(count)[: self.rng.integers(0, most + 1)]
        return sorted(chosen.tolist())

    def random_table(self, scale=1.0):
        given = self.some(len(self.sizes), 2)
        return given, self.rng.normal(0, scale, [self.sizes[k] for k in given])

    def written(self, table):
        return nested([self.diagram[self.discrete[k]] for k in table[0]], np.asarray(table[1]))

    def add_values(self, count=5):
        for at in range(count):
            factors = self.rng.integers(0, len(self.continuous), self.rng.integers(0, 3)).tolist()
            table = self.random_table(0.3 if len(factors) == 2 else 2)
            self.values.append((table, factors))
            nodes = [self.diagram[self.continuous[k]] for k in factors]
            self.diagram.value(f"v{at}", math.prod(nodes, start=self.written(table)))

    def evidence(self):
        noisy = [at for at, row in enumerate(self.rows) if np.all(row[3][1] > 0)]
        seen = {f"x{at}": self.rng.normal() for at in noisy if self.rng.random() < 0.5}
        return seen | {name: 1 for name in self.discrete if self.rng.random() < 0.25}

    def cases(self):
        """Every joint state, with its probability given the decisions in it."""
        n = len(self.continuous)
        for states in itertools.product(*map(range, self.sizes)):
            weight = math.prod(
                entry(table, states)[states[at]]
                for at, table in enumerate(self.tables)
                if at not in self.decided
            )
            arcs = np.zeros((n, n))
            for at, (_, parents, slopes, _) in enumerate(self.rows):
                arcs[at, parents] = [entry(slope, states) for slope in slopes]
            solved = np.linalg.inv(np.eye(n) - arcs)
            root = solved * [entry(row[3], states) for row in self.rows]
            mean = solved @ [entry(row[0], states) for row in self.rows]
            yield Case(states, weight, mean, root @ root.T)

    def conditioned(self, evidence):
        seen = [at for at, name in enumerate(self.continuous) if name in evidence]
        values, found = np.array([evidence[f"x{at}"] for at in seen]), []
        for states, weight, mean, cov in self.cases():
            if any(evidence.get(n, s) != s for n, s in zip(self.discrete, states, strict=True)):
                continue
            if seen:
                block = cov[np.ix_(seen, seen)]
                weight *= stats.multivariate_normal.pdf(values, mean[seen], block)
                gain = np.linalg.solve(block, cov[seen]).T
                mean, cov = mean + gain @ (values - mean[seen]), cov - gain @ cov[seen]
            found.append(Case(states, weight, mean, cov))
        total = sum(case.weight for case in found)
        return [case._replace(weight=case.weight / total) for case in found], math.log(total)

    def utility(self, case, risk_tolerance):
        """The expected utility in one case, by a Gauss-Hermite product rule."""
        nodes, weights = special.roots_hermitenorm(14)
        strengths, axes = np.linalg.eigh(case.cov)
        grid = np.array(list(itertools.product(range(14), repeat=len(strengths))))
        x = case.mean + (nodes[grid] * np.sqrt(strengths.clip(0))) @ axes.T
        value = sum(entry(t, case.states) * x[:, factors].prod(1) for t, factors in self.values)
        weights = (weights / weights.sum())[grid].prod(1)
        return weights @ (-np.exp(-value / risk_tolerance) if risk_tolerance else value)

    def best(self, risk_tolerance):
        """The certainty equivalent, by rolling back the whole decision tree."""
        table = np.array([c.weight * self.utility(c, risk_tolerance) for c in self.cases()])
        order = [k for at in self.decided for k in (*self.tables[at][0], at)]
        order = list(dict.fromkeys([*order, *range(len(self.sizes))]))
        table = table.reshape(self.sizes).transpose(order)
        for at in reversed(order):
            table = table.max(-1) if at in self.decided else table.sum(-1)
        return -risk_tolerance * math.log(-table) if risk_tolerance else float(table)


def entry(table, states):
    return np.asarray(table[1])[tuple(states[k] for k in table[0])]


def regulator(steps, a, b, noise, drift, effort, mean, cov):
    """The optimal cost with x' = a x + b u, y = x + noise and cost x'x + effort u'u.

    It is the Riccati recursion's, with the Kalman filter's error added.
    """
    identity, riccati, gains = np.eye(len(a)), np.eye(len(a)), []
    cost = 0.0
    for _ in range(steps):
        curvature = effort * np.eye(b.shape[1]) + b.T @ riccati @ b
        gain = np.linalg.solve(curvature, b.T @ riccati @ a)
        cost += drift**2 * np.trace(riccati)
        gains.insert(0, (gain, curvature))
        riccati = identity + a.T @ riccati @ a - gain.T @ curvature @ gain
    cost += mean @ riccati @ mean + np.trace(riccati @ cov)
    for gain, curvature in gains:
        cov = cov - cov @ np.linalg.solve(cov + noise**2 * identity, cov)
        cost += np.trace(gain.T @ curvature @ gain @ cov)
        cov = a @ cov @ a.T + drift**2 * identity
    return -cost
