"""Copula fits: python -m benchmarks.copulas [certificates] [coverage] [ties]."""

import sys
import warnings
from functools import partial
from itertools import product

import jax
import numpy as np
from scipy import optimize, stats

import bernjax as bj


def random_fit(seed):
    """A fit of random size, shape, weights and degree, with its points and their weights."""
    rng = np.random.default_rng(seed)
    n = int(10 ** rng.uniform(0.7, 3.2))
    x, noise = rng.normal(size=(2, n))
    y = [0 * x, x, -x, x**2, np.sin(4 * x)][rng.integers(5)] + 10 ** rng.uniform(-2, 0.3) * noise
    points = stats.rankdata(np.c_[x, y], axis=0) / (n + 1)
    weights = [np.ones(n), rng.integers(1, 5, n), rng.lognormal(size=n)][rng.integers(3)]
    degree = None if seed % 2 else int(rng.integers(25))
    with warnings.catch_warnings(action="ignore", category=bj.FitWarning):
        return (
            bj.fit_copula(points, ranks=False, degree=degree, sample_weight=weights),
            points,
            weights,
        )


def independent_gap(fit, points, weights):
    """No copula gains more than its mean ratio to the fit, and the best is a permutation."""
    i, ratios = np.arange(fit.degree + 1)[:, None], weights / np.asarray(fit.dist.prob(points))
    first, second = (stats.beta(i + 1, fit.degree - i + 1).pdf(t) for t in points.T)
    scores = first * ratios @ second.T / weights.sum()
    return weights.sum() * np.log(scores[optimize.linear_sum_assignment(-scores)].mean())


def certificates(runs=500):
    grid, certified, gaps, errors = np.c_[np.linspace(0, 1, 41), np.ones(41)], 0, [], []
    for seed in range(runs):
        fit, points, weights = random_fit(seed)
        certified += fit.converged
        gaps.append(independent_gap(fit, points, weights))
        errors += [abs(fit.dist.cdf(ends) - grid[:, 0]).max() for ends in (grid, grid[:, ::-1])]
    print(
        f"{certified} of {runs} certified; largest gap {max(gaps):.1e}, margin error "
        f"{max(errors):.1e}"
    )


def clayton(rng, n, theta=2):
    return (1 + rng.exponential(size=(n, 2)) / rng.gamma(1 / theta, size=(n, 1))) ** (-1 / theta)


def elliptical(tau, freedom=np.inf):
    rho = np.sin(tau * np.pi / 2)
    return lambda rng, n: stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=freedom).rvs(n, rng)


def parabola(rng, n):
    x = rng.normal(size=n)
    return np.c_[x, x**2 + rng.normal(size=n)]


def coverage(runs=300, n=300):
    cases = {
        "independent": (elliptical(0), 0),
        "Gaussian, 0.3": (elliptical(0.3), 0.3),
        "Gaussian, 0.7": (elliptical(0.7), 0.7),
        "t(4), -0.5": (elliptical(-0.5, 4), -0.5),
        "Clayton, 0.5": (clayton, 0.5),
        "parabola": (parabola, 0),
    }
    print(f"95% intervals for Kendall's tau, n = {n}")
    for name, (draw, tau) in cases.items():
        fits = (bj.fit_copula(draw(np.random.default_rng(run), n)) for run in range(runs))
        _, _, lower, upper = np.transpose([fit.estimate(lambda c: c.kendall_tau()) for fit in fits])
        print(
            f"  {name:<14}{np.mean((lower <= tau) & (tau <= upper)):.1%}, width "
            f"{np.mean(upper - lower):.3f}",
            flush=True,
        )


def at_a_limit(pairs, share):
    """The lowest `share` of each column is known only to lie below a detection limit."""
    return np.maximum(pairs, np.quantile(pairs, share, axis=0))


def as_counts(uniform):
    return stats.poisson.ppf(uniform, 2)


def ties(runs=40, n=3000):
    laws = {"normal": lambda rng, n: stats.norm.cdf(elliptical(0.5)(rng, n)), "Clayton": clayton}
    kinds = {f"{k:.0%} at a limit": partial(at_a_limit, share=k) for k in (0.3, 0.7, 0.9)}
    print(f"Kendall's tau of 0.5 behind ties, n = {n}, {runs} runs")
    for (law, draw), (kind, tie) in product(laws.items(), (kinds | {"counts": as_counts}).items()):
        fits = (bj.fit_copula(tie(draw(np.random.default_rng(run), n))) for run in range(runs))
        found = [fit.estimate(lambda c: c.kendall_tau()) for fit in fits]
        value, _, lower, upper = np.transpose(found)
        print(
            f"  {law:<8}{kind:<15}mean {value.mean():.3f}, within 0.05 in "
            f"{np.mean(abs(value - 0.5) < 0.05):.0%}, covered in "
            f"{np.mean((lower <= 0.5) & (upper >= 0.5)):.0%}, width {np.mean(upper - lower):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    for part in (certificates, coverage, ties):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
