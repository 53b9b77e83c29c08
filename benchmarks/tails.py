"""Fits with `warp="auto"` on known densities: python -m benchmarks.tails [part ...].

The parts are mixtures, claws, peaks, paper, coverage, top_share and tiny.
"""

import csv
import sys
import warnings
from itertools import product

import jax.numpy as jnp
import numpy as np
from KDEpy import FFTKDE
from scipy import stats

import bernjax as bj

from . import kernel
from .densities import PAPER
from .real import DATA

FITS = {"smooth": True}, {"warp": "auto"}


def marron_wand():
    """For each of their 15 mixtures: the shares, the means and the standard deviations."""
    parts = {}
    with (DATA / "marron_wand.csv").open() as file:
        for row in list(csv.reader(file))[1:]:
            parts.setdefault(tuple(row[:-3]), []).append([float(cell) for cell in row[-3:]])
    return {name[-1]: np.transpose(rows) for name, rows in parts.items()}


def mixture_sample(shares, means, sds, n, seed):
    rng = np.random.default_rng(seed)
    k = rng.choice(len(shares), n, p=shares / shares.sum())
    return rng.normal(means[k], sds[k])


def mixtures(runs=100, n=500):
    print("Marron and Wand's mixtures: integrated squared error over a Sheather-Jones kernel's")
    grid, ratios = np.linspace(-4, 4, 3001), {}
    for name, (shares, means, sds) in marron_wand().items():
        truth, errors = stats.norm(means, sds).pdf(grid[:, None]) @ shares, []
        for run in range(runs):
            x = mixture_sample(shares, means, sds, n, run)
            fits = [bj.fit(x, **options) for options in FITS]
            estimates = *(fit.dist.prob(grid) for fit in fits), kernel.estimate(x, grid)
            errors.append(np.sum((np.array(estimates) - truth) ** 2, axis=1))
        ratios[name] = np.mean(errors, axis=0)[:2] / np.mean(errors, axis=0)[2]
        print(f"  {name}: smooth and exact {ratios[name].round(2)}", flush=True)
    print(f"  geometric mean {stats.gmean(list(ratios.values())).round(3)}")


def claws(runs=10, n=20_000):
    print(f"Their claws and combs at n = {n:,}: squared error over FFTKDE's, smooth and exact")
    grid = np.linspace(-4, 4, 4001)
    for name, (shares, means, sds) in list(marron_wand().items())[9:]:
        truth, errors = stats.norm(means, sds).pdf(grid[:, None]) @ shares, []
        for run in range(runs):
            x = mixture_sample(shares, means, sds, n, run)
            peer = np.interp(grid, *FFTKDE(bw="ISJ").fit(x).evaluate(2**13), left=0, right=0)
            estimates = *(bj.fit(x, **options).dist.prob(grid) for options in FITS), peer
            errors.append(np.sum((np.array(estimates) - truth) ** 2, axis=1))
        print(f"  {name}: {(np.mean(errors, axis=0)[:2] / np.mean(errors, axis=0)[2]).round(2)}")


def peaks(runs=10, n=20_000):
    print("Narrow peaks: the fitted height over the true one, and how often its interval holds")
    backgrounds = stats.norm(), stats.gamma(2, scale=0.5**0.5), stats.uniform(0, 12**0.5)
    for options in FITS:
        for share, width in product((0.03, 0.1), (1 / 50, 1 / 200)):
            ratios, hits = [], []
            for run, background in product(range(runs), backgrounds):
                rng, truth = np.random.default_rng(run), (1 - share) * background.pdf(1)
                x = background.rvs(n, random_state=rng)
                x = np.where(rng.random(n) < share, rng.normal(1, width, n), x)
                truth += share * stats.norm.pdf(0) / width
                value, _, lower, upper = bj.fit(x, **options).estimate(lambda d: d.prob(1.0))
                ratios.append(value / truth)
                hits.append(lower < truth < upper)
            found = f"{min(ratios):.2f} to {max(ratios):.2f}; {np.mean(hits):.0%}"
            print(f"  {options} {share:.0%}, width {width}: {found}", flush=True)


