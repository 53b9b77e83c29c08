"""What several notebooks share: data kept outside the repository, and two ways to draw."""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

BESIDE_THE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared" / "data"


def outside_data(name):
    """The columns of a CSV file that is not ours to distribute, or None if it is absent."""
    path = Path(os.environ.get("BERNJAX_DATA", BESIDE_THE_CHECKOUT)) / name
    if not path.exists():
        print(
            f"Skipped: {name} may not be redistributed. Export it from the R package mable, and "
            "set BERNJAX_DATA to its folder: see docs/architecture.md."
        )
        return None
    return np.genfromtxt(path, delimiter=",", names=True)


def kernel_estimate(values):
    """A Gaussian kernel estimate with Silverman's rule of thumb for the bandwidth."""
    deviation = values.std(ddof=1)
    bandwidth = 0.9 * min(deviation, stats.iqr(values) / 1.34) * len(values) ** -0.2
    return stats.gaussian_kde(values, bandwidth / deviation)


def changepoint_figure(fit, values, *, bins, xlabel, others):
    """The profile log-likelihood, R(tau), and the density beside `others`, a dict of functions."""
    layout = [["profile", "ratio"], ["density", "density"]]
    _, axes = plt.subplot_mosaic(layout, figsize=(9, 7), height_ratios=[2, 3], layout="constrained")

    curves = {
        "profile": (fit.path.log_likelihood, "profile log-likelihood"),
        "ratio": (fit.path.score, r"likelihood ratio $R(\tau)$"),
    }
    for name, (curve, ylabel) in curves.items():
        axes[name].plot(fit.path.degrees, curve)
        axes[name].axvline(fit.degree, color="0.4", ls=":")
        axes[name].set(xlabel="degree", ylabel=ylabel)

    ax, grid = axes["density"], np.linspace(*fit.dist.support, 500)
    ax.hist(values, bins, range=fit.dist.support, density=True, color="0.87")
    ax.plot(grid, fit.dist.prob(grid), lw=2, label=f"Bernstein, degree {fit.degree}")
    for label, density in others.items():
        ax.plot(grid, density(grid), "--", label=label)
    ax.set(xlabel=xlabel, ylabel="density", xlim=fit.dist.support)
    ax.legend(frameon=False)
    plt.show()


def draw(ax, grid, estimate, label):
    """A fitted curve with its 95% intervals."""
    (line,) = ax.plot(grid, estimate.value, label=label)
    ax.fill_between(grid, estimate.lower, estimate.upper, color=line.get_color(), alpha=0.25, lw=0)
