"""Time and peak memory of large work, each in a new process; and a batch against single fits."""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import bernjax as bj

from .densities import PAPER


def batch(rows):
    rng = np.random.default_rng(0)
    samples = [
        (d.sample(rng, (rows // 8, 100)) - d.support[0]) / np.ptp(d.support) for d in PAPER.values()
    ]
    samples = np.vstack(samples)
    return lambda: f"{bj.fit_batch(samples, (0, 1)).converged.sum()} certified"


def stream(points):
    def work():
        rng, sketch = np.random.default_rng(0), bj.Sketch((0, 1))
        for _ in range(points // 10**6):
            sketch = sketch.update(rng.triangular(0, 0.3, 1, 10**6))
        return f"gap {bj.fit(sketch, degree=50).gap:.0e}"

    return work


def ragged():
    rng, densities = np.random.default_rng(1), list(PAPER.values())
    rows = [densities[k % 8].sample(rng, rng.integers(5, 400)) for k in range(1000)]
    fits, singles = bj.fit_batch(rows), [bj.fit(row) for row in rows]
    same = np.sum(fits.degree == [fit.degree for fit in singles])
    difference = abs(fits.log_likelihood - [fit.log_likelihood for fit in singles]).max()
    print(
        f"1,000 ragged samples: {same} degrees equal single fits', "
        f"log-likelihoods within {difference:.0e}"
    )


def sketched_gaps():
    for name, density in PAPER.items():
        x = density.sample(np.random.default_rng(2), 10**6)
        fits = [bj.fit(x, density.support, degree=degree) for degree in (50, None)]
        print(
            name, *(f"degree {f.degree}: raw gap {bj.optimality_gap(f.dist, x):.0e};" for f in fits)
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bj.FitWarning)
    if len(sys.argv) > 1:
        kind, size = {"batch": batch, "stream": stream}[sys.argv[1]], int(sys.argv[2])
        work = kind(size)
        work()  # compile
        start = time.perf_counter()
        result, seconds = work(), time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{sys.argv[1]} {size:,}: {seconds:.2f} s, peak {peak:.2f} GiB, {result}")
    else:
        for job in (("batch", 1000), ("batch", 10_000), ("stream", 10**7), ("stream", 10**8)):
            subprocess.run([sys.executable, "-m", "benchmarks.scale", *map(str, job)], check=True)
        ragged()
        sketched_gaps()
