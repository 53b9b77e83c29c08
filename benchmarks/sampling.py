"""Chains and weighted samples: python -m benchmarks.sampling [errors] [coverage]."""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import bernjax as bj

from .densities import OTHERS, PAPER

DENSITIES = {name: (PAPER | OTHERS)[name] for name in ("N(0,1)", "G(2,2)", "NM", "B(5,7)", "t(4)")}


def metropolis(rng, log_density, start, step, n):
    draws, here = [start], log_density(start)
    for move, bar in zip(step * rng.normal(size=n), np.log(rng.random(n)), strict=True):
        there = log_density(proposal := draws[-1] + move)
        draws.append(proposal if (accepted := there - here > bar) else draws[-1])
        here = there if accepted else here
    return np.array(draws[1:])


def autoregressive(rng, rho, n):
    """A stationary series of standard normal values."""
    return signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=n + 300))[300:]


def survey(rng, density, n=1000):
    """Larger values are four times as likely to be drawn, and the weights undo that, with noise."""
    level = (np.sqrt(1 + 15 * rng.random(n)) - 1) / 3
    return density.ppf(level), 100 * rng.lognormal(0, 0.4, n) / (1 + 3 * level)


def importance(rng, density, n=1000):
    x = rng.uniform(*density.support, n)
    return x, density.pdf(x)


def chain(rng, density, n=4000):
    x = np.linspace(*density.support, 2001)
    logs, spread = np.log(density.pdf(x) + 1e-300), np.ptp(density.ppf([0.16, 0.84])) / 2

    def log_density(at):
        return np.interp(at, x, logs, -np.inf, -np.inf)

    return metropolis(rng, log_density, density.ppf(0.5), 2.4 * spread, n), None


def errors(runs=20):
    print("The default fit's integrated squared error, over that of SciPy's gaussian_kde")
    for draw in (chain, survey, importance):
        ratios = {}
        for name, density in DENSITIES.items():
            grid = density.grid()
            samples = [draw(np.random.default_rng(k), density) for k in range(runs)]
            ours = [bj.fit(x, sample_weight=w).dist.prob(grid) for x, w in samples]
            theirs = [stats.gaussian_kde(x, weights=w)(grid) for x, w in samples]
            ratios[name] = np.divide(*density.squared_errors(np.array([ours, theirs])).mean(axis=1))
        print(
            f"  {draw.__name__:<11}",
            *(f"{name} {ratio:.2f}" for name, ratio in ratios.items()),
            sep="  ",
        )


def coverage(runs=300):
    print("Coverage of 95% intervals: the mean, the cdf at the quartiles, and three quantiles")
    density, levels = DENSITIES["G(2,2)"], np.array([0.25, 0.5, 0.75])
    at = density.ppf(levels)
    truth = np.r_[density.mean(), levels, density.ppf([0.1, 0.5, 0.9])]

    def series(rho):
        return lambda rng, density: (
            density.ppf(stats.norm.cdf(autoregressive(rng, rho, 4000))),
            None,
        )

    def quantities(dist):
        return jnp.hstack([dist.mean(), dist.cdf(at), dist.icdf(np.array([0.1, 0.5, 0.9]))])

    draws = {f"chain, {rho}": series(rho) for rho in (0, 0.5, 0.9)} | {
        "survey": survey,
        "importance": importance,
    }
    for name, draw in draws.items():
        hits = []
        for run in range(runs):
            x, weights = draw(np.random.default_rng(run), density)
            sampling = "chain" if weights is None else "weighted"
            fit = bj.fit(x, (0, None), sample_weight=weights, sampling=sampling)
            found = fit.estimate(quantities)
            hits.append((found.lower <= truth) & (truth <= found.upper))
        print(f"  {name:<11}", *(f"{hit:.1%}" for hit in np.mean(hits, axis=0)), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (errors, coverage):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
