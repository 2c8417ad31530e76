import numpy as np
import pytest
from scipy import stats

import mogtorch as mt
from tests.samples import close, published, q


def test_pearsons_crabs():
    crabs = published("crabs")
    bins = np.round((crabs - crabs.min()) / 0.004) + 1
    mixture = mt.fit(bins, method="moments", power=None, atoms=False).mixture
    close(mixture.weights, [0.42406, 0.57594], atol=1e-5)
    close(mixture.means, [13.3980, 19.3031], atol=1e-4)
    close(mixture.stds, [4.51164, 3.10942], atol=1e-5)


def test_true_mixtures_come_back():
    rng = np.random.default_rng(0)
    weights, stds = rng.dirichlet([5, 5], 50), rng.uniform(0.5, 1.2, (50, 2))
    means = np.cumsum(rng.uniform(2, 5, (50, 2)), 1)
    weights[0], stds[0] = 0.5, 1  # symmetric, where the polynomial degenerates
    mixture = mt.fit(mt.GaussianMixture(weights, means, stds), method="moments").mixture
    close(
        [mixture.weights.numpy(), mixture.means.numpy(), mixture.stds.numpy()],
        [weights, means, stds],
        1e-6,
    )


def test_five_moments_match_and_no_root_falls_back_on_em():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0, 1, 3000), rng.normal(3, 0.6, 1000)]
    peaked = np.r_[q(800), 4 * q(200)]
    with pytest.warns(mt.FitWarning, match="no valid root, so EM was used: 'peaked'$"):
        fit = mt.fit({"x": x, "peaked": peaked}, method="moments")
    close(fit["peaked"].cross_entropy, mt.fit(peaked, size=2).cross_entropy, atol=1e-7)
    weights, means, stds = (
        getattr(fit["x"].mixture, n).numpy() for n in ("weights", "means", "stds")
    )
    for order in range(1, 6):
        close(weights @ stats.norm(means, stds).moment(order), (x**order).mean(), rtol=1e-9)
    with pytest.raises(mt.InputError, match="fits two components"):
        mt.fit(x, method="moments", size=3)
