"""Held-out nats on real columns, beside five peers: python -m benchmarks.columns [seeds].

Needs the `benchmark` extra, and R with `logspline` (Debian: r-cran-logspline).
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import bernjax as bj

from . import kernel, real


def logspline(pairs):
    """For each pair of training and test values, the seconds that R took and its densities."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.txt"), Path(folder, "out.txt")
        given.write_text("".join(" ".join(map(str, x.ravel())) + "\n" for p in pairs for x in p))
        script = Path(__file__).with_name("logspline.R")
        subprocess.run(["Rscript", script, given, found], check=True, capture_output=True)
        lines = [np.array(line.split(), float) for line in found.read_text().splitlines()]
    return [(line[0], line[1:]) for line in lines]


def kde1d(train, test):
    from pyvinecopulib import Kde1d

    estimate = Kde1d()
    estimate.fit(train)
    return estimate.pdf(test)


PEERS = {
    "SciPy's kernel": lambda train, test: stats.gaussian_kde(train)(test),
    "Sheather-Jones": kernel.estimate,
    "Gaussian mixture": lambda x, y: np.exp(real.gaussian_mixture(x[:, None], y[:, None])),
    "Kde1d": kde1d,
}


def peer_scores(cases):
    """A score for each case under each peer; NaN where R gave up."""
    pairs = [(train, test) for _, train, test in cases]
    densities = {name: [peer(x[:, 0], y[:, 0]) for x, y in pairs] for name, peer in PEERS.items()}
    densities["logspline"] = [density for _, density in logspline(pairs)]

    def score(f, pair):
        return np.nan if np.isnan(f).all() else real.score(np.log(f), *pair)

    return {name: np.array(list(map(score, fs, pairs))) for name, fs in densities.items()}


def report(cases, peers, worst=10, **options):
    names = [name for name, _, _ in cases]
    logs = [bj.fit(x[:, 0], **options).dist.to_scipy().logpdf(y[:, 0]) for _, x, y in cases]
    ours = [real.score(log, x, y) for log, (_, x, y) in zip(logs, cases, strict=True)]
    columns, ours = real.by_name(names, ours)
    leads = {name: ours - real.by_name(names, scores)[1] for name, scores in peers.items()}
    leads["the best of them"] = best = np.nanmin(list(leads.values()), axis=0)
    print(f"n = {len(cases[0][1])}, {len(columns)} columns, {options}")
    for name, lead in leads.items():
        print(f"  over {name:<18}{np.nanmean(lead.clip(-0.25, 0.25)):+.4f}")
    print(f"  columns that trail the best by more than 0.1: {np.sum(best < -0.1)}")
    print(f"  test points with no density: {sum(np.sum(~np.isfinite(log)) for log in logs)}")
    for index in np.argsort(best)[:worst]:
        winner = min(peers, key=lambda name: np.nan_to_num(leads[name][index], nan=np.inf))
        print(f"    {best[index]:+.3f}  {columns[index]}, to {winner}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for n in (200, 1000):
        cases = list(real.splits("real_columns.csv", n, int(sys.argv[1]) if sys.argv[1:] else 2))
        peers = peer_scores(cases)
        report(cases, peers, warp="auto")
        report(cases, peers, worst=0, warp="auto", criterion="average")
        report(cases, peers, worst=0)
