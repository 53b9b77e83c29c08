"""Fits with `discrete` and `point_masses`."""

import json
import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bernjax as bj
from bernjax._cli.command import main

from .support import compilations, quiet

HALF = (0, None)
both_fits = pytest.mark.parametrize("smooth", [True, False], ids=["smooth", "exact"])


def visits(n=400, seed=0):
    return 1.0 * np.random.default_rng(seed).negative_binomial(3, 0.5, n)


def costs(n=400, seed=0):
    rng = np.random.default_rng(seed)
    return rng.gamma(2, 50, n) * (rng.random(n) > 0.3)


def school(n=400, seed=0):
    """Years, with a heap at 12."""
    rng = np.random.default_rng(seed)
    return np.where(rng.random(n) < 0.35, 12.0, rng.binomial(20, 0.55, n))


KINDS = {
    "counts": (visits, {"discrete": True}),
    "heaps": (school, {"discrete": True}),
    "zeros": (costs, {"point_masses": [0]}),
    "both": (
        lambda n=400, seed=0: visits(n, seed) * (costs(n, seed + 1) > 0),
        {"discrete": True, "point_masses": [0]},
    ),
}


def test_the_exact_fit_of_counts_is_that_of_their_cells(x64):
    x = visits().clip(max=10)
    fit = bj.fit(x, (0, 10), degree=6, discrete=True)
    cells = bj.fit(bj.Grouped.from_rounded(x, 1), (-0.5, 10.5), degree=6)
    assert isinstance(fit.dist, bj.Discrete) and fit.dist.support == (0, 10) and fit.converged
    assert_allclose(fit.log_likelihood, cells.log_likelihood, atol=1e-5)
    assert_allclose(
        fit.dist.prob(np.arange(11)), np.diff(cells.dist.cdf(np.arange(12) - 0.5)), atol=1e-4
    )


@both_fits
def test_a_mass_is_its_share_and_the_rest_is_fitted_alone(smooth, x64):
    x = costs()
    fit, rest = (
        bj.fit(x, HALF, smooth=smooth, point_masses=[0]),
        bj.fit(x[x > 0], HALF, smooth=smooth),
    )
    share = np.mean(x == 0)
    assert isinstance(fit.dist, bj.Inflated) and fit.n == 400
    assert_allclose(fit.dist.masses, [share])
    assert_allclose(fit.dist.dist.weights, rest.dist.weights, atol=1e-9)
    mass, mean = (fit.estimate(fn) for fn in (lambda d: d.masses[0], lambda d: d.mean()))
    assert_allclose(mass.se, np.sqrt(share * (1 - share) / 400))
    own = rest.estimate(lambda d: d.mean())
    if smooth:  # the exact fit's one-sided directions do not add in squares
        assert_allclose(mean.se, np.hypot((1 - share) * own.se, own.value * mass.se))


@both_fits
@pytest.mark.parametrize("kind", KINDS)
def test_the_log_likelihood_is_the_sum_of_log_prob(kind, smooth, x64):
    draw, options = KINDS[kind]
    x, weights = draw(150), np.arange(150) % 3
    with quiet():
        fit = bj.fit(x, HALF, smooth=smooth, sample_weight=weights, **options)
        copies = bj.fit(x.repeat(weights), HALF, smooth=smooth, **options)
    assert_allclose(fit.log_likelihood, fit.dist.log_prob(x.repeat(weights)).sum(), rtol=1e-9)
    assert_allclose(fit.dist.cdf(x), copies.dist.cdf(x), atol=1e-6)
    assert_allclose(fit.path.log_likelihood[fit.path.degrees == fit.degree], fit.log_likelihood)
    assert_allclose(pickle.loads(pickle.dumps(fit)).dist.mean(), fit.dist.mean())


