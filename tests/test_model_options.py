"""Smooth entries, limits, fixed parameters, yields and the plot of `fit_model`."""

import pickle
import subprocess
import sys

import jax
import jax.extend
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from iminuit import Minuit
from jax.scipy.stats import cauchy, norm, poisson
from scipy import optimize, stats

import bernjax as bj
from bernjax._model.solve import KEPT

from .support import ROOT, compilations

matplotlib.use("Agg")
close = np.testing.assert_allclose
R = np.random.default_rng

T = R(0).random(150)
Y = 1 + np.sin(5 * T) + 0.5 * R(1).normal(size=150)
CURVE = {"level": 0.0, "curve": np.zeros(8)}
YIELDS = {"background": 300.0, "peak": 0.5, "signal": 30.0, "width": 0.05}
EVENTS = np.r_[R(0).normal(0.5, 0.05, 40), R(1).random(300)]


def curve(p, rows):
    return norm.logpdf(rows[1], p["level"] + bj.series(p["curve"], rows[0]), 0.5)


def mean(p, x):
    return norm.logpdf(x, p["mean"], p["sd"])


def rates(p, x):
    return jnp.log(p["signal"] * norm.pdf(x, p["peak"], p["width"]) + p["background"])


def expected(p):
    return p["signal"] + p["background"]


@pytest.fixture(autouse=True)
def _no_figures():
    yield
    plt.close("all")


def by_marginal_likelihood(t, y, groups=0, count=1):
    """With normal errors the marginal likelihood is exact. Returns the level last, and the edf."""
    k = np.arange(1, 9)
    basis = 2**0.5 * np.cos(np.pi * k * t[:, None])
    own = [basis * (np.broadcast_to(groups, t.shape) == g)[:, None] for g in range(count)]
    x = np.column_stack([*own, np.ones(len(t))]) / 0.5

    def solved(smoothing):
        p = np.tile(np.exp(smoothing[0] + smoothing[1] * ((k / 3) ** 0.3 - 1) / 0.3), count)
        matrix = x.T @ x + np.diag([*p, 0])
        return p, matrix, np.linalg.solve(matrix, x.T @ y / 0.5)

    def loss(smoothing):
        p, matrix, theta = solved(smoothing)
        prior = (((smoothing - 2.5) / [15, 1.8]) ** 2).sum()
        return np.linalg.slogdet(matrix)[1] - theta @ matrix @ theta - np.log(p).sum() + prior

    best = optimize.minimize(loss, [2.5, 2.5], method="Nelder-Mead", tol=1e-8).x
    p, matrix, theta = solved(best)
    return theta, len(p) - p @ np.linalg.inv(matrix).diagonal()[:-1], matrix


def flat(params):
    return np.r_[np.ravel(params["curve"]), params["level"]]


def test_the_smoothness_maximises_the_marginal_likelihood():
    fit = bj.fit_model(curve, CURVE, (T, Y), smooth=["curve"])
    theta, effective, information = by_marginal_likelihood(T, Y)
    close(flat(fit.params), theta, atol=2e-5)
    close(fit.information(), information, rtol=5e-3)
    wider = flat(fit.standard_errors()) / np.linalg.inv(information).diagonal() ** 0.5
    assert wider.min() > 0.999 and 1.01 < wider.max() < 1.15  # by the rows' leverage
    (line,) = [line for line in fit.summary().splitlines() if "curve" in line]
    assert f"{effective:.1f} effective parameters of 8" in line
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_smooth_entries_under_jit_and_vmap(dtype):
    ys = np.stack([Y, Y[::-1], np.where(T < 0.1, np.nan, Y)]).astype(dtype)
    fits = jax.jit(jax.vmap(lambda y: bj.fit_model(curve, CURVE, (T, y), smooth="curve")))(ys)
    assert fits.converged.tolist() == [True, True, False] and fits.params["curve"].dtype == dtype
    for k in 0, 1:
        found = flat(jax.tree.map(lambda leaf, k=k: leaf[k], fits.params))
        close(found, by_marginal_likelihood(T, ys[k].astype(float))[0], atol=1e-3)


