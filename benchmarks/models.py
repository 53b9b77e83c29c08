"""`fit_model` on the manual's four models, beside iminuit and statsmodels.

python -m benchmarks.models [agreement] [peaks] [coverage] [cosmesis] [derivatives] [scale]
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from iminuit import Minuit
from jax.scipy.stats import norm
from scipy import special, stats

import bernjax as bj
from tests.support import EXTERNAL

BACKGROUND = np.array([0.35, 0.25, 0.18, 0.12, 0.10])


def draws(rng, weights, shape):
    """From a Bernstein density on (0, 1)."""
    index = rng.choice(len(weights), shape, p=weights)
    return rng.beta(index + 1, len(weights) - index)


def peak(p, mass):
    background = bj.Bernstein.from_logits(p["logits"], (100, 180))
    signal = norm.pdf(mass, p["peak"], 2.0)
    return jnp.log(p["share"] * signal + (1 - p["share"]) * background.prob(mass))


def peak_data(rng, count, n=2000):
    background = 100 + 80 * draws(rng, BACKGROUND, (count, n))
    return np.where(rng.random((count, n)) < 0.08, rng.normal(125, 2, (count, n)), background)


def tilt(p, rows):
    x, is_case = rows
    control = bj.Bernstein.from_logits(p["logits"])
    total = control.expect(lambda x: jnp.exp(p["slope"] * x))
    return control.log_prob(x) + is_case * (p["slope"] * x - jnp.log(total))


def tilt_data(rng, count, n=200):
    controls, proposals = (draws(rng, BACKGROUND, (count, size)) for size in (n, 10 * n))
    is_kept = rng.random(proposals.shape) < np.exp(1.5 * (proposals - 1))
    cases = np.array([row[kept][:n] for row, kept in zip(proposals, is_kept, strict=True)])
    return np.c_[controls, cases], np.tile(np.arange(2 * n) >= n, (count, 1))


def accelerated(p, rows):
    left, right, treated = rows
    baseline = bj.Bernstein.from_logits(p["logits"], (0, 100))
    pace = jnp.exp(-p["effect"] * treated)
    return jnp.log(baseline.survival(pace * left) - baseline.survival(pace * right))


def accelerated_data(rng, count, n=300):
    treated = rng.random((count, n)) < 0.5
    times = 100 * draws(rng, BACKGROUND, (count, n)) * np.exp(0.5 * treated)
    visit = 6 * np.floor(times / 6)
    return np.minimum(visit, 72), np.where(visit < 72, visit + 6, 1000), treated


def cure(p, rows):
    time, failed = rows
    latency, cured = bj.Bernstein.from_logits(p["logits"], (0, 10)), jax.nn.sigmoid(p["cured"])
    density, survival = (
        (1 - cured) * latency.prob(time),
        cured + (1 - cured) * latency.survival(time),
    )
    return jnp.log(jnp.where(failed, density, survival))


def cure_data(rng, count, n=400):
    times = np.where(rng.random((count, n)) < 0.7, np.inf, 10 * draws(rng, BACKGROUND, (count, n)))
    ends = rng.uniform(0, 25, (count, n))
    return np.minimum(times, ends), times <= ends


class Case(NamedTuple):
    model: Callable
    simulate: Callable
    start: dict
    truth: dict


LOGITS = {"logits": np.zeros(5)}
CASES = [
    Case(peak, peak_data, {"share": 0.05, "peak": 124.0} | LOGITS, {"share": 0.08, "peak": 125}),
    Case(tilt, tilt_data, {"slope": 0.0} | LOGITS, {"slope": 1.5}),
    Case(accelerated, accelerated_data, {"effect": 0.0} | LOGITS, {"effect": 0.5}),
    Case(cure, cure_data, {"cured": 0.0} | LOGITS, {"cured": special.logit(0.7)}),
]


def fitter(case):
    """A program that fits many samples, and gives the estimates, errors and statuses."""

    def one(data):
        fit = bj.fit_model(case.model, case.start, data)
        return fit.params, fit.standard_errors(), fit.status

    return jax.jit(jax.vmap(one))


def timed(call, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start, result


def coverage(count=1000):
    for case in CASES:
        params, errors, status = fitter(case)(case.simulate(np.random.default_rng(1), count))
        for name, truth in case.truth.items():
            pulls = np.asarray((params[name] - truth) / errors[name])
            print(
                f"{case.model.__name__}, {name}: covers {np.mean(abs(pulls) < 1.96):.3f}; pulls "
                f"{pulls.mean():.3f} +- {pulls.std():.3f}; {np.sum(status != 0)} of {count} have a "
                f"status, and {np.isinf(errors[name]).sum()} an infinite error"
            )


def minuit_peak(mass):
    """The same model in NumPy. Its basis is worked out once, and one logit is fixed."""
    index = np.arange(5)
    basis = stats.beta.pdf((mass[:, None] - 100) / 80, index + 1, 5 - index) / 80

    def cost(p):
        weights = np.exp(np.r_[0, p[2:]])
        signal = np.exp(-(((mass - p[1]) / 2) ** 2) / 2) / (2 * np.sqrt(2 * np.pi))
        return -np.log(p[0] * signal + (1 - p[0]) * (basis @ (weights / weights.sum()))).sum()

    minuit = Minuit(cost, [0.05, 124, 0, 0, 0, 0])
    minuit.errordef = Minuit.LIKELIHOOD
    with np.errstate(all="ignore"):
        return minuit.migrad().hesse()


def peaks(count=1000):
    masses = peak_data(np.random.default_rng(0), count)
    theirs, fits = timed(lambda: [minuit_peak(mass) for mass in masses])
    is_valid = np.array([fit.valid for fit in fits])
    print(f"iminuit: {theirs:.1f} s, and {is_valid.sum()} of {count} are valid")
    for x64 in (False, True):
        with jax.enable_x64(x64):
            compiling, program = timed(lambda: fitter(CASES[0]).lower(masses).compile())
            ours, (params, errors, status) = min(
                (timed(program, masses) for _ in range(2)), key=lambda run: run[0]
            )
        print(
            f"{params['peak'].dtype}: {ours:.2f} s, {theirs / ours:.1f} times faster, after "
            f"{compiling:.1f} s of compiling; {np.count_nonzero(status)} have a status"
        )
        for k, (name, truth) in enumerate(CASES[0].truth.items()):
            value, error = np.asarray(params[name]), np.asarray(errors[name])
            apart = abs(value - [fit.values[k] for fit in fits]) / error
            pulls = (value - truth) / error
            print(
                f"  {name}: at most {apart[is_valid].max():.3f} errors from iminuit, and "
                f"{np.sum(apart[is_valid] > 0.05)} beyond 0.05; pulls {pulls.mean():.3f} +- "
                f"{pulls.std():.3f}"
            )


def regression_data(n, size):
    rng = np.random.default_rng(0)
    units = np.geomspace(1e-3, 1e3, size - 1)
    x = np.c_[np.ones(n), rng.normal(0.5, 1, (n, size - 1)) * units]
    linear = x[:, 1:] @ (rng.normal(size=size - 1) / units / np.sqrt(size))
    return x, rng.binomial(1, special.expit(linear)), rng.poisson(np.exp(linear))


def logistic(beta, rows):
    x, y = rows
    return jax.nn.log_sigmoid((2 * y - 1) * (x @ beta))


def poisson(beta, rows):
    x, y = rows
    return y * (x @ beta) - jnp.exp(x @ beta)


def agreement(n=2000):
    (x, events, counts), groups = regression_data(n, 5), np.arange(n) % 100
    for model, peer, y in [(logistic, sm.Logit, events), (poisson, sm.Poisson, counts)]:
        for ours, theirs in [
            ({}, {"cov_type": "nonrobust"}),
            ({"sampling": "weighted"}, {"cov_type": "HC0"}),
            ({"clusters": groups}, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}),
        ]:
            fit = bj.fit_model(model, np.zeros(5), (x, y), **ours)
            other = peer(y, x).fit(disp=0, **theirs)
            print(
                f"{model.__name__}, {theirs['cov_type']}: estimates differ by "
                f"{abs(fit.params / other.params - 1).max():.1e}, errors by "
                f"{abs(fit.standard_errors() / other.bse - 1).max():.1e}"
            )
    mass = peak_data(np.random.default_rng(0), 1, 400)[0]
    found = bj.fit_model(peak, CASES[0].start, mass).estimate(
        lambda p: jnp.stack([p["share"], p["peak"]]), method="profile"
    )
    minos = minuit_peak(mass).minos("x0", "x1", cl=0.95).merrors.values()
    reaches = np.c_[found.lower, found.upper] - found.value[:, None]
    apart = abs(reaches / [(error.lower, error.upper) for error in minos] - 1).max()
    print(f"profile limits: their distances from the estimate differ from MINOS's by {apart:.1e}")


def derivatives(step=1e-4):
    """Of the peak's share and its error, along a random change of the data and of their weights."""
    rng = np.random.default_rng(0)
    mass, (moves, changes) = peak_data(rng, 1)[0], rng.normal(size=(2, 2000))

    def share(t):
        data, weights = mass + t * moves, 1 + t * changes
        fit = bj.fit_model(peak, CASES[0].start, data, sample_weight=weights, sampling="weighted")
        return jnp.stack([fit.params["share"], fit.standard_errors()["share"]])

    with jax.enable_x64(True):
        ratios = jax.jit(jax.jacrev(share))(0.0) * 2 * step / (share(step) - share(-step))
        print(f"grad differs from central differences by {abs(ratios - 1).max():.1e}")


