"""`fit_regression`, against known values, closed forms and `lifelines`."""

import json
import pickle

import jax
import jax.numpy as jnp
import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines import datasets
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import bernjax as bj

from .support import ROOT, external

POSITIVE = (0, np.inf)
GBSG2, ROSSI, DIABETES = datasets.load_gbsg2(), datasets.load_rossi(), datasets.load_diabetes()
TIMES = bj.Censored.from_events(GBSG2.time, GBSG2.cens)
COVARIATES = GBSG2.drop(columns=["time", "cens"])
PEERS = {"hazards": stats.gumbel_l, "odds": stats.logistic, "normal": stats.norm}


def cox(response=TIMES, covariates=COVARIATES, **options):
    return bj.fit_regression(response, covariates, POSITIVE, **{"link": "hazards"} | options)


def effect(model, name):
    k = model.names.index(name)
    return model.coefficients[k], model.standard_errors()[k]


@pytest.fixture(scope="module")
def model():
    return cox()


def test_gbsg2(model):
    assert cox(degree=0).log_likelihood == pytest.approx(-2579.6948, abs=1e-4)
    assert model.converged and model.log_likelihood > -2566
    assert_allclose(
        [effect(model, "horTh[yes]"), effect(model, "pnodes")],
        [[-0.346, 0.129], [0.0488, 0.0074]],
        0.025,
    )


def test_rossi():
    data = bj.Censored.from_events(ROSSI.week, ROSSI.arrest), ROSSI.drop(columns=["week", "arrest"])
    assert cox(*data, degree=0).log_likelihood == pytest.approx(-679.9166, abs=1e-4)
    assert_allclose(effect(cox(*data), "fin"), [-0.379, 0.191], 0.01)


@pytest.mark.parametrize(
    ("link", "known", "chosen"),
    [
        ("hazards", (-2027.1963, -0.1293, 0.0777), -0.140),
        ("odds", (-2003.6955, -0.3852, 0.1384), -0.40),
    ],
)
def test_diabetes(link, known, chosen):
    data = bj.Censored(DIABETES.left, DIABETES.right), DIABETES[["gender"]]
    line = cox(*data, link=link, degree=0)
    assert_allclose([line.log_likelihood, *effect(line, "gender[male]")], known, atol=1e-4)
    assert cox(*data, link=link).coefficients[0] == pytest.approx(chosen, abs=0.02)


def cosmesis():
    frame = pd.read_csv(external("cosmesis.csv"))
    return (
        frame.left.to_numpy(float),
        frame.right.fillna(np.inf).to_numpy(),
        (frame.treat == "RCT").to_numpy(),
    )


def test_cosmesis():
    left, right, treated = cosmesis()
    line = cox(bj.Censored(left, right), treated, degree=0)
    assert_allclose(
        [line.log_likelihood, *effect(line, "x0")], [-143.3208, 0.9164, 0.2829], atol=1e-4
    )


def test_cosmesis_with_accelerated_failure_times_by_hand(x64):
    left, right, treated = cosmesis()

    def seen(gamma):
        scale = np.exp(-gamma * ~treated)
        return bj.Censored(left * scale, right * scale)

    best = optimize.minimize_scalar(
        lambda g: -bj.fit(seen(g), (0, 100), degree=6).log_likelihood, (0.4, 0.7)
    )
    assert_allclose([best.x, best.fun], [0.5779, 143.1529], atol=2e-3)
    sides = [
        -bj.fit(seen(best.x + h), (0, 100), degree=6, tol=1e-9).log_likelihood
        for h in (-0.01, 0.01)
    ]
    assert ((sum(sides) - 2 * best.fun) / 1e-4) ** -0.5 == pytest.approx(0.182, abs=0.004)


def test_degree_zero_is_least_squares():
    x = default_rng(0).normal(size=(100, 2))
    y, design = x @ [2, -1] + default_rng(1).normal(size=100), np.c_[np.ones(100), x]
    solution, model = np.linalg.lstsq(design, y)[0], bj.fit_regression(y, x, degree=0)
    sigma = np.std(y - design @ solution)
    assert model.log_likelihood == pytest.approx(
        stats.norm(design @ solution, sigma).logpdf(y).sum()
    )
    assert_allclose(model.coefficients, solution[1:] / sigma, 1e-4)
    assert_allclose(model.predict(x).mean(), design @ solution, atol=1e-4)