@pytest.mark.slow
def test_a_series_may_be_in_any_units(dtype):
    def scaled(p, rows):
        loc = p["level"] + bj.series(p["curve"], T)
        return norm.logpdf(rows[0], loc, 0.5 * rows[1])

    units = np.array([1e-5, 1e3, 1e6, 1e10], dtype)
    fitted = jax.vmap(lambda *rows: bj.fit_model(scaled, CURVE, rows, smooth="curve"))
    fits = jax.jit(fitted)(*(np.outer(units, own).astype(dtype) for own in (Y, np.ones(150))))
    assert fits.converged.all()
    for found in fits.params["curve"] / units[:, None]:
        close(found, by_marginal_likelihood(T, Y)[0][:-1], atol=0.005)


@pytest.mark.slow
def test_leading_axes_share_a_smoothness():
    def grouped(p, rows):
        return curve(p | {"curve": p["curve"][rows[2]]}, rows)

    groups, start = np.arange(150) % 3, CURVE | {"curve": np.zeros((3, 8))}
    fit = bj.fit_model(grouped, start, (T, Y, groups), smooth=["curve"])
    close(flat(fit.params), by_marginal_likelihood(T, Y, groups, 3)[0], atol=1e-4)

    def whole_groups(p, rows):  # a group's coefficients then all have the scores of one row
        return curve(p | {"curve": p["curve"][:, None]}, rows).sum(axis=1)

    rows = T.reshape(50, 3).T, Y.reshape(50, 3).T
    again = bj.fit_model(whole_groups, start, rows, smooth=["curve"])
    close(flat(again.params), flat(fit.params), atol=1e-3)  # the weak prior's units go by rows


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["bfgs", optax.adam(0.05)])
def test_other_solvers_take_smooth_entries_and_limits(solver):
    options = {"smooth": ["curve"], "limits": {"level": (None, 0.9)}}
    fit = bj.fit_model(curve, CURVE, (T, Y), solver=solver, **options)
    assert fit.params["level"] == 0.9
    close(flat(fit.params), flat(bj.fit_model(curve, CURVE, (T, Y), **options).params), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("top", [5.0, 0.9])
def test_derivatives_follow_the_smoothness_and_the_limits(x64, top):
    def result(change):
        rows, limits = (T, Y + change[0] * np.cos(9 * T)), {"level": (None, top + change[1])}
        fit = bj.fit_model(curve, CURVE, rows, smooth=["curve"], limits=limits, tol=1e-16)
        return jnp.append(fit.params["curve"], fit.standard_errors()["curve"][2])

    values = jax.jit(result)
    differences = [(values(h) - values(-h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    close(jax.jit(jax.jacrev(result))(np.zeros(2)).T, differences, atol=2e-4)


@pytest.mark.slow
def test_a_regression_learns_its_errors():
    def regression(p, row):
        warp = bj.Warp.normal(row["x"] @ p["slopes"], jnp.exp(p["log_scale"]))
        return bj.Bernstein.from_series(p["shape"], warp=warp).log_prob(row["y"])

    rng = R(0)
    x = np.c_[np.ones(400), rng.normal(size=400)]
    y = x @ [1, 2] + rng.choice([-1, 1], 400) + 0.4 * rng.normal(size=400)
    start = {"slopes": np.zeros(2), "log_scale": 0.0, "shape": np.zeros(16)}
    slope = bj.fit_model(regression, start, {"x": x, "y": y}, smooth=["shape"]).estimate(
        lambda p: p["slopes"][1]
    )
    assert slope.lower < 2 < slope.upper
    close(slope.se, 0.4 / 400**0.5, rtol=0.25)  # as if each row's hump were known


@pytest.mark.parametrize(("size", "fixed"), [(340, ["width"]), (0, ["peak", "width"])])
def test_limits_fixed_parameters_and_yields_match_minuit(size, fixed):
    x = EVENTS[:size] if size else EVENTS[40:][abs(EVENTS[40:] - 0.5) > 0.02]
    limits, free = {"signal": (0, None)}, [name for name in YIELDS if name not in fixed]
    fit = bj.fit_model(rates, YIELDS, x, limits=limits, fixed=fixed, extended=expected)
    ours = fit.estimate(lambda p: jnp.stack([p[name] for name in free]), method="profile")

    def loss(background, peak, signal, width):
        return (
            signal + background - np.log(signal * stats.norm.pdf(x, peak, width) + background).sum()
        )

    peer = Minuit(loss, **YIELDS)
    peer.errordef, peer.tol, peer.limits["signal"] = Minuit.LIKELIHOOD, 1e-4, (0, None)
    peer.fixed[fixed] = True
    peer.migrad().hesse().minos(cl=0.95)
    close(fit.log_likelihood, -peer.fval, atol=1e-5)
    for k, name in enumerate(free):
        value, (below, above) = (
            peer.values[name],
            (peer.merrors[name].lower, peer.merrors[name].upper),
        )
        found = [ours.value[k], ours.lower[k], ours.upper[k]]
        close(found, [value, value + below, value + above], atol=0.002 * (above - below))
        if size:
            close(ours.se[k], peer.errors[name], rtol=0.005)
    assert (fit.params["signal"] == 0) == (size == 0)
    assert fit.params["width"] == 0.05 and fit.standard_errors()["width"] == 0


def test_an_estimate_at_a_limit_has_a_one_sided_interval():
    x, start = np.array([-1.5, 0.5, -1.0, 0.0]), {"mean": 1.0, "sd": 1.0}
    fit = bj.fit_model(mean, start, x, limits={"mean": (0, None)}, fixed=["sd"])
    upper = -0.5 + (0.25 + stats.norm.ppf(0.975) ** 2 / 4) ** 0.5  # a drop of 1.92 from 0
    assert fit.params["mean"] == 0 and fit.converged and "one-sided" in fit.summary()
    for method in "information", "profile":
        close(fit.estimate(lambda p: p["mean"], method=method)[2:], [0, upper], atol=1e-4)
    close([fit.to_dict()[end][0] for end in ("lower", "upper")], [0, upper], atol=1e-4)


def test_a_start_in_float32_may_lie_on_a_limit():
    start, options = {"mean": np.float32(0.7), "sd": 1.0}, {"limits": {"mean": (0.7, None)}}
    x = np.array([0.5, 1.5, 2, 2.8])
    full = bj.fit_model(mean, start, x, fixed=["sd"], **options)
    found = bj.likelihood_ratio(full, bj.fit_model(mean, start, x, fixed=["sd", "mean"]))
    close(found.p_value, stats.norm.sf(2), rtol=1e-5)


def test_a_limit_at_which_the_derivatives_are_not_finite():
    def binomial(p, y):
        return jnp.where(y, jnp.log(p["share"]), jnp.log1p(-p["share"]))

    fit = bj.fit_model(binomial, {"share": 0.5}, np.zeros(20, bool), limits={"share": (0, 1)})
    assert fit.converged and fit.params["share"] < 1e-8
    found = fit.estimate(lambda p: p["share"], method="profile")
    close(found[2:], [0, -np.expm1(-1.92073 / 20)], atol=1e-4)


def test_every_parameter_may_be_fixed():
    fit = bj.fit_model(mean, {"mean": 1.0, "sd": 2.0}, Y, fixed=["mean", "sd"])
    close(fit.log_likelihood, stats.norm.logpdf(Y, 1, 2).sum())
    assert fit.converged and not fit.covariance().any()
    assert fit.estimate(lambda p: p["mean"] * p["sd"]) == (2, 0, 2, 2)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"smooth": ["curv"]}, ValueError, "smooth names 'curv', which is not in start.*'curve'"),
        ({"fixed": ["a"]}, ValueError, "fixed names 'a', which is not in start"),
        ({"limits": {"a": (0, 1)}}, ValueError, "limits names 'a', which is not in start"),
        ({"smooth": ["level"]}, ValueError, "coefficients of a series"),
        ({"fixed": {"level": 1}}, TypeError, "keeps its value in start"),
        ({"limits": {"level": (1, 2)}}, ValueError, r"level starts at 0.*\(1, 2\).*within"),
        ({"limits": {"level": (0, 0)}}, ValueError, "list it in `fixed`"),
        ({"limits": {"level": 3}}, ValueError, "must be a pair"),
        ({"limits": [(0, 1)]}, TypeError, "limits must be a dict"),
        ({"extended": lambda p: p["curve"]}, ValueError, "extended must return one number"),
        ({"sample_weight": Y}, ValueError, 'sampling="weighted"'),
    ],
)
def test_mistakes(options, error, words):
    with pytest.raises(error, match=words):
        bj.fit_model(curve, CURVE, (T, Y), **options)


