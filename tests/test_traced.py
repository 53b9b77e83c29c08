import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bernjax as bj
from benchmarks import agreement

from . import reference
from .support import beta_sample, quiet

SAMPLES = beta_sample((6, 100))


@pytest.mark.parametrize("solver", ["newton", "bfgs", "em"])
@pytest.mark.slow
def test_a_bad_row_under_jit_and_vmap(solver):
    data = SAMPLES.astype(np.float32)
    data[1, 7], data[4, 0] = np.nan, 1.5
    degree = None if solver == "newton" else range(25)
    fits = jax.jit(jax.vmap(lambda x: bj.fit(x, (0, 1), degree=degree, solver=solver)))(data)
    assert fits.dist.weights.dtype == np.float32
    assert_array_equal(fits.converged, [True, False, True, True, False, True])
    assert_array_equal(fits.status, ~fits.converged * bj.Status.INVALID_INPUT.value)
    for row in (0, 2, 3, 5):
        exact = bj.fit(data[row], (0, 1), degree=degree)
        assert fits.degree[row] == fits[row].dist.degree == exact.degree
        assert_allclose(
            fits.path.log_likelihood[row, :25], exact.path.log_likelihood[:25], atol=1e-2
        )
        assert_allclose(fits.gap[row], bj.optimality_gap(fits[row].dist, data[row]), atol=3e-4)
        assert_allclose(fits.dist.log_prob(data.T)[:, row].sum(), exact.log_likelihood, atol=1e-2)


@pytest.mark.parametrize("degree", [2, 12])
def test_gradients_match_finite_differences_of_the_plain_solver(degree, x64):
    t, rng = beta_sample(40, a=1.5, b=1.5), np.random.default_rng(1)
    counts, probe = rng.uniform(0.5, 2, 40), rng.normal(size=degree + 1)

    def ours(t, counts):
        fit = bj.fit(t, (0, 1), degree=degree, sample_weight=counts, tol=1e-11)
        return jnp.stack([fit.dist.weights @ probe, fit.log_likelihood])

    def plain(t, counts):
        weights = reference.fit(t, degree, counts, tol=1e-12)
        return np.array(
            [weights @ probe, counts @ np.log(reference.components(t, degree) @ weights)]
        )

    assert (reference.fit(t, degree, counts) < 1e-12).any() == (degree == 12)
    in_data, in_counts = jax.jit(jax.jacrev(ours, (0, 1)))(t, counts)
    for j, h in enumerate(1e-5 * np.eye(40)):
        assert_allclose(
            in_data[:, j], (plain(t + h, counts) - plain(t - h, counts)) / 2e-5, atol=1e-4
        )
        assert_allclose(
            in_counts[:, j], (plain(t, counts + h) - plain(t, counts - h)) / 2e-5, atol=1e-4
        )


@pytest.mark.parametrize(
    "options",
    [
        {"degree": range(9), "criterion": "average"},
        {"degree": 8, "support": (0, 1), "constraint": bj.Constraint(shape="unimodal", mean=0.3)},
    ],
    ids=["average and chosen support", "constraint"],
)
@pytest.mark.slow
def test_gradients_match_finite_differences_of_concrete_fits(options, x64):
    t, direction = SAMPLES[0], np.random.default_rng(0).normal(size=100)

    def spread(t):
        return bj.fit(t, tol=1e-9, **options).dist.variance()

    value, slope = jax.jit(lambda t: jax.jvp(spread, (t,), (direction,)))(t)
    with quiet():
        assert_allclose(value, spread(t), rtol=1e-6)
        difference = (spread(t + 1e-5 * direction) - spread(t - 1e-5 * direction)) / 2e-5
    assert_allclose(slope, difference, rtol=1e-3)


def test_float32_gradients_with_padding_and_an_omitted_nan():
    data = np.r_[SAMPLES[0], np.nan, 7.0]
    counts = np.r_[np.ones(101), 0]

    def mean(x):
        return bj.fit(x, (0, 1), degree=6, sample_weight=counts, nan_policy="omit").dist.mean()

    gradient = jax.grad(mean)(data)
    assert_array_equal(gradient[-2:], 0)
    shifted = [mean(data + h) for h in (-1e-3, 1e-3)]
    assert_allclose(gradient.sum(), (shifted[1] - shifted[0]) / 2e-3, rtol=1e-2)


def test_status_carries_what_would_have_been_raised():
    @jax.jit
    def status(x, counts, high):
        known = bj.Constraint(mean=0.3)
        return bj.fit(x, (0, high), degree=range(9), sample_weight=counts, constraint=known).status

    x, ones = SAMPLES[0], np.ones(100)
    assert status(x, ones / 100, 1.0) & bj.Status.SMALL_WEIGHTS
    assert status(x, ones, 2.0) == bj.Status.AT_EDGE | bj.Status.MISFIT
    assert status(x, ones, 50.0) == bj.Status.INFEASIBLE
    for counts, high in [(-ones, 1.0), (0 * ones, 1.0), (ones, -1.0)]:
        assert status(x, counts, high) == bj.Status.INVALID_INPUT


