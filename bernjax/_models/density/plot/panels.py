"""The four panels. Each draws on the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bernjax._data.empirical import quantile_rows
from bernjax._models.density.options import Options
from bernjax._models.density.outcome import Outcome
from bernjax._models.estimate import Estimate
from bernjax._models.pyplot import ACCENT, DATA, DATA_FILL, FIT, finish

from .comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 400


def density(ax: Axes, comparison: Comparison, band: Estimate) -> None:
    grid, heights, is_noisy = comparison.grid, comparison.heights, comparison.is_noisy
    # At an end the band can be many times the density, or infinite. It may run off the top,
    # where some room is left for the legend.
    peak = max(min(band.value.max(), 3 * heights.max()), heights.max())  # a pole runs off it too
    top = 1.2 * np.clip(band.upper.max(), peak, 1.4 * peak)
    upper = np.minimum(band.upper, 2 * top)

    ax.stairs(heights, comparison.edges, fill=True, color=DATA_FILL, label=comparison.source)
    ax.plot(grid, band.value, color=FIT, lw=2, label="fit, without noise" if is_noisy else "fit")
    ax.fill_between(
        grid, band.lower, upper, color=FIT, alpha=0.22, lw=0, label="95% pointwise band"
    )
    if is_noisy:
        blurred = np.gradient(comparison.cdf, comparison.x)
        ax.plot(comparison.x, blurred, "--", color=ACCENT, label="fit, with noise")
    ax.set(xlim=comparison.limits, ylim=(0, top))
    finish(ax, "Density", comparison.name, "density")


def cdf(ax: Axes, comparison: Comparison) -> None:
    x, (corners, levels) = comparison.x, comparison.masses.staircase()
    corners, levels = np.r_[x[0], corners, x[-1]], np.r_[0, levels, 1]
    style = {"color": DATA, "lw": 1, "label": comparison.source}
    if np.all(comparison.masses.left == comparison.masses.right):
        ax.plot(corners, levels, **style)
    else:
        # The data do not say where in an interval its mass lies, so the cdf is anywhere in a box.
        sides = np.repeat(corners, 2)[1:-1], np.repeat(levels[:-1], 2), np.repeat(levels[1:], 2)
        ax.fill_between(*sides, facecolor=DATA_FILL, edgecolor=DATA, lw=0.8, label=style["label"])
    ax.plot(x, comparison.cdf, **_observed_fit(comparison))
    ax.set(xlim=comparison.limits)
    finish(ax, "Cumulative distribution", comparison.name, "probability")


def quantiles(ax: Axes, comparison: Comparison) -> None:
    """Each mass against the fit's quantile at the middle of its step. An interval is a bar."""
    left, right, mass = comparison.masses
    rows = np.arange(len(mass)) if len(mass) <= _MOST_DOTS else quantile_rows(mass, _MOST_DOTS)
    levels = (np.cumsum(mass) - mass / 2)[rows]
    fitted, left, right = np.interp(levels, comparison.cdf, comparison.x), left[rows], right[rows]

    ax.plot(fitted, (left + right) / 2, "o", color=DATA, ms=3, label=comparison.source)
    if np.any(wide := left < right):
        ax.vlines(fitted[wide], left[wide], right[wide], color=DATA, lw=1)
    ends = [min(fitted[0], left[0]), max(fitted[-1], right[-1])]
    ax.plot(ends, ends, zorder=1, **_observed_fit(comparison))
    finish(ax, "Quantiles", f"{comparison.name}, in the fit", f"{comparison.name}, in the data")


def path(ax: Axes, outcome: Outcome, options: Options) -> None:
    degree = int(outcome.solution.degree)
    if options.selects:
        _differences(ax, outcome, options.criterion.label)
        how = "best score" if options.averages else "chosen"
        ylabel = f"difference from degree {degree}"
    else:
        ax.plot(degree, outcome.log_likelihood, "o", color=DATA)
        ax.set(xlim=(degree - 1, degree + 1), xticks=[degree])
        how, ylabel = "fixed", "log-likelihood"
    ax.axvline(degree, color=ACCENT, ls="--", lw=1.2, zorder=1, label=f"degree {degree} ({how})")
    finish(ax, "Choice of degree", "degree", ylabel)


def _differences(ax: Axes, outcome: Outcome, score_name: str) -> None:
    """The log-likelihood and the score, which can share an axis as differences from the choice."""
    degrees, log_likelihood, _, score = outcome.path
    curves = ("log-likelihood", log_likelihood, DATA), (score_name, score, FIT)
    for name, values, colour in curves:
        if np.isfinite(chosen := values[degrees == outcome.solution.degree][0]):
            finite = np.where(np.isfinite(values), values - chosen, np.nan)
            style = "-" if outcome.pruned else "o-"  # a line through the degrees that were solved
            ax.plot(degrees, finite, style, color=colour, lw=1, ms=3, label=name)
    ax.locator_params(axis="x", integer=True)
    # Low degrees can be thousands behind, while the choice turns on differences of a few.
    gain = max(ax.dataLim.ymax, 0)
    if ax.dataLim.ymin < -(depth := max(40, 2 * gain)):
        ax.set_ylim(-depth, gain + 0.1 * depth)


def _observed_fit(comparison: Comparison) -> dict:
    if comparison.is_noisy:
        return {"color": ACCENT, "ls": "--", "label": "fit, with noise"}
    return {"color": FIT, "label": "fit"}
