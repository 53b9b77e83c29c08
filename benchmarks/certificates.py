"""Fit 2,000 hard random samples, and recompute each certificate in plain NumPy."""

import sys
import warnings

import numpy as np

import bernjax as bj
from tests import reference


def main(count=2000):
    warnings.simplefilter("ignore", bj.FitWarning)
    failures, worst = 0, 0.0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        t, top = reference.hard_sample(rng), int(rng.integers(301))
        fit = bj.fit(t, (0, 1), degree=top if seed % 4 else range(max(top - 40, 0), top + 1))
        gap = reference.gap(reference.components(t, fit.degree), np.ones(len(t)), fit.dist.weights)
        worst = max(worst, gap)
        if not (fit.converged and fit.path.gap.max() <= 1e-6 and gap <= 1.001e-6):
            failures += 1
            print(f"seed {seed}: n={len(t)}, {fit}, recomputed gap {gap:.2g}", flush=True)
    print(f"{count - failures} of {count} certified; the largest recomputed gap is {worst:.3g}")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main()))
