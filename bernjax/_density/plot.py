"""`Fit.plot`: four kinds of panel for one fit, and an overlay or a ridgeline for a batch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bernjax._core.checks import one_of
from bernjax._core.compiling import float64
from bernjax._distribution.bernstein import Bernstein
from bernjax._report.plots import (
    ACCENT,
    DATA,
    DATA_FILL,
    FIT,
    finish,
    load_pyplot,
    name_rows,
    one_axes,
)
from bernjax._report.tables import Estimate

from .derivatives import Methods
from .empirical import Comparison, compare, quantile_rows
from .estimators import Estimator
from .options import Options
from .outcome import Labels, Outcome, key_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_KINDS: tuple[str, ...] = ("density", "cdf", "quantiles", "path")

_MOST_DOTS = 400
_MOST_OVERLAID = 8  # that colours and a legend can tell apart
_MOST_RIDGES = 60  # that can each have a name on the axis
_RIDGE_HEIGHT = 1.8  # of the highest peak, in rows


def draw(
    outcome: Outcome, estimator: Estimator, labels: Labels, kind: str | None, ax: Axes | None
) -> Figure:
    """Draw one panel, or all of them with the density first, and return the figure."""
    pyplot, options = load_pyplot(), estimator.options
    if kind is not None:
        one_of(kind, _KINDS, "kind")
    if kind == "path" and options.smooth:
        raise ValueError(
            'A smooth fit tries no other degrees, so it has no "path". Pass kind="cdf".'
        )
    if np.isnan(outcome.weights[0]):
        raise ValueError("There is no fitted density to plot. See `status` for the cause.")

    if kind is None and ax is None:
        top, bottom = (
            (("density",) * 2, _KINDS[1:3]) if options.smooth else (_KINDS[:2], _KINDS[2:])
        )
        mosaic: Any = [list(top), list(bottom)]
        chosen = pyplot.subplot_mosaic(mosaic, figsize=(10, 7.5), layout="constrained")[1]
    else:
        chosen = {kind or "density": one_axes(ax)}

    if "path" in chosen:
        _path_panel(chosen["path"], outcome, options)
    if kind != "path":
        comparison = compare(outcome, labels.column or "value")
        if "density" in chosen:
            band = estimator.estimate(outcome, Methods(("prob", comparison.grid)), extrapolate=True)
            _density_panel(chosen["density"], comparison, band)
        if "cdf" in chosen:
            _cdf_panel(chosen["cdf"], comparison)
        if "quantiles" in chosen:
            _quantiles_panel(chosen["quantiles"], comparison)
    first = chosen[kind or "density"]
    first.set_title(first.get_title() + labels.subject)
    return first.figure.figure  # the whole figure, even from a subfigure


def _density_panel(ax: Axes, comparison: Comparison, band: Estimate) -> None:
    grid, heights, is_noisy = comparison.grid, comparison.heights, comparison.is_noisy
    # At an end the band can be many times the density, or infinite. It may run off the top,
    # where some room is left for the legend.
    # A pole or a spike runs off it too, if it is over twice what the fit has on 1% of the axis.
    sampled = np.interp(np.linspace(grid[0], grid[-1], 400), grid, band.value)
    peak = max(min(band.value.max(), 2 * np.sort(sampled)[-4], 3 * heights.max()), heights.max())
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


def _cdf_panel(ax: Axes, comparison: Comparison) -> None:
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


def _quantiles_panel(ax: Axes, comparison: Comparison) -> None:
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


def _path_panel(ax: Axes, outcome: Outcome, options: Options) -> None:
    degree = int(outcome.degree)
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
        if np.isfinite(chosen := values[degrees == outcome.degree][0]):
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


def draw_groups(dist: Bernstein, labels: Labels, kind: str | None, ax: Axes | None) -> Figure:
    if len(dist.batch_shape) > 1:
        raise ValueError(f"The batch has shape {dist.batch_shape}. Plot one row, as in fits[0].")
    count = len(dist.weights)
    default = "ridgeline" if _MOST_OVERLAID < count <= _MOST_RIDGES else "density"
    kind = one_of(kind or default, ("density", "cdf", "ridgeline"), "kind for a batch:")
    x, curves = _curves(dist, kind)
    names = [key_in_words(key) for key in labels.keys or range(count)]
    names = [
        f"{n} (no fit)" if np.isnan(y).all() else n for n, y in zip(names, curves, strict=True)
    ]

    ax = one_axes(ax, (7, np.clip(1.5 + 0.3 * count, 4, 16) if kind == "ridgeline" else 4.5))
    lines = []
    if kind == "ridgeline":
        _ridges(ax, x, curves, names)
    elif count <= _MOST_OVERLAID:
        lines = [*zip(ax.plot(x, curves.T, lw=2), names, strict=True)]
    else:
        ax.plot(x, curves.T, color=FIT, lw=0.8, alpha=max(count**-0.6, 0.01))
    if kind == "density":
        ax.set_ylim(0, 1.1 * _peak(curves))
    ax.set_xlim(x[0], x[-1])
    title = "Cumulative distribution" if kind == "cdf" else "Density"
    ylabel = {"cdf": "probability", "density": "density"}.get(kind, labels.grouped_by or "")
    finish(
        ax, title + labels.subject, labels.column or "value", ylabel, lines, labels.grouped_by or ""
    )
    return ax.figure.figure  # the whole figure, even from a subfigure


def _curves(dist: Bernstein, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Points over the bulk of every fit, and a row of heights for each."""
    with float64():
        least, lower, upper, most = np.asarray(dist.icdf(np.c_[[0.002, 0.25, 0.75, 0.998]]))
        if np.isnan(least).all():
            raise ValueError("There is no fitted density to plot. See `status` for the cause.")
        spread = upper - lower  # a heavy tail is cut short
        first = np.fmax(np.fmax(least - spread / 4, lower - 4 * spread), dist.support[0])
        last = np.fmin(np.fmin(most + spread / 4, upper + 4 * spread), dist.support[1])
        x = np.linspace(np.nanmin(first + 0 * spread), np.nanmax(last + 0 * spread), 600)
        return x, np.asarray((dist.cdf if kind == "cdf" else dist.prob)(x[:, None])).T


def _peak(curves: np.ndarray) -> float:
    """The greatest height, but for the first and last points, where a pole may be."""
    return np.nanmax(curves[:, 1:-1])


def _ridges(ax: Axes, x: np.ndarray, curves: np.ndarray, names: list[str]) -> None:
    """The first group is at the top. All share one scale, so equal areas are equal shares."""
    heights = np.minimum(curves / _peak(curves), 1) * _RIDGE_HEIGHT
    for row, height in enumerate(heights):
        ax.fill_between(x, -row, height - row, color=FIT, alpha=0.35, lw=0, zorder=row + 2)
        ax.plot(x, height - row, color=FIT, lw=1, zorder=row + 2)
    step = -(-len(names) // _MOST_RIDGES)
    name_rows(ax, -np.arange(len(names))[::step], names[::step])
