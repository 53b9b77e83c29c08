"""Fits with `warp="auto"` on known densities: python -m benchmarks.tails [part ...].

The parts are mixtures, paper and coverage.
"""

import csv
import sys
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import stats

import bernjax as bj

from . import kernel
from .densities import PAPER
from .real import DATA


def marron_wand():
    """For each of their 15 mixtures: the shares, the means and the standard deviations."""
    parts = {}
    with (DATA / "marron_wand.csv").open() as file:
        for row in list(csv.reader(file))[1:]:
            parts.setdefault(tuple(row[:-3]), []).append([float(cell) for cell in row[-3:]])
    return {name[-1]: np.transpose(rows) for name, rows in parts.items()}


def mixtures(runs=100, n=500):
    print("Marron and Wand's mixtures: integrated squared error over a Sheather-Jones kernel's")
    grid, ratios = np.linspace(-4, 4, 3001), {}
    for name, (shares, means, sds) in marron_wand().items():
        truth, errors = stats.norm(means, sds).pdf(grid[:, None]) @ shares, []
        for run in range(runs):
            rng = np.random.default_rng(run)
            k = rng.choice(len(shares), n, p=shares / shares.sum())
            x = rng.normal(means[k], sds[k])
            fits = bj.fit(x, smooth=True), bj.fit(x, warp="auto")
            estimates = *(fit.dist.prob(grid) for fit in fits), kernel.estimate(x, grid)
            errors.append(np.sum((np.array(estimates) - truth) ** 2, axis=1))
        ratios[name] = np.mean(errors, axis=0)[:2] / np.mean(errors, axis=0)[2]
        print(f"  {name}: smooth and exact {ratios[name].round(2)}", flush=True)
    print(f"  geometric mean {stats.gmean(list(ratios.values())).round(3)}")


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
    for part in (mixtures, paper, coverage):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
