import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bernjax as bj

from . import reference
from .support import beta_sample, quiet


@pytest.mark.slow
def test_ragged_rows_equal_single_fits():
    rng = np.random.default_rng(0)
    rows = [rng.beta(*rng.uniform(1, 8, 2), rng.integers(5, 256)) for _ in range(60)]
    rows += [reference.hard_sample(rng, largest=128) for _ in range(10)]
    with quiet():
        fits, singles = bj.fit_batch(rows, (0, 1)), [bj.fit(row, (0, 1)) for row in rows]
    assert (
        len(fits) == 70 and fits.dist.batch_shape == (70,) and fits.dist.degree == fits.degree.max()
    )
    at_half = fits.dist.prob(0.5)
    for row, (fit, single) in enumerate(zip(fits, singles, strict=True)):
        assert (fit.degree, fit.status, fit.n) == (single.degree, single.status, single.n)
        assert_allclose(fit.dist.weights, single.dist.weights, atol=1e-6)
        assert_allclose(fit.path, single.path, atol=1e-6)
        assert_allclose(at_half[row], single.dist.prob(0.5), rtol=1e-5, atol=1e-30)


def test_each_row_has_its_own_support_and_weights():
    data, counts = beta_sample((3, 50)) * [[1], [10], [100]], np.arange(150).reshape(3, 50) % 3
    for support, own in [
        (None, None),
        ((0, [1, 10, 100]), (0, 10)),
        ([(0, 1), (0, 10), (0, 100)], (0, 10)),
    ]:
        for weights, row_weights in [(counts, counts[1]), (counts[0], counts[0])]:
            fit = bj.fit_batch(data, support, degree=4, sample_weight=weights)[1]
            single = bj.fit(data[1], own, degree=4, sample_weight=row_weights)
            assert fit.dist.support == single.dist.support
            assert_allclose(fit.log_likelihood, single.log_likelihood)


def test_bad_rows_cost_the_others_nothing():
    good = beta_sample(50)
    with pytest.warns(bj.FitWarning, match=r"INVALID_INPUT, rows 1, 2, 3, 5\..*NaN") as caught:
        fits = bj.fit_batch([good, [0.5, np.nan], [], [2.0], [0.3] * 9, ["a"], good], (0, 1))
    assert len(caught) == 1 and "SPIKE, row 4" in str(caught[0].message)
    assert_array_equal(fits.converged, [1, 0, 0, 0, 1, 0, 1])
    assert fits[1].status == bj.Status.INVALID_INPUT and "failed" in fits[1].summary()
    assert_allclose(fits[-1].log_likelihood, bj.fit(good, (0, 1)).log_likelihood)
    assert_array_equal(np.isnan(fits.estimate(lambda d: d.mean()).se), ~fits.converged)
    assert fits[fits.converged].converged.all() and "3 of 7" in fits.summary()
    with pytest.raises(IndexError):
        fits[7]


def test_a_batch_of_only_bad_rows():
    with pytest.warns(bj.FitWarning, match="2 of 2 rows"):
        assert not bj.fit_batch([[np.nan], []]).converged.any()


def test_nan_pads_rows_when_omitted():
    with pytest.warns(bj.FitWarning, match="sample size is only 2"):
        fits = bj.fit_batch([[0.1, 0.5, np.nan], [0.2, 0.3, 0.4]], nan_policy="omit")
    assert_array_equal(fits.n, [2, 3])


def test_progress(capsys):
    bj.fit_batch(beta_sample((2, 50)), (0, 1), progress=True)
    assert "samples" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": [0.1, 0.2]}, "use `fit`"),
        ({"data": []}, "no rows"),
        ({"data": bj.Grouped([0, 1], [3])}, "2-D array or a list"),
        ({"support": (1, 0)}, "a < b"),
        ({"support": (0, [1, 1])}, "2 entries, but there are 3 rows"),
        ({"sample_weight": np.ones((2, 4))}, "3 rows but sample_weight has 2"),
        ({"solver": "sgd"}, "Unknown solver"),
    ],
)
def test_faults_of_the_whole_call_raise(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bj.fit_batch(**{"data": np.full((3, 4), 0.5), "support": (0, 1)} | arguments)


def test_two_rows_read_their_supports_as_more_rows_do():
    data = beta_sample((2, 50)) + np.array([[-2], [1]])
    for support in ([(-3, -1), (1, 2)], np.array([(-3, -1), (1, 2)]), ([-3, 1], [-1, 2])):
        assert [fit.dist.support for fit in bj.fit_batch(data, support, degree=4)] == [
            (-3, -1),
            (1, 2),
        ]


FRAME = pd.DataFrame({"year": 2021 - np.arange(100) % 3, "value": beta_sample(100)})


def test_the_groups_of_a_data_frame_keep_their_keys():
    fits = bj.fit_batch(FRAME.groupby("year").value, (0, 1), degree=4)
    single = bj.fit(FRAME.value[1::3], (0, 1), degree=4)
    assert fits.keys == (2019, 2020, 2021) and fits.n.tolist() == [33, 33, 34]
    assert_allclose(fits.loc[2020].dist.weights, single.dist.weights)
    assert fits[::-2].keys == (2021, 2019) and pickle.loads(pickle.dumps(fits)).keys == fits.keys
    (line,) = (line.split() for line in fits.summary().splitlines() if "2020" in line)
    assert line[:2] == ["2020", "33"]
    assert float(line[3]) == pytest.approx(float(single.dist.icdf(0.5)), abs=1e-3)
    table = pd.DataFrame(fits.to_dict()).set_index(["sample", "name"])
    assert_allclose(table.loc[2020, "mean"].iloc[:4].tolist(), single.estimate(lambda d: d.mean()))
    with pytest.raises(KeyError, match="no group 0"):
        fits.loc[0]
    assert not hasattr(single, "keys")


def test_weights_follow_their_groups():
    frame = FRAME.assign(w=1 + np.arange(100) % 5, year=FRAME.year.where(FRAME.index != 7))
    groups, totals = frame.groupby("year", sort=False), frame.groupby("year", sort=False).w.sum()
    for weights in (frame.w, frame.w.to_numpy(), groups.w, frame.groupby("year").w):
        assert_array_equal(
            bj.fit_batch(groups.value, (0, 1), degree=4, sample_weight=weights).n, totals
        )
    with pytest.raises(ValueError, match="row labels"):
        bj.fit_batch(groups.value, (0, 1), sample_weight=frame.w.sort_values())


def test_a_group_that_fails_is_named_by_its_key():
    with pytest.warns(bj.FitWarning, match=r"INVALID_INPUT, group \('b', 2\)"):
        fits = bj.fit_batch({("a", 1): beta_sample(50), ("b", 2): [2.0]}, (0, 1), degree=4)
    assert ["b,", "2", "INVALID_INPUT"] in [line.split() for line in fits.summary().splitlines()]
    columns = fits.to_dict()
    assert columns["sample"][-1] == ("b", 2)
    assert_array_equal(np.isnan(columns["value"]), ~columns["converged"])
