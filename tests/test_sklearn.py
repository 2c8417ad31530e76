import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import mogtorch as mt
from mogtorch.sklearn import GaussianTransformer, MixtureDensity
from tests.samples import close, untidy

TABLE = pd.DataFrame({"skewed": untidy(1), "rain": untidy(3), "gaps": untidy(4)})


@pytest.mark.filterwarnings(
    "ignore::mogtorch.FitWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.parametrize("kind", [MixtureDensity, GaussianTransformer])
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
