"""The paper's Table 1 again, with our rules beside its own; then eight other densities.

python -m benchmarks.table1 [runs]
"""

import sys
import time
import warnings

import numpy as np

import bernjax as bj

from . import kernel
from .densities import OTHERS, PAPER

# Guan (2016), Table 1: the mean degree, and 100 x MISE of the Bernstein and the kernel estimate.
PRINTED = {
    20: [
        (7.58, 18.3113, 9.5223), (10.07, 8.5695, 16.5928), (11.07, 12.6858, 24.4440),
        (11.54, 0.0613, 0.0659), (17.79, 0.1262, 0.2558), (71.20, 0.7923, 0.9405),
        (10.23, 9.2777, 16.7884), (47.45, 3.2116, 2.7099),
    ],
    100: [
        (8.26, 5.2368, 4.4700), (10.56, 2.2092, 4.4836), (11.11, 3.9513, 7.0469),
        (9.40, 0.0139, 0.0224), (20.56, 0.0364, 0.0657), (87.06, 0.2281, 0.2759),
        (9.93, 2.2209, 4.0577), (37.14, 0.8678, 0.8601),
    ],
    500: [
        (8.58, 1.2855, 2.2784), (10.44, 0.3579, 1.2796), (12.14, 1.0097, 2.0994),
        (9.14, 0.0028, 0.0073), (22.26, 0.0086, 0.0184), (106.74, 0.0562, 0.0762),
        (9.91, 0.5848, 1.2991), (34.20, 0.6623, 0.2363),
    ],
}  # fmt: skip

# The paper states no candidates. These reach about twice past its mean degrees.
TOPS = dict.fromkeys(PAPER, 30) | {"N(0,1)": 50, "NM": 200, "NNM": 100}


def errors(density, samples, **options):
    """100 x the mean squared error of one rule, and its fits."""
    fits = bj.fit_batch(samples, density.support, **options)
    assert fits.converged.all()
    grid = density.grid()
    errors = density.squared_errors(np.array([fit.dist.prob(grid) for fit in fits]))
    return 100 * errors.mean(), fits


def ours_and_kernel(density, samples):
    estimates = np.array([kernel.estimate(x, density.grid()) for x in samples])
    rules = [errors(density, samples, criterion=name)[0] for name in ("penalized", "average")]
    return [*rules, 100 * density.squared_errors(estimates).mean()]


def show(*cells):
    print(
        "| " + " | ".join(c if isinstance(c, str) else f"{c:.3g}" for c in cells) + " |", flush=True
    )


def show_ratios(n, names, rows):
    """Each rule's error over the kernel estimate's, which is in the last column."""
    ratios = np.array(rows)[:, :-1] / np.array(rows)[:, -1:]
    for name, column in zip(names, ratios.T, strict=True):
        print(
            f"n={n} {name} / kernel: "
            f"geometric mean {np.prod(column) ** (1 / 8):.3f}, worst {column.max():.2f}"
        )


def main(runs=500):
    warnings.simplefilter("ignore", bj.FitWarning)
    rng, start = np.random.default_rng(2016), time.perf_counter()
    show(
        "n",
        "density",
        "degree",
        "printed",
        "change-point",
        "printed",
        "kernel",
        "printed",
        "Vitale",
        "default",
        "average",
    )
    for n, printed in PRINTED.items():
        rows = []
        for (name, density), (degree, theirs, their_kernel) in zip(
            PAPER.items(), printed, strict=True
        ):
            samples = density.sample(rng, (runs, n))
            rule, fits = errors(
                density, samples, degree=range(1, TOPS[name] + 1), criterion="changepoint"
            )
            classical = [
                bj.vitale(x, density.support, m).prob(density.grid())
                for x, m in zip(samples, fits.degree, strict=True)
            ]
            vitale = 100 * density.squared_errors(np.array(classical)).mean()
            default, average, smooth = ours_and_kernel(density, samples)
            show(
                n,
                name,
                fits.degree.mean(),
                degree,
                rule,
                theirs,
                smooth,
                their_kernel,
                vitale,
                default,
                average,
            )
            rows.append([rule, vitale, default, average, smooth])
        show_ratios(n, ("change-point", "Vitale", "default", "average"), rows)
    print(f"Table 1, {runs} runs: {time.perf_counter() - start:.0f} s")
    print(f"\nOther densities, {runs // 5} runs")
    for n in PRINTED:
        rows = [ours_and_kernel(d, d.sample(rng, (runs // 5, n))) for d in OTHERS.values()]
        print(dict(zip(OTHERS, (round(float(r[0] / r[-1]), 2) for r in rows), strict=True)))
        show_ratios(n, ("default", "average"), rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