def test_frequencies_follow_a_heap_and_leave_room_for_unseen_counts():
    x = school(2000)
    dist, k = bj.fit(x, (0, 20), smooth=True, discrete=True).dist, np.arange(21)
    assert isinstance(dist, bj.Inflated) and isinstance(dist.dist, bj.Discrete)
    truth = 0.65 * stats.binom.pmf(k, 20, 0.55) + 0.35 * (k == 12)
    assert abs(dist.prob(k) - truth).max() < 0.025 and dist.prob(k).min() > 0
    assert_allclose(dist.prob(k).sum(), 1, rtol=1e-6)


def test_rounding_twice_does_not_widen_small_counts():
    samples = np.random.default_rng(0).poisson(1, (30, 200))
    fits = [bj.fit(x, HALF, smooth=True, discrete=True).dist for x in samples]
    assert abs(np.mean([d.variance() for d in fits]) - samples.var(axis=1).mean()) < 0.06


def test_a_zero_inflated_count_shares_its_zeros():
    rng = np.random.default_rng(0)
    x = rng.poisson(4, 4000) * (rng.random(4000) > 0.3)
    fit = bj.fit(x, HALF, smooth=True, discrete=True, point_masses=[0])
    assert_allclose(fit.dist.prob(0), np.mean(x == 0), rtol=1e-6)
    mass, zero = (fit.estimate(fn) for fn in (lambda d: d.masses[0], lambda d: d.prob(0)))
    assert mass.lower < 0.3 < mass.upper and mass.value < zero.value and mass.se > zero.se
    assert_allclose(zero.se, stats.sem(x == 0), rtol=0.05)


@both_fits
@pytest.mark.parametrize("kind", KINDS)
def test_slopes_agree_with_differences(kind, smooth, x64):
    draw, options = KINDS[kind]
    with quiet():
        fit = bj.fit(draw(), HALF, smooth=smooth, degree=None if smooth else 8, **options)
    x = np.array([0, 3, 12.0])

    def fn(d, xp=jnp):
        return xp.hstack(
            [d.prob(x), d.cdf(x), d.survival(x), d.log_prob(3.0), d.mean(), d.stddev()]
        )

    found = fit._uncertainty()
    steps = 1e-5 * found.covariance.factor
    ends = [[fn(found.build(found.params + s * step), np) for s in (-1, 1)] for step in steps]
    with np.errstate(all="ignore"):
        slopes = found.quantity(fn, found.build).slopes(found.params, found.covariance.factor)
    expected = np.diff(ends, axis=1)[:, 0] / 2e-5
    assert_allclose(slopes, expected, atol=1e-4 * abs(expected).max())


def test_a_quantile_on_a_step_has_steps_as_its_limits():
    x = np.repeat([0, 1, 2, 3, 4], [60, 138, 120, 60, 22])
    found = bj.fit(x, HALF, smooth=True, discrete=True).estimate(lambda d: d.icdf([0.3, 0.5]))
    assert_array_equal([found.lower, found.upper], [[1, 1], [1, 2]])
    share = np.mean((x := costs()) == 0)
    fit = bj.fit(x, HALF, smooth=True, point_masses=[0])
    found = fit.estimate(lambda d: d.icdf([0.1, share - 0.01]))
    assert_array_equal([found.value, found.lower], 0)
    assert found.upper[0] == found.se[0] == 0 < found.upper[1]


def test_a_listed_value_that_was_never_seen_may_still_occur():
    fit = bj.fit(costs(), HALF, smooth=True, point_masses=[0, 100])
    found = fit.estimate(lambda d: d.prob(100.0))
    assert found.value == found.lower == 0 and 1 / 400 < found.upper < 4 / 400


