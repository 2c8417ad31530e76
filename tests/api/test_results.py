import copy
import multiprocessing
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from tests.models import ASSET, wildcatter
from tests.samples import close, untidy

DATA = {"<b>": untidy(1), "rain": untidy(3)}


def joint(size):
    with pytest.warns(mt.FitWarning, match="fit_copula would keep: 'rain'$"):
        return mt.fit_multivariate(DATA, size=size)


RESULTS = {
    "fit": (lambda: mt.fit(DATA), lambda own: own.distribution.mean),
    "one": (lambda: mt.fit(DATA)["<b>"], lambda own: own.cross_entropy),
    "multivariate": (lambda: joint(2), lambda own: own.distribution.mean),
    "copula": (lambda: mt.fit_copula(DATA), lambda own: own.distribution.mean),
    "tree": (lambda: mt.fit_tree(DATA), lambda own: own.distribution.mean),
    "mixture": (lambda: ASSET, lambda own: own.mean),
    "distribution": (lambda: mt.fit(DATA).distribution, lambda own: own.mean),
    "solution": (lambda: wildcatter(True).solve(None, 300), lambda own: own.expected_value),
    "posterior": (lambda: wildcatter(True).posterior(), lambda own: own["cost"].mean),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_results_survive_copying_and_moving(kind):
    make, read = RESULTS[kind]
    result = make()
    for other in (
        copy.copy(result),
        copy.deepcopy(result),
        pickle.loads(pickle.dumps(result)),
        result.to("cpu"),
    ):
        close(read(other), read(result))
    assert read(result.to(torch.float32)).dtype == torch.float32
    assert read(result).dtype == torch.float64
    with pytest.raises(mt.InputError, match="cuda:99"):
        result.to("cuda:99")


def test_a_fit_moves_all_its_tensors():
    assert all(table.is_meta for table in mt.fit(DATA).to("meta")._estimates)


def test_fits_come_back_from_another_process():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        fit, both = pool.apply(mt.fit, [DATA]), pool.apply(mt.fit_multivariate, [DATA])
    close(fit.cross_entropy, mt.fit(DATA).cross_entropy, 1e-12)
    assert both.names == tuple(DATA)


def test_notebook_displays():
    fit, d = mt.fit(DATA), wildcatter(True)
    for result in (fit, fit["<b>"], fit.summary(), joint(1)):
        assert "&lt;b&gt;" in result._repr_html_()
        assert "<b>" not in result._repr_html_()
    assert "<svg" in fit["rain"]._repr_html_()
    assert "70 more" in mt.fit(np.random.default_rng(0).normal(size=(9, 100)))._repr_html_()
    assert "<td>diffuse</td>" in d.solve()._repr_html_()
    assert "<svg" in d.tornado()._repr_html_()


def test_mixtures_of_pytorch_and_scipy():
    x = torch.linspace(-9, 9, 7).double()
    close(ASSET.to_torch().log_prob(x), ASSET.log_prob(x), 1e-12)
    close(ASSET.to_scipy().cdf(x.numpy()), ASSET.cdf(x), 1e-12)
    back = mt.GaussianMixture.from_torch(ASSET.expand([2]).to_torch())
    close(back.stds, ASSET.stds.expand(2, -1))
    close(mt.GaussianMixture.from_scipy(ASSET.to_scipy()).cdf(x), ASSET.cdf(x), 1e-14)
    with pytest.raises(mt.InputError, match="atom"):
        mt.GaussianMixture([0.5, 0.5], 0, [0, 1]).to_torch()
    with pytest.raises(mt.InputError, match="Normals"):
        mt.GaussianMixture.from_scipy(stats.Mixture([stats.Uniform(a=0, b=1)]))