def top_share(runs=60):
    print("The top 1%'s share of Burr incomes with tail index 2.5: how often it is covered")
    truth, steps = stats.burr12(2.5, 1), (np.arange(40) + 0.5) / 40
    share = truth.expect(lb=truth.ppf(0.99)) / truth.mean()
    for options, n in product(FITS, (1000, 5000)):
        hits, flags = [], []
        for run in range(runs):
            fit = bj.fit(truth.rvs(n, random_state=run), (0, None), **options)
            found = fit.estimate(
                lambda d: (d.icdf(1 - 0.01 * steps**3) * 0.03 * steps**2).mean() / d.mean()
            )
            hits.append(found.lower < share < found.upper)
            flags.append(bj.Status.HEAVY_TAIL in fit.status)
        print(
            f"  {options} n = {n}: {np.mean(hits):.0%}; HEAVY_TAIL in {np.mean(flags):.0%}",
            flush=True,
        )


def tiny(runs=150):
    print(
        "Normal samples of 2 to 10: how often the mean's interval holds, and how often a fit warns"
    )
    for options in (*FITS, {}):
        cells = []
        for n in range(2, 11):
            fits = [bj.fit(x, **options) for x in np.random.default_rng(n).normal(size=(runs, n))]
            hits = [e.lower < 0 < e.upper for e in (f.estimate(lambda d: d.mean()) for f in fits)]
            cells.append(f"{np.mean(hits):.0%} ({np.mean([bool(f.status) for f in fits]):.0%})")
        print(f"  {options}", *cells, flush=True)


def paper(runs=100):
    print("The paper's densities: error over the plain fit's, and how often that warns of a tail")
    for n in (50, 200, 1000):
        ratios, alarms = [], []
        for density in PAPER.values():
            samples, grid = density.sample(np.random.default_rng(n), (runs, n)), density.grid()
            plain, warped = (
                bj.fit_batch(samples, density.support, warp=warp) for warp in (None, "auto")
            )
            errors = [
                density.squared_errors(np.asarray(f.dist.prob(grid[:, None])).T).mean()
                for f in (warped, plain)
            ]
            ratios.append(np.divide(*errors))
            alarms.append(np.mean(plain.status & bj.Status.HEAVY_TAIL > 0))
        print(
            f"  n = {n}: {stats.gmean(ratios):.2f} (geometric mean of {np.round(ratios, 2)}); "
            f"warns in {np.mean(alarms):.1%}, and at most {max(alarms):.0%}",
            flush=True,
        )


def coverage(runs=300):
    print("95% intervals at the 10%, 50% and 90% points: coverage, and width over the true value")
    levels = np.array([0.1, 0.5, 0.9])
    families = {
        "lognormal": (stats.lognorm(1), 0),
        "t(3)": (stats.t(3, 5), None),
        "Pareto": (stats.pareto(2.5), 1),
    }
    for name, (peer, low) in families.items():
        at = peer.ppf(levels)
        truth = np.stack([peer.pdf(at), levels, at])
        for n in (200, 2000):
            hits, widths = [], []
            for run in range(runs):
                fit = bj.fit(
                    peer.rvs(n, random_state=np.random.default_rng(run)), (low, None), warp="auto"
                )
                found = fit.estimate(
                    lambda d, at=at: jnp.stack([d.prob(at), d.cdf(at), d.icdf(levels)])
                )
                hits.append((found.lower <= truth) & (truth <= found.upper))
                widths.append((found.upper - found.lower) / truth)
            for k, what in enumerate(("density", "cdf", "quantile")):
                print(
                    f"  {name:<10}{n:>5} {what:<9}",
                    *(f"{hit:.1%}" for hit in np.mean(hits, axis=0)[k]),
                    np.median(widths, axis=0)[k].round(3),
                    flush=True,
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (mixtures, claws, peaks, paper, coverage, top_share, tiny):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