@both_fits
@pytest.mark.parametrize("kind", ["heaps", "zeros"])
def test_errors_allow_for_clusters_and_weights(kind, smooth):
    """Against the textbook errors of a mean, where a cluster with few zeros has large amounts."""
    rng = np.random.default_rng(1)
    labels, effects = np.arange(1200) // 10, rng.normal(size=120).repeat(10)
    x = rng.gamma(4, 25 * np.exp(0.3 * effects)) * (rng.normal(size=1200) + effects > -0.5)
    if kind == "heaps":
        x = np.where(rng.random(1200) < 0.3, 5.0, rng.poisson(4 * np.exp(0.3 * effects)))
    weights, options = rng.lognormal(0, 0.6, 1200), KINDS[kind][1] | {"smooth": smooth}
    with quiet():
        clustered = bj.fit(x, HALF, clusters=labels, **options)
        weighted = bj.fit(x, HALF, sample_weight=weights, sampling="weighted", **options)
    own, shares = np.c_[x, x == 5 * (kind == "heaps")], weights / weights.sum()

    def fn(d):
        return jnp.stack([d.mean(), d.prob(5.0 * (kind == "heaps"))])

    assert_allclose(
        clustered.estimate(fn).se, stats.sem(own.reshape(120, 10, 2).mean(axis=1)), rtol=0.15
    )
    assert_allclose(
        weighted.estimate(fn).se, np.sqrt(shares**2 @ (own - shares @ own) ** 2), rtol=0.15
    )


@both_fits
def test_a_censored_row_may_belong_to_a_mass(smooth):
    """Half of the values that reach a top code of 150 were censored before it."""
    rng = np.random.default_rng(0)
    x, limits = costs(2000).clip(max=150), rng.uniform(0, 300, 2000)
    data = bj.Censored.from_events(np.minimum(x, limits), x <= limits)
    fit = bj.fit(data, (0, 150), smooth=smooth, point_masses=[0, 150])
    km = stats.ecdf(stats.CensoredData.right_censored(data.lower, x > limits)).sf
    assert_allclose(fit.dist.masses, [np.mean(x == 0), km.evaluate(149.9999)], rtol=1e-3)
    times = data.lower[(x <= limits) & (x < 150)]
    values, deaths = np.unique(times, return_counts=True)
    at_risk = (data.lower >= values[:, None]).sum(axis=1)
    greenwood = fit.dist.masses[1] * np.sum(deaths / at_risk / (at_risk - deaths)) ** 0.5
    assert_allclose(fit.estimate(lambda d: d.masses[1]).se, greenwood, rtol=0.1)
    assert_allclose(fit.log_likelihood, fit.dist.log_prob(data).sum(), rtol=1e-5)


@both_fits
def test_censored_and_grouped_counts(smooth):
    x = visits(1000)
    capped = bj.Censored.from_events(x.clip(max=5), x <= 5)  # "more than 5"
    binned = bj.Grouped([-0.5, 0.5, 1.5, 3.5, 5.5, 30.5], np.histogram(x, [0, 1, 2, 4, 6, 31])[0])
    for data in capped, binned:
        dist = bj.fit(data, (0, 30), smooth=smooth, discrete=True).dist
        assert_allclose(dist.cdf([0, 3, 5]), [np.mean(x <= k) for k in (0, 3, 5)], atol=0.02)


def test_a_row_below_a_limit_is_shared_with_the_zeros():
    x = costs(1000)
    hidden = (x < 20) & (np.arange(1000) % 2 == 0)
    data = bj.Censored(np.where(hidden, -np.inf, x), np.where(hidden, 20, x))
    seen = (x < 20) & ~hidden
    fit = bj.fit(data, HALF, smooth=True, point_masses=[0])
    assert_allclose(fit.dist.masses, np.mean(x < 20) * np.mean(x[seen] == 0), rtol=1e-3)


@pytest.mark.parametrize(
    ("x", "values"),
    [
        (costs(), [0]),
        (costs(40), [0]),
        (costs().clip(max=180), [0, 180]),
        (costs(5000).round(), [0]),
        (np.r_[costs(20_000) + 5 * np.arange(20_000) / 1e6, [600.0] * 30].clip(max=600), [600]),
        (np.r_[np.random.default_rng(0).normal(size=900), [1 / 3] * 100], [1 / 3]),
        (np.random.default_rng(0).exponential(3, 5000).round(), []),
        (np.random.default_rng(0).normal(size=300).round(2), []),
        (np.r_[costs()[costs() > 0], [0.0, 0.5] * 100], [0, 0.5]),
        (visits(20_000), []),
    ],
)
def test_auto_finds_floors_top_codes_and_nothing_else(x, values):
    with quiet():
        assert_array_equal(bj.fit(x, smooth=True, point_masses="auto").dist.values, values)


