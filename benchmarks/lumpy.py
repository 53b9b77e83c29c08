"""Fits of counts, and of amounts with zeros: python -m benchmarks.lumpy [part ...].

The parts are counts, zeros, advice, coverage and speed. The first two need the `benchmark` extra.
"""

import re
import sys
import time
import warnings
import zlib
from collections import Counter

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import bernjax as bj

from . import real

SPLITS = 4
OPTIONS = {"counts": {"discrete": True}, "zeros": {"point_masses": [0]}}


def kde1d(train, test, kind):
    from pyvinecopulib import Kde1d

    estimate = Kde1d(xmin=0, var_type=kind)
    estimate.fit(train)
    return estimate.pdf(test)


def negative_binomial(train, test):
    def law(log_size):
        return stats.nbinom(np.exp(log_size), 1 / (1 + train.mean() * np.exp(-log_size)))

    best = optimize.minimize_scalar(lambda s: -law(s).logpmf(train).sum(), bounds=(-6, 10))
    return law(best.x).pmf(test)


def frequencies(train, test):
    """With 1/2 added to each count, from 0 to one beyond the greatest value."""
    counts = np.bincount(train.astype(int), minlength=int(train.max()) + 2) + 0.5
    return np.r_[counts / counts.sum(), 0][test.astype(int).clip(max=len(counts))]


def hurdle(law):
    def probabilities(train, test):
        share, rest = np.mean(train == 0), law(*law.fit(train[train > 0], floc=0))
        return np.where(test == 0, share, (1 - share) * rest.pdf(test))

    return probabilities


PEERS = {
    "counts": {
        "Kde1d": lambda train, test: kde1d(train, test, "d"),
        "a negative binomial": negative_binomial,
        "frequencies": frequencies,
    },
    "zeros": {
        "Kde1d": lambda train, test: kde1d(train, test, "zi"),
        "a hurdle gamma": hurdle(stats.gamma),
        "a hurdle lognormal": hurdle(stats.lognorm),
    },
}


def score(kind, f, train, test):
    """The mean log of 0.999 f + 0.001 c, where c is a broad distribution that forgives a zero."""
    broad = 1 / ((test + 1) * (test + 2))
    if kind == "zeros":
        middle = np.median(train[train > 0])
        broad = np.where(test == 0, 0.5, 0.5 * middle / (middle + test) ** 2)
    return np.log(0.999 * np.nan_to_num(f) + 0.001 * broad).mean()


def columns(kind):
    return [(name, frame[column].to_numpy(float)) for name, frame, column in real.lumpy(kind)]


def held_out(kind, sizes):
    def ours(**options):
        def probabilities(train, test):
            dist = bj.fit(train, (0, None), **options, **OPTIONS[kind]).dist
            return np.exp(np.asarray(dist.log_prob(test), float))

        return probabilities

    methods = ours(smooth=True), ours(warp="auto"), *PEERS[kind].values()
    for n in sizes:
        scores = []
        for name, x in columns(kind):
            for seed in range(SPLITS * (len(x) >= 1.5 * n)):
                rng = np.random.default_rng([zlib.crc32(name.encode()), n, seed])
                rows = rng.permutation(real.spread_amounts(x, rng) if kind == "zeros" else x)
                train, test = rows[:n], rows[n : n + 2000]
                scores.append([score(kind, f(train, test), train, test) for f in methods])
        scores = np.reshape(scores, (-1, SPLITS, len(methods))).mean(axis=1)
        for label, own in zip(("smooth", "exact"), scores.T, strict=False):
            leads = (own[:, None] - scores[:, 2:]).clip(-0.25, 0.25)
            named = zip(PEERS[kind], leads.mean(axis=0), strict=True)
            print(
                f"{kind}, n = {n}, {len(own)} columns, {label}: over",
                *(f"{name} {lead:+.4f}," for name, lead in named),
                f"the best of them {leads.min(axis=1).mean():+.4f}",
                flush=True,
            )


def counts():
    held_out("counts", (50, 300))


def zeros():
    held_out("zeros", (50, 200, 1000))


def advised(x, **options):
    """The arguments that the warnings of plain fits name in turn, and the last fit."""
    named = {}
    for _ in range(3):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = bj.fit(x, (0, None), **options, **named)
        words = " ".join(str(warning.message) for warning in caught)
        if not (found := re.search(r'discrete=True|point_masses=(\[.*?\]|"auto")', words)):
            break
        named |= eval(f"dict({found[0]})")
    return named, fit


