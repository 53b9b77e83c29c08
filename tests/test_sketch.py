import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bernjax as bj

from . import reference
from .support import beta_sample

LARGE = beta_sample(1_000_000, a=2.5, b=4)


@pytest.mark.slow
def test_a_large_array_is_sketched_and_nearly_optimal():
    fit = bj.fit(3 + 2 * LARGE, (3, 5), degree=50)
    assert fit.converged and fit.n == 1_000_000 and "for a sketch" in fit.summary()
    assert bj.optimality_gap(fit.dist, 3 + 2 * LARGE) <= 1e-2


def test_the_raw_gap_is_worked_out_in_chunks():
    t, weights = LARGE[:70_000], np.full(51, 1 / 51)
    expected = reference.gap(reference.components(t, 50), np.ones(len(t)), weights)
    assert_allclose(bj.optimality_gap(bj.Bernstein(weights), t), expected)


def test_sketches_add_and_pickle_and_never_change():
    empty = bj.Sketch((0, 1))
    parts = [empty.update(part) for part in np.split(LARGE, [0, 10, 400_000])]
    whole = pickle.loads(pickle.dumps(sum(parts)))
    assert (empty.n, parts[1].n, whole.n) == (0, 10, 1_000_000)
    assert len(pickle.dumps(whole)) == len(pickle.dumps(empty))
    assert_allclose(
        bj.fit(whole, degree=50).log_likelihood,
        bj.fit(LARGE, (0, 1), degree=50).log_likelihood,
        rtol=1e-12,
    )


def test_a_few_values_are_kept_exactly():
    t, counts = np.array([0, 1e-9, 0.25, 0.25001, 0.5, 0.77, 1]), np.arange(1, 8)
    sketched = bj.fit(bj.Sketch((0, 1)).update(t, counts), degree=20)
    assert_allclose(
        sketched.log_likelihood, bj.fit(t, (0, 1), degree=20, sample_weight=counts).log_likelihood
    )


def test_rounding_is_noticed_through_a_sketch():
    fit = bj.fit((100 * beta_sample(30_000, a=5, b=7)).round().astype(int), (0, 100))
    assert "step of 1;" in fit.summary() and fit.degree == 10


def test_large_arrays_get_the_same_checks():
    values = np.r_[LARGE, np.nan]
    with pytest.raises(ValueError, match="1 of 1000001 values are NaN"):
        bj.fit(values, (0, 1), degree=50)
    fit = bj.fit(values, degree=50, nan_policy="omit")
    assert fit.n == 1_000_000 and fit.dist.support[0] < LARGE.min()
    with pytest.raises(ValueError, match=r"outside the support.*largest is 1.5"):
        bj.fit(np.r_[LARGE, 1.5], (0, 1), degree=50)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bj.Sketch((0, None)), "both ends"),
        (lambda: bj.Sketch((0, 1)) + bj.Sketch((0, 2)), "cannot be added"),
        (lambda: bj.Sketch((0, 1)).update([np.inf]), "infinite"),
        (lambda: bj.fit(bj.Sketch((0, 1))), "no data"),
        (lambda: bj.fit(bj.Sketch((0, 1)).update([0.5]), (0, 2)), "built on the support"),
        (lambda: bj.fit(bj.Sketch((0, 1)).update([0.5]), sample_weight=[1]), "no rows to weight"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