@both_fits
@pytest.mark.parametrize(
    ("x", "argument"),
    [
        (visits(), {"discrete": True}),
        (np.random.default_rng(0).integers(1, 6, 300), {"discrete": True}),
        (costs(), {"point_masses": [0]}),
        (np.where(np.arange(400) % 5, costs(), 0.01), {"point_masses": [0, 0.01]}),
        (costs().round(), {"point_masses": [0]}),
        (costs().clip(max=180), {"point_masses": [0, 180]}),
        (np.where(costs() > 0, costs(), 100 / 3), {"point_masses": "auto"}),
    ],
)
def test_a_plain_fit_names_the_argument_that_helps(x, argument, smooth):
    ((name, value),) = argument.items()
    with pytest.warns(bj.FitWarning, match=re.escape(f"{name}={value!r}".replace("'", '"'))):
        bj.fit(x, HALF, smooth=smooth)
    assert bj.fit(x, HALF, smooth=smooth, **argument).status == bj.Status.OK


def test_a_chains_repeats_are_no_masses():
    for rng in map(np.random.default_rng, range(4)):
        x = np.repeat(rng.gamma(2, 1, 400), rng.geometric(0.25, 400))
        assert not len(
            bj.fit(x, HALF, smooth=True, sampling="chain", point_masses="auto").dist.values
        )


def test_a_mass_below_a_detection_limit_cannot_be_found():
    x = costs()
    data = bj.Censored(np.where(x < 20, -np.inf, x), x.clip(min=20))
    with pytest.warns(bj.FitWarning, match="no row is known to be just that"):
        assert bj.fit(data, HALF, smooth=True, point_masses=[0]).status == bj.Status.DEGENERATE
    binned = bj.Grouped([-np.inf, 0, 50, 100, 200, 900], [120, 70, 90, 90, 30])
    assert_allclose(bj.fit(binned, HALF, smooth=True, point_masses=[0]).dist.masses, 0.3)


@pytest.mark.parametrize("copies", [1e4, 1e6])
def test_a_huge_lumpy_tally_gets_its_frequencies(copies):
    values, counts = np.unique(visits(), return_counts=True)
    fit = bj.fit(values, HALF, smooth=True, discrete=True, sample_weight=copies * counts)
    found = fit.estimate(lambda d: d.mean())
    assert abs(found.value - visits().mean()) < found.se
    assert_allclose(found.se, visits().std() / (400 * copies) ** 0.5, rtol=0.05)


def test_a_far_code_is_all_mass():
    x = np.r_[visits(), [99] * 5]
    fit = bj.fit(x, HALF, smooth=True, discrete=True, point_masses=[99])
    assert_allclose([fit.dist.masses[0], fit.dist.mean()], [5 / 405, x.mean()], rtol=0.02)


def test_a_warp_may_begin_within_the_cell_of_zero():
    fit = bj.fit(x := visits(), smooth=True, discrete=True, warp=bj.Warp.lognormal(1.0, 1.0))
    assert abs(fit.dist.prob(0) - np.mean(x == 0)) < 0.03


@pytest.mark.parametrize("kind", ["heaps", "zeros"])
def test_other_methods_have_the_errors_of_their_formulas(kind):
    draw, options = KINDS[kind]
    fit = bj.fit(draw(), HALF, smooth=True, **options)

    def by_name(d):
        return jnp.stack([d.hazard(12.0), d.log_survival(9.0), d.expect(jnp.square)])

    def spelt_out(d):
        reached = d.survival(11.5 if kind == "heaps" else 12.0)
        return jnp.stack(
            [d.prob(12.0) / reached, jnp.log(d.survival(9.0)), d.variance() + d.mean() ** 2]
        )

    assert_allclose(fit.estimate(by_name)[:2], fit.estimate(spelt_out)[:2], rtol=1e-3)


