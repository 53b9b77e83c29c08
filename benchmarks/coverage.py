"""How often 95% intervals cover the truth after the degree is selected, and how wide they are.

python -m benchmarks.coverage [runs] [bootstrap runs]
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np

import bernjax as bj

from .densities import PAPER

LEVELS = np.linspace(0.05, 0.95, 10)
PARTS = {
    "density": slice(10),
    "cdf": slice(10, 20),
    "quantiles": slice(20, 30),
    "mean": [30],
}
ENDS = [31, 32]


def study(density, n, runs, resampled, rng):
    """Rows of coverage, width and the bootstrap's two: each part, then the ends and the band."""
    points, ends = density.ppf(LEVELS), np.array(density.support, float)
    grid = density.ppf(np.linspace(0.05, 0.95, 50))
    truth = np.r_[density.pdf(points), LEVELS, points, density.mean(), density.pdf(ends)]

    def everything(d):
        return jnp.hstack([d.prob(points), d.cdf(points), d.icdf(LEVELS), d.mean(), d.prob(ends)])

    def covers(estimate, truth):
        return (estimate.lower <= truth + 1e-9) & (truth <= estimate.upper + 1e-9)

    fits = bj.fit_batch(density.sample(rng, (runs, n)), density.support)
    each = fits.estimate(everything)
    band = fits.estimate(lambda d: d.prob(grid), simultaneous=True)
    hits, widths = covers(each, truth), each.upper - each.lower
    rows = [[hits[:, part].mean() for part in (*PARTS.values(), ENDS)]]
    rows[0].append(covers(band, density.pdf(grid)).all(axis=1).mean())
    # The ideal interval is as long as the central 95% of the estimate's own errors.
    ideal = 2 * np.quantile(abs(each.value - truth), 0.95, axis=0)
    rows.append([widths[:, part].mean() / ideal[part].mean() for part in PARTS.values()])
    # Most of these densities are 0 at the ends, and so is the ideal width there.
    rows[1].append(widths[:, ENDS].mean() / density.pdf(density.grid()).max())
    if resampled:
        boot = fits[:resampled].estimate(everything, method="bootstrap")
        hits, theirs = covers(boot, truth), boot.upper - boot.lower
        rows.append([hits[:, part].mean() for part in (*PARTS.values(), ENDS)])
        rows.append([widths[:resampled, p].mean() / theirs[:, p].mean() for p in PARTS.values()])
    return rows


def main(runs=300, resampled=10):
    warnings.simplefilter("ignore", bj.FitWarning)
    rng = np.random.default_rng(4)
    titles = [
        "coverage",
        "width / ideal (at the ends, / the density's peak)",
        "bootstrap coverage",
        "width / bootstrap's",
    ]
    for n in (200, 2000):
        results = {name: study(d, n, runs, resampled, rng) for name, d in PAPER.items()}
        for title, rows in zip(titles, zip(*results.values(), strict=True), strict=False):
            columns = [*PARTS, "ends", "band"][: len(rows[0])]
            print(f"\nn={n}: {title}\n{'':10}" + "".join(f"{name:>10}" for name in columns))
            average = np.mean(rows, axis=0) if "coverage" in title else np.median(rows, axis=0)
            last = "mean" if "coverage" in title else "median"
            for name, row in [*zip(PAPER, rows, strict=True), (last, average)]:
                print(f"{name:10}" + "".join(f"{value:10.3g}" for value in row), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
