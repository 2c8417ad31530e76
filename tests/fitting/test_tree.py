import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import mogtorch as mt
from tests.fitting.test_copula import drawn, scores
from tests.samples import ROOT, close

PARENTS = [-1, 0, 1, 1, 0, 4, -1]


def regimes(n=3000, seed=0):
    """Selectors that copy their parent's 85% of the time."""
    rng, states = np.random.default_rng(seed), []
    for parent in PARENTS:
        own = rng.random(n) < (0.5 if parent < 0 else 0.15)
        states.append(own if parent < 0 else own ^ states[parent])
    return 4 * np.array(states).T + rng.normal(size=(n, len(PARENTS)))


@pytest.fixture(scope="module")
def tree():
    x = regimes()
    x[np.random.default_rng(1).random(x.shape) < 0.1] = np.nan
    return mt.fit_tree(x)


def test_the_tree_and_its_tables_are_recovered(tree):
    assert list(tree.parents.values()) == [None if at < 0 else str(at) for at in PARENTS]
    close(tree.transitions[1:6], np.tile([[0.85, 0.15], [0.15, 0.85]], (5, 1, 1)), 0.04)
    close(tree.distribution.marginals.weights, tree.mixture.weights, 1e-10)


def test_the_density_agrees_with_enumeration(tree):
    x, own, total = regimes(5, seed=2), tree.mixture, 0
    x[0, 1] = np.nan
    densities = np.nan_to_num(stats.norm.pdf(x[..., None], own.means, own.stds), nan=1)
    for states in itertools.product(range(2), repeat=7):
        terms = (tree.transitions[k, states[p], states[k]].item() for k, p in enumerate(PARENTS))
        total += np.prod(list(terms)) * densities[:, range(7), states].prod(1)
    close(tree.distribution.log_prob(x), np.log(total), 1e-10)


def test_conditioning_sampling_and_the_diagram_agree(tree):
    d = mt.Diagram()
    d.value("total", d.mixtures(tree).sum())
    given, posterior = tree.condition({2: [0.5, 4], 5: 3}), d.posterior({"x2": [0.5, 4], "x5": 3})
    for name in given.names:
        close(given[name].cdf(1.5), posterior[f"x{name}"].cdf(1.5), 1e-10)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        close(given.sample([40000]).mean(0), given.mean, 0.05)
        close(tree.distribution.sample([40000]).sum(1).std(), d.solve().risk_profile().stddev, 0.1)
    whole = tree.distribution.log_prob(
        [[1, 1, 4, 1, 1, 3, 1], [np.nan] * 2 + [4] + [np.nan] * 2 + [3, np.nan]]
    )
    close(given.log_prob([1] * 5)[1], whole[0] - whole[1], 1e-10)


def test_gaussian_columns_can_depend_and_independent_ones_do_not():
    z = np.random.default_rng(0).normal(size=(2000, 30))
    z[:, 1] = 0.6 * z[:, 0] + 0.8 * z[:, 1]
    tree = mt.fit_tree(z)
    assert {name: parent for name, parent in tree.parents.items() if parent} == {"1": "0"}
    d = mt.Diagram()
    d.mixtures(tree)
    close(d.posterior().joint(["x0", "x1"]).covariance_matrix, np.cov(z[:, :2].T), 0.08)
    assert not any(mt.fit_tree(z, slices=False).parents.values())


def test_atoms_weights_and_a_long_chain():
    rng = np.random.default_rng(0)
    wet = np.cumsum(rng.random((800, 150)) < 0.1, 1) % 2 ^ (rng.random((800, 1)) < 0.5)
    rain, counts = wet * rng.normal(10, 1, wet.shape), rng.integers(1, 3, 800)
    tree = mt.fit_tree(rain, weights=counts, power=None, size=1)
    assert list(tree.parents.values())[1:] == [str(at) for at in range(149)]
    close(
        tree.transitions, mt.fit_tree(rain.repeat(counts, 0), power=None, size=1).transitions, 1e-4
    )
    d = mt.Diagram()
    d.value("total", d.mixtures(tree).sum())
    close(d.solve().risk_profile().stddev, rain.sum(1).std(), rtol=0.1)
    assert d.solve(risk_tolerance=500).certainty_equivalent < d.solve().expected_value - 5


def test_saving_and_the_frozen_file(tree, tmp_path):
    tree.save(tmp_path / "t.json")
    again = mt.load(tmp_path / "t.json")
    assert again.parents == tree.parents
    close(again.transitions, tree.transitions)
    text = (tmp_path / "t.json").read_text().replace("[-1, 0, 1,", "[1, 0, 1,")
    (tmp_path / "t.json").write_text(text)
    with pytest.raises(mt.InputError, match="cycle"):
        mt.load(tmp_path / "t.json")
    frozen = mt.load(ROOT / "tests" / "frozen" / "tree-fit-v1.json")
    assert frozen.parents == {"a": None, "b": "a"}
    close(frozen.condition({"a": 4}).mean, [3.4], 0.15)


def test_a_diagram_of_dependent_fits_round_trips(tree, tmp_path):
    d = mt.Diagram()
    joint = mt.fit_multivariate(regimes(300)[:, :3], power=None)
    d.value("v", d.mixtures(tree).sum() + d.mixtures(joint, "y").sum())
    d.save(tmp_path / "m.toml")
    worths = (
        x.solve(None, 9).certainty_equivalent for x in (d, mt.load_diagram(tmp_path / "m.toml"))
    )
    close(*worths, 1e-10)


@pytest.mark.parametrize("options", [{"lower": 0}, {}, {"lower": 0, "power": None}])
def test_bounds_are_kept(options):
    x = np.random.default_rng(0).exponential(size=(80, 2))
    x[:, 1] += x[:, 0]
    tree, own = mt.fit_tree(x, **options), mt.fit(x, **options).distribution
    assert tree.parents == {"0": None, "1": "0"}
    whole, given = tree.distribution, tree.condition({0: 0.1})
    assert (drawn(whole, 5000) >= 0).all()
    assert (drawn(given, 5000) >= 0).all()
    assert tree.marginal(0).cdf(-1e-9) == given["1"].cdf(-1e-9) == 0
    assert whole.log_prob([-0.1, 1]) == -np.inf
    close(whole.marginals.icdf([[0.01], [0.9]]), own.icdf([[0.01], [0.9]]), rtol=1e-6)
    close(whole.mean, own.mean, rtol=1e-3)
    grid = np.geomspace(1e-12, 2, 2001)
    density = whole.log_prob(np.c_[grid * 0 + 0.1, grid]) - own.log_prob(0.1)[0]
    close(integrate.simpson(density.exp(), x=grid), given["1"].cdf(2.0), atol=1e-3)
    d = mt.Diagram()
    d.mixtures(tree)
    close(d.posterior({"x0": 0.1})["x1"].mean, given.mean[0], rtol=1e-3)


def test_a_common_factor_is_named_and_noted(tree, tmp_path):
    assert tree.notes == ()
    with pytest.warns(mt.FitWarning, match="fit_copula"):
        fit = mt.fit_tree(scores(500, np.full((30, 1), 0.7)))
    fit.save(tmp_path / "tree.json")
    frozen = mt.load(ROOT / "tests" / "frozen" / "tree-fit-v3.json")
    assert fit.notes == mt.load(tmp_path / "tree.json").notes == frozen.notes == ("poor_fit",)
