"""The default call at ordinary sizes: python -m benchmarks.everyday [part ...].

The parts are fits, start, compiling, draws, growth and search. `fits` needs R's `logspline`.
"""

import os
import subprocess
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np
from scipy import stats

import bernjax as bj

from .columns import logspline
from .densities import OTHERS, PAPER

SHAPES = {
    "skewed": lambda rng, n: rng.gamma(3, size=n),
    "two peaks": lambda rng, n: np.where(
        rng.random(n) < 0.5, rng.normal(-1, 0.5, n), rng.normal(1, 0.3, n)
    ),
}


def seconds(*functions, repeats=5):
    """The median warm time of each. They take turns, since the machine's speed drifts."""

    def once(function):
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    return np.median([[once(f) for f in functions] for _ in range(repeats + 1)][1:], axis=0)


def ours(x, grid, warp=None):
    return bj.fit(x, warp=warp).dist.prob(grid)


def fits():
    from KDEpy import FFTKDE  # the other parts also run where it is not installed

    print("| n | density | ms | over FFTKDE | over gaussian_kde | warped, ms | over logspline |")
    ratios = []
    for n in (100, 1000, 5000, 20_000, 10**5, 10**6):
        for name, draw in SHAPES.items():
            x = draw(np.random.default_rng(0), n)
            grid = np.linspace(x.min(), x.max(), 512)
            plain, warped, fft = seconds(
                partial(ours, x, grid),
                partial(ours, x, grid, "auto"),
                lambda x=x: FFTKDE(bw="ISJ").fit(x).evaluate(512),
            )
            (scipy,) = seconds(lambda x=x, grid=grid: stats.gaussian_kde(x)(grid), repeats=1)
            spline = min(took for took, _ in logspline([(x, grid)] * (3 if n < 10**5 else 1)))
            ratios.append((plain / fft, warped / spline, warped / plain))
            print(
                f"| {n:,} | {name} | {1e3 * plain:.1f} | {plain / fft:.1f} | {plain / scipy:.2g} "
                f"| {1e3 * warped:.1f} | {warped / spline:.2g} |",
                flush=True,
            )
    for name, column in zip(
        ("over FFTKDE", "over logspline", "warped over plain"), np.transpose(ratios), strict=True
    ):
        print(f"{name}: geometric mean {stats.gmean(column):.2f}, worst {column.max():.1f}")


FIRST_MINUTE = """
import numpy as np, bernjax as bj
fit = bj.fit(np.random.default_rng(0).gamma(3, size=400), {})
fit.summary(), fit.estimate(lambda d: d.icdf(0.9)), fit.plot()
"""
BARE = "import jax.numpy as jnp; jnp.ones(3) + jnp.ones(3)"
TEN_COLUMNS = """
import warnings, jax, numpy as np, bernjax as bj
warnings.simplefilter("ignore")
rng, spent = np.random.default_rng(0), [0.0]

def listen(event, seconds, **_):
    spent[-1] += seconds * event.endswith("backend_compile_duration")

def look(n, support=None, **options):
    fit = bj.fit(rng.gamma(3, size=n), support, smooth=True, **options)
    fit.summary(), fit.plot()

jax.monitoring.register_event_duration_secs_listener(listen)
look(400)
spent.append(0.0)
for k, n in enumerate([30, 80, 150, 300, 1000, 2500, 6000, 20_000, 40_000, 80_000]):
    copies, survey = rng.integers(1, 4, n), rng.uniform(0.5, 2, n)
    options = {}, {"sample_weight": copies}, {}, {"sample_weight": survey, "sampling": "weighted"}
    look(n, (None, (0, None), (0, 40))[k % 3], **options[k % 4])
print(*spent)
"""
GRADIENT = """
import time, jax, numpy as np, bernjax as bj
x, fit = np.random.default_rng(0).gamma(3, size=400), bj.fit
gradient, start = jax.jit(jax.grad(lambda x: fit(x, smooth=True).dist.log_prob(2.0))), time.time()
lowered, traced = gradient.lower(x), time.time()
lowered.compile()
print(traced - start, time.time() - traced)
"""


def in_new_process(script):
    environment = os.environ | {"MPLBACKEND": "agg", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    return [*map(float, output.split())]


def start():
    scripts = BARE, *map(FIRST_MINUTE.format, ("None", 'warp="auto"', "smooth=True"))
    bare, *took = seconds(*(partial(in_new_process, script) for script in scripts), repeats=3)
    for name, own in zip(("plain", "warped", "smooth"), took, strict=True):
        print(
            f"A {name} fit, summary, interval and plot in a new process: {own:.2f} s, "
            f"{own / bare:.1f} times {bare:.2f} s"
        )


def compiling():
    first, more = in_new_process(TEN_COLUMNS)
    print(f"A smooth fit compiles for {first:.2f} s, and ten more columns for {more:.2f} s")
    (bare,), (tracing, xla) = seconds(partial(in_new_process, BARE)), in_new_process(GRADIENT)
    print(
        f"jit(grad) through a smooth fit: {tracing:.1f} s of tracing and {xla:.1f} s in XLA, "
        f"{(tracing + xla) / bare:.1f} times {bare:.2f} s"
    )


def draws():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    dist = bj.Bernstein(rng.dirichlet(np.ones(16)))

    def theirs():
        index = rng.choice(16, 10**6, p=dist.weights)
        return rng.beta(index + 1, 16 - index)

    own, peer = seconds(lambda: dist.sample(key, 10**6), theirs)
    print(f"A million draws at degree 15: {1e3 * own:.0f} ms, {own / peer:.2f} times NumPy's")


def censored(rng, x):
    """A third are seen exactly, a third between two visits, and a third up to a random time."""
    kind, phase, stop = rng.integers(3, size=len(x)), rng.random(len(x)), rng.permutation(x)
    lower, is_open = np.floor(2 * x - phase) / 2 + phase / 2, (kind == 2) & (x > stop)
    return bj.Censored(
        np.select([kind == 1, is_open], [lower, stop], x),
        np.select([kind == 1, is_open], [lower + 0.5, np.inf], x),
    )


def growth():
    kinds = {
        "values": (lambda rng, x: x, 8),
        "censored": (censored, 6),
        "noisy": (lambda rng, x: bj.Noisy(x + rng.normal(0, 0.2, len(x)), 0.2), 6),
    }
    print("Milliseconds at n = 1,000, 3,000, 10,000, ...")
    for kind, (make, stop) in kinds.items():
        sizes = [k * 10**e for e in range(3, stop) for k in (1, 3)][:-1]
        for name, draw in SHAPES.items():
            data = [make(rng := np.random.default_rng(0), draw(rng, n)) for n in sizes]
            for warp in (None, "auto"):
                took = [
                    seconds(partial(bj.fit, x, warp=warp), repeats=1 + 2 * (kind == "values"))[0]
                    for x in data
                ]
                print(
                    f"  {kind:<9}{name:<10}{warp or '':<5}",
                    *(f"{1e3 * t:.0f}" for t in took),
                    flush=True,
                )


def search(runs=300):
    rng, densities, losses = np.random.default_rng(0), [*PAPER.values(), *OTHERS.values()], []
    for run in range(runs):
        density = densities[run % 16]
        x = density.sample(rng, int(10 ** rng.uniform(1.3, 4)))
        fit = bj.fit(x, density.support if run % 3 else None)
        losses.append(fit.path.score.max() - fit.path.score[fit.path.degrees == fit.degree][0])
    print(
        f"The exact search's degree in {losses.count(0)} of {runs}; at most {max(losses):.2g} lost"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (fits, start, compiling, draws, growth, search):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
