"""`Fit.plot`: four kinds of panel for one fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray
from bernjax._core.checks import one_of
from bernjax._distribution.wrappers import Inflated
from bernjax._report.plots import (
    ACCENT,
    DATA,
    DATA_FILL,
    FIT,
    finish,
    load_pyplot,
    one_axes,
)
from bernjax._report.tables import Estimate

from .derivatives import Methods
from .empirical import Comparison, compare, compare_with_steps, quantile_rows
from .estimators import Estimator
from .options import Options
from .outcome import Labels, Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_KINDS: tuple[str, ...] = ("density", "cdf", "quantiles", "path")

_MOST_DOTS = 400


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
        name, has_steps = labels.column or "value", options.has_steps
        comparison = (
            compare_with_steps(outcome, options, name) if has_steps else compare(outcome, name)
        )
        if "density" in chosen:
            _first_panel(chosen["density"], outcome, estimator, comparison)
        if "cdf" in chosen:
            _cdf_panel(chosen["cdf"], comparison)
        if "quantiles" in chosen:
            _quantiles_panel(chosen["quantiles"], comparison)
    first = chosen[kind or "density"]
    first.set_title(first.get_title() + labels.subject)
    return first.figure.figure  # the whole figure, even from a subfigure


def _first_panel(ax: Axes, outcome: Outcome, estimator: Estimator, whole: Comparison) -> None:
    """The density with its band, and bars with intervals for probabilities."""
    tally, dist = outcome.sample.tally, outcome.whole(estimator.options)

    def estimated(fn: Callable) -> Estimate:
        return estimator.estimate(outcome, fn, extrapolate=True)

    if estimator.options.steps.discrete:
        edges = whole.edges
        found = estimated(lambda dist: -jnp.diff(dist.survival(edges)))
        _bars(ax, (edges[1:] + edges[:-1]) / 2, np.diff(edges), found, whole.heights, whole.source)
        width = edges[1] - edges[0]
        ax.set(xlim=whole.limits)
        ax.locator_params(axis="x", integer=True)
        finish(
            ax,
            "Probabilities",
            whole.name,
            "probability" + f" of {width:.0f} values" * bool(width > 1),
        )
        return
    if not (tally and isinstance(dist, Inflated) and len(dist.values)):
        own = compare(outcome, whole.name) if tally else whole
        _density_panel(ax, own, estimated(Methods(("prob", own.grid))))
        return
    values, found = np.asarray(dist.values), estimated(Methods(("prob", dist.values)))
    if tally.has_no_rest:
        _bars(ax, values, np.ptp(whole.limits) / 80, found, tally.counts / tally.n, whole.source)
        ax.set(xlim=whole.limits)
        finish(ax, "Probabilities", whole.name, "probability")
        return
    # A mass is on a scale of its own, at the right, so that it cannot flatten the density.
    own = compare(outcome, whole.name)
    grid, shown = own.grid[~np.isin(own.grid, values)], np.r_[own.limits, values]
    width = np.ptp(shown) / 80
    limits = np.array([shown.min() - 2 * width, shown.max() + 2 * width])
    own = own._replace(grid=grid, heights=own.heights * (1 - dist.masses.sum()), limits=limits)
    right = ax.twinx()
    bars = _bars(right, values, width, found, colour=ACCENT)
    right.set(ylim=(0, 1.25 * found.upper.max()))
    right.set_ylabel("probability of a point mass", color=ACCENT)
    right.tick_params(axis="y", colors=ACCENT)
    right.spines[["top", "left"]].set_visible(False)
    band = estimated(Methods(("prob", grid)))
    _density_panel(ax, own, band, [(bars, "point mass, with 95% interval")])


def _bars(
    ax: Axes,
    x: np.ndarray,
    widths: np.ndarray | float,
    found: Estimate,
    observed: AnyArray | None = None,
    source: str = "",
    colour: str = FIT,
) -> Any:
    """Fitted probabilities with their intervals, and as dots those that were `observed`."""
    bars = ax.bar(x, found.value, 0.8 * widths, color=colour, alpha=0.55, label="fit")
    ax.vlines(x, found.lower, found.upper, color=colour, lw=1.5, label="95% interval")
    if observed is not None:
        ax.plot(x, observed, "o", color=DATA, ms=np.clip(150 / len(x), 2, 4), label=source)
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return bars


def _density_panel(
    ax: Axes, comparison: Comparison, band: Estimate, more: Sequence[tuple[Any, str]] = ()
) -> None:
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
    finish(ax, "Density", comparison.name, "density", more)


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
