"""Time this checkout beside an earlier commit: python -m benchmarks.released [commit] [word ...].

Each runs in a process of its own, and they take turns at every call, so that both meet the same
machine. Words keep only the rows whose names contain one of them. The peak memory is that of
the whole process so far, so for one row's own, name that row alone.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np

SECOND_RELEASE, THIRD_RELEASE = "110836d", "d27da4d"
TURNS = int(os.environ.get("TURNS", "7"))


def works():
    """What is timed, by name. It runs with either version of the package."""
    import jax

    import bernjax as bj

    rng, found = np.random.default_rng(0), {}
    t, p = bj.datasets.old_faithful().eruptions / 7, bj.datasets.golub_pvalues()

    def density(x, support=None, **options):
        return bj.fit(x, support, **options).dist.prob(np.linspace(0, 1, 1024))

    for n in (100, 1000, 5000, 20_000, 10**5, 10**6):
        peaks = np.where(rng.random(n) < 0.5, rng.normal(-1, 0.5, n), rng.normal(1, 0.3, n))
        for name, x in (("skewed", rng.gamma(3, size=n)), ("two peaks", peaks)):
            found[f"one fit of {n:,} values, {name}"] = partial(density, x)
            found[f"one fit of {n:,} values, {name}, warped"] = partial(density, x, warp="auto")
            if "smooth" in bj.fit.__kwdefaults__ and name == "skewed":
                found[f"smooth fit of {n:,} values"] = partial(density, x, smooth=True)

    path = partial(bj.fit, support=(0, 1), criterion="changepoint")
    for name, x, top in ("Old Faithful", t, 300), ("Golub", p, 100):
        found[f"path, {name}, degrees 2..{top}"] = partial(path, x, degree=range(2, top + 1))
        for solver in "em", "bfgs":
            found[f"{name}, {solver} unpolished"] = partial(
                path, x, degree=range(2, top + 1), solver=solver, polish=False
            )
    rows, many = rng.beta(2, 5, (400, 100)), rng.beta(2, 5, 10**7)
    found["400 samples, automatic degrees"] = partial(bj.fit_batch, rows, (0, 1))
    found["400 samples, degrees 0..100"] = partial(bj.fit_batch, rows, (0, 1), degree=range(101))
    if "smooth" in bj.fit.__kwdefaults__:
        found["400 samples, smooth"] = partial(bj.fit_batch, rows, smooth=True)
    found["1e7 points, degree 50"] = partial(density, many, (0, 1), degree=50)
    found["1e7 points, automatic degree"] = partial(density, many, (0, 1))

    def log_prob(weights, x):
        return bj.Bernstein(weights).log_prob(x)

    arrays = jax.device_put((rng.dirichlet(np.ones(51)), many[: 10**6]))
    gradient = jax.value_and_grad(lambda *arrays: log_prob(*arrays).mean())
    found["log_prob, 1e6 points"] = partial(jax.jit(log_prob), *arrays)
    found["log_prob with its gradient"] = partial(jax.jit(gradient), *arrays)
    dist, fit = bj.Bernstein(rng.dirichlet(np.ones(16))), bj.fit(rows[0], (0, 1))
    found["a million draws"] = partial(dist.sample, jax.random.key(0), 10**6)
    found["estimate of a new lambda"] = lambda: fit.estimate(lambda d: d.icdf(0.5))
    for n in (10**4, 10**5):
        x = rng.normal(size=(n, 5))
        effect = x @ np.linspace(-0.5, 0.5, 5)
        times, stops = rng.weibull(1.5, n) * np.exp(effect), rng.exponential(3, n)
        seen = bj.Censored.from_events(np.minimum(times, stops), times <= stops)
        found[f"regression of {n:,} times"] = partial(
            bj.fit_regression, seen, x, (0, np.inf), link="hazards"
        )
        z = rng.normal(effect)  # steps in the response need a high degree
        found[f"regression of {n:,} values with three peaks"] = partial(
            bj.fit_regression, z + 2 * np.tanh(3 * z - 2) + 2 * np.tanh(3 * z + 2), x
        )
    return found


def serve():
    """Print the names. Then for each work that is asked for, its seconds and the peak memory."""
    import jax

    warnings.simplefilter("ignore")
    print("|".join(known := works()), flush=True)
    for name in sys.stdin:
        start = time.perf_counter()
        jax.block_until_ready(known[name.strip()]())
        took, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
        print(took, usage.ru_maxrss / 1024, flush=True)


def server(folder):
    environment = os.environ | {"PYTHONPATH": folder}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def measured(process, name):
    time.sleep(0.15)  # until the other's idle threads have stopped spinning
    print(name, file=process.stdin, flush=True)
    return [*map(float, process.stdout.readline().split())]


def unpack(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "bernjax"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def compare(commit=SECOND_RELEASE, *words):
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, folder)
        with server(folder) as earlier, server(os.getcwd()) as current:
            names, _ = (p.stdout.readline().strip().split("|") for p in (earlier, current))
            print(f"| work | {commit}, ms | now, ms | ratio | first calls, s | peaks, MB |")
            print("|---" * 6 + "|")
            for name in (n for n in names if not words or any(word in n for word in words)):
                turns = [[measured(p, name) for p in (earlier, current)] for _ in range(TURNS + 1)]
                times, peaks = np.moveaxis(turns, -1, 0)
                before, now = 1e3 * np.median(times[1:], axis=0)
                row = f"{before:,.1f} | {now:,.1f} | {now / before:.2f}"
                first, peak = (
                    "{:.1f}, {:.1f}".format(*times[0]),
                    "{:.0f}, {:.0f}".format(*peaks[-1]),
                )
                print(f"| {name} | {row} | {first} | {peak} |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else compare(*sys.argv[1:])
