"""Smooth parts, limits, yields and tests in a model of one's own.

python -m benchmarks.smooth_parts [slopes] [peaks] [centiles] [groups] [minuit] [yields] [nulls]
[nuts]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import bernjax as bj

from .models import timed

ERRORS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "gamma(3)": lambda rng, shape: rng.gamma(3, size=shape) - 3,
    "t3": lambda rng, shape: rng.standard_t(3, shape),
    "two humps": lambda rng, shape: rng.choice([-1, 1], shape) + 0.4 * rng.normal(size=shape),
}


def regression(p, row):
    warp = bj.Warp.normal(row["x"] @ p["slopes"], jnp.exp(p["log_scale"]))
    return bj.Bernstein.from_series(p["shape"], warp=warp).log_prob(row["y"])


def regression_data(rng, errors, shape):
    x = np.stack([np.ones(shape), rng.normal(size=shape), rng.normal(size=shape)], axis=-1)
    return {"x": x, "y": x @ [1, 2, -1] + ERRORS[errors](rng, shape)}


def slopes(runs=200, n=400):
    @jax.jit
    def slope(table):
        start = {"slopes": np.zeros(3), "log_scale": 0.0, "shape": np.zeros(16)}
        fit = bj.fit_model(regression, start, table, smooth=["shape"])
        return fit.params["slopes"][1], fit.standard_errors()["slopes"][1], fit.status

    for errors in ERRORS:
        tables = [regression_data(np.random.default_rng(k), errors, n) for k in range(runs)]
        plain = np.array([np.linalg.lstsq(own["x"], own["y"])[0][1] for own in tables])
        for x64 in True, False:
            with jax.enable_x64(x64):
                slope(tables[0])
                seconds, found = timed(lambda tables: [*map(slope, tables)], tables)
            value, error, status = np.transpose(found)
            print(
                f"{errors}, float{64 if x64 else 32}: squared error over least squares' "
                f"{np.mean((value - 2) ** 2) / np.mean((plain - 2) ** 2):.3f}, covers "
                f"{np.mean(abs(value - 2) < 1.96 * error):.3f}; {np.count_nonzero(status)} have a "
                f"status; {1000 * seconds / runs:.0f} ms each"
            )


BACKGROUNDS = {
    "falling": stats.truncexpon(3, 100, 80 / 3),
    "humped": stats.truncnorm(-35 / 22, 45 / 22, 135, 22),
    "turning on": stats.beta(1.8, 5, 100, 80),
}
PEAK = {"share": 0.02, "peak": 124.0, "shape": np.zeros(16)}


def peak(p, mass):
    background = bj.Bernstein.from_series(p["shape"], (100, 180))
    signal = norm.pdf(mass, p["peak"], 2.0)
    return jnp.log(p["share"] * signal + (1 - p["share"]) * background.prob(mass))


def peak_data(rng, background, shape, share=0.04):
    others = BACKGROUNDS[background].rvs(shape, random_state=rng)
    return np.where(rng.random(shape) < share, rng.normal(125, 2, shape), others)


def peaks(runs=400, n=2000):
    @jax.jit
    @jax.vmap
    def fitted(mass):
        fit = bj.fit_model(peak, PEAK, mass, smooth=["shape"], limits={"share": (0, 1)})
        return fit.params, fit.standard_errors(), fit.status

    for background in BACKGROUNDS:
        masses = peak_data(np.random.default_rng(0), background, (runs, n))
        seconds, (params, errors, status) = timed(fitted, masses)
        for name, truth in {"share": 0.04, "peak": 125}.items():
            pulls = (params[name] - truth) / errors[name]
            print(f"{background}, {name}: pulls {pulls.mean():.3f} +- {pulls.std():.3f}")
        print(f"  {np.count_nonzero(status)} of {runs} have a status; {seconds:.0f} s")


def chart(p, age):
    t = age / 18
    loc = p["level"] + p["trend"] * t + bj.series(p["curve"], t)
    warp = bj.Warp.normal(loc, jnp.exp(p["log_scale"] + bj.series(p["spread"], t)))
    shape = p["shape"] + bj.series(p["drift"], t[..., None])
    return bj.Bernstein.from_series(shape, warp=warp)


def growth_data(rng, n):
    """Weights whose skew runs from the left, in infants, to the right."""
    age = rng.uniform(0, 18, n)
    middle = 4 + 8 * (1 - np.exp(-age)) + 1.5 * age + 22 / (1 + np.exp(-(age - 13) / 1.3))
    skew = -0.15 + 0.5 * age / 18
    return age, middle + (0.6 + 0.4 * age) * np.expm1(skew * rng.normal(size=n)) / skew


def centiles(charts=5, n=4000):
    start = {"level": 4.0, "trend": 55.0, "curve": np.zeros(20), "log_scale": 1.0}
    start |= {"spread": np.zeros(10), "shape": np.zeros(6), "drift": np.zeros((6, 3))}

    def log_likelihood(p, rows):
        return chart(p, rows[0]).log_prob(rows[1])

    def fitted(rows):
        smooth = ["curve", "spread", "shape", "drift"]
        return bj.fit_model(log_likelihood, start, rows, smooth=smooth)

    for seed in range(charts):
        rng = np.random.default_rng(seed)
        seconds, fit = timed(fitted, growth_data(rng, n))
        age, weight = growth_data(rng, 200_000)
        levels, fifth = np.asarray(chart(fit.params, age).cdf(weight)), (age / 3.6).astype(int)
        below, above = (
            (100 * np.bincount(fifth, flags) / np.bincount(fifth)).round(1)
            for flags in (levels < 0.03, levels > 0.97)
        )
        print(f"percent below {below}, and above {above}; {fit.status.name}, {seconds:.0f} s")


if __name__ == "__main__":
    parts = [slopes, peaks, centiles]
    for part in parts:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
