"""A warp that is a mixture of logistic distributions, against SciPy's own components."""

import json
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import bernjax as bj

# In rows: ordinary components; narrow ones with wide gaps; and a spike within a broad one.
LOGITS = np.array([[0, 0.5, -1], [0, 1, 0.25], [0, -1, -4]])
LOCS = np.array([[-1, 0, 1.5], [-2, 0.25, 2], [0, 0.5, 1]])
SCALES = np.array([[0.5, 0.25, 0.25], [2**-8, 2**-6, 2**-10], [0.25, 2**-11, 0.375]])
WEIGHTS = softmax(np.cos(np.arange(48) / 3))


def by_brute_force(row, low, high):
    """Midpoints and masses of 150,000 cells on the axis, from the cdf in SciPy's terms."""
    edges = np.unique(
        (LOCS[row] + SCALES[row] * np.linspace(-60, 60, 50_000)[:, None]).clip(low, high)
    )
    t = stats.logistic.cdf(edges[:, None], LOCS[row], SCALES[row]) @ softmax(LOGITS[row])
    grid, i = np.linspace(0, 1, 4001), np.arange(48)
    density = stats.beta.pdf(grid[:, None], i + 1, 48 - i) @ WEIGHTS
    unit = (t - t[0]) / (t[-1] - t[0])
    masses = np.diff(unit) * np.interp((unit[1:] + unit[:-1]) / 2, grid, density)
    return (edges[1:] + edges[:-1]) / 2, masses


def summaries(dist):
    return dist.mean(), dist.stddev(), dist.crps(0.5), dist.expect(jax.numpy.sin)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (-1.0, 2.0)])
@pytest.mark.slow
def test_summaries_across_gaps_and_spikes(low, high):
    dist = bj.Bernstein(WEIGHTS, (low, high), warp=bj.Warp._mixture(LOGITS, LOCS, SCALES))
    expected = []
    for row in range(3):
        x, masses = by_brute_force(row, low, high)
        mean, below = masses @ x, masses.cumsum() - masses / 2
        crps = 2 * masses @ ((x - 0.5) * ((x > 0.5) - below))
        expected.append([mean, (masses @ (x - mean) ** 2) ** 0.5, crps, masses @ np.sin(x)])
    for results in (summaries(dist), jax.jit(summaries)(dist)):
        assert_allclose(np.transpose(results), expected, rtol=5e-4, atol=2e-5)


def test_quantiles_across_gaps_and_spikes(dtype):
    dist = bj.Bernstein(WEIGHTS, warp=bj.Warp._mixture(LOGITS, LOCS, SCALES))
    z = np.linspace(-12, 12, 241, dtype=dtype)[:, None]
    for x in (dist.from_normal(z), jax.jit(dist.from_normal)(z)):
        assert_allclose(dist.to_normal(x), z + np.zeros(3), atol=1e-3 if dtype == "f" else 1e-9)


def test_gradients_see_the_mass_that_crosses_a_gap():
    def results(parameters):
        dist = bj.Bernstein(WEIGHTS[::8] / WEIGHTS[::8].sum(), warp=bj.Warp._mixture(*parameters))
        return jax.numpy.stack([dist.crps(0.5), dist.icdf(0.5)])

    start = np.array([LOGITS[1], LOCS[1], SCALES[1]])
    slopes = jax.jit(jax.jacrev(results))(np.float32(start)).reshape(2, -1)
    with jax.enable_x64(True):
        steps = 1e-6 * np.eye(9).reshape(9, 3, 3)
        differences = [(results(start + step) - results(start - step)) / 2e-6 for step in steps]
    assert_allclose(slopes, np.transpose(differences), rtol=0.01, atol=2e-3)


@pytest.mark.slow
def test_on_a_log_axis_the_widest_component_settles_which_moments_exist(dtype):
    scales = np.array([[0.1, 0.3], [0.01, 0.45], [0.6, 0.2], [0.95, 0.5], [0.1, 1.0], [1.5, 0.1]])
    warp = replace(bj.Warp._mixture([0, 0], [0, 1], scales), low=0.0)
    first, second = (
        np.where(k * scales < 1, np.exp([0, k]) / np.sinc(k * scales), np.inf).mean(axis=1)
        for k in (1, 2)
    )

    def moments(dist):
        return dist.mean(), dist.moment(2)

    for results in (moments(dist := bj.Bernstein([1.0], warp=warp)), jax.jit(moments)(dist)):
        assert_allclose(results, [first, second], rtol=2e-3)


def test_it_is_saved_and_pickled_whole(tmp_path):
    dist = bj.Bernstein(WEIGHTS, (0, None), warp=bj.Warp._mixture(LOGITS, LOCS, SCALES))
    dist.save(path := tmp_path / "mixture.json")
    pickled = pickle.dumps(dist)
    assert b"bernjax._" not in pickled
    for copy in (bj.load(path), pickle.loads(pickled)):
        assert_array_equal(copy.log_prob(0.3), dist.log_prob(0.3))
    fields = json.loads(path.read_text())
    assert fields["version"] == 3
    for components in ([[0, 1]], [[0, 0, -1]], [[0, None, 1]], "none"):
        path.write_text(json.dumps(fields | {"warp": fields["warp"] | {"components": components}}))
        with pytest.raises(ValueError, match="is damaged"):
            bj.load(path)


def test_a_fit_takes_it_as_a_given_warp():
    warp = bj.Warp._mixture(LOGITS[0], LOCS[0], SCALES[0])
    t = np.random.default_rng(0).beta(2, 3, 200)
    with jax.enable_x64(True):
        values = np.asarray(warp.icdf(t))
    fitted = bj.fit(values, warp=warp, degree=4).dist
    assert_allclose(fitted.weights, bj.fit(t, (0, 1), degree=4).dist.weights, atol=1e-4)
    assert repr(fitted.warp) == "Warp(3 logistic components)"


def test_bad_components():
    for parts, message in (
        ((0, 0, [1, 0]), "scale"),
        ((0, [np.nan], 1), "loc"),
        (([], 0, 1), "empty"),
    ):
        with pytest.raises(ValueError, match=message):
            bj.Warp._mixture(*parts)
    assert np.isnan(jax.jit(lambda scale: bj.Warp._mixture(0, [0, 1], scale).cdf(0.5))(-1.0))
