"""Do concrete and traced fits agree? 200 seeded samples of each kind, in float64.

python -m benchmarks.agreement
"""

import warnings

import jax
import numpy as np

import bernjax as bj

KINDS = ("values", "rounded", "grouped", "censored", "noisy", "sketch")
CONSTRAINTS = (None, bj.Constraint(shape="unimodal"), bj.Constraint(mean=0.4, at_high=0.0))


def draw(kind, weighted, rng):
    """Data of one shape for each kind, and their sample weights."""
    x = rng.beta(*rng.uniform(1, 6, 2), 80) * 0.98
    weights = rng.integers(0, 4, 80) * 1.0 if weighted else np.ones(80)
    if kind == "grouped":
        counts, edges = np.histogram(x, 12, (0, 1))
        return bj.Grouped(edges, counts), weights[:12] + weighted
    if kind == "censored":
        upper = x + rng.choice([0, 0.1, np.inf], 80)
        return bj.Censored(x, upper), weights
    if kind == "noisy":
        return bj.Noisy(x + rng.normal(0, 0.04, 80), 0.04), weights
    if kind == "sketch":
        return bj.Sketch((0, 1)).update(x, weights), None
    step = rng.choice([0.01, 0.05, 0.125])
    return np.minimum((x / step).round(), 0.98 // step) * step if kind == "rounded" else x, weights


def compare(kind, constraint, seeds, support=(0, 1)):
    """For each seed, whether the degrees and statuses are equal, and the largest difference."""

    def fit(data, weights):
        options = {"degree": range(21), "constraint": constraint, "tol": 1e-9}
        return bj.fit(data, support, sample_weight=weights, **options)

    def numbers(result):
        return np.r_[result.log_likelihood, result.dist.support, result.dist.prob(grid)]

    traced, grid, rows = jax.jit(fit), np.linspace(0.05, 0.95, 19), []
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=bj.FitWarning):
        for seed in seeds:
            arguments = draw(kind, seed % 2, np.random.default_rng(seed))
            a, b = fit(*arguments), traced(*arguments)
            same = a.degree == b.degree and a.status == b.status
            rows.append((bool(same), abs(numbers(a) - numbers(b)).max()))
    return np.array(rows).T


if __name__ == "__main__":
    print(
        "| kind | constraint | same degree and status | largest difference |\n" + "|---" * 4 + "|"
    )
    for kind in KINDS:
        for constraint in CONSTRAINTS:
            same, differences = compare(kind, constraint, range(200))
            print(f"| {kind} | {constraint} | {same.sum():.0f} of 200 | {differences.max():.0e} |")