def scale():
    """Memory is what XLA reserves for the arguments and its work."""
    program = jax.jit(lambda rows: bj.fit_model(logistic, np.zeros(20), rows).standard_errors())
    for n in (10_000, 100_000, 1_000_000):
        rows = regression_data(n, 20)[:2]
        with jax.enable_x64(True):
            sizes = program.lower(rows).compile().memory_analysis()
        memory = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes
        ours = min(timed(bj.fit_model, logistic, np.zeros(20), rows)[0] for _ in range(3))
        theirs = timed(lambda x, y: sm.Logit(y, x).fit(disp=0).bse, *rows)[0]
        print(f"{n} rows: {ours:.3f} s and {memory / 1e6:.1f} MB; statsmodels {theirs:.3f} s")


def cosmesis():
    if not (path := EXTERNAL / "cosmesis.csv").exists():
        print("Skipped cosmesis: set BERNJAX_DATA to a folder that holds it")
        return
    rows = np.genfromtxt(path, delimiter=",", names=True, dtype="f8,f8,U3")
    data = rows["left"], np.nan_to_num(rows["right"], nan=1000), rows["treat"] == "RT"
    fit = bj.fit_model(accelerated, {"effect": 0.0, "logits": np.zeros(7)}, data)
    print(
        f"an effect of {fit.params['effect']:.4f}, and a log-likelihood of {fit.log_likelihood:.4f}"
    )
    print("mable: an effect of 0.5779, and a log-likelihood of -143.1529")


if __name__ == "__main__":
    parts = [agreement, peaks, coverage, cosmesis, derivatives, scale]
    for part in parts:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