def advice():
    """Each column, shuffled, with up to 5,000 of its rows."""
    for kind in OPTIONS:
        samples = [(k, np.random.default_rng(0).permutation(x)[:5000]) for k, x in columns(kind)]
        for label, options in ("smooth", {"smooth": True}), ("exact", {"warp": "auto"}):
            results = {name: advised(x, **options) for name, x in samples}
            told = Counter(" and ".join(named) or "nothing" for named, _ in results.values())
            left = {k: (own, fit.status.name) for k, (own, fit) in results.items() if fit.status}
            print(f"{kind}, {label}: named {dict(told)}. Not OK after that: {left}", flush=True)


def zero_inflated_gamma(rng, n):
    return rng.gamma(2, 50, n) * (rng.random(n) > 0.3)


def count_case(law):
    points = np.unique(law.ppf([0.1, 0.5, 0.9]))

    def fn(dist):
        return jnp.append(dist.prob(points), dist.mean())

    names = *(f"P({k:.0f})" for k in points), "mean"
    return "counts", lambda rng, n: law.rvs(n, rng), fn, names, np.r_[law.pmf(points), law.mean()]


CASES = {
    "Poisson(1)": count_case(stats.poisson(1)),
    "Poisson(4)": count_case(stats.poisson(4)),
    "Poisson(30)": count_case(stats.poisson(30)),
    "negative binomial(0.7), mean 3": count_case(stats.nbinom(0.7, 0.7 / 3.7)),
    "negative binomial(3), mean 7": count_case(stats.nbinom(3, 0.3)),
    "gamma(2) with 30% zeros": (
        "zeros",
        zero_inflated_gamma,
        lambda dist: jnp.stack([dist.masses[0], dist.survival(100.0), dist.mean()]),
        ("mass", "P(X > 100)", "mean"),
        np.array([0.3, 0.7 * stats.gamma.sf(2, 2), 70]),
    ),
}


def coverage(runs=500):
    for name, (kind, draw, fn, names, truth) in CASES.items():
        for n in 100, 1000:
            rng = np.random.default_rng([n, zlib.crc32(name.encode())])
            samples = [draw(rng, n) for _ in range(runs)]
            fits = bj.fit_batch(samples, (0, None), smooth=True, **OPTIONS[kind])
            _, _, lower, upper = fits.estimate(fn)
            covered = ((lower <= truth) & (truth <= upper)).mean(axis=0)
            shares = (f"{k} {share:.1%}" for k, share in zip(names, covered, strict=True))
            print(f"{name}, n = {n}: {', '.join(shares)}", flush=True)


def speed():
    """Warm, over the plain smooth fit of the same values, and of continuous ones."""
    for n in 200, 2000, 100_000:
        rng = np.random.default_rng(0)
        visits, costs = 1.0 * rng.negative_binomial(2, 0.3, n), zero_inflated_gamma(rng, n)
        calls = {
            "continuous": (rng.gamma(2, 50, n), {}),
            "plain counts": (visits, {}),
            "plain amounts": (costs, {}),
            "discrete": (visits, {"discrete": True}),
            "both": (visits * (costs > 0), {"discrete": True, "point_masses": [0]}),
            "listed": (costs, {"point_masses": [0]}),
            "auto": (costs, {"point_masses": "auto"}),
        }
        times = {name: [] for name in calls}
        for _ in range(41):
            for name, (x, options) in calls.items():
                start = time.perf_counter()
                bj.fit(x, (0, None), smooth=True, **options)
                times[name].append(time.perf_counter() - start)
        warm = {name: np.median(own[1:]) for name, own in times.items()}
        print(
            f"n = {n}: the plain fit of continuous values takes {1e3 * warm['continuous']:.1f} ms"
        )
        for name in [*calls][3:]:
            plain = warm["plain counts" if "discrete" in calls[name][1] else "plain amounts"]
            print(
                f"  {name:<10}{warm[name] / warm['continuous']:.2f} times that, and",
                f"{warm[name] / plain:.2f} times the plain fit of its own values;",
                f"first call {times[name][0]:.2f} s",
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (counts, zeros, advice, coverage, speed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
