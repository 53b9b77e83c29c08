"""The methods that losses need, against mpmath and SciPy, from the median out to 30 scales."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import ndtri_exp

import bernjax as bj

WEIGHTS = np.array([0.25, 0.0625, 0.0, 0.5, 0.1875])
Z = np.array([-30, -13, -5, -1, 0, 0.5, 2, 6, 13, 30])
POINTWISE = ("log_prob", "log_cdf", "log_survival", "hazard", "to_normal")


def expit(z):
    return 1 / (1 + mp.exp(-z))


# The warp and the support, the warp's cdf in mpmath, and the points to try.
CASES = {
    "plain": (None, (0, 2), lambda x: x / 2, [1e-13, 1e-5, 0.25, 1, 1.5, 2 - 2**-20]),
    "normal": (bj.Warp.normal(1, 2), None, lambda x: mp.ncdf(x, 1, 2), 1 + 2 * Z),
    "logistic": (bj.Warp.logistic(1, 2), None, lambda x: expit((x - 1) / 2), 1 + 2 * Z),
    "lognormal": (bj.Warp.lognormal(0, 0.5), None, lambda x: mp.ncdf(2 * mp.log(x)), np.exp(Z / 2)),
    "loglogistic": (bj.Warp.loglogistic(0, 0.25), None, lambda x: 1 / (1 + x**-4), np.exp(Z / 4)),
    "mixture": (
        bj.Warp._mixture([0, 0], [-1, 3], [0.125, 2]),
        None,
        lambda x: (expit(8 * (x + 1)) + expit((x - 3) / 2)) / 2,
        1 + 2 * Z,
    ),
    "cut": (
        bj.Warp.normal(0, 1),
        (-1, None),
        lambda x: (mp.ncdf(x) - mp.ncdf(-1)) / mp.ncdf(1),
        [-0.999, *Z[4:]],
    ),
}


class Exact:
    """The same mixture in 260 digits, which leave 60 when a survival of 1e-200 is subtracted."""

    def __init__(self, warp_cdf):
        self.warp_cdf = warp_cdf

    def cdf(self, x):
        t, n = self.warp_cdf(mp.mpf(x)), len(WEIGHTS)
        terms = enumerate(WEIGHTS.cumsum(), 1)
        return sum(c * mp.binomial(n, k) * t**k * (1 - t) ** (n - k) for k, c in terms)

    def log_cdf(self, x):
        return mp.log(self.cdf(x))

    def log_survival(self, x):
        return mp.log(1 - self.cdf(x))

    def log_prob(self, x):
        return mp.log(slope(self.cdf, x))

    def hazard(self, x):
        return -slope(self.log_survival, x)

    def to_normal(self, x):
        lower, upper = float(self.log_cdf(x)), float(self.log_survival(x))
        return ndtri_exp(lower) if lower < upper else -ndtri_exp(upper)

    def log_mass(self, lower, upper):
        return mp.log(self.cdf(upper) - self.cdf(lower))


def slope(function, x):
    step = mp.mpf(10) ** -30
    return (function(x + step) - function(x - step)) / (2 * step)


@mp.workdps(260)
def exactly(function, *points):
    return np.array([float(function(*map(mp.mpf, row))) for row in np.array(points, float).T])


@pytest.fixture(params=CASES)
def case(request):
    warp, support, warp_cdf, x = CASES[request.param]
    return bj.Bernstein(WEIGHTS, support, warp=warp), Exact(warp_cdf), np.float32(x)


def everything(dist, x, z):
    results = {name: getattr(dist, name)(x) for name in POINTWISE}
    return results | {"log_mass": dist.log_mass(x[:-1], x[1:]), "from_normal": dist.from_normal(z)}


@pytest.mark.slow
def test_values_against_mpmath(case, dtype):
    dist, exact, x = case
    expected = {name: exactly(getattr(exact, name), x) for name in POINTWISE}
    expected |= {"log_mass": exactly(exact.log_mass, x[:-1], x[1:]), "from_normal": x}
    arguments = dist, x.astype(dtype), expected["to_normal"].astype(dtype)
    for results in (everything(*arguments), jax.jit(everything)(*arguments)):
        for name, result in results.items():
            rtol = 1e-10 if dtype == np.float64 else 1e-4 if name == "hazard" else 3e-5
            atol = rtol / 10 if name in ("to_normal", "from_normal", "log_prob") else 1e-37
            assert result.dtype == dtype
            assert_allclose(result, expected[name], rtol, atol, err_msg=name)


@pytest.mark.slow
def test_slopes_in_float32(case):
    dist, exact, x = case

    @jax.jit
    def slopes(x):
        def at(name, x):
            return jax.vjp(getattr(dist, name), x)

        z, along_z = at("to_normal", x)
        ones, lower, upper = jnp.ones_like(x), at("log_cdf", x)[1], at("log_survival", x)[1]
        return z, *(pull(ones)[0] for pull in (along_z, at("from_normal", z)[1], lower, upper))

    z, to_normal, from_normal, log_cdf, log_survival = map(np.float64, slopes(x))
    log_prob = stats.norm.logpdf(z) + np.log(to_normal)
    assert_allclose(log_prob, exactly(exact.log_prob, x), rtol=1e-5, atol=1e-4)
    assert_allclose(from_normal * to_normal, 1, rtol=1e-3)
    for result, function in ((log_cdf, exact.log_cdf), (log_survival, exact.log_survival)):
        assert_allclose(result, exactly(lambda x, f=function: slope(f, x), x), 1e-3, 1e-30)


@pytest.mark.parametrize("family", ["normal", "loglogistic"])
@pytest.mark.slow
def test_gradients_in_the_parameters_agree_in_both_precisions(family):
    x = Z if family == "normal" else np.exp(Z)

    def totals(parameters):
        warp = getattr(bj.Warp, family)(*parameters[:2])
        dist, y = bj.Bernstein.from_logits(parameters[2:], warp=warp), x.astype(parameters.dtype)
        parts = dist.log_survival(y), dist.log_mass(y, jnp.append(y[1:], np.inf)), dist.to_normal(y)
        return jnp.stack([part.sum() for part in parts])

    start = np.array([0.25, 1, 0.5, -1, 0, 2])
    gradient = jax.jit(jax.jacrev(totals))(np.float32(start))
    with jax.enable_x64(True):
        steps = 1e-6 * np.eye(len(start))
        differences = [(totals(start + step) - totals(start - step)) / 2e-6 for step in steps]
    assert_allclose(gradient, np.transpose(differences), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_short_intervals_keep_their_digits(case):
    dist, exact, x = case
    lower = np.repeat(x[1:-1], 3)
    upper = lower + np.float32(np.tile([1e-6, 1e-4, 1e-2], len(x) - 2)) * (
        abs(lower) + (lower == 0)
    )
    result = jax.jit(dist.log_mass)(lower, upper)
    assert_allclose(result, exactly(exact.log_mass, lower, upper), rtol=3e-5, atol=1e-3)


def test_the_ends_and_beyond():
    dist, x = bj.Bernstein([0.5, 0.5], (0, 2)), np.array([-np.inf, -1, 0, 2, 3, np.inf])
    first = x <= 0

    def results(x):
        return dist.log_cdf(x), dist.log_survival(x), dist.to_normal(x), dist.log_mass(x, x)

    for log_cdf, log_survival, z, mass in (results(x), jax.jit(results)(x)):
        assert_allclose(log_cdf, np.where(first, -np.inf, 0))
        assert_allclose(log_survival, np.where(first, 0, -np.inf))
        assert_allclose(z, np.where(first, -np.inf, np.inf))
        assert_allclose(mass, -np.inf)
    assert_allclose(dist.hazard(x), [0, 0, 0.5, np.inf, 0, 0])
    assert_allclose(dist.from_normal([-np.inf, np.inf, np.nan]), [0, 2, np.nan])
    assert_allclose(dist.log_mass([-np.inf, -5, 1], [np.inf, 1, 9]), np.log([1, 0.5, 0.5]), 0, 1e-7)
    with pytest.raises(ValueError, match="lower limit first"):
        dist.log_mass(1.5, 1)


@pytest.mark.slow
def test_crps_against_quadrature(case):
    dist, _, x = case
    frozen, y = dist.to_scipy(), x[[0, 2, 4, 5, -2, -1]]
    # Simpson's rule on each side of y, with nodes that are even in the normal score.
    nodes = frozen.isf(stats.norm.sf(np.linspace(-6, 6, 801)))

    def expected(y):
        below, above = (np.unique(np.r_[nodes[side], y]) for side in (nodes < y, nodes > y))
        below, above = (
            np.interp(np.arange(0, len(a) - 0.99, 0.125), np.arange(len(a)), a)
            for a in (below, above)
        )
        return np.trapezoid(frozen.cdf(below) ** 2, below) + np.trapezoid(
            frozen.sf(above) ** 2, above
        )

    exact = [expected(value) for value in np.float64(y)]
    assert_allclose(dist.crps(y), exact, rtol=1e-4)
    assert_allclose(jax.jit(lambda dist: dist.crps(y))(dist), exact, rtol=1e-3)


def test_crps_of_a_normal_and_its_gradient():
    def crps(parameters):
        return bj.Bernstein(np.full(4, 0.25), warp=bj.Warp.normal(*parameters)).crps(Z)

    value, (by_loc, by_scale) = crps((0.0, 1.0)), jax.jit(jax.jacfwd(crps))((0.0, 1.0))
    rise, height = 2 * stats.norm.cdf(Z) - 1, 2 * stats.norm.pdf(Z) - np.pi**-0.5
    assert_allclose(value, Z * rise + height, rtol=1e-5)
    assert_allclose([by_loc, by_scale], [-rise, height], atol=1e-3)


@pytest.mark.parametrize("degree", [127, 1000])
def test_crps_of_narrow_peaks(degree):
    weights = np.zeros(degree + 1)
    weights[[degree // 50, degree // 2]] = 0.9, 0.1
    dist, y = bj.Bernstein(weights, warp=bj.Warp.logistic()), np.array([-3.9, -3.5, 0.01])
    frozen = dist.to_scipy()

    def expected(y):
        below, above = np.linspace(-12, y, 2001), np.linspace(y, 3, 2001)
        squares = (frozen.cdf(below) ** 2, below), (frozen.sf(above) ** 2, above)
        return sum(integrate.simpson(square, x=x) for square, x in squares)

    assert_allclose(jax.jit(dist.crps)(y), [expected(value) for value in y], rtol=1e-3)


@pytest.mark.parametrize("scale", [0.2, 0.45, 0.5, 0.9, 1.0, 3.0])
def test_a_moment_that_does_not_exist_is_infinite(scale, dtype):
    dist = bj.Bernstein([0.5, 0.5], warp=bj.Warp.loglogistic(0, scale))
    mean, square = (1 / np.sinc(k * scale) if k * scale < 1 else np.inf for k in (1, 2))
    expected = mean, square - mean**2 if square < np.inf else np.inf
    for result in (moments(dist), compiled_moments(dist)):
        assert_allclose(result, expected, rtol=1e-3)


def moments(dist):
    return dist.mean(), dist.variance()


compiled_moments = jax.jit(moments)


def test_logistic_warps_against_scipy(x64):
    q = np.array([1e-12, 0.1, 0.5, 0.99])
    for warp, law in (
        (bj.Warp.logistic(1, 2), stats.logistic(1, 2)),
        (bj.Warp.loglogistic(1, 0.5), stats.fisk(2, scale=np.e)),
    ):
        x = law.ppf(q)
        assert_allclose([warp.icdf(q), warp.cdf(x), warp.log_prob(x)], [x, q, law.logpdf(x)])


def test_censored_and_grouped_data_are_scored():
    dist, law = bj.Bernstein([0, 1, 0, 0], (0, 2)), stats.beta(2, 3, scale=2)
    censored = bj.Censored([0.5, 0.5, 1.5, -np.inf], [0.5, 1, np.inf, 0.25])
    rows = np.log([law.pdf(0.5), law.cdf(1) - law.cdf(0.5), law.sf(1.5), law.cdf(0.25)])
    grouped = bj.Grouped(edges=[0, 0.5, 2, 3], counts=[3, 5, 0])
    bins = [3 * law.logcdf(0.5), 5 * law.logsf(0.5), 0]
    for data, expected in ((censored, rows), (grouped, bins)):
        assert_allclose(dist.log_prob(data), expected, rtol=1e-6)
        assert_allclose(jax.jit(dist.log_prob)(data), expected, rtol=1e-5)


def test_the_score_of_a_fits_own_data_is_its_log_likelihood():
    lower = np.random.default_rng(0).beta(2, 5, 60)
    data = bj.Censored(lower, np.where(np.arange(60) % 3, lower, np.inf))
    fit = bj.fit(data, (0, 1), degree=4)
    assert_allclose(fit.dist.log_prob(data).sum(), fit.log_likelihood, rtol=1e-5)


def test_the_gradient_of_a_censored_score_is_that_of_its_parts():
    times, observed = np.array([0.5, 1, 40, 2]), np.array([True, False, False, True])

    def gradients(loc):
        def dist(loc):
            return bj.Bernstein(WEIGHTS, warp=bj.Warp.lognormal(loc, 0.25))

        def by_hand(loc):
            return jnp.where(observed, dist(loc).log_prob(times), dist(loc).log_survival(times))

        data = bj.Censored(times, np.where(observed, times, np.inf))
        return [
            jax.grad(lambda a, f=f: f(a).sum())(loc)
            for f in (by_hand, lambda a: dist(a).log_prob(data))
        ]

    assert_allclose(*jax.jit(gradients)(0.0), rtol=1e-4)
