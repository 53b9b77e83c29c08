import pickle
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bernjax as bj

from .support import D_WEIGHTS, D, beta_sample, real_data

INTEGERS = [1, 1, 1, 9]


@pytest.mark.parametrize(
    "data",
    [
        INTEGERS,
        tuple(map(Decimal, INTEGERS)),
        np.array(INTEGERS, np.uint8),
        np.array(INTEGERS, np.float16),
        np.array(INTEGERS, np.float32),
        np.array(INTEGERS).reshape(4, 1),
        jax.numpy.array(INTEGERS),
        pd.Series(INTEGERS, index=[7, 3, 3, "a"]),
        pd.Series(INTEGERS, dtype="Int64"),
        pd.DataFrame({"x": INTEGERS}),
    ],
    ids=lambda data: type(data).__name__,
)
def test_containers(data):
    fit = bj.fit(data, (0, 10), degree=1)
    assert_allclose(fit.dist.weights, D_WEIGHTS, atol=1e-7)
    assert_allclose(fit.log_likelihood, 0.5232481438 - 4 * np.log(10))
    assert fit.n == 4


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-9), (0, 1e12), (1.8e9, 60), (-5, 1e-3)])
def test_units_do_not_matter(shift, scale):
    support = (shift, shift + scale)
    assert_allclose(bj.fit(shift + scale * D, support, degree=1).dist.weights, D_WEIGHTS, atol=1e-7)
    for t in (beta_sample(100), beta_sample(100).round(2)):
        assert bj.fit(shift + scale * t, support).degree == bj.fit(t, (0, 1)).degree
        assert bj.fit(shift + scale * t).degree == bj.fit(t).degree


@pytest.mark.parametrize(
    "weights", [(3, 1), (0.75, 0.25), (3e6, 1e6), (3e-12, 1e-12), (3e15, 1e15)]
)
def test_sample_weights_count_copies(weights):
    data, weights = np.array([0.9, 7, np.nan, 0.1]), np.array([weights[1], 0, 0, weights[0]], float)
    before = data.copy(), weights.copy()
    fit = bj.fit(data, (0, 1), degree=1, sample_weight=weights)
    assert_allclose(fit.dist.weights, D_WEIGHTS, atol=1e-6)
    assert fit.n == weights.sum() and fit.converged
    assert_array_equal((data, weights), before)


def test_weights_and_copies_give_one_automatic_fit():
    t, copies = beta_sample(60), np.arange(60) % 4
    weighted, repeated = bj.fit(t, sample_weight=copies), bj.fit(np.repeat(t, copies))
    assert weighted.dist.support == repeated.dist.support
    assert_allclose(weighted.dist.weights, repeated.dist.weights)


def test_weights_that_sum_to_one_warn():
    with pytest.warns(bj.FitWarning, match="one observation.*rescale") as caught:
        fit = bj.fit(beta_sample(100), (0, 1), sample_weight=np.full(100, 0.01))
    assert fit.status == bj.Status.SMALL_WEIGHTS and caught[0].filename == __file__


@pytest.mark.parametrize("degree", [1, 2, 10, 100])
def test_values_at_the_ends(degree):
    weights = bj.fit([0] * 7 + [1] * 3, (0, 1), degree=degree).dist.weights
    assert_allclose(weights[[0, -1]], [0.7, 0.3], atol=1e-7)


def test_no_leak_at_the_boundary():
    assert_allclose(bj.fit((np.arange(1000) + 0.5) / 1000, (0, 1)).dist.prob([0, 1]), 1, rtol=0.01)


def test_optima_on_the_boundary():
    assert_allclose(bj.fit([0.3] * 20, (0, 1), degree=10).dist.weights, np.eye(11)[3], atol=1e-7)
    assert_allclose(bj.fit([0.1, 0.2, 0.3, 0.4], (0, 1), degree=1).dist.weights, [1, 0], atol=1e-9)
    with pytest.warns(bj.FitWarning, match="sample size is only 1"):
        assert bj.fit([0.4], (0, 1)).degree == 0


@pytest.mark.parametrize(
    "support", [None, (None, None), (-np.inf, np.inf), (0, None), (None, 1), (0, np.inf)]
)
def test_a_support_from_the_data_lies_beyond_them(support):
    t = beta_sample(100)
    low, high = bj.fit(t, support, degree=5).dist.support
    assert t.min() - np.ptp(t) / 3 < low < t.min() and t.max() < high
    for given, end in zip(support or (), (low, high), strict=False):
        assert given not in (0, 1) or end == given


def test_a_support_is_beyond_values_one_float_apart():
    low, high = bj.fit([1, np.nextafter(1, 2)], degree=1).dist.support
    assert low < 1 and high > np.nextafter(1, 2)


def test_float32_values_at_an_end_are_inside():
    assert bj.fit(np.float32([0.05, 0.1]), (0, 0.1), degree=1).n == 2


