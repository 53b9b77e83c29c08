"""The pieces that every model uses, and each quick way beside its plain twin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bernjax as bj
from bernjax._core.compression import merge_ties
from bernjax._density import smooth_model
from bernjax._errors.intervals import slopes_along
from bernjax._regression.likelihood import Blocks, Likelihood
from bernjax._regression.rows import Rows
from bernjax._solve.newton import MAX_STEPS, maximise
from bernjax._solve.objective import Objective
from bernjax._solve.region import Region
from bernjax._solve.simplex import Limits, Matrix, Start, best_shares, default_gap

from .support import beta_sample, compilations

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
DESIGN, COUNTS = RNG.normal(size=(60, 4)), RNG.poisson(1.5, 60)


@pytest.mark.parametrize("is_closed_form", [False, True], ids=["autodiff", "closed form"])
@pytest.mark.parametrize("lower", [None, [0.3, -np.inf, 0, 0]], ids=["free", "bounded"])
def test_newtons_method_finds_scipys_maximum(is_closed_form, lower):
    def terms(p):
        return COUNTS * (DESIGN @ p) - jnp.exp(DESIGN @ p)

    def derivatives(p):
        rates = jnp.exp(DESIGN @ p)
        return terms(p), (COUNTS - rates) @ DESIGN, (DESIGN.T * rates) @ DESIGN

    objective = Objective(terms, jnp.ones(60), closed_form=derivatives if is_closed_form else None)
    bounds = None if lower is None else jnp.array(lower)
    found = jax.jit(lambda start: maximise(objective, start, 1e-12, MAX_STEPS, bounds))(
        jnp.full(4, 2.0)
    )
    expected = optimize.minimize(
        lambda p: np.exp(DESIGN @ p).sum() - COUNTS @ DESIGN @ p,
        np.ones(4),
        bounds=lower and [(end, None) for end in lower],
        tol=1e-14,
    )
    assert found.is_stationary and (lower is None or found.point.params[0] == 0.3)
    assert_allclose(found.point.params, expected.x, atol=1e-6)


def assert_matches_autodiff(objective, params):
    closed, plain = jax.jit(
        lambda p: (objective.at(p), objective._replace(closed_form=None).at(p))
    )(params)
    for name in ("terms", "gradient", "information"):
        assert_allclose(getattr(closed, name), getattr(plain, name), rtol=1e-8, atol=1e-8)


def test_the_smooth_models_derivatives_are_autodiffs():
    tables = smooth_model.tables(255, 64, 20)
    problem = smooth_model.Problem(
        tables, jnp.asarray(tables.densities), jnp.asarray(RNG.poisson(3.0, 64), float)
    )
    assert_matches_autodiff(
        smooth_model.objective(problem, jnp.arange(1.0, 23)), RNG.normal(0, 0.1, 22)
    )


def test_a_regressions_derivatives_are_autodiffs():
    z = DESIGN[:, 0]
    upper = z + np.tile([0, 0.5, np.inf], 20)
    rows = Rows(z, upper, z - 1, DESIGN.T[1:], 1.0 + COUNTS, True)
    params = np.r_[0.2, 0.1, 0.4, 1, 0.1, 0.3, -0.2, 0.1]
    likelihood = Likelihood.at_degree("hazards", jax.tree.map(jnp.asarray, rows), 3)
    assert_matches_autodiff(likelihood.objective(), params)
    assert_allclose(likelihood.scores(params), jax.jit(likelihood.objective().scores)(params))
    on_host = Blocks.at_degree("hazards", rows, 3).objective().at(params)
    assert_allclose(on_host.information, likelihood.derivatives(params)[2], atol=1e-9)


def test_the_simplex_solver_gives_one_answer_under_numpy_and_jax():
    rows = stats.beta.pdf(beta_sample(60), np.arange(1, 10)[:, None], np.arange(9, 0, -1)[:, None])
    region = Region(None, np.ones(9, bool), np.arange(1.0, 10)[None] / 10 - 0.35)  # a mean of 0.35
    shares, limits = np.full(9, 1 / 9), Limits(default_gap(np.float64(60), 1) / 100, 100, 9)

    def solve(rows, counts, region):
        return best_shares(Matrix(rows), counts, region, Start(shares, np.zeros(1)), shares, limits)

    with compilations() as seen:
        on_host = solve(rows, np.ones(60), region)
    assert not seen and on_host.gap <= limits.tol
    assert_allclose(on_host.shares, jax.jit(solve)(rows, np.ones(60), region).shares, atol=1e-7)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["numpy", "jax"])
def test_ties_are_merged(wrap):
    columns, counts = RNG.integers(3, size=(2, 60)).astype(float), COUNTS.astype(float)
    columns[:, counts == 0] = np.nan
    totals, *merged = np.array(wrap(merge_ties)(counts, *columns))
    expected, index = np.unique(columns[:, counts > 0], axis=1, return_inverse=True)
    assert_allclose(np.array(merged)[:, totals > 0], expected)
    assert_allclose(totals[totals > 0], np.bincount(index, counts[counts > 0]))


POINTS, LEVELS = np.array([-1, 0.05, 0.3, 0.9, 5]), np.array([0.001, 0.5, 0.999])


@pytest.mark.parametrize(
    "options",
    [
        {"support": (0, 1), "degree": 6},
        {"warp": "lognormal", "degree": 3},
        {"support": (0, 1), "smooth": True, "degree": 40},
    ],
    ids=["plain", "estimated warp", "smooth"],
)
@pytest.mark.slow
def test_slopes_by_linearity_are_autodiffs(options):
    def usual(d):
        at_points = d.prob(POINTS), d.cdf(POINTS), d.survival(POINTS), d.log_prob(POINTS[1:4])
        return jnp.hstack([*at_points, d.icdf(LEVELS), d.mean(), d.variance(), d.stddev()])

    uncertainty = bj.fit(beta_sample(80), **options)._uncertainty()
    params, directions = uncertainty.params, uncertainty.covariance.factor
    quantity = uncertainty.quantity(usual, uncertainty.build)
    found = quantity.slopes(params, directions)
    assert not quantity.traced
    assert_allclose(
        found,
        jax.jit(lambda p: slopes_along(quantity, p, directions))(params),
        rtol=1e-6,
        atol=1e-9,
    )


def test_a_summary_of_another_column_compiles_nothing():
    bj.fit(beta_sample(80), (0, 1), smooth=True).summary()
    with compilations() as seen:
        bj.fit(beta_sample(3000), (-1, 2), smooth=True, tol=1e-9, max_steps=30).summary()
    assert not seen


@pytest.mark.parametrize("options", [{}, {"smooth": True}], ids=["exact", "smooth"])
def test_a_batch_is_estimated_along_its_leading_axis(options):
    calls = []

    def mean(dist):
        calls.append(dist)
        return dist.mean()

    fits = bj.fit_batch(beta_sample((40, 50)), (0, 1), **options)
    found = fits.estimate(mean)
    assert len(calls) < 10
    for row in (0, 39):
        assert_allclose([part[row] for part in found], fits[row].estimate(mean), rtol=1e-4)
