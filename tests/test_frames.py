"""One table from pandas, polars, Arrow and a dict; and rows whose labels disagree."""

import datetime
import decimal
import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose, assert_array_equal

import bernjax as bj
from bernjax._core.columns import named_columns
from bernjax._core.frames import same_rows
from bernjax._data import table as covariates
from bernjax._data.intake import cluster_codes

RNG = default_rng(0)
DOSE, NOISE = RNG.normal(size=(2, 200))
ARM = RNG.choice(["placebo", "low", "high"], 200)
RESPONSE = DOSE + (ARM == "low") + NOISE
COLUMNS = {
    "arm": [None if k % 20 < 3 else str(arm) for k, arm in enumerate(ARM)],
    "dose": DOSE.tolist(),
    "visits": [None if k == 0 else int(v) for k, v in enumerate(RNG.poisson(40, 200))],
    "smokes": [None if k == 1 else bool(v) for k, v in enumerate(RNG.random(200) < 0.4)],
    "price": [decimal.Decimal(int(v)) / 8 for v in RNG.integers(1, 900, 200)],
    "seen": [datetime.date(2020, 1, 1) + datetime.timedelta(k * k % 211) for k in range(200)],
    "waited": [datetime.timedelta(hours=12 * k) for k in range(200)],
    "site": [k % 3 for k in range(200)],
}


def tables(*names):
    columns = {name: COLUMNS[name] for name in names}
    frame, polar, arrow = pd.DataFrame(columns), pl.DataFrame(columns), pa.table(columns)
    found = [columns, frame.convert_dtypes(), polar.lazy(), arrow.to_batches()[0]]
    if "arm" in names:
        frame = frame.astype({"arm": "category"})
        polar = polar.cast({"arm": pl.Categorical})
        arrow = arrow.set_column(0, "arm", arrow["arm"].dictionary_encode())
    shuffled_index = frame.set_axis(RNG.permutation(200))
    held_by_pandas = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    return [*found, frame, polar, arrow, held_by_pandas, pa.Table.from_pandas(shuffled_index)]


def series(name):
    return [
        make({name: COLUMNS[name]})[name] for make in (dict, pd.DataFrame, pl.DataFrame, pa.table)
    ]


def test_a_regression_is_the_same_from_every_library():
    fits = [
        bj.fit_regression(RESPONSE, table, degree=0, nan_policy="omit")
        for table in tables("arm", "dose", "visits", "smokes", "price")
    ]
    assert fits[0].names == ("arm[low]", "arm[placebo]", "dose", "visits", "smokes", "price")
    for fit in fits:
        assert (fit.names, fit.n) == (fits[0].names, 170)
        assert_array_equal(fit.coefficients, fits[0].coefficients)


def test_a_copula_is_the_same_from_every_library():
    fits = [bj.fit_copula(t, degree=2, nan_policy="omit") for t in tables("visits", "price")]
    for fit in fits:
        assert (fit.names, fit.n) == (("visits", "price"), 199)
        assert jax.tree.all(jax.tree.map(np.array_equal, fit.dist, fits[0].dist))


@pytest.mark.slow
def test_a_joint_density_is_the_same_from_every_library():
    columns = {name: COLUMNS[name] for name in ("visits", "price")}
    libraries = dict, pd.DataFrame, pl.DataFrame, pa.table
    fits = [bj.fit_joint(make(columns), warp="normal", nan_policy="omit") for make in libraries]
    for fit in fits:
        assert (fit.names, fit.n) == (("visits", "price"), 199)
        assert fit.log_likelihood == fits[0].log_likelihood


def test_a_batch_is_the_same_from_every_library():
    rows = [COLUMNS["visits"], COLUMNS["dose"]]
    expected = bj.fit_batch(np.array(rows, float), degree=3, nan_policy="omit")
    for samples in zip(series("visits"), series("dose"), strict=True):
        fits = bj.fit_batch(list(samples), degree=3, nan_policy="omit")
        assert fits.n.tolist() == [199, 200]
        assert_allclose(fits.dist.weights, expected.dist.weights, atol=1e-9)


@pytest.mark.parametrize("name", ["seen", "waited"])
def test_times_are_refused_alike_with_advice_that_works(name):
    messages, calls = set(), (bj.fit_joint, bj.fit_copula, lambda t: bj.fit_regression(RESPONSE, t))
    for table in tables("dose", name):
        for call in calls:
            with pytest.raises(TypeError, match=f"'{name}' must hold real numbers, not dates") as e:
                call(table)
            messages.add(str(e.value))
    assert len(messages) == 1
    to_duration, to_days = re.findall("`(.*?)`", messages.pop())
    for column in series(name):
        with pytest.raises(TypeError, match="not dates or durations"):
            bj.fit(column)
        duration = eval(to_duration, {"np": np, "dates": column}) if name == "seen" else column
        days = eval(to_days, {"np": np, "duration": duration})
        assert days[:3].tolist() == ([7305, 7306, 7309] if name == "seen" else [0, 0.5, 1])