@pytest.mark.parametrize(
    "data",
    [
        [*D, np.nan],
        [*D, None],
        pd.Series([*D, None], dtype="Float64"),
        np.ma.masked_less([*D, -1], 0),
    ],
)
def test_missing_values(data):
    with pytest.raises(ValueError, match=r'1 of 5 values are NaN.*row 4.*nan_policy="omit"'):
        bj.fit(data, (0, 1), degree=1)
    fit = bj.fit(data, (0, 1), degree=1, nan_policy="omit")
    assert fit.n == 4
    assert_allclose(fit.dist.weights, D_WEIGHTS, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": [0.1, np.inf]}, "1 of 2 values are infinite"),
        ({"data": [0.1, np.inf], "support": None, "nan_policy": "omit"}, "infinite"),
        (
            {"data": [-2, 0.5, 5.1]},
            r"2 of 3 .* outside .*smallest is -2.0 .* largest is 5.1. Widen",
        ),
        ({"data": [-2, 0.5, 3], "support": (0, None)}, "1 of 3 values lie outside"),
        ({"data": [-2, -1], "support": (0, None)}, "outside"),
        ({"data": []}, "no data"),
        ({"data": [np.nan], "nan_policy": "omit"}, "no data to fit: 1 of 1 values are NaN"),
        ({"data": [0.3] * 20, "support": None}, "All 20 values are 0.3.*Pass support"),
        ({"data": [0.1, "a"]}, "1 of 2 entries are text.*'a', in row 1"),
        ({"data": "0.5"}, "text"),
        ({"data": [1j]}, "real numbers"),
        ({"data": np.ones((3, 2))}, r"shape \(3, 2\).*fit_batch"),
        ({"data": [[0.1], [0.2, 0.3]]}, "fit_batch"),
        ({"support": (1, 1)}, "a < b"),
        ({"support": (0, np.nan)}, "two numbers"),
        ({"support": (0, 1, 2)}, "pair"),
        ({"sample_weight": [1, -1, 1, 1]}, "1 of 4 sample weights are negative.*row 1"),
        ({"sample_weight": [1, np.nan, 1, 1]}, "not finite"),
        ({"sample_weight": np.zeros(4)}, "All 4 sample weights are zero"),
        ({"sample_weight": [1, 1]}, "4 entries but sample_weight has 2"),
        ({"degree": -1}, "0 or more"),
        ({"degree": 2.5}, "whole number"),
        ({"degree": True}, "whole number"),
        ({"degree": "auto"}, "whole number"),
        ({"degree": []}, "no candidates"),
        ({"degree": 5001}, "limit of 5,000"),
        ({"degree": range(10**12)}, "limit of 5,000"),
        ({"degree": [2, 3], "criterion": "changepoint"}, "only 2"),
        ({"criterion": "mdl"}, "Unknown criterion 'mdl'.*'penalized'"),
        ({"solver": "sgd"}, "Unknown solver"),
        ({"nan_policy": "propagate"}, "Unknown nan_policy"),
        ({"init": "best"}, "Unknown init"),
        ({"init": [1, 1], "degree": 3}, "init has 2 weights"),
        ({"init": [-1, 2], "degree": 1}, "negative"),
        ({"tol": 0}, "positive"),
        ({"max_steps": -1}, "0 or more"),
        ({"polish": "no"}, "True or False"),
        ({"constraint": "convex"}, "Constraint"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bj.fit(**{"data": D, "support": (0, 1)} | arguments)


def test_the_result_is_numpy_and_leaves_jax_alone():
    values, support = real_data("faithful")
    fit = bj.fit(values, support, degree=20)
    assert not jax.config.jax_enable_x64
    assert fit.dist.weights.dtype == np.float64
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))
    assert_allclose(fit.log_likelihood, fit.dist.log_prob(values).sum(), rtol=1e-6)
    assert_allclose(jax.jit(lambda f: f.dist.mean())(fit), fit.dist.mean(), rtol=1e-6)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_summary():
    summary = bj.fit(D, (0, 1), degree=1).summary(weights=True)
    for part in ("1 (fixed)", "0.523248", "certified", "0.812500", "0.270633", "OK"):
        assert part in summary
    assert repr(summary) == summary


def test_progress(capsys):
    bj.fit(D, (0, 1), degree=1)
    assert capsys.readouterr() == ("", "")
    bj.fit(D, (0, 1), degree=1, progress=True)
    assert "degrees" in capsys.readouterr().err


@pytest.mark.parametrize("smooth", [False, True])
def test_a_fit_as_a_file_and_as_columns(smooth, tmp_path):
    fit = bj.fit(beta_sample(100), (0, 1), smooth=smooth)
    fit.save(tmp_path / "fit.json")
    assert_allclose(bj.load(tmp_path / "fit.json").weights, fit.dist.weights, rtol=1e-12)
    columns = fit.to_dict()
    assert list(columns) == ["name", "value", "standard_error", "lower", "upper"]
    median = [column[columns["name"] == "median"][0] for column in list(columns.values())[1:]]
    assert_allclose(median, fit.estimate(lambda d: d.icdf(0.5).astype("float32")), rtol=1e-3)
