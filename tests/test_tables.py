"""Copulas and joint densities on data as people bring them: tied, weighted, bounded, in frames."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import signal, stats

import bernjax as bj
from benchmarks.copulas import clayton, elliptical

from .support import quiet

KEY, POSITIVE = jax.random.key(0), (0, np.inf)


def tau(fit):
    return fit.estimate(lambda copula: copula.kendall_tau())


def normal_pairs(n, strength=0.5, seed=0):
    return elliptical(strength)(default_rng(seed), n)


def floored(pairs, share):
    return np.maximum(pairs, np.quantile(pairs, share, axis=0))


def counted(uniform):
    return stats.poisson.ppf(uniform, 2)


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        (np.maximum(default_rng(1).normal(size=(2000, 2)), 0.52), 0),
        (np.clip(default_rng(2).normal(size=(2000, 2)), [-9, 0], [-0.3, 9]), 0),
        (floored(normal_pairs(3000), 0.7), 0.5),
        (floored(clayton(default_rng(0), 3000), 0.3), 0.5),
        (counted(stats.norm.cdf(normal_pairs(3000, -0.4))), -0.4),
        (counted(clayton(default_rng(0), 3000)), 0.5),
    ],
    ids=["limits", "opposite limits", "normal", "Clayton", "normal counts", "Clayton counts"],
)
@pytest.mark.slow
def test_a_tie_is_an_interval_of_ranks(pairs, expected, request):
    with quiet():  # counts may have fewer than ten values
        fit = bj.fit_copula(pairs)
    found = tau(fit)
    assert found.value == pytest.approx(expected, abs=0.05)
    assert found.lower <= expected <= found.upper and not fit.status & bj.Status.MISFIT
    if request.node.callspec.id == "limits":
        reason = "a parametric part keeps its sign, so the interval of a weak tau stops at 0"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert found.lower < expected < found.upper


def test_the_likelihood_of_ties_is_that_of_their_cells(x64):
    pairs = np.round(normal_pairs(400) * [2, 3]).clip(-5, 5)
    fit = bj.fit_copula(pairs)
    low, high = ((stats.rankdata(pairs, end, axis=0) + k) / 401 for end, k in ENDS)
    mixed = np.c_[low[:, 0], high[:, 1]], np.c_[high[:, 0], low[:, 1]]
    masses = fit.dist.cdf(high) + fit.dist.cdf(low) - sum(map(fit.dist.cdf, mixed))
    assert fit.log_likelihood == pytest.approx(np.log(masses / (high - low).prod(1)).sum(), 1e-3)


ENDS = ("min", -0.5), ("max", 0.5)


@pytest.mark.slow
def test_a_joint_fit_takes_ties_as_intervals_too():
    x = default_rng(1).normal(size=(1000, 3))
    x[:, 2] += x[:, 1]
    with pytest.warns(bj.FitWarning, match="column 0"):
        fit = bj.fit_joint(np.maximum(x, [0.52, 0.52, -9]), warp="normal")
    assert "0, 1" not in fit.parts
    assert fit.parts["1, 2"].dist.kendall_tau() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("shapes", [((2, 5), (2, 5)), ((1, 1), (0.7, 0.7))])
def test_columns_that_are_not_uniform(shapes):
    pairs = default_rng(0).beta(*np.transpose(shapes), (1000, 2))
    with pytest.warns(bj.FitWarning, match="Column 1 is not uniform.*Pass ranks=True"):
        assert bj.fit_copula(pairs, ranks=False).status & bj.Status.MISFIT
    assert bj.fit_copula(pairs, ranks=True).dist.kendall_tau() == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(("n", "slope"), [(30, 1e3), (200, -100), (12, 10)])
@pytest.mark.slow
def test_an_interval_near_the_limit_of_tau(n, slope):
    x, noise = default_rng(0).normal(size=(2, n))
    with quiet():
        found = tau(bj.fit_copula(np.c_[x, slope * x + noise]))
    assert -1 <= found.lower <= found.value <= found.upper <= 1
    assert found.upper - found.lower > 1e-3 and abs(found.value) > 0.8


@pytest.fixture(scope="module")
def plain():
    return tau(bj.fit_copula(normal_pairs(200)))


@pytest.mark.parametrize(
    "copies",
    [
        4,
        pytest.param(
            9,
            marks=pytest.mark.xfail(
                strict=True, reason="more rows get a wider model, whose error is 6% larger"
            ),
        ),
    ],
)
def test_counts_shrink_the_error(plain, copies):
    found = tau(bj.fit_copula(normal_pairs(200), sample_weight=np.full(200, copies)))
    assert_allclose([found.value, found.se * copies**0.5], plain[:2], rtol=0.05)


def test_survey_weights_are_told_from_counts(plain):
    pairs, weights = normal_pairs(200), default_rng(0).integers(50, 300, 200)
    with pytest.warns(bj.FitWarning, match='pass sampling="weighted"'):
        bj.fit_copula(pairs, sample_weight=weights)
    found = tau(bj.fit_copula(pairs, sample_weight=weights, sampling="weighted"))
    assert found.se == pytest.approx(plain.se * np.sqrt(1 + stats.variation(weights) ** 2), rel=0.2)


def test_rounding_does_not_change_what_weights_mean():
    whole, nearly = (
        tau(bj.fit_copula(normal_pairs(200), sample_weight=np.full(200, weight)))
        for weight in (5, np.nextafter(5, 6))
    )
    assert_allclose(whole, nearly, 1e-4)


@pytest.mark.parametrize("jitter", [0, 1e-3], ids=["copies", "near copies"])
def test_clusters_of_copies_count_once(plain, jitter):
    pairs = normal_pairs(200).repeat(3, axis=0) + jitter * default_rng(1).normal(size=(600, 2))
    found = tau(bj.fit_copula(pairs, clusters=np.arange(600) // 3))
    assert_allclose(found[:2], plain[:2], rtol=0.1)


def test_a_chain():
    pairs = normal_pairs(3000)
    chain = signal.lfilter([1], [1, -0.8], pairs, axis=0)
    usual, same, wider = (
        tau(bj.fit_copula(rows, sampling=sampling)).se
        for rows, sampling in [(pairs, "independent"), (pairs, "chain"), (chain, "chain")]
    )
    # Products of the two columns have the autocorrelation 0.8^2.
    assert_allclose([same, wider], [usual, usual * np.sqrt(1.64 / 0.36)], rtol=0.25)


@pytest.fixture(scope="module")
def at_zero():
    """A conditional mean: by least squares, by a joint fit, and by one of each row three times."""
    x, noise = default_rng(0).normal(size=(2, 300))
    rows = np.c_[x, x + noise]
    fits = bj.fit_joint(rows), bj.fit_joint(rows.repeat(3, axis=0), clusters=np.arange(900) // 3)
    return stats.linregress(*rows.T), *(
        fit.estimate(lambda d: d.given({0: 0.0}).mean()) for fit in fits
    )


@pytest.mark.slow
def test_clustered_copies_leave_a_joint_fits_error_as_it_was(at_zero):
    line, once, thrice = at_zero
    assert once.lower < 0 < once.upper and once.se > 0.9 * line.intercept_stderr
    assert thrice.se == pytest.approx(once.se, rel=0.2)


@pytest.mark.slow
def test_errors_of_a_joint_fit_are_those_of_least_squares(at_zero):
    line, once, _ = at_zero
    assert once.lower < line.intercept < once.upper
    assert once.se / line.intercept_stderr < 1.5


@pytest.mark.parametrize("fit", [bj.fit_copula, bj.fit_joint])
def test_the_members_of_every_result(fit, tmp_path):
    rows = pd.DataFrame(normal_pairs(200), columns=["height", "weight"])
    rows.loc[[3, 8], "weight"] = np.nan
    with pytest.raises(ValueError, match='pass nan_policy="omit"'):
        fit(rows)
    result = fit(rows, nan_policy="omit")
    assert type(result) in (bj.CopulaFit, bj.JointFit)
    assert (result.n, result.converged, result.status) == (198, True, bj.Status.OK)
    assert all(words in result.summary() for words in ("height", "2 rows with a missing value"))
    axes = result.plot().axes[0]
    assert axes.get_xlabel().startswith("height") and axes.get_ylabel().startswith("weight")
    first = pl.DataFrame(result.to_dict()).row(0, named=True)
    assert first["lower"] < stats.kendalltau(*rows.dropna().to_numpy().T)[0] < first["upper"]
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    result.save(tmp_path / "fit.json")
    assert bj.load(tmp_path / "fit.json").prob([0.4, 0.5]) == result.dist.prob([0.4, 0.5])


@pytest.fixture(scope="module", params=[0.9, -0.6])
def correlated(request):
    law = stats.multivariate_normal(cov=[[1, request.param], [request.param, 1]])
    return request.param, law, bj.fit_joint(law.rvs(5000, default_rng(0))).dist


@pytest.mark.slow
def test_far_tails_are_the_same_eager_and_under_jit(correlated):
    rho, law, dist = correlated
    points = np.array([[6, 6], [9, 9], [-9, -9]]) * [1, np.sign(rho)]
    eager = dist.log_prob(points)
    assert_allclose(jax.jit(lambda d, x: d.log_prob(x))(dist, points), eager, 1e-4)
    assert_allclose(eager, law.logpdf(points), 0.06)


def test_conditioning_far_out(correlated):
    rho, _, dist = correlated
    with pytest.warns(bj.FitWarning, match="Column 0 is given as 8, far outside the data"):
        means = dist.given({0: [8, 12, 100]}).mean()
    assert_allclose(means, rho * np.array([8, 12, 100]), 0.1)


@pytest.mark.parametrize("sign", [1, -1], ids=["lower", "upper"])
def test_conditioning_at_a_hard_end(sign):
    rng = default_rng(0)
    k = np.floor(rng.exponential(10, 1000))
    table = {"k": sign * k, "y": 2 * np.log1p(k) + rng.normal(size=1000)}
    with quiet():
        fit = bj.fit_joint(table, {"k": tuple(sorted([0, sign * np.inf]))})
    assert abs(fit.dist.given({"k": 0}).mean()) < 0.6


def test_one_column_that_bounds_another():
    rng = default_rng(0)
    a = rng.uniform(0, 3650, 1000)
    b = a + rng.exponential(10, 1000)
    with pytest.warns(bj.FitWarning, match="columns 'a' and 'b'.*a difference"):
        assert bj.fit_joint({"a": a, "b": b}).status & bj.Status.MISFIT
    fit = bj.fit_joint({"a": a, "wait": b - a}, {"wait": POSITIVE})
    assert fit.status == bj.Status.OK and fit.dist.sample(KEY, 1000)[:, 1].min() > 0


@pytest.mark.parametrize(
    ("draw", "noise"),
    [
        (lambda rng: rng.uniform(1, 2, (3, 600)), 0.001),
        (lambda rng: rng.lognormal(0, 0.3, (3, 600)), 0.003),
    ],
    ids=["uniform", "lognormal"],
)
def test_one_column_that_nearly_follows_from_others(draw, noise):
    rng = default_rng(0)
    price, number, other = draw(rng)
    table = {"price": price, "other": other, "number": number}
    total = price * number * rng.lognormal(0, noise, 600)
    with pytest.warns(bj.FitWarning, match="columns 'price', 'number' and 'total'.*a ratio"):
        assert bj.fit_joint(table | {"total": total}).status & bj.Status.MISFIT
    assert bj.fit_joint(table | {"ratio": total / price / number}).status == bj.Status.OK


def test_a_copula_that_misses_groups():
    rng = default_rng(0)
    (x, noise), group = rng.normal(size=(2, 600)), np.arange(600) % 3
    pairs = pd.DataFrame({"x": x, "y": x + 1.5 * group + 0.02 * noise})
    with pytest.warns(bj.FitWarning, match="columns 'x' and 'y'.*each group apart"):
        assert bj.fit_copula(pairs).status & bj.Status.MISFIT
    for _, rows in pairs.groupby(group):
        fit = bj.fit_copula(rows)
        assert fit.status == bj.Status.OK and fit.dist.kendall_tau() > 0.97


@pytest.mark.parametrize("kind", [str, "category"])
def test_categories_are_fitted_by_group(kind):
    frame = pd.DataFrame(np.r_[normal_pairs(150), normal_pairs(150, -0.5)], columns=["x", "y"])
    frame["arm"] = pd.Series(["a"] * 150 + ["b"] * 150, dtype=kind)
    with pytest.raises(TypeError, match="Categories are not modelled") as caught:
        bj.fit_joint(frame)
    fits = eval(str(caught.value).split("`")[-2], {"bj": bj, "frame": frame})
    assert_allclose([fits[k].parts["x, y"].dist.kendall_tau() for k in "ab"], [0.5, -0.5], atol=0.1)


@pytest.mark.parametrize("fit", [bj.fit_copula, bj.fit_joint])
def test_every_kind_of_frame_gives_the_same(fit):
    x, y = normal_pairs(120).T
    columns = {"dose": [None, *np.round(10 * x[1:]).astype(int).tolist()], "level": y.tolist()}
    kinds = dict, pd.DataFrame, lambda c: pd.DataFrame(c).convert_dtypes(), pl.DataFrame, pa.table
    first, *others = (fit(kind(columns), nan_policy="omit") for kind in kinds)
    assert (first.names, first.n) == (("dose", "level"), 119)
    for other in others:
        assert (other.names, other.log_likelihood) == (first.names, first.log_likelihood)


@pytest.mark.parametrize("fit", [bj.fit_copula, bj.fit_joint])
@pytest.mark.parametrize("argument", ["sample_weight", "clusters", None])
def test_rows_in_another_order_are_refused(fit, argument):
    frame = pd.DataFrame(normal_pairs(60), columns=["x", "y"])
    moved = pd.Series(np.arange(60) % 7 + 1).sort_values()
    with pytest.raises(ValueError, match="index"):
        fit(frame, **{argument: moved}) if argument else fit({"x": frame.x, "y": moved})