def test_one_column_is_the_same_from_every_library():
    expected = bj.fit(COLUMNS["visits"][1:], degree=3)
    coded = [pa.array(COLUMNS["visits"]).dictionary_encode(), pd.Categorical(COLUMNS["visits"])]
    for data in [*series("visits"), *tables("visits")[1:], *coded]:
        fit = bj.fit(data, degree=3, nan_policy="omit")
        assert fit.n == 199
        assert_allclose(fit.dist.weights, expected.dist.weights, atol=1e-9)


def test_a_model_of_ones_own_is_the_same_from_every_library():
    def log_likelihood(means, rows):  # whole numbers serve as indices
        return -((rows["dose"] - means[rows["site"]]) ** 2) / 2

    expected = [DOSE[np.equal(COLUMNS["site"], k)].mean() for k in range(3)]
    for table in tables("dose", "site"):
        assert_allclose(bj.fit_model(log_likelihood, np.zeros(3), table).params, expected, 1e-5)


def test_labels_of_clusters_keep_their_nulls_and_their_digits():
    with pytest.raises(ValueError, match="30 of 200 labels in clusters are NaN or missing"):
        bj.fit(np.arange(200), clusters=pa.array(COLUMNS["arm"]).dictionary_encode())
    for make in (pd.Series, pl.Series, pa.array, list):
        assert cluster_codes(make([2**60, 2**60 + 1, 2**60]), 3)[0].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (pd.Categorical([10, 2, 1, 2]), ("1", "2", "10")),
        (pd.Series(pd.Categorical(list("abba"), categories=["b", "a"])), ("b", "a")),
        (pl.Series(list("abba"), dtype=pl.Enum(["b", "a"])), ("b", "a")),
        (pl.Series(list("baab"), dtype=pl.Categorical), ("a", "b")),
        (pa.array([10, 2, 1, 2]).dictionary_encode(), ("1", "2", "10")),
        (pa.array([2.5, np.nan, 1.5, None]).dictionary_encode(), ("1.5", "2.5")),
        (pa.DictionaryArray.from_arrays([1, 0, 0, 1], ["b", "a"], ordered=True), ("b", "a")),
    ],
)
def test_a_bare_categorical_has_levels(column, levels):
    ((name, entries),) = named_columns(column, "covariates").items()
    assert covariates.read(name, entries).order == levels


def test_two_columns_of_one_name_are_refused():
    arrow = pa.table([DOSE, NOISE], names=["x", "x"])
    for table in (arrow, pd.DataFrame(np.c_[DOSE, NOISE], columns=["x", "x"])):
        with pytest.raises(ValueError, match="Several columns are named 'x'"):
            bj.fit_copula(table)


def test_row_labels_that_disagree_are_refused_with_advice_that_works():
    a, b = pd.Series(DOSE), pd.Series(RESPONSE).sort_values()
    with pytest.raises(ValueError, match=r"labels of column 'a' and column 'b' disagree: row 0"):
        bj.fit_copula({"a": a, "b": b})
    with pytest.raises(ValueError, match=r"of data\[0\] and weights disagree"):
        same_rows({"data": (a, DOSE), "weights": b.to_frame()})
    with pytest.raises(ValueError, match="disagree: row 1"):  # two missing labels agree
        same_rows({name: pd.Series([0, 0], pd.array([None, k])) for k, name in enumerate("ab")})
    assert same_rows({"a": a, "b": b.to_numpy(), "c": None}) is a.index
    found = bj.fit_copula({"a": a, "b": b.loc[a.index]}, degree=2)
    assert found.log_likelihood == bj.fit_copula(np.c_[DOSE, RESPONSE], degree=2).log_likelihood


def test_covariates_are_coded_alike_when_traced():
    counts = np.where(np.arange(200) == 7, 0.0, 1.0)
    dose = np.where(counts > 0, DOSE, np.nan)

    def coded(dose, counts):
        columns = covariates.read_covariates({"arm": ARM, "dose": dose})
        terms, codes = covariates.design_matrix(columns, counts)
        assert [term.labels for term in terms] == [["arm[low]", "arm[placebo]"], ["dose"]]
        return codes, covariates.coded_like(terms, {"dose": dose[:2], "arm": "low"})

    expected = np.c_[ARM == "low", ARM == "placebo", DOSE] * counts[:, None]
    for codes, new in (coded(dose, counts), jax.jit(coded)(dose, counts)):
        np.testing.assert_allclose(codes, expected, rtol=1e-6)
        np.testing.assert_allclose(new, [[1, 0, DOSE[0]], [1, 0, DOSE[1]]], rtol=1e-6)
    table = jax.jit(lambda x: covariates.design_matrix(covariates.read_covariates(x), counts)[1])
    np.testing.assert_allclose(table(expected), expected, rtol=1e-6)
