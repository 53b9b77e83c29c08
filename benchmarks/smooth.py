"""The smooth fit's error, coverage and speed: python -m benchmarks.smooth [part ...].

The parts are error, coverage, single, batch and growth.
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
from KDEpy import FFTKDE
from scipy import stats

import bernjax as bj

from . import kernel
from .densities import OTHERS, PAPER
from .everyday import SHAPES, censored, seconds

LEVELS = np.linspace(0.05, 0.95, 10)


def error(runs=200):
    print("Integrated squared error over a Sheather-Jones kernel's")
    for title, densities in (("the paper's", PAPER), ("eight others", OTHERS)):
        for n in (20, 100, 500):
            ratios, rng = [], np.random.default_rng(n)
            for density in densities.values():
                samples, grid = density.sample(rng, (runs, n)), density.grid()
                ours = bj.fit_batch(samples, density.support, smooth=True).dist.prob(grid[:, None])
                theirs = [kernel.estimate(x, grid) for x in samples]
                errors = density.squared_errors(np.stack([np.transpose(ours), theirs]))
                ratios.append(np.divide(*errors.mean(axis=1)))
            print(f"  {title}, n = {n}: {stats.gmean(ratios):.3f} of {np.round(ratios, 2)}")


def coverage(runs=300, n=500):
    print("Coverage of the density, the cdf and the mean; the density's width over the ideal")
    rows, rng = [], np.random.default_rng(4)
    for name, density in PAPER.items():
        at = density.ppf(LEVELS)
        truth = np.r_[density.pdf(at), LEVELS, density.mean()]
        fits = bj.fit_batch(density.sample(rng, (runs, n)), density.support, smooth=True)
        found = fits.estimate(lambda d, at=at: jnp.hstack([d.prob(at), d.cdf(at), d.mean()]))
        hits = ((found.lower <= truth) & (truth <= found.upper)).mean(axis=0)
        ideal = 3.92 * np.sqrt(np.mean((found.value - truth) ** 2, axis=0))
        widths = np.median(found.upper - found.lower, axis=0) / ideal
        rows.append([hits[:10].mean(), hits[10:20].mean(), hits[20], np.median(widths[:10])])
        print(f"  {name:<10}", np.round(rows[-1], 3), flush=True)
    print(f"  mean {np.mean(rows, axis=0).round(3)}; median {np.median(rows, axis=0).round(3)}")


def ours(x, grid):
    return bj.fit(x, smooth=True).dist.prob(grid)


def theirs(x):
    return FFTKDE(bw="ISJ").fit(x).evaluate(512)


def single():
    print("A fit and 512 evaluations, over FFTKDE's")
    ratios = []
    for n in (100, 1000, 10**4, 10**5, 10**6):
        for name, draw in SHAPES.items():
            x, start = draw(np.random.default_rng(0), n), time.perf_counter()
            ours(x, grid := np.linspace(x.min(), x.max(), 512))
            first = time.perf_counter() - start
            own, peer = seconds(partial(ours, x, grid), partial(theirs, x), repeats=15)
            ratios.append(own / peer)
            print(f"  {n:>9,} {name:<10}{1e3 * own:.1f} ms, {own / peer:.2f}; first {first:.2f} s")
    print(f"  geometric mean {stats.gmean(ratios):.2f}, worst {max(ratios):.2f}")


def batch():
    rows, grid = np.random.default_rng(0).gamma(3, size=(2000, 200)), np.linspace(0, 12, 512)
    start = time.perf_counter()
    bj.fit_batch(rows[:64], smooth=True)
    first = time.perf_counter() - start
    own, peer = seconds(
        lambda: bj.fit_batch(rows, smooth=True).dist.prob(grid[:, None]),
        lambda: [theirs(x) for x in rows],
        repeats=3,
    )
    print(f"2,000 samples of 200: {own:.2f} s, {own / peer:.2f} of a loop; compiling {first:.1f} s")


def growth():
    kinds = {
        "values": (lambda rng, x: x, 8),
        "censored": (censored, 7),
        "noisy": (lambda rng, x: bj.Noisy(x + rng.normal(0, 0.2, len(x)), 0.2), 7),
    }
    print("At n = 1,000, 10,000, ...: milliseconds, and megabytes beyond the data")
    for kind, (make, stop) in kinds.items():
        cells = []
        for n in 10 ** np.arange(3, stop):
            data = make(rng := np.random.default_rng(0), rng.gamma(3, size=n))
            (took,) = seconds(partial(bj.fit, data, smooth=True), repeats=3)
            tracemalloc.start()
            bj.fit(data, smooth=True)
            cells.append(f"{1e3 * took:.0f} ({tracemalloc.get_traced_memory()[1] / 1e6:.0f})")
            tracemalloc.stop()
        print(f"  {kind:<9}", *cells, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (error, coverage, single, batch, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
