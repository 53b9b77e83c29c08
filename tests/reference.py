"""Plain NumPy and SciPy answers, which share no code with bernjax."""

import numpy as np
from scipy import optimize, stats


def components(t, degree):
    """The beta densities at points of [0, 1], with shape (n, degree + 1)."""
    return (degree + 1) * stats.binom.pmf(np.arange(degree + 1), degree, np.asarray(t)[:, None])


def gap(rows, counts, weights):
    n = counts.sum()
    return n * np.log(np.max(counts / (rows @ weights) @ rows) / n)


def maximise(rows, counts, start=None, tol=1e-7):
    """Newton steps, each one a non-negative least squares problem."""
    size, n = rows.shape[1], counts.sum()
    weights = np.full(size, 1 / size) if start is None else start
    for _ in range(500):
        densities = rows @ weights
        if n * np.log(np.max(counts / densities @ rows) / n) <= tol:
            return weights
        # On the simplex the quadratic model is |system @ p|^2, and the last row sets p's scale.
        system = np.sqrt(counts / n)[:, None] * (rows / densities[:, None] - 2)
        target = np.r_[np.zeros(len(rows)), 1]
        step = optimize.nnls(np.vstack([system, np.ones(size)]), target, maxiter=50 * size)[0]
        step = step / step.sum() - weights
        change = rows @ step / densities
        while change.min() < -0.9 or (abs(change).max() > 0.1 and counts @ np.log1p(change) < 0):
            step, change = step / 2, change / 2
        weights = weights + step
    raise RuntimeError("The reference solver did not converge.")


def fit(t, degree, counts=None, tol=1e-7):
    counts = np.ones(len(t)) if counts is None else counts
    return maximise(components(t, degree), counts, tol=tol)


def path(t, top, tol=1e-6):
    """The maximum log-likelihood at degrees 0..top, each started from the last."""
    t, counts = np.unique(t, return_counts=True)
    rows, weights, values = np.ones((len(t), 1)), np.ones(1), [0.0]
    for m in range(1, top + 1):
        rows = np.pad(rows * (1 - t)[:, None], ((0, 0), (0, 1))) + np.pad(
            rows * t[:, None], ((0, 0), (1, 0))
        )
        rows *= (m + 1) / m
        moved = weights * np.arange(1, m + 1) / (m + 1)
        weights = maximise(rows, counts, np.r_[weights - moved, 0] + np.r_[0, moved], tol)
        values.append(counts @ np.log(rows @ weights))
    return np.array(values)


def hard_sample(rng, largest=5000):
    """A random sample of [0, 1], often with clusters, ties, or values at the ends."""
    n = round(np.exp(rng.uniform(np.log(2), np.log(largest))))
    centres, widths = rng.random(rng.integers(1, 7)), 10 ** rng.uniform(-4, -0.5)
    t = [
        rng.random(n),
        rng.beta(*10 ** rng.uniform(-0.8, 1.5, 2), n),
        np.clip(rng.choice(centres, n) + widths * rng.normal(size=n), 0, 1),
        (np.arange(n) + 0.5) / n,
    ][rng.choice(4, p=[0.15, 0.4, 0.4, 0.05])]
    if rng.random() < 0.3:
        t = t.round(rng.integers(1, 4))
    if rng.random() < 0.25:
        t[: rng.integers(1, 2 + n // 5)] = rng.choice([0.0, 1.0, rng.random()])
    if rng.random() < 0.15:
        t[-1] = rng.choice([0.0, 1.0])
    return t
