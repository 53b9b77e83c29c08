"""The fits of a batch in one panel: laid over each other, or stacked as a ridgeline."""

from typing import TYPE_CHECKING

import numpy as np

from bernjax._distribution.bernstein import Bernstein
from bernjax._models.density.labels import Labels, key_in_words
from bernjax._models.pyplot import FIT, as_text, finish, one_axes
from bernjax._runtime.checks import one_of
from bernjax._runtime.programs import float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_OVERLAID = 8  # that colours and a legend can tell apart
_MOST_RIDGES = 60  # that can each have a name on the axis
_RIDGE_HEIGHT = 1.8  # of the highest peak, in rows


def draw_groups(dist: Bernstein, labels: Labels, kind: str | None, ax: "Axes | None") -> "Figure":
    if len(dist.batch_shape) > 1:
        raise ValueError(f"The batch has shape {dist.batch_shape}. Plot one row, as in fits[0].")
    count = len(dist.weights)
    default = "ridgeline" if _MOST_OVERLAID < count <= _MOST_RIDGES else "density"
    kind = one_of(kind or default, ("density", "cdf", "ridgeline"), "kind for a batch:")
    x, curves = _curves(dist, kind)
    names = [as_text(key_in_words(key)) for key in labels.keys or range(count)]
    names = [
        f"{n} (no fit)" if np.isnan(y).all() else n for n, y in zip(names, curves, strict=True)
    ]

    ax = one_axes(ax, (7, np.clip(1.5 + 0.3 * count, 4, 16) if kind == "ridgeline" else 4.5))
    if kind == "ridgeline":
        _ridges(ax, x, curves, names)
    elif count <= _MOST_OVERLAID:
        for name, curve in zip(names, curves, strict=True):
            ax.plot(x, curve, lw=2, label=name)
    else:
        ax.plot(x, curves.T, color=FIT, lw=0.8, alpha=max(count**-0.6, 0.01))
    if kind == "density":
        ax.set_ylim(0, 1.1 * _peak(curves))
    ax.set_xlim(x[0], x[-1])
    title = "Cumulative distribution" if kind == "cdf" else "Density"
    ylabel = {"cdf": "probability", "density": "density"}.get(kind, labels.grouped_by or "")
    finish(ax, *map(as_text, (title + labels.subject, labels.column or "value", ylabel)))
    if legend := ax.get_legend():
        legend.set_title(as_text(labels.grouped_by or ""))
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


def _ridges(ax: "Axes", x: np.ndarray, curves: np.ndarray, names: list[str]) -> None:
    """The first group is at the top. All share one scale, so equal areas are equal shares."""
    heights = np.minimum(curves / _peak(curves), 1) * _RIDGE_HEIGHT
    for row, height in enumerate(heights):
        ax.fill_between(x, -row, height - row, color=FIT, alpha=0.35, lw=0, zorder=row + 2)
        ax.plot(x, height - row, color=FIT, lw=1, zorder=row + 2)
    step = -(-len(names) // _MOST_RIDGES)
    ax.set_yticks(-np.arange(len(names))[::step], names[::step])
