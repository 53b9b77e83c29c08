"""Time bernjax beside each peer, check that they agree, and print the ratios.

python -m benchmarks.speed [paths] [batch] [large] [log_prob]

`paths` needs R's mixsqp (Debian: r-cran-mixsqp and libopenblas0-pthread).
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as numpyro
from KDEpy import FFTKDE

import bernjax as bj
from tests import reference

from .densities import PAPER


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def measure(function, repeats=7):
    """The median time once compiled, what the first call took beyond it, and the result."""
    first, result = timed(function)
    warm = float(np.median([timed(function)[0] for _ in range(repeats)]))
    return warm, max(first - warm, 0), result


def report(work, peer, theirs, ours, compiling, difference, allowed):
    print(
        f"| {work} | {peer} | {theirs:.3g} s | {ours:.3g} s | {theirs / ours:.3g} "
        f"| {compiling:.1f} s | {difference:.1e} |",
        flush=True,
    )
    if not difference <= allowed:
        raise SystemExit(f"The answers differ by {difference:.3g}, more than {allowed}.")


def mixsqp(t, degrees):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/t", t)
        script = Path(__file__).with_name("mixsqp.R")
        command = ["Rscript", script, f"{folder}/t", str(degrees[0]), str(degrees[-1])]
        seconds, *maxima = map(float, subprocess.check_output(command, text=True).split())
    return seconds, np.array(maxima)


FIRST_CALL = """
import time, bernjax as bj
t = bj.datasets.old_faithful().eruptions / 7
start = time.perf_counter()
fit = bj.fit(t, (0, 1), degree=range(2, 301), criterion="changepoint")
print(time.perf_counter() - start, *fit.path.log_likelihood)
"""


def paths():
    if not shutil.which("Rscript"):
        print("| paths of degrees | skipped: R's mixsqp is not installed |")
        return
    faithful, golub = bj.datasets.old_faithful().eruptions / 7, bj.datasets.golub_pvalues()
    cases = ("Old Faithful", faithful, 300, 0.05), ("Golub", golub, 100, 0.1)
    for name, t, top, allowed in cases:
        degrees = range(2, top + 1)
        fit = partial(bj.fit, t, (0, 1), degree=degrees, criterion="changepoint")
        theirs, maxima = mixsqp(t, degrees)
        ours, compiling, exact = measure(fit, 15)
        best = exact.path.log_likelihood
        assert np.all(maxima <= best + 1e-6), "mixsqp beat a certified maximum"
        report(
            f"{name}, degrees 2..{top}",
            "mixsqp",
            theirs,
            ours,
            compiling,
            np.median(best - maxima),
            0.05,
        )
        for solver, polish in product(("em", "bfgs"), (True, False)):
            ours, compiling, found = measure(partial(fit, solver=solver, polish=polish), 3)
            work = f'the same, "{solver}" {"with" if polish else "without"} the polish'
            shortfall = np.max(best - found.path.log_likelihood)
            report(work, "mixsqp", theirs, ours, compiling, shortfall, 1e-6 if polish else allowed)
        if t is golub:
            continue
        runs = [subprocess.check_output([sys.executable, "-c", FIRST_CALL]) for _ in range(3)]
        cold, *values = np.median([list(map(float, run.split())) for run in runs], axis=0)
        work = '"newton", first call in a new process'
        report(work, "mixsqp", theirs, cold, 0, abs(best - values).max(), 1e-6)


def batch():
    rng = np.random.default_rng(0)
    samples = np.vstack(
        [(d.sample(rng, (50, 100)) - d.support[0]) / np.ptp(d.support) for d in PAPER.values()]
    )
    fit = partial(bj.fit_batch, samples, (0, 1), degree=range(101))
    _, compiling, fits = measure(fit, 1)
    # The machine's speed drifts, so the two take turns: an eighth of the loop, then a whole batch.
    theirs, ours, maxima = 0, [], []
    for part in np.split(samples, 8):
        seconds, paths = timed(lambda part=part: [reference.path(t, 100) for t in part])
        theirs, maxima = theirs + seconds, maxima + paths
        ours.append(timed(fit)[0])
    difference = abs(fits.path.log_likelihood - np.array(maxima)).max()
    report(
        "400 samples of 100, degrees 0..100",
        "NumPy solver",
        theirs,
        np.median(ours),
        compiling,
        difference,
        2e-6,
    )


def large():
    for name in ("G(2,2)", "NM"):
        density = PAPER[name]
        x = density.sample(np.random.default_rng(0), 10**7)
        grid = np.linspace(*density.support, 1024)
        wider = np.linspace(*(density.support + np.array([-1e-9, 1e-9])), 1024)
        theirs, _, kernel = measure(lambda x=x, at=wider: FFTKDE(bw="ISJ").fit(x).evaluate(at))
        for degree in (50, None) if name != "NM" else (None,):
            fit = partial(bj.fit, x, density.support, degree=degree)
            ours, compiling, values = measure(lambda fit=fit, grid=grid: fit().dist.prob(grid))
            distance = np.trapezoid(abs(values - kernel), grid)
            chosen = f"degree {degree}" if degree else f"automatic degree ({fit().degree})"
            report(
                f"1e7 points of {name}, {chosen}", "FFTKDE", theirs, ours, compiling, distance, 0.02
            )


def log_prob():
    rng, index = np.random.default_rng(0), np.arange(51, dtype=np.float32)
    arguments = jax.device_put((rng.dirichlet(np.ones(51)), rng.uniform(1e-6, 1 - 1e-6, 10**6)))

    def ours(weights, x):
        return bj.Bernstein(weights).log_prob(x)

    def theirs(weights, x):
        betas = numpyro.Beta(index + 1, 51 - index)
        return numpyro.MixtureSameFamily(numpyro.Categorical(probs=weights), betas).log_prob(x)

    def with_gradient(function):
        def gradient(weights, x):
            value, slopes = jax.value_and_grad(lambda w: function(w, x).mean())(weights)
            return slopes - slopes @ weights, value  # NumPyro renormalises, which adds a constant

        return gradient

    for work, change in (
        ("log_prob, 1e6 points, degree 50", lambda f: f),
        ("the same, with the gradient", with_gradient),
    ):
        (our, compiling, mine), (their, _, other) = (
            measure(partial(jax.jit(change(f)), *arguments), 15) for f in (ours, theirs)
        )
        difference = abs(jax.tree.leaves(mine)[0] - jax.tree.leaves(other)[0]).max()
        report(work, "NumPyro", their, our, compiling, difference, 1e-3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bj.FitWarning)
    print(
        "| work | peer | peer's time | bernjax | ratio | compiling | difference |\n"
        + "|---" * 7
        + "|"
    )
    for part in (paths, batch, large, log_prob):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