def test_a_joint_fit_names_no_argument_that_it_lacks():
    with warnings.catch_warnings(record=True, action="always") as caught:
        bj.fit_joint({"visits": visits(), "costs": costs()})
    assert caught and not re.search("discrete=|point_masses", str([w.message for w in caught]))


@both_fits
@pytest.mark.parametrize(
    "options", [{"discrete": True}, {"point_masses": [0]}, {"point_masses": "auto"}], ids=str
)
@pytest.mark.parametrize("x", [[0] * 9, [7] * 9, [0, 1, 1] * 9, [3] * 8 + [900]], ids=str)
def test_one_or_two_distinct_values_get_their_frequencies(x, options, smooth):
    values, counts = np.unique(x, return_counts=True)
    for support in None, HALF:
        fit = bj.fit(x, support, smooth=smooth, **options)
        assert_allclose(fit.dist.prob(values), counts / len(x), rtol=1e-6)
        assert fit.dist.support == (min(x), max(x)) and fit.n == len(x)
    assert_allclose(fit.log_likelihood, counts @ np.log(counts / len(x)), atol=1e-9)
    if options.get("point_masses") != [0] or 0 in x:  # a listed value might yet be seen
        assert_allclose(fit.estimate(lambda d: d.mean()).se, np.std(x) / len(x) ** 0.5, atol=1e-9)


@pytest.mark.parametrize(
    ("data", "support", "options", "cause"),
    [
        ([1, 2, 2.5], None, {"discrete": True}, "not whole numbers; the first is 2.5, in row 2"),
        ([1, 2, -1], HALF, {"discrete": True}, r"outside the support \(0, inf\)"),
        ([1, 2, 1e17], None, {"discrete": True}, "too large"),
        ([1, 2, 3], HALF, {"point_masses": [-1]}, "point_masses lie outside the support"),
        ([1, 2, 3], None, {"point_masses": [0, 0]}, "listed twice"),
        ([1, 2, 3], None, {"point_masses": [np.nan]}, "not finite"),
        ([1, 2, 3], None, {"point_masses": "zero"}, 'must be "auto"'),
        ([1, 2, 3], None, {"point_masses": [0.5], "discrete": True}, "fractions"),
        (bj.Grouped([0, 1, 2], [3, 4]), None, {"discrete": True}, "Put them at halves"),
        (bj.Censored([1.2], [1.7]), None, {"discrete": True}, "hold no whole number"),
        (bj.Noisy([1.0, 2.0], 0.1), None, {"point_masses": [0]}, "Noisy data"),
    ],
)
def test_bad_input(data, support, options, cause):
    with pytest.raises(ValueError, match=cause):
        bj.fit(data, support, **options)


def test_auto_says_that_it_cannot_be_traced():
    with pytest.raises(TypeError, match="needs concrete data"):
        jax.jit(lambda x: bj.fit(x, smooth=True, point_masses="auto"))(costs())


def test_missing_values_and_float32():
    x = np.r_[np.where(costs() > 0, costs(), 0.1), np.nan].astype(np.float32)
    fit = bj.fit(x, smooth=True, point_masses=0.1, nan_policy="omit")
    assert fit.n == 400 and fit.dist.masses[0] == np.mean(costs() == 0)
    fit = bj.fit(np.r_[np.nan, visits()], HALF, smooth=True, discrete=True, nan_policy="omit")
    assert fit.n == 400


@pytest.mark.parametrize("kind", KINDS)
def test_they_reuse_the_smooth_fits_programs(kind):
    draw, options = KINDS[kind]
    bj.fit(costs() + np.linspace(1, 90, 400), HALF, smooth=True)
    with compilations() as seen, quiet():
        bj.fit(draw(777), HALF, smooth=True, **options)
    assert not seen


