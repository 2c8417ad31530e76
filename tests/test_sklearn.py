import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import mogtorch as mt
from mogtorch.sklearn import GaussianTransformer, MixtureDensity, ModeEncoder
from tests.samples import close, untidy

TABLE = pd.DataFrame({"skewed": untidy(1), "rain": untidy(3), "gaps": untidy(4)})


@pytest.mark.filterwarnings(
    "ignore::mogtorch.FitWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.parametrize("kind", [MixtureDensity, GaussianTransformer, ModeEncoder])
def test_scikit_learns_own_checks(kind):
    assert len(check_estimator(kind())) > 30


def test_the_transformer_gives_gaussians_and_comes_back():
    transformer = GaussianTransformer().set_output(transform="pandas")
    scores = transformer.fit_transform(TABLE)
    assert stats.kstest(scores.skewed, "norm").pvalue > 0.2
    close(scores.rain.min(), stats.norm.ppf((TABLE.rain == 0).mean() / 2), 1e-12)
    close(transformer.inverse_transform(scores), TABLE, 1e-9, 1e-9)
    assert transformer.transform(TABLE[:1] * 0 - 1e9).abs().max().max() == 8


def test_in_a_pipeline_and_a_search():
    pipeline = make_pipeline(GaussianTransformer(lower={"rain": 0}), LinearRegression())
    pipeline.set_output(transform="pandas").fit(TABLE[["skewed", "rain"]], np.log(TABLE.skewed))
    assert pipeline[-1].feature_names_in_.tolist() == ["skewed", "rain"]
    search = GridSearchCV(MixtureDensity(), {"size": [1, 3]}, cv=2).fit(TABLE[["gaps"]])
    assert search.best_params_ == {"size": 3}


def test_the_density_is_the_fits():
    model = MixtureDensity().fit(TABLE)
    close(model.score_samples(TABLE), mt.fit(TABLE).distribution.log_prob(TABLE).nansum(1), 1e-12)
    close(model.sample(20000, random_state=0).mean(0), TABLE.mean(), rtol=0.05)


def test_a_value_that_the_fit_excludes_has_a_finite_low_score():
    x = np.random.default_rng(0).lognormal(size=(200, 1))
    model = MixtureDensity().fit(np.c_[x, x > 1])
    usual, negative, further, unseen = model.score_samples([[1, 1], [-1, 1], [-50, 1], [1, 0.5]])
    assert -np.inf < further < negative < usual - 5
    assert -np.inf < unseen < usual - 4
    assert np.isfinite(model.score([[-1, 7]]))


WIDE = TABLE.assign(humps=untidy(0), ratio=untidy(7), flag=untidy(0) > 0, same=3.0, none=np.nan)


@pytest.fixture(scope="module")
def encoder():
    with pytest.warns(mt.FitWarning):
        return ModeEncoder().fit(WIDE)


def test_the_encoding_is_a_score_and_a_component(encoder):
    encoded = pd.DataFrame(encoder.transform(WIDE), columns=encoder.get_feature_names_out())
    assert np.isfinite(encoded).all().all()
    for name in WIDE:
        assert (encoded.filter(regex=f"^{name}_(comp|miss)").sum(axis=1) == 1).all()
    own = encoder.fit_["humps"].mixture
    joint = stats.norm.pdf(WIDE[["humps"]], own.means, own.stds) * own.weights.numpy()
    best = joint.argmax(1)
    close(encoded.filter(like="humps_comp"), np.eye(len(own.means))[best])
    close(
        encoded.humps_score, (WIDE.humps - own.means[best].numpy()) / own.stds[best].numpy(), 1e-12
    )
    close(encoded.rain_component0, WIDE.rain == 0)
    close(encoded.gaps_missing, WIDE.gaps.isna())
    close(encoder.inverse_transform(encoded), WIDE.to_numpy(float), rtol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_encoder_takes_tensors(dtype):
    x = torch.tensor(np.c_[TABLE, np.tile([0.1, 0.7], 300)], dtype=dtype, requires_grad=True)
    encoder = ModeEncoder()
    encoded = encoder.fit_transform(x)
    back = encoder.inverse_transform(encoded)
    assert encoded.dtype == back.dtype == dtype
    close(back, x, atol=1e-6, rtol=1e-5)
    back.nansum().backward()
    close(x.grad[:, 0], 1, atol=1e-3)
    assert x.grad.isfinite().all()


def test_the_encoder_tells_atoms_one_bit_apart():
    x = np.tile([0.3, 0.1 + 0.2, np.nextafter(0.1 + 0.2, 1), 7.0], 50)[:, None]
    encoder = ModeEncoder().fit(x)
    assert (encoder.inverse_transform(encoder.transform(x)) == x).all()


def test_any_output_of_a_generator_is_a_possible_row(encoder):
    noise = 5 * np.random.default_rng(0).normal(size=(500, len(encoder.get_feature_names_out())))
    rows = pd.DataFrame(encoder.inverse_transform(noise), columns=WIDE.columns)
    assert set(rows.flag) == {0, 1}
    assert rows.rain.min() == 0
    assert np.isfinite(rows[["skewed", "rain", "humps", "ratio"]]).all().all()
    with pytest.raises(mt.InputError, match="the encoding has"):
        encoder.inverse_transform(noise[:, 1:])


def test_a_value_that_the_encoders_fit_rules_out_is_named(encoder):
    with pytest.warns(mt.FitWarning, match="'rain'.*'flag'.*nearest"):
        encoded = encoder.transform(WIDE[:1].assign(rain=-5, flag=0.8, skewed=np.nan))
    close(encoder.inverse_transform(encoded)[0, [0, 1, 5]], [np.nan, 0, 1])
