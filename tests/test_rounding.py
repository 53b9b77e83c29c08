import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import bernjax as bj
from benchmarks.densities import PAPER

from .support import beta_sample, quiet


@pytest.mark.parametrize(("step", "offset"), [(1, 0), (0.1, 0), (0.5, 0.25), (2, 0.3), (1 / 3, 0)])
def test_grids_are_noticed(step, offset):
    x = 50 * beta_sample(200, a=5, b=7)
    rounded = (((x - offset) / step).round() * step + offset).round(3).astype(np.float32)
    fit = bj.fit(rounded, (0, 50))
    assert f"rounded to a step of {step:.3g}" in fit.summary()
    assert abs(fit.degree - bj.fit(x, (0, 50)).degree) <= 2
    assert_allclose(
        fit.log_likelihood, bj.fit(rounded, (0, 50), degree=fit.degree).log_likelihood, atol=1e-6
    )


@pytest.mark.slow
def test_unrounded_data_are_not_mistaken_for_rounded():
    rng = np.random.default_rng(0)
    rows = [rng.random(n) for n in rng.integers(3, 60, 150)]
    rows += [rng.choice(row, 2 * len(row)) for row in rows if len(row) > 6]  # ties, but no grid
    with quiet():
        assert (
            "rounding" not in bj.fit_batch([*rows, (np.arange(100) + 0.5) / 100], (0, 1)).summary()
        )


def test_a_fixed_degree_and_the_change_point_are_left_alone():
    rounded = beta_sample(100).round(1)
    with quiet():
        for options in ({"degree": 8}, {"degree": range(30), "criterion": "changepoint"}):
            assert "rounded" not in bj.fit(rounded, (0, 1), **options).summary()


def test_waiting_times_have_two_smooth_modes():
    fit, grid = bj.fit(bj.datasets.old_faithful().waiting), np.linspace(44, 96, 200)
    assert_allclose(grid[signal.find_peaks(fit.dist.prob(grid))[0]], [54, 80], atol=2.5)


def test_coarse_rounding_warns_with_the_call_that_does_better():
    density = PAPER["G(2,2)"]
    step, grid = density.support[1] / 20, density.grid()
    rounded = (density.sample(np.random.default_rng(0), 2000) / step).round() * step
    with pytest.warns(bj.FitWarning, match=r"from_rounded\(values, 0.907107\)"):
        bent = bj.fit(rounded, density.support)
    better = bj.fit(bj.Grouped.from_rounded(rounded, 0.907107), density.support)
    assert bent.status == bj.Status.COARSE_ROUNDING
    assert density.squared_errors(better.dist.prob(grid)) < density.squared_errors(
        bent.dist.prob(grid)
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([0.3] * 20, "20 of 20 values are 0.3: a spike.*fix the degree"),
        (np.r_[beta_sample(100), [0.62] * 40], "40 of 140 values are 0.62"),
        (np.r_[beta_sample(100), [0] * 30], "30 of 130 values are 0:"),
        (np.r_[beta_sample(100, a=4).round(2), [0.5] * 60], "values are 0.5:"),
        (beta_sample(120, a=0.2, b=1), "pile up at 0.*logarithm"),
        (beta_sample(120, a=1, b=0.2), "pile up at 1"),
    ],
)
def test_spikes_and_poles_are_named(data, message):
    with pytest.warns(bj.FitWarning, match=message):
        fit = bj.fit(data, (0, 1))
    assert fit.status & bj.Status.SPIKE and fit.converged and fit.path.degrees[-1] <= 255


def test_a_steep_but_bounded_density_is_no_pole():
    assert not bj.fit_batch(beta_sample((40, 120), a=1, b=12), (0, 1)).status.any()