@both_fits
@pytest.mark.parametrize("kind", [*KINDS, "auto"])
def test_a_batch_is_its_fits(kind, smooth):
    draw, options = KINDS.get(kind, (costs, {"point_masses": "auto"}))
    samples = [
        draw(200),
        draw(90, 1),
        np.array([0.0, 4] * 9),
        np.array([np.nan]),
        draw(200, 2) + np.arange(200) * (kind == "auto"),
    ]
    with quiet():
        fits = bj.fit_batch(samples, HALF, smooth=smooth, **options)
        alone = {k: bj.fit(samples[k], HALF, smooth=smooth, **options) for k in (0, 1, 2, 4)}
    x, errors = np.array([0.0, 4, 12]), fits.estimate(lambda d: d.mean()).se
    assert fits.status[3] == bj.Status.INVALID_INPUT and np.isnan(fits.dist.mean()[3])
    assert np.isnan(fits.dist.icdf(0.5)[3])
    assert_array_equal(fits.n, [200, 90, 18, 0, 200])
    for k, fit in alone.items():
        assert type(fits[k].dist) is type(fit.dist)
        assert_allclose(fits.dist.prob(x[:, None])[:, k], fit.dist.prob(x), rtol=1e-3, atol=1e-7)
        assert_allclose(fits.log_likelihood[k], fit.log_likelihood, rtol=1e-6)
        assert_allclose(errors[k], fit.estimate(lambda d: d.mean()).se, rtol=1e-3)
    assert "Batch of 5" in fits.summary() and "nan" not in fits[3].summary()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["heaps", "zeros", "both"])
