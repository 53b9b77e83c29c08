"""Fits of real data beside an earlier commit's: python -m benchmarks.drift [commit].

For each kind of fit it prints how far the held-out score and a standard error have moved, and names
the fits that moved most.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from itertools import islice

import numpy as np

from . import real
from .released import THIRD_RELEASE, unpack


def measurements():
    """The kind, the name, the held-out score and a standard error of each fit."""
    import bernjax as bj

    from . import survival

    for n in (200, 1000):
        for name, train, test in real.splits("real_columns.csv", n, seeds=1):
            for kind, options in (("smooth", {"smooth": True}), ("exact", {"warp": "auto"})):
                fit = bj.fit(train[:, 0], **options)
                score = real.score(fit.dist.log_prob(test[:, 0]), train, test)
                table = fit.to_dict()
                (error,) = table["standard_error"][table["name"] == "median"]
                yield f"{kind} fit, n = {n}", name, score, error
    for name, train, test in islice(real.splits("real_tables.csv", 300, seeds=1), 20):
        fit = bj.fit_joint(train)
        score = real.score(fit.dist.log_prob(test), train, test)
        yield "table", name, score, bj.fit_copula(train[:, :2]).to_dict()["standard_error"][0]
    for name, frame in survival.real_data():
        scores = [survival.held_out(*fold) for fold in survival.folds(frame)]
        yield "survival", name, np.mean(scores), np.median(survival.fit(frame).standard_errors())


def report(earlier, current):
    print("| fit | count | change of mean score | ratio of errors, median | moved most |")
    print("|---" * 5 + "|")
    for kind in dict.fromkeys(row[0] for row in current):
        names = [row[1] for row in current if row[0] == kind]
        before, now = (
            np.array([r[2:] for r in rows if r[0] == kind]) for rows in (earlier, current)
        )
        change, ratio = now[:, 0] - before[:, 0], now[:, 1] / before[:, 1]
        k, j = abs(change).argmax(), np.nanargmax(abs(np.log(ratio)))
        most = f"score {change[k]:+.1e} ({names[k]}); error {ratio[j]:.4f} ({names[j]})"
        print(
            f"| {kind} | {len(names)} | {change.mean():+.1e} | {np.nanmedian(ratio):.4f} | {most} |"
        )


def compare(commit=THIRD_RELEASE):
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, folder)
        # With -P the working folder is not searched first, so PYTHONPATH chooses the package.
        command = [sys.executable, "-P", "-m", "benchmarks.drift", "--measure"]
        paths = (os.pathsep.join([own, os.getcwd()]) for own in (folder, os.getcwd()))
        runs = [subprocess.check_output(command, env=os.environ | {"PYTHONPATH": p}) for p in paths]
    report(*map(json.loads, runs))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["--measure"]:
        print(json.dumps([[kind, name, *map(float, rest)] for kind, name, *rest in measurements()]))
    else:
        compare(*sys.argv[1:])
