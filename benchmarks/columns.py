"""Both fits on real columns: python -m benchmarks.columns [part ...].

The parts are whole, others, small and large. They need the `benchmark` extra, and `large` needs R
with `logspline` (Debian: r-cran-logspline).
"""

import subprocess
import sys
import tempfile
import warnings
from collections import Counter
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


FITS = {"smooth": {"smooth": True}, "exact": {"warp": "auto"}}


def peer_scores(cases, names):
    """A score for each case under each peer; NaN where R gave up."""
    pairs = [(train, test) for _, train, test in cases]

    def scores(name):
        if name == "logspline":
            densities = [density for _, density in logspline(pairs)]
        else:
            densities = [PEERS[name](x[:, 0], y[:, 0]) for x, y in pairs]
        return [
            np.nan if np.isnan(f).all() or np.isinf(f).any() else real.score(np.log(f), *pair)
            for f, pair in zip(densities, pairs, strict=True)
        ]

    return {name: scores(name) for name in names}


def is_misfit(dist, x):
    """Whether the cdf is further from the sample's step at some value than chance explains."""
    values, counts = np.unique(x, return_counts=True)
    after, cdf = counts.cumsum() / len(x), dist.to_scipy().cdf(values)
    distance = np.maximum(cdf - after, after - counts / len(x) - cdf).max()
    return distance > max(0.03, 1.36 / np.sqrt(len(x)))


def report(cases, peers, name, clip):
    names, fits = [case[0] for case in cases], [bj.fit(x[:, 0], **FITS[name]) for _, x, _ in cases]
    pairs = list(zip(fits, cases, strict=True))
    ours = [real.score(fit.dist.to_scipy().logpdf(y[:, 0]), x, y) for fit, (_, x, y) in pairs]
    columns, ours = real.by_name(names, ours)
    leads = {peer: ours - real.by_name(names, scores)[1] for peer, scores in peers.items()}
    leads["the best of them"] = best = np.nanmin(list(leads.values()), axis=0)
    misfits = np.mean([is_misfit(fit.dist, x) for fit, (_, x, _) in pairs])
    print(f"n = {len(cases[0][1])}, {len(columns)} columns, {name}: {misfits:.1%} misfits")
    for peer, lead in leads.items():
        print(f"  over {peer:<18}{np.nanmean(lead.clip(-clip, clip)):+.4f}")
    print(f"  columns that trail the best by more than 0.1: {np.sum(best < -0.1)}", flush=True)


def as_they_come(columns):
    """Each column in its own order and with its ties, and then 60 of its values."""
    rng = np.random.default_rng(0)
    for size, samples in (
        ("whole", {name: x[:60_000] for name, x in columns}),
        ("60 values", {name: rng.permutation(x)[:60] for name, x in columns}),
    ):
        for name, options in FITS.items():
            fits = {label: bj.fit(x, **options) for label, x in samples.items()}
            misfits = {
                k: fit.status.name for k, fit in fits.items() if is_misfit(fit.dist, samples[k])
            }
            ratios = {k: float(fit.dist.stddev()) / samples[k].std() for k, fit in fits.items()}
            wrong = {
                k: (round(r, 2), fits[k].status.name) for k, r in ratios.items() if not 0.5 < r < 2
            }
            flags = Counter(flag.name for fit in fits.values() for flag in fit.status)
            print(f"{len(fits)} columns, {size}, {name}: misfits {misfits}; wrong moments {wrong}")
            least, most = min(ratios.values()), max(ratios.values())
            print(f"  standard deviations from {least:.2f} to {most:.2f} of the sample's")
            print(
                f"  {np.mean([bool(f.status) for f in fits.values()]):.1%} warn: {flags}",
                flush=True,
            )


def whole():
    as_they_come([(name, table[:, 0]) for name, table in real.tables("real_columns.csv")])


def others():
    as_they_come(real.other_columns(200))


def held_out(sizes, seeds, names, clip):
    for n in sizes:
        cases = list(real.splits("real_columns.csv", n, seeds))
        peers = peer_scores(cases, names)
        for name in FITS:
            report(cases, peers, name, clip)


def small():
    held_out((15, 25), 3, ["SciPy's kernel"], 0.5)


def large():
    held_out((200, 1000), 2, ["logspline", *PEERS], 0.25)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (whole, others, small, large):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