@pytest.mark.parametrize("link", PEERS)
def test_the_maximum_and_its_information_against_plain_formulas(x64, link):
    rng = default_rng(0)
    x, kind, counts = rng.normal(size=200), rng.integers(4, size=200), rng.integers(1, 4, 200)
    y = np.exp(rng.choice([-1, 1], 200) + 0.3 * x + 0.4 * rng.normal(size=200))
    lower, upper = y * np.array([1, 0.7, 0, 0.8])[kind], y * np.array([1, np.inf, 1.5, 1.3])[kind]
    entry = np.where(rng.random(200) < 0.3, lower / 2, 0)
    model = cox(
        bj.Censored(lower, upper), x, link=link, degree=3, entry=entry, sample_weight=counts
    )
    axis = model.baseline.axis
    betas = stats.beta([[1], [2], [3]], [[3], [2], [1]])
    sign = 1 - 2 * (link == "normal")

    @np.errstate(all="ignore")
    def value(p):
        def cdf(t):
            z = (np.log(t) - axis.loc) / axis.scale
            h = p[4] + p[3] * z + p[:3] @ betas.cdf(stats.norm.cdf(z))
            return PEERS[link].cdf(h + sign * p[5] * (x - np.average(x, weights=counts)))

        density = (cdf(y * 1.0001) - cdf(y * 0.9999)) / (2e-4 * y)
        return counts @ np.log(
            np.where(kind == 0, density, cdf(upper) - cdf(lower)) / (1 - cdf(entry))
        )

    own = model.baseline
    p, steps = np.r_[own.weights, own.slope, own.intercept, model.coefficients], 1e-3 * np.eye(6)
    assert model.converged and value(p) == pytest.approx(model.log_likelihood, abs=1e-3)
    slopes = np.array([value(p + h) - value(p - h) for h in steps]) / 2e-3
    assert (
        slopes.max() < 0.02
        and abs(slopes[4:]).max() < 0.02
        and abs(slopes[:3] * p[:3]).max() < 0.02
    )
    hessian = [
        [value(p + g + h) - value(p + g - h) - value(p - g + h) + value(p - g - h) for g in steps]
        for h in steps
    ]
    assert np.linalg.inv(np.array(hessian) / -4e-6)[5, 5] ** 0.5 == pytest.approx(
        model.standard_errors()[0], rel=0.01
    )


def test_late_entry_agrees_with_cox():
    frame = datasets.load_multicenter_aids_cohort_study()
    frame = frame.assign(x=default_rng(0).normal(size=len(frame)) - frame["T"] / 4)[
        ["W", "T", "D", "x"]
    ]
    model = cox(bj.Censored.from_events(frame["T"], frame.D), frame[["x"]], entry=frame.W)
    peer = lifelines.CoxPHFitter().fit(frame, "T", "D", entry_col="W")
    assert abs(model.coefficients[0] - peer.params_.iloc[0]) < 0.3 * peer.standard_errors_.iloc[0]


def test_without_covariates_it_follows_kaplan_and_meier():
    at, model = np.array([365.0, 1000, 2000]), cox(covariates=None)
    peer = lifelines.KaplanMeierFitter().fit(GBSG2.time, GBSG2.cens)
    found = model.estimate(lambda m: m.predict().survival(at))
    assert_allclose(found.value, peer.predict(at), atol=0.02)
    assert_allclose(np.c_[found.lower, found.upper], peer.confidence_interval_.asof(at), atol=0.02)
    assert model.names == () and len(model.plot().axes) == 2


@pytest.mark.parametrize("link", PEERS)
def test_a_prediction_is_a_distribution(link, x64):
    rng = default_rng(0)
    x = rng.normal(size=400)
    y = 1 / (1 + np.exp(-rng.choice([-1, 1], 400) - 0.1 * x - 0.5 * rng.normal(size=400)))
    one = bj.fit_regression(y, x, (0, 1), link=link, degree=8).predict(0.5)
    grid = np.linspace(0, 1, 20_001)
    assert_allclose(
        one.cdf(0.005)
        + integrate.cumulative_trapezoid(one.prob(grid[100:-100]), grid[100:-100], initial=0),
        one.cdf(grid)[100:-100],
        atol=1e-3,
    )
    assert_allclose(one.mean(), np.trapezoid(one.survival(grid), grid), atol=1e-5)
    assert_allclose(one.hazard(0.4), one.prob(0.4) / one.survival(0.4))
    assert_allclose(one.cdf(one.icdf([0, 1e-4, 0.3, 1])), [0, 1e-4, 0.3, 1])
    assert stats.kstest(one.sample(jax.random.key(0), 1000), one.cdf).pvalue > 0.01


def test_many_means_are_the_exact_ones(model, x64):
    rows = pd.concat([COVARIATES] * 2).assign(age=np.linspace(20, 80, 1372))
    assert_allclose(model.predict(rows).mean()[:20], model.predict(rows[:20]).mean(), 1e-7)


def test_derivatives(model, dtype):
    row = COVARIATES.iloc[0].to_dict()

    def summaries(model, nodes):
        own = model.predict(row | {"pnodes": nodes})
        return jnp.stack([own.icdf(0.5), own.mean(), own.log_prob(700.0), own.survival(700.0)])

    by_model, by_nodes = jax.jit(jax.jacrev(summaries, (0, 1)))(model, 3.0)
    assert_allclose(by_nodes, (summaries(model, 3.05) - summaries(model, 2.95)) * 10, 2e-3)
    k = model.names.index("pnodes")
    assert_allclose(
        by_model.coefficients[:, k],
        by_nodes * (3 - GBSG2.pnodes.mean()) / model.coefficients[k],
        1e-3,
    )