def rate(total, x):
    return jnp.log(total) + 0 * x


def itself(total):
    return total


@pytest.mark.parametrize("low", [0.5, -0.5])
def test_a_weighted_yield_has_the_error_of_a_poisson_sum(low):
    weights = R(0).uniform(low, 1.5, 800)
    options = {"sample_weight": weights, "sampling": "weighted"}
    fit = bj.fit_model(rate, 500.0, np.zeros(800), extended=itself, **options)
    close([fit.params, fit.standard_errors()], [weights.sum(), np.linalg.norm(weights)])
    with pytest.warns(bj.FitWarning, match="`extended`"):
        bj.fit_model(rate, 500.0, np.zeros(800), penalty=itself, **options)


def test_a_profile_names_a_higher_maximum():
    x = np.r_[-1.7 + 0.1 * R(0).normal(size=5), 1.7 + 0.1 * R(1).normal(size=6)]
    fit = bj.fit_model(lambda p, x: cauchy.logpdf(x, p), -1.7, x)
    best = optimize.minimize_scalar(lambda p: -stats.cauchy.logpdf(x, p).sum(), bounds=(0, 3))
    with pytest.warns(bj.FitWarning, match=rf"2\.2\d higher.*params = {str(best.x)[:5]}"):
        fit.estimate(itself, method="profile")