def test_concrete_data_inside_jit_are_fitted_in_float64():
    def scaled(x):
        fit = bj.fit(SAMPLES[0], (0, 1), degree=6)
        assert fit.dist.weights.dtype == np.float64 and fit.gap < 1e-6
        return x * fit.dist.mean()

    assert_allclose(jax.jit(scaled)(2.0), scaled(2.0), rtol=1e-6)


@pytest.mark.slow
def test_a_traced_batch_with_its_errors_and_certificates():
    def run(data):
        with quiet():
            fits = bj.fit_batch(data, (0, np.ones(6)), degree=range(10))
            return fits.estimate(lambda d: d.mean()), fits.standard_errors()[:, :1], fits

    traced, concrete = jax.jit(run)(SAMPLES), run(SAMPLES)
    assert_allclose(traced[0], concrete[0], atol=2e-3)
    assert traced[1].shape == (6, 1) and np.all(traced[1] > 0)
    assert_allclose(traced[2].estimate(lambda d: d.mean()), concrete[0], atol=2e-3)
    uniform = bj.Bernstein(np.full(5, 0.2))
    gaps = jax.vmap(bj.optimality_gap, (None, 0))(uniform, SAMPLES)
    assert_allclose(gaps[2], bj.optimality_gap(uniform, SAMPLES[2]), rtol=1e-5)


def test_traced_counts_of_a_histogram():
    edges, counts = np.linspace(0, 1, 6), np.array([9.0, 14, 6, 2, 0])
    fit = jax.jit(lambda c: bj.fit(bj.Grouped(edges, np.ones(5)), degree=3, sample_weight=c))(
        counts
    )
    assert_allclose(
        fit.log_likelihood, bj.fit(bj.Grouped(edges, counts), degree=3).log_likelihood, atol=1e-3
    )


def test_a_traced_degree_is_refused():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda m: bj.fit(SAMPLES[0], degree=m))(3)


def test_float32_sums_over_many_points_keep_the_gap_true():
    x = beta_sample(300_000).astype(np.float32)
    fit = jax.jit(lambda x: bj.fit(x, (0, 1), degree=8))(x)
    assert fit.converged
    assert_allclose(fit.gap, bj.optimality_gap(fit.dist, x), atol=0.5)


@pytest.mark.parametrize(
    ("kind", "constraint", "support"),
    [
        ("rounded", None, None),
        ("grouped", 1, None),
        ("censored", 2, (0, 1)),
        ("noisy", None, (0, None)),
        ("sketch", None, None),
    ],
)
@pytest.mark.slow
def test_traced_and_concrete_fits_agree(kind, constraint, support):
    same, differences = agreement.compare(
        kind, agreement.CONSTRAINTS[constraint or 0], range(12), support
    )
    assert same.all() and differences.max() < 1e-6


@pytest.mark.slow
def test_a_trace_notices_rounding_spikes_and_poles(dtype):
    x = beta_sample(2000)
    samples = (x / 0.05).round() * 0.05, np.r_[x[:1700], np.full(300, 0.5)], x**6
    traced = jax.jit(lambda x: bj.fit(x, (0, 1)))
    with quiet():
        expected = bj.fit(samples[0], (0, 1))
    rounded, *piled = (traced(sample.astype(dtype)) for sample in samples)
    assert (rounded.degree, rounded.status) == (expected.degree, bj.Status.COARSE_ROUNDING)
    assert all(fit.status & bj.Status.SPIKE for fit in piled)


EDGES, WIDTHS = np.linspace(0, 1, 7), np.resize([0, 0.05, 0.2, np.inf], 100)
THROUGH = {
    "censored": (lambda x: bj.Censored(x, x + WIDTHS), SAMPLES[0]),
    "counts": (lambda counts: bj.Grouped(EDGES, counts), np.array([9.0, 14, 8, 4, 2, 1])),
    "edges": (lambda edges: bj.Grouped(edges, [9, 14, 8, 4, 2, 1]), EDGES),
    "noisy": (lambda v: bj.Noisy(v[1:], v[0]), np.r_[0.07, SAMPLES[0]]),
}


@pytest.mark.parametrize("name", THROUGH)
@pytest.mark.slow
def test_gradients_through_kinds_of_data_match_finite_differences(name, x64):
    make, point = THROUGH[name]
    direction = np.random.default_rng(0).normal(size=len(point))

    def number(point):
        fit = bj.fit(make(point), degree=4, tol=1e-11)
        return fit.dist.variance() + fit.log_likelihood / 1000

    difference = (number(point + 1e-6 * direction) - number(point - 1e-6 * direction)) / 2e-6
    assert_allclose(jax.jit(jax.grad(number))(point) @ direction, difference, rtol=1e-4)


def test_kinds_of_data_are_pytrees():
    rows = [bj.Censored(x, x + WIDTHS) for x in SAMPLES[:3]]
    rows[1] = jax.tree.map(jnp.negative, rows[1])  # lower > upper, which only a fit can see
    fits = jax.jit(lambda rows: bj.fit_batch(rows, (0, 1), degree=4))(rows)
    assert_array_equal(fits.status, [0, bj.Status.INVALID_INPUT, 0])
    returned = jax.jit(lambda data: data)(rows[2])
    assert_allclose(
        fits[2].dist.weights, bj.fit(returned, (0, 1), degree=4).dist.weights, atol=2e-3
    )
    with pytest.raises(ValueError, match="lower > upper"):
        bj.fit(rows[1])
