"""`Fit.plot` for a batch: an overlay or a ridgeline."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from bernjax._core.checks import one_of
from bernjax._core.compiling import float64
from bernjax._distribution.wrappers import Discrete, Inflated, innermost
from bernjax._report.plots import (
    FIT,
    finish,
    name_rows,
    one_axes,
)
from bernjax._report.tables import first_few

from .outcome import Fitted, Labels, key_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_OVERLAID = 8  # that colours and a legend can tell apart
_MOST_RIDGES = 60  # that can each have a name on the axis
_RIDGE_HEIGHT = 1.8  # of the highest peak, in rows


def draw_groups(dist: Fitted, labels: Labels, kind: str | None, ax: Axes | None) -> Figure:
    if len(dist.batch_shape) > 1:
        raise ValueError(f"The batch has shape {dist.batch_shape}. Plot one row, as in fits[0].")
    count = math.prod(dist.batch_shape)
    default = "ridgeline" if _MOST_OVERLAID < count <= _MOST_RIDGES else "density"
    kind = one_of(kind or default, ("density", "cdf", "ridgeline"), "kind for a batch:")
    is_discrete = isinstance(dist.dist if isinstance(dist, Inflated) else dist, Discrete)
    x, curves = _curves(dist, kind, is_discrete)
    names = [key_in_words(key) for key in labels.keys or range(count)]
    names = [
        f"{n} (no fit)" if np.isnan(y).all() else n for n, y in zip(names, curves, strict=True)
    ]

    if isinstance(dist, Inflated) and not is_discrete and kind != "cdf":
        names = [name + _masses_in_words(own) for name, own in zip(names, dist, strict=True)]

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
    title, height = ("Probabilities", "probability") if is_discrete else ("Density", "density")
    title = "Cumulative distribution" if kind == "cdf" else title
    ylabel = {"cdf": "probability", "density": height}.get(kind, labels.grouped_by or "")
    finish(
        ax, title + labels.subject, labels.column or "value", ylabel, lines, labels.grouped_by or ""
    )
    return ax.figure.figure  # the whole figure, even from a subfigure


def _masses_in_words(dist: Inflated) -> str:
    """Such as " (31% at 0)", since a curve cannot show them."""
    largest = [k for k in np.argsort(-dist.masses) if dist.masses[k] > 0]
    words = first_few([f"{100 * dist.masses[k]:.2g}% at {dist.values[k]:.6g}" for k in largest], 2)
    return words and f" ({words})"


def _curves(dist: Fitted, kind: str, is_discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points over the bulk of every fit, and a row of heights for each."""
    with float64():
        least, lower, upper, most = np.asarray(dist.icdf(np.c_[[0.002, 0.25, 0.75, 0.998]]))
        if np.isnan(least).all():
            raise ValueError("There is no fitted density to plot. See `status` for the cause.")
        spread = upper - lower  # a heavy tail is cut short
        if dist is not innermost(dist):  # one value may hold both quartiles
            own = np.asarray(innermost(dist).icdf(np.c_[[0.25, 0.75]]))
            lower, upper = np.minimum(lower, own[0]), np.maximum(upper, own[1])
            spread = upper - lower
        first = np.fmax(np.fmax(least - spread / 4, lower - 4 * spread), dist.support[0])
        last = np.fmin(np.fmin(most + spread / 4, upper + 4 * spread), dist.support[1])
        first, last = np.nanmin(first + 0 * spread), np.nanmax(last + 0 * spread)
        if is_discrete:  # each whole number is a level step
            x = np.linspace(np.floor(first) - 0.499, np.ceil(last) + 0.499, 2000)
            at = x if kind == "cdf" else x.round()
        else:  # where a mass is, `prob` is no density
            at = x = np.linspace(first, last + (last == first), 600)
            if isinstance(dist, Inflated) and kind != "cdf":
                at = x = x[~np.isin(x, dist.values)]
        return x, np.asarray((dist.cdf if kind == "cdf" else dist.prob)(at[:, None])).T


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
