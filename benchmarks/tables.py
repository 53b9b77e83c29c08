"""Copulas and joint densities beside their peers: python -m benchmarks.tables [part ...].

The parts are pairs, strong, whole, untouched and speed. Needs the `benchmark` extra.
"""

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pyvinecopulib as pv
from scipy import stats

import bernjax as bj

from . import real
from .everyday import seconds

TLL = [pv.BicopFamily.tll]


def ranks(rows):
    return stats.rankdata(rows, axis=0) / (len(rows) + 1)


def bicop(train, **controls):
    return pv.Bicop.from_data(np.asfortranarray(train), controls=pv.FitControlsBicop(**controls))


def pair_peers(cases):
    settings = {"default": {}, "tll": {"family_set": TLL}}
    return {
        name: np.array([np.nanmean(np.log(bicop(x, **controls).pdf(y))) for _, x, y in cases])
        for name, controls in settings.items()
    }


def real_pairs(seeds=2):
    """The ranks of each table's first two columns: of the training rows, and of the test rows."""
    cases = real.splits("real_tables.csv", 300, seeds)
    return [(name, ranks(x[:, :2]), ranks(y[:, :2])) for name, x, y in cases]


def strong_pairs(runs=10):
    """Four families with a Kendall's tau of 0.7."""
    rho = np.sin(0.35 * np.pi)
    families = {"gaussian": [rho], "clayton": [14 / 3], "gumbel": [10 / 3], "student": [rho, 4]}
    for name, parameters in families.items():
        truth = pv.Bicop(family=getattr(pv.BicopFamily, name), parameters=np.c_[parameters])
        for run in range(runs):
            u = np.random.default_rng(run).random((5500, 2))
            u = np.c_[u[:, 0], truth.hinv1(u)]
            yield name, ranks(u[:500]), u[500:]


def pair_scores(cases):
    return np.array([np.mean(bj.fit_copula(x).dist.log_prob(y)) for _, x, y in cases], float)


def leads(cases, ours, peers, clip, worst):
    names = [name for name, _, _ in cases]
    for peer, scores in peers.items():
        tables, lead = real.by_name(names, ours - scores)
        print(
            f"  over {peer:<18}{lead.clip(-clip, clip).mean():+.4f}, ahead on "
            f"{np.sum(lead > 0)} of {len(lead)}"
        )
        for index in np.argsort(lead)[:worst]:
            print(f"      {lead[index]:+.3f}  {tables[index]}")


def kernel_vine(train, test):
    margins = [pv.Kde1d() for _ in train.T]
    for margin, x in zip(margins, train.T, strict=True):
        margin.fit(x)

    def each(method, rows):
        return np.transpose([getattr(m, method)(x) for m, x in zip(margins, rows.T, strict=True)])

    controls = pv.FitControlsVinecop(family_set=TLL)
    vine = pv.Vinecop.from_data(each("cdf", train).clip(1e-10, 1 - 1e-10), controls=controls)
    copula = vine.pdf(each("cdf", test).clip(1e-10, 1 - 1e-10))
    return np.log(each("pdf", test)).sum(axis=1) + np.log(copula)


def table_peers(cases):
    peers = {
        "kernel vine": kernel_vine,
        "SciPy's kernel": lambda x, y: stats.gaussian_kde(x.T).logpdf(y.T),
        "Gaussian mixture": real.gaussian_mixture,
    }
    return {
        name: np.array([real.score(peer(x, y), x, y) for _, x, y in cases])
        for name, peer in peers.items()
    }


def table_scores(cases):
    logs = [np.asarray(bj.fit_joint(x).dist.log_prob(y)) for _, x, y in cases]
    print(f"  test rows with no density: {sum(np.sum(~np.isfinite(log)) for log in logs)}")
    return np.array([real.score(log, x, y) for log, (_, x, y) in zip(logs, cases, strict=True)])


def pairs():
    print("The first two columns of real tables, n = 300")
    cases = real_pairs()
    leads(cases, pair_scores(cases), pair_peers(cases), np.inf, 3)


def strong():
    print("Kendall's tau of 0.7, n = 500")
    cases = list(strong_pairs())
    leads(cases, pair_scores(cases), pair_peers(cases), np.inf, 4)


def whole():
    print("Real tables, n = 300")
    cases = list(real.splits("real_tables.csv", 300, 2))
    leads(cases, table_scores(cases), table_peers(cases), 0.5, 3)


def untouched_splits():
    """Up to 3,000 rows as they come; the same spread over their steps; and held-out spread rows."""
    for name, table in real.tables("real_tables.csv"):
        rng, held = np.random.default_rng(0), min(len(table) // 3, 2000)
        steps = np.array([np.diff(np.unique(column)).min() for column in table.T])
        spread = table + steps * (rng.random(table.shape) - 0.5)
        order = rng.permutation(len(table))
        train = np.sort(order[held:][:3000])
        yield name, table[train], spread[train], spread[order[:held]]


def untouched():
    print("Real tables in their own order and with their ties, against a Gaussian mixture")
    found = []
    for name, rows, spread, test in untouched_splits():
        fit = bj.fit_joint(rows)
        logs = fit.dist.log_prob(test), real.gaussian_mixture(spread, test)
        ours, theirs = (real.score(log, spread, test) for log in logs)
        found.append((ours - theirs, fit.status))
        if ours - theirs < -1:
            print(f"      {ours - theirs:+.2f}  {name}  {fit.status.name}", flush=True)
    lead, status = np.transpose(found)
    is_misfit, is_behind = status.astype(int) & bj.Status.MISFIT > 0, lead < -1
    print(
        f"  mean lead {lead.clip(-0.5, 0.5).mean():+.3f}, ahead on {np.sum(lead > 0)}. Of "
        f"{is_behind.sum()} that are over 1 behind, {np.sum(status[is_behind] > 0)} warn. Of the "
        f"{np.sum(~is_behind)} others, {is_misfit[~is_behind].sum()} are misfits."
    )


def speed():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1000))
    shapes = {
        "none": noise,
        "linear": x + noise,
        "bent": x**2 + noise,
        "wave": np.sin(3 * x) + noise / 3,
    }
    for name, y in shapes.items():
        ours, theirs = seconds(
            *(partial(fit, ranks(np.c_[x, y])) for fit in (bj.fit_copula, bicop))
        )
        print(
            f"A pair, n = 1,000, {name}: {1e3 * ours:.0f} ms, {ours / theirs:.2f} of the default's"
        )
    for n in (1000, 10_000):
        factors = rng.standard_t(5, (n, 3))
        table = factors @ np.random.default_rng(1).normal(size=(3, 10)) + rng.normal(size=(n, 10))
        table[:, ::3] = np.exp(table[:, ::3] / 3)
        (took,) = seconds(partial(bj.fit_joint, table), repeats=1)
        tracemalloc.start()
        bj.fit_joint(table)
        print(
            f"10 columns, n = {n:,}: {took:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} "
            "MB"
        )
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (pairs, strong, whole, untouched, speed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