def test_units_order_and_weights(model):
    other = cox(
        bj.Censored(TIMES.lower / 365, TIMES.upper / 365),
        COVARIATES.assign(age=1e-9 * GBSG2.age, tsize=GBSG2.tsize + 1e9),
    )
    assert other.degree == model.degree
    assert_allclose(
        other.coefficients / other.standard_errors(),
        model.coefficients / model.standard_errors(),
        1e-4,
    )
    assert (
        model.predict(GBSG2[GBSG2.columns[::-1]]).shift == model.predict(COVARIATES).shift
    ).all()
    twice = cox(degree=model.degree, sample_weight=np.full(686, 2))
    assert_allclose(twice.standard_errors() * 2**0.5, model.standard_errors(), 1e-3)


def test_survey_weights_get_a_sandwich():
    weights = default_rng(0).lognormal(0, 0.5, 686)
    model = cox(covariates=GBSG2[["age", "tsize"]], sample_weight=1e-3 * weights)
    peer = lifelines.CoxPHFitter().fit(
        GBSG2[["time", "cens", "age", "tsize"]].assign(w=weights),
        "time",
        "cens",
        weights_col="w",
        robust=True,
    )
    assert_allclose(model.standard_errors(), peer.standard_errors_, 0.05)


def test_estimate(model):
    found = model.estimate(lambda m: m.coefficients)
    assert_allclose(found.se, model.standard_errors(), 0.01)
    band = model.estimate(
        lambda m: m.predict(COVARIATES[:1]).survival(np.array([100.0, 900, 2500])),
        simultaneous=True,
    )
    assert (
        (band.lower > 0) & (band.lower < band.value) & (band.value < band.upper) & (band.upper < 1)
    ).all()


def test_separation_names_the_column():
    spared = (GBSG2.cens == 0) & (np.arange(686) % 9 == 0)
    for link in PEERS:
        with pytest.warns(bj.FitWarning, match=r"separated by column 'site'.*site\[c\]"):
            model = cox(
                covariates=COVARIATES.assign(
                    site=np.where(spared, "c", np.where(GBSG2.age > 50, "a", "b"))
                ),
                link=link,
            )
        assert not model.converged and model.status & bj.Status.DEGENERATE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"covariates": COVARIATES.assign(both=GBSG2.age - GBSG2.tsize)},
            "'age', 'tsize' and 'both' are collinear",
        ),
        ({"covariates": COVARIATES.assign(one=1)}, "'one' is constant"),
        (
            {"covariates": COVARIATES.assign(age=GBSG2.age.where(GBSG2.index != 7))},
            "1 of .* in column 'age' are NaN or missing; the first is in row 7",
        ),
        (
            {"covariates": COVARIATES.assign(tgrade=GBSG2.tgrade.where(GBSG2.index != 2))},
            "column 'tgrade' are NaN or missing; the first is in row 2",
        ),
        ({"covariates": COVARIATES.assign(id=GBSG2.index.astype(str))}, "'id' has 686 levels"),
        ({"covariates": {"dose": ["n/a", *range(685)]}}, "'dose' mixes text"),
        ({"covariates": COVARIATES[:5]}, "686 entries but column"),
        ({"entry": np.where(GBSG2.index == 4, 5000, 0)}, "entries come after.*row 4"),
        ({"response": bj.Censored.from_events(GBSG2.time, 0 * GBSG2.cens)}, "no events"),
        ({"response": GBSG2.time - 9}, "not inside the support.*row"),
        ({"link": "cox"}, "'hazards'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cox(**options)


def test_new_rows_that_do_not_fit(model):
    with pytest.raises(ValueError, match="column 'tgrade' has the level 'IV'"):
        model.predict(COVARIATES.assign(tgrade="IV"))
    with pytest.raises(ValueError, match="lack column 'age'"):
        model.predict(COVARIATES.drop(columns="age"))


def test_files_and_reports(model, tmp_path):
    def median(m):
        return m.predict(COVARIATES[:2]).icdf(0.5)

    model.save(path := tmp_path / "model.json")
    for again in (bj.load(path), pickle.loads(pickle.dumps(model))):
        assert again.summary() == model.summary()
        assert_allclose(again.estimate(median), model.estimate(median), 1e-9)
    assert "horTh = no" in model.summary() and "hazard ratio" in model.summary()
    assert (len(model.plot().axes), len(bj.load(path).plot().axes)) == (3, 2)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"coefficients": [1]}))
    with pytest.raises(ValueError, match=r'damaged. "coefficients"'):
        bj.load(path)
    kept = bj.load(ROOT / "tests/data/regression-v2.json")
    assert_allclose(kept.predict({"group": ["a", "b"]}).icdf(0.5), [2, 5], 1e-4)


def test_a_median_near_a_valley_gets_an_interval_that_crosses_it():
    rng = default_rng(0)
    y = np.r_[rng.normal(-3, 1, 156), rng.normal(3, 1, 144)]  # either peak may hold half
    median = bj.fit_regression(y).estimate(lambda model: model.predict().icdf(0.5))
    assert median.lower < median.value < 0 and median.upper > 1
