"""What rounding and noise cost, and how soon a spike or a pole ends the search."""

import subprocess
import sys
import warnings

import numpy as np

import bernjax as bj

from .densities import PAPER

RUNS, N = 24, 2000


def errors(density, fits):
    return density.squared_errors(np.array([fit.dist.prob(density.grid()) for fit in fits]))


def rounding(rng):
    print("Error over the unrounded fit's: step 0.01, 0.02, 0.05 (warned; the rest), from_rounded")
    for name, density in list(PAPER.items())[1:]:
        (low, high), samples, cells = density.support, density.sample(rng, (RUNS, N)), []
        plain = errors(density, bj.fit_batch(samples, density.support))
        for share in (0.01, 0.02, 0.05):
            step = share * (high - low)
            rounded = np.clip(low + ((samples - low) / step).round() * step, low, high)
            fits = bj.fit_batch(rounded, density.support)
            error, silent = errors(density, fits), fits.status == 0
            cells.append(f"{error.mean() / plain.mean():.2f}")
        rest = f"{error[silent].mean() / plain[silent].mean():.2f}" if silent.any() else "none"
        grouped = bj.fit_batch([bj.Grouped.from_rounded(x, step) for x in rounded], density.support)
        print(
            name,
            *cells,
            f"({np.sum(~silent)} of {RUNS}; {rest})",
            f"{errors(density, grouped).mean() / plain.mean():.2f}",
        )


def noise(rng):
    print("Error of `Noisy` over that of ignoring noise of half a standard deviation, n=500")
    for name, density in PAPER.items():
        samples = density.sample(rng, (RUNS, 500))
        sigma = samples.std() / 2
        measured = samples + sigma * rng.normal(size=samples.shape)
        allowed = errors(
            density, bj.fit_batch([bj.Noisy(x, sigma) for x in measured], density.support)
        )
        print(name, f"{allowed.mean() / errors(density, bj.fit_batch(measured)).mean():.2f}")


PILES = {
    "spike, 600 of 2,000": "np.r_[rng.beta(2, 5, 1400), [0.3] * 600]",
    "pole, beta(0.3, 1), n=2,000": "rng.beta(0.3, 1, 2000)",
    "pole, beta(0.3, 1), n=20,000": "rng.beta(0.3, 1, 20000)",
    "pole, beta(0.3, 1), n=1e6": "rng.beta(0.3, 1, 10**6)",
    "Golub p-values": "bj.datasets.golub_pvalues()",
}


def piles():
    print("The first call in a new process, compiling included")
    for name, data in PILES.items():
        script = (
            f"import time, numpy as np, bernjax as bj; rng = np.random.default_rng(0); x = {data}; "
            "start = time.perf_counter(); fit = bj.fit(x, (0, 1)); "
            "print(f'{time.perf_counter() - start:.1f} s', fit.status.name, fit.converged)"
        )
        print(
            name,
            subprocess.check_output([sys.executable, "-Wignore", "-c", script], text=True),
            end="",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bj.FitWarning)
    piles()
    rounding(np.random.default_rng(6))
    noise(np.random.default_rng(7))
