"""Published and best known optima on well-known data sets."""

import numpy as np
import pytest

import mogtorch as mt
from tests.samples import close, log_likelihood, published, same_fit

OPTIMA = [
    ("faithful_eruptions", 2, "-276.3600"),
    ("faithful_waiting", 2, "-1034.002"),
    ("faithful_eruptions", 3, "-263.9187"),
    ("galaxies_mass", 3, "-203.1792"),
    ("galaxies_mass", 4, "-197.4538"),
    ("acidity", 2, "-184.6447"),
    ("enzyme", 2, "-54.6400"),
    ("enzyme", 3, "-47.8268"),
    ("stamps", 3, "1518.848"),
    ("crabs", 2, "2567.579"),
]


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("name", "size", "best"), OPTIMA)
def test_reaches_the_best_known_optimum(name, size, best, exact, backend):
    x = published(name)
    fit = mt.fit(x, power=None, atoms=False, size=size, exact=exact, backend=backend)
    assert (fit.status, fit.size) == ("ok", size)
    assert round(log_likelihood(fit), len(best.split(".")[1])) >= float(best)
    close(fit.distribution.log_prob(x).sum(), log_likelihood(fit), atol=1e-8)


def test_old_faithful_parameters():
    options = {"power": None, "atoms": False, "size": 2}
    eruptions = mt.fit(published("faithful_eruptions"), **options).mixture
    close(eruptions.weights, [0.3484, 0.6516], atol=1e-4)
    close(eruptions.means, [2.0186, 4.2733], atol=1e-4)
    close(eruptions.stds, [0.2356, 0.4371], atol=1e-4)
    waiting = mt.fit(published("faithful_waiting"), **options).mixture
    close(waiting.means, [54.615, 80.091], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "bounds", "power", "best"),
    [
        ("suicide", {}, 0.192927, -497.8204),
        ("racial", {"lower": 0, "upper": 1}, 0.386948, 42.4598),
        ("microwave", {}, 0.275937, None),
    ],
)
def test_powers(name, bounds, power, best):
    fit = mt.fit(published(name), power="gaussian", size=1, atoms=False, **bounds)
    close(fit.power, power, atol=2e-6)
    if best is not None:
        close(log_likelihood(fit), best, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"power": None, "atoms": False}])
def test_crab_counts_equal_the_expanded_values(options):
    crabs = published("crabs")
    midpoints, counts = np.unique(crabs, return_counts=True)
    same_fit(mt.fit(midpoints, weights=counts, **options), mt.fit(crabs, **options))