@pytest.mark.slow
def test_a_profile_under_grad_and_vmap():
    def found(s):
        fit = bj.fit_model(lambda p, x: norm.logpdf(x * s, p), 0.0, np.arange(5.0))
        return fit.estimate(lambda p: p * s, method="profile")

    close(jax.grad(lambda s: found(s).value)(1.0), 4, rtol=1e-5)
    close(jax.vmap(found)(jnp.arange(1.0, 3)).upper, [2, 8] + 1.96 / 5**0.5 * np.r_[1, 2], 1e-4)


@pytest.mark.slow
def test_large_batches_do_not_wait_for_each_other():
    """Two batches of factorisations at once would hang XLA on two cores."""
    script = """
import jax, numpy as np
from tests.test_model_options import CURVE, T, Y, bj, curve
def test(y, start=CURVE | {"curve": np.zeros(20)}, limits={"level": (0, None)}):
    fits = [bj.fit_model(curve, start, (T, y), smooth="curve", limits=limits, fixed=own)
            for own in ((), ["level"])]
    upper = fits[0].estimate(lambda p: p["level"], method="profile").upper
    return bj.likelihood_ratio(*fits).p_value + upper, [own.standard_errors() for own in fits]
print(np.isfinite(jax.jit(jax.vmap(test))(Y + np.linspace(-1, 0, 300)[:, None])[0]).sum())
"""
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, timeout=300) == b"300\n"
    )


def test_the_profile_of_a_quantity_that_is_level_at_the_estimate():
    fit = bj.fit_model(lambda p, n: poisson.logpmf(n, p**2), 1.0, np.zeros(3))
    close(fit.estimate(jnp.square, method="profile")[2:], [0, 1.92073 / 3], atol=1e-4)


@pytest.mark.slow
def test_an_amplitude_with_no_limit():
    def decays(p, rows):
        return norm.logpdf(
            rows[1], p[0] * jnp.exp(-p[2] * rows[0]) + p[1] * jnp.exp(-p[3] * rows[0]), 0.05
        )

    t = np.linspace(0, 5, 40)
    for seed in 1, 2, 4, 7, 11:
        y = np.exp(-t) + np.exp(-2 * t) + 0.05 * R(seed).normal(size=40)
        fit = bj.fit_model(decays, np.array([1.0, 1, 1, 2]), (t, y))
        found = fit.estimate(lambda p: p[:2], method="profile")
        # With equal rates, the amplitudes can be any two numbers of the right sum.
        one = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)[0]
        drop = fit.log_likelihood - stats.norm.logpdf(y, one[0] * np.exp(-one[1] * t), 0.05).sum()
        assert (found.lower == -np.inf).all() if drop < 1.92 else np.isfinite(found[2:]).all()


def line(p, rows):
    return norm.logpdf(rows[1], p[0] + p[1] * rows[0])


@pytest.mark.parametrize(
    "spread",
    [
        3000,
        300,
        pytest.param(
            3, marks=pytest.mark.xfail(strict=True, reason="the columns agree to 9 digits")
        ),
    ],
)
def test_a_line_in_a_timestamp(spread):
    u, y = R(0).normal(size=1000), R(1).normal(size=1000)
    fit = bj.fit_model(line, np.zeros(2), (1.7e9 + spread * u, y + u))
    close(fit.params[1], np.polyfit(spread * u, y + u, 1)[0], rtol=1e-6)
    close(fit.standard_errors()[1], 1 / (spread * u.std() * 1000**0.5), rtol=1e-4)