def test_a_large_batch_is_its_fits(kind):
    draw, options = KINDS[kind]
    samples = [draw(120, seed) for seed in range(70)] + [
        np.array([0.0, 4] * 9),
        np.zeros(9),
        np.array([3.0, 4] * 9),
    ]
    with quiet():
        fits = bj.fit_batch(samples, HALF, smooth=True, **options)
        rows = np.arange(len(samples)) if kind == "zeros" else np.array([0, 69, 70, 71, 72])
        found = fits[rows].estimate(lambda d: jnp.stack([d.mean(), d.icdf(0.3)]))
        for k in 0, 69, 70, 71, 72:
            fit = bj.fit(samples[k], HALF, smooth=True, **options)
            assert_allclose(fits.dist.cdf(4.0)[k], fit.dist.cdf(4.0), rtol=1e-5)
            own = fit.estimate(lambda d: jnp.stack([d.mean(), d.icdf(0.3)]))
            assert_allclose(np.array(found)[:, rows.searchsorted(k)], own, rtol=1e-3, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "smooth"), [("heaps", True), ("zeros", True), ("both", True), ("both", False)]
)
def test_under_jit(kind, smooth, dtype):
    draw, options = KINDS[kind]
    x, options = draw(200), options | {"smooth": smooth, "degree": None if smooth else 8}

    def results(x):
        fit = bj.fit(x.clip(max=30), (0, 30), **options)
        return fit.dist, fit.log_likelihood, fit.estimate(lambda d: d.cdf(4.0)), fit.status

    x = x / (1 + 20 * (kind == "zeros"))
    with quiet():
        dist, *expected, _ = results(x)
    traced, *found, _ = jax.jit(results)(x)
    assert_allclose(traced.cdf(x), dist.cdf(x), atol=2e-3)
    assert_allclose(
        np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(expected)), rtol=0.02
    )
    bad = jax.jit(results)(np.r_[x[1:], -0.5 if kind == "zeros" else 0.5])
    assert bad[3] == bj.Status.INVALID_INPUT and np.isnan(bad[0].cdf(4.0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["heaps", "zeros"])
def test_a_gradient_in_the_weights(kind, x64):
    draw, options = KINDS[kind]
    x = draw(120) / (1 + 20 * (kind == "zeros"))

    def cdf(tilt):
        weights = jnp.exp(tilt * x / 10)
        fit = bj.fit(x, (0, 30), smooth=True, sample_weight=weights, sampling="weighted", **options)
        return fit.dist.cdf(9.0)

    both = jax.jit(jax.value_and_grad(cdf))
    assert_allclose(both(0.3)[1], (both(0.30001)[0] - both(0.29999)[0]) / 2e-5, rtol=1e-3)


@pytest.mark.parametrize("kind", ["heaps", "zeros"])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_information(kind):
    draw, options = KINDS[kind]
    fit, value = bj.fit(draw(), HALF, smooth=True, **options), 12.0 * (kind == "heaps")

    def fn(d):
        return jnp.stack([d.mean(), d.prob(value)])

    assert_allclose(fit.estimate(fn, method="bootstrap").se, fit.estimate(fn).se, rtol=0.25)


def test_summaries_list_the_masses():
    fit = bj.fit(costs().clip(max=180), HALF, smooth=True, point_masses="auto")
    assert re.search(rf"mass at 0 +{np.mean(costs() == 0):.3f}", fit.summary())
    assert list(fit.to_dict()["name"][-2:]) == ["mass at 0", "mass at 180"]
    text = bj.fit(school(), HALF, smooth=True, discrete=True).summary()
    assert "whole numbers" in text and re.search(r"rest: 0\.\d+ at 12", " ".join(text.split()))


@pytest.mark.parametrize("kind", KINDS)
def test_plots_show_the_probabilities(kind):
    from matplotlib import pyplot

    draw, options = KINDS[kind]
    with quiet():
        fit = bj.fit(x := draw(), HALF, smooth=True, **options)
        figure = fit.plot()
        bars = [bar for ax in figure.axes for own in ax.containers for bar in own]
        assert_allclose(
            [bar.get_height() for bar in bars],
            fit.dist.prob([round(bar.get_center()[0]) for bar in bars]),
            atol=1e-6,
        )
        if kind == "zeros":  # the density keeps a scale of its own
            assert len(bars) == 1 and figure.axes[0].get_ylim()[1] < 0.02
        groups = bj.fit_batch({"a": x, "b": draw(seed=1)}, HALF, smooth=True, **options).plot()
    names = [text.get_text() for text in groups.axes[0].get_legend().get_texts()]
    assert names[0] == (f"a ({np.mean(x == 0):.0%} at 0)" if kind == "zeros" else "a")
    pyplot.close("all")


def test_scikit_learn():
    from sklearn.base import clone
    from sklearn.model_selection import cross_val_score

    from bernjax.sklearn import BernsteinDensity

    model = clone(BernsteinDensity(support=HALF, smooth=True, discrete=True)).fit(visits()[:, None])
    assert_allclose(np.exp(model.score_samples(np.arange(200)[:, None])).sum(), 1)
    assert (model.sample(50, random_state=0) % 1 == 0).all()
    model = BernsteinDensity(support=HALF, smooth=True, point_masses=[0])
    assert np.isfinite(cross_val_score(model, costs()[:, None], cv=2)).all()
    assert 0.25 < np.mean(model.fit(costs()).sample(1000, random_state=0) == 0) < 0.38
    with pytest.raises(ValueError, match="point_masses are for one column"):
        model.fit(np.c_[costs(), visits()])


def test_the_command(tmp_path, capsys):
    np.savetxt(
        path := tmp_path / "rows.csv",
        np.c_[visits(), costs() - 1],
        "%.10g",
        ",",
        header="visits,costs",
        comments="",
    )
    start = ["fit", str(path), "--smooth", "--column"]
    assert main([*start, "costs"]) == 0 and "--point-masses -1," in capsys.readouterr().err
    assert main([*start, "visits"]) == 0 and "Pass --discrete" in capsys.readouterr().err
    for flag in "-1", "auto":
        assert main([*start, "costs", "--point-masses", flag, "--json"]) == 0
        masses = json.loads(capsys.readouterr().out)["point_masses"]
        assert masses == {"values": [-1], "masses": [np.mean(costs() == 0)]}
    assert (
        main([*start, "visits", "--discrete", "--save", str(saved := tmp_path / "fit.json")]) == 0
    )
    assert "whole numbers" in capsys.readouterr().out and bj.load(saved).prob(0.5) == 0
    assert main([*start, "costs", "--discrete"]) == 1
    assert "leave out --discrete" in capsys.readouterr().err
