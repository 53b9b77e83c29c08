import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import bernjax as bj
from bernjax.sklearn import BernsteinDensity

X = np.random.default_rng(0).beta(3, 6, (60, 1))


@pytest.fixture(scope="module")
def model():
    return BernsteinDensity(support=(0, 1), degree=7).fit(X)


def test_scores_are_the_fits_in_float64(model):
    scores = model.score_samples(X)
    assert (type(scores), scores.dtype, scores.shape) == (np.ndarray, np.float64, (60,))
    expected = bj.fit(X, (0, 1), degree=7).log_likelihood
    assert model.score(X) == scores.sum() == pytest.approx(expected, rel=1e-12)
    assert (model.degree_, model.support_, model.n_features_in_) == (7, (0, 1), 1)


def test_the_defaults_are_those_of_fit():
    model, fit = BernsteinDensity().fit(X), bj.fit(X)
    assert (model.degree_, model.support_) == (fit.degree, fit.dist.support)


def test_options_reach_the_fit():
    options = {"degree": range(12), "criterion": "aic", "constraint": bj.Constraint(at_high=0)}
    model = clone(BernsteinDensity(support=(0, 1), **options)).fit(X)
    expected = bj.fit(X, (0, 1), **options)
    np.testing.assert_array_equal(model.result_.path.score, expected.path.score)


def test_sample_weights_count_copies():
    model = BernsteinDensity(support=(0, 1), degree=1).fit([[0.1], [0.9]], sample_weight=[3, 1])
    np.testing.assert_allclose(model.result_.dist.weights, [13 / 16, 3 / 16], atol=1e-4)


def test_draws(model):
    draws = model.sample(1000, random_state=1)
    assert (draws.shape, draws.dtype, model.sample().shape) == ((1000, 1), np.float64, (1, 1))
    np.testing.assert_array_equal(draws, model.sample(1000, np.random.RandomState(1)))
    assert stats.kstest(draws[:, 0], model.result_.dist.to_scipy().cdf).pvalue > 0.01


def test_clone_and_pickle(model):
    assert pickle.loads(pickle.dumps(model)).score(X) == model.score(X)
    fresh = clone(model)
    assert fresh.get_params() == model.get_params()
    for call in (lambda: fresh.score(X), lambda: fresh.score_samples(X), fresh.sample):
        with pytest.raises(NotFittedError):
            call()


def test_in_a_pipeline(model):
    pipeline = make_pipeline(FunctionTransformer(np.log), clone(model)).fit(np.exp(X))
    np.testing.assert_allclose(pipeline.score_samples(np.exp(X)), model.score_samples(X), atol=1e-6)


def test_frames_and_vectors(model):
    frame = pd.DataFrame(X, columns=["share"])
    named = clone(model).fit(frame)
    assert named.feature_names_in_.tolist() == ["share"]
    assert named.score(frame) == model.score(frame["share"]) == model.score(X[:, 0].tolist())
    with pytest.raises(ValueError, match="feature names"):
        named.score(frame.rename(columns={"share": "other"}))


def test_grid_search_finds_a_sensible_degree():
    search = GridSearchCV(BernsteinDensity(support=(0, 1)), {"degree": [0, 1, 7]}, cv=3).fit(X)
    assert search.best_params_ == {"degree": 7}


def test_grid_search_survives_held_out_values_beyond_a_chosen_support():
    with pytest.warns(bj.FitWarning, match=r"charges each -708. Pass support=\(a, b\)"):
        search = GridSearchCV(BernsteinDensity(), {"degree": [0, 7]}, cv=3).fit(np.r_[X, [[1.5]]])
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"degree": 7}


def test_only_values_beyond_a_chosen_end_have_a_finite_charge():
    model = BernsteinDensity(support=(0, None), degree=7).fit(X)
    assert model.score([[0.3], [-1]]) == model.score_samples([[9]])[0] == -np.inf
    with pytest.warns(bj.FitWarning, match="1 of 2 values"):
        assert model.score([[0.3], [9]]) == pytest.approx(model.score([[0.3]]) - 708.4, abs=0.01)
    with pytest.warns(bj.FitWarning, match="score is -inf"):
        assert model.score([[9]]) == -np.inf


def test_bad_input_is_named(model):
    for method in (clone(model).fit, model.score_samples):
        with pytest.raises(ValueError, match="X has 2"):
            method(np.c_[X, X])
        with pytest.raises(ValueError, match="NaN"):
            method([[0.5], [np.nan]])


def test_without_scikit_learn_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "bernjax.sklearn")
    with pytest.raises(ImportError, match="pip install -U scikit-learn"):
        importlib.import_module("bernjax.sklearn")
