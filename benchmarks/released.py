"""Time this checkout beside an earlier commit, taking turns so that both meet the same machine.

python -m benchmarks.released [commit]
"""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

FIRST_RELEASE = "23c7a48"
SCRIPT = """
import json, time, warnings
import jax, numpy as np, bernjax as bj
warnings.simplefilter("ignore")
rng, times = np.random.default_rng(0), {}

def once(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start

def warm(name, work, repeats):
    times[name] = min([once(work) for _ in range(repeats + 1)][1:])

t, p = bj.datasets.old_faithful().eruptions / 7, bj.datasets.golub_pvalues()
def path(t, stop, **more):
    return bj.fit(t, (0, 1), degree=range(2, stop), criterion="changepoint", **more)

times["first call"] = once(lambda: path(t, 301))
warm("Old Faithful, degrees 2..300", lambda: path(t, 301), 15)
warm("Golub, degrees 2..100", lambda: path(p, 101), 9)
for solver in "em", "bfgs":
    warm(f"Old Faithful, {solver}", lambda: path(t, 301, solver=solver, polish=False), 2)
rows, many = rng.beta(2, 5, (400, 100)), rng.beta(2, 5, 10**7)
warm("400 samples, degrees 0..100", lambda: bj.fit_batch(rows, (0, 1), degree=range(101)), 2)
warm("400 samples, automatic", lambda: bj.fit_batch(rows, (0, 1)), 2)
for degree in 50, None:
    work = lambda: bj.fit(many, (0, 1), degree=degree).dist.prob(np.linspace(0, 1, 1024))
    warm(f"1e7 points, degree {degree}", work, 5)
arrays = jax.device_put((rng.dirichlet(np.ones(51)), many[: 10**6]))
log_prob = lambda weights, x: bj.Bernstein(weights).log_prob(x)
gradient = jax.jit(jax.value_and_grad(lambda *arrays: log_prob(*arrays).mean()))
log_prob_jitted = jax.jit(log_prob)
warm("log_prob", lambda: log_prob_jitted(*arrays), 15)
warm("its gradient", lambda: gradient(*arrays), 15)
fit = bj.fit(rows[0], (0, 1))
warm("estimate of a new lambda", lambda: fit.estimate(lambda d: d.icdf(0.5)), 5)
print(json.dumps(times))
"""


def times(folder):
    command, environment = [sys.executable, "-c", SCRIPT], os.environ | {"PYTHONPATH": folder}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


if __name__ == "__main__":
    commit = sys.argv[1] if sys.argv[1:] else FIRST_RELEASE
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "bernjax"])
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        runs = [(times(earlier), times(os.getcwd())) for _ in range(2)]
    print(f"| work | {commit} | now | ratio |\n" + "|---" * 4 + "|")
    for name in runs[0][0]:
        before, now = np.min([[run[name] for run in pair] for pair in runs], axis=0)
        print(f"| {name} | {before:.3g} s | {now:.3g} s | {now / before:.2f} |")