def test_a_logit_that_starts_far_out():
    def mixture(p, x):
        return jnp.log(jax.nn.sigmoid(p) * norm.pdf(x, 0.5, 0.1) + jax.nn.sigmoid(-p))

    x = np.where(R(0).random(2000) < 0.09, R(1).normal(0.5, 0.1, 2000), R(2).random(2000))
    excess = stats.norm.pdf(x, 0.5, 0.1) - 1
    share = optimize.brentq(lambda s: (excess / (1 + s * excess)).sum(), 0, 0.9)
    for start in 10.0, 20.0, 30.0, -20.0, -71.0:
        close(bj.fit_model(mixture, start, x).params, np.log(share / (1 - share)), atol=1e-5)


def test_a_step_has_no_gradient():
    def step(p, rows):
        return norm.logpdf(rows[1], jnp.where(rows[0] > p[0], p[1], 0))

    with pytest.warns(bj.FitWarning, match=r"no gradient in params\[0\]"):
        assert not bj.fit_model(step, np.array([0.6, 1]), (T, Y)).converged


@pytest.mark.slow
def test_logits_at_infinity_are_not_taken_as_known():
    x = R(0).beta(2, 5, (500, 100))[101]
    fit = bj.fit_model(lambda p, x: bj.Bernstein.from_logits(p).log_prob(x), np.zeros(11), x)
    for method in "information", "profile":
        found = fit.estimate(lambda p: bj.Bernstein.from_logits(p).survival(0.7), method=method)
        close(found[2:], [0.001, 0.021], atol=5e-4)


def test_many_parameters_get_a_warning_before_the_wait():
    with pytest.raises(bj.FitWarning, match=r"5,000 parameters.*bfgs"), compilations() as seen:
        bj.fit_model(lambda p, x: norm.logpdf(x, p), np.zeros(5000), np.ones(5000))
    assert not seen


@pytest.mark.slow
def test_only_the_latest_programs_are_kept():
    def programs():
        return len(jax.extend.backend.get_backend().live_executables())

    counts = []
    for n in range(5, KEPT + 9):
        bj.fit_model(rate, 5.0, np.zeros(n), extended=itself)
        counts.append(programs())
    assert counts[-1] <= counts[-4]


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def test_the_plot_of_one_column():
    fit = bj.fit_model(rates, YIELDS, EVENTS, extended=expected)
    edges, p = np.linspace(0, 1, 21), fit.params
    top, below = fit.plot(bins=edges).axes
    x, height = drawn(top, "fit")
    rate = p["signal"] * stats.norm.pdf(x, p["peak"], p["width"]) + p["background"]
    close(height, rate / 20, rtol=1e-5)
    counts, means = np.histogram(EVENTS, edges)[0], rate.reshape(20, -1).mean(axis=1) / 20
    close(
        [bar.get_height() for bar in below.containers[0]], (counts - means) / means**0.5, atol=0.3
    )
    ax = plt.subplots()[1]
    assert fit.plot(ax=ax).axes == [ax]


def gamma(p, x):
    return jax.scipy.stats.gamma.logpdf(x, p[0], scale=p[1])


def inflated(p, x):
    return bj.Inflated(bj.Bernstein([1.0], warp=bj.Warp.lognormal(0, p[1])), 0, p[0]).log_prob(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x", "bins"),
    [
        (gamma, R(0).gamma(0.25, size=5000), None),
        (inflated, R(0).lognormal(0, 0.5, 2000) * (R(1).random(2000) < 0.7), None),
        (lambda p, y: jnp.log(jnp.where(y, p[0], 1 - p[0])), R(0).random(200) < 0.3, None),
        (lambda p, k: poisson.logpmf(k, 100 * p[0]), R(0).poisson(30, 5000), 13),
    ],
)
def test_a_right_model_is_drawn_as_right(model, x, bins):
    top, below = bj.fit_model(model, np.array([0.3, 1]), x).plot(bins=bins).axes
    assert max(abs(bar.get_height()) for bar in below.containers[0]) < 3.5
    if x.dtype != float:
        places, heights = top.containers[0][0].get_data()
        close(heights, np.interp(places, *drawn(top, "fit")), atol=0.13 * max(heights))


def test_the_plot_of_other_data_shows_the_parameters():
    fit = bj.fit_model(curve, CURVE, (T, Y), smooth=["curve"])
    (ax,) = fit.plot().axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["level"]
    with pytest.raises(ValueError, match="one column"):
        fit.plot("histogram")
