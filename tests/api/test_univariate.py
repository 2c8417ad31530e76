import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from tests.samples import close, q, same_fit, untidy


@pytest.fixture(scope="module")
def fit():
    return mt.fit({"signed": untidy(0), "skewed": untidy(1), "rain": untidy(3), "die": [1, 6] * 9})


def test_shapes(fit):
    assert fit.names == ("signed", "skewed", "rain", "die")
    for table in (fit.size, fit.power, fit.status, fit.cross_entropy, fit.outside, fit.count):
        assert table.shape == (4,)
    assert fit.path.shape == (4, 8)
    assert fit.mixture.weights.shape == (4, fit.size.max())
    assert (fit.mixture.weights > 0).sum(1).tolist() == fit.size.tolist()
    assert (fit.mixture.means.diff() >= 0).all()
    assert fit.relative_entropy.isnan().all()
    assert fit.distribution.expand((5, 4)).sample((2,)).shape == (2, 5, 4)
    assert fit.distribution.support.check(fit.distribution.sample((9,))).all()
    assert isinstance(fit.transform, torch.distributions.Transform)


def test_indexing(fit):
    same_fit(fit["rain"], fit[2])
    same_fit(fit[-2], list(fit)[2])
    assert fit["rain"].batch_shape == ()
    assert fit[1:3].names == fit[["skewed", "rain"]].names == fit[[1, 2]].names
    assert fit[fit.size == 0].names == ("die",)
    assert len(fit[fit.status == "empty"].summary()) == 0
    assert fit[[]].to_mixture().batch_shape == (0,)
    assert "rain" in fit
    with pytest.raises(KeyError, match="did you mean 'rain'"):
        fit["rian"]
    with pytest.raises(mt.InputError, match="no position"):
        fit[4]


def test_several_batch_dimensions():
    data = np.stack([untidy(seed) for seed in range(6)], 1).reshape(-1, 2, 3)
    fit = mt.fit(data, lower=[[None, 0, None], [0, 0, None]])
    assert fit.size.shape == fit.distribution.batch_shape == (2, 3)
    assert fit[1].names == ("1,0", "1,1", "1,2")
    same_fit(fit[1, 0], mt.fit(data[:, 1, 0], lower=0))


def test_a_fit_cannot_be_changed(fit):
    before = fit.mixture.means.clone()
    fit.mixture.means.zero_()
    close(fit.mixture.means, before)
    with pytest.raises(AttributeError):
        fit.size = 3
    for twin in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        close(twin.mixture.means, before)


def test_component_probs(fit):
    rain = fit["rain"]
    shares = rain.distribution.component_probs([0.0, 2.0, -1.0])
    mixture, y = rain.mixture, rain.transform(2.0)
    joint = mixture.weights.numpy() * stats.norm.pdf(y, mixture.means, mixture.stds)
    close(shares[0], [0] * len(joint) + [1])
    close(shares[1], [*joint / joint.sum(), 0], atol=1e-14)
    assert shares[2].sum().isnan()


def test_to_mixture_keeps_the_distribution(fit):
    d, mixture = fit.distribution, fit.to_mixture()
    close(mixture.weights.sum(-1), 1, atol=1e-14)
    close(mixture.mean, d.mean, rtol=1e-6)
    close(mixture.variance, d.variance, rtol=1e-6)
    x = d.icdf(np.linspace(0.01, 0.99, 50)[:, None])
    close(mixture.cdf(x), d.cdf(x), atol=0.015)
    close(mixture.log_prob(0.0)[2], d.log_prob(0.0)[2])
    close(fit["signed"].to_mixture().means, fit["signed"].mixture.means)
    assert fit["die"].to_mixture().stds.tolist() == [0, 0]
    assert fit["skewed"].to_mixture(max_size=2).weights.shape == (2,)


def test_to_mixture_says_when_the_variance_is_infinite():
    fit = mt.fit({"heavy": 1 / (2.5 + q(60))}, power=-1)
    assert fit.distribution.mean.isinf()
    with pytest.warns(mt.FitWarning, match="variance is infinite for 'heavy'"):
        assert fit.to_mixture().mean.isfinite()


def test_summary(fit):
    frame = fit.summary().to_pandas()
    assert tuple(frame.index) == fit.names
    close(frame["mean"], fit.distribution.mean, rtol=1e-12)
    close(frame["p95"], fit.distribution.icdf(0.95), rtol=1e-12)
    assert frame["atoms"].tolist() == [0, 0, 1, 2]
    lines = str(fit.summary()).splitlines()
    assert [line.split()[0] for line in lines] == ["name", *fit.names]


def test_a_printed_summary_is_short_and_inert():
    names = ["\x1b[2Jx\ny", "long" * 40 + "end", *map(str, range(500))]
    text = str(mt.fit({name: 1.6e9 + 100 * q(9) for name in names}, max_size=1).summary())
    assert "\x1b" not in text
    assert "end  ok" in text
    assert "... 472 more ..." in text
    assert f"{1.6e9 + 100 * q(9).std() * stats.norm.ppf(0.05):.0f}" in text  # enough digits
    assert len(text.splitlines()) == 32
