"""The figure behind `Regression.plot`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bernjax._distribution.links import LINKS
from bernjax._distribution.prediction import Prediction
from bernjax._models.estimate import Z95, Estimate
from bernjax._models.pyplot import DATA, DATA_FILL, FIT, finish, load_pyplot, one_axes
from bernjax._runtime.checks import one_of

from .check import LEVELS
from .details import Parts
from .diagnostics import group_names, worst_column
from .ties import are_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 10  # matplotlib has as many colours


class Curves(NamedTuple):
    design: np.ndarray | None  # (rows, coefficients); None for the average row
    prediction: Prediction
    band: Callable[[str, np.ndarray], Estimate]  # of a method at points: shape (points, rows)


@np.errstate(all="ignore")
def draw(model: Parts, curves: Curves, kind: str | None, ax: Axes | None) -> Figure:
    if not (kind is None or isinstance(kind, str)):
        raise TypeError("plot takes a kind first. For some rows' curves, pass `covariates=rows`.")
    if curves.design is not None and len(curves.design) > _MOST_CURVES:
        raise ValueError(
            f"{len(curves.design)} curves would be a tangle. Pass at most {_MOST_CURVES} rows."
        )
    sizes = model.details.sizes
    is_time = are_times(model.description.link, bool(sizes["right-censored"])) or not sizes["exact"]
    survival, density = (partial(_curves, curves, method) for method in ("survival", "prob"))
    panels = {"coefficients": _coefficients} if model.description.terms else {}
    panels |= {"baseline": survival if is_time else density}
    panels |= {} if model.details.diagnostics is None else {"check": _check}
    kind = kind or (None if curves.design is None else "baseline")
    if kind is None and ax is None:
        size = 4.4 * len(panels), max(3.8, 0.22 * len(model.coefficients))
        figure = load_pyplot().figure(figsize=size, layout="constrained")
        chosen = dict(zip(panels, np.ravel(figure.subplots(1, len(panels))), strict=True))
    else:
        panels |= {"survival": survival, "density": density}
        chosen = {one_of(kind or next(iter(panels)), panels, "kind for this model:"): one_axes(ax)}
    for name, own in chosen.items():
        panels[name](own, model)
    return next(iter(chosen.values())).figure.figure


def _coefficients(ax: Axes, model: Parts) -> None:
    values, errors = model.coefficients, model.details.standard_errors
    names = [label for term in model.description.terms for label in term.labels]
    places, ratio = -np.arange(len(values)), LINKS[model.description.link].ratio
    ax.errorbar(values, places, xerr=Z95 * errors, fmt="o", color=FIT, ms=4)
    ax.axvline(0, color=DATA, lw=0.8, zorder=0)
    ax.set(yticks=places, yticklabels=names, ylim=(0.4 - len(values), 0.6))
    finish(ax, "Coefficients, with 95% intervals", f"log {ratio}" if ratio else "coefficient", "")


def _curves(curves: Curves, method: str, ax: Axes, model: Parts) -> None:
    axis, is_survival = model.baseline.axis, method == "survival"
    levels = np.array([[0.002], [0.99 if axis.low > -np.inf else 0.998]])
    quantiles = curves.prediction._formulas.icdf(levels)
    first, last = quantiles[0].min(), quantiles[1].max()
    last = min(last, axis.off(np.asarray(model.details.follow_up)))  # no further than the data go
    y = np.linspace(min(first, last - (last - axis.off(np.asarray(-3.0))) / 2), last, 200)
    values = getattr(curves.prediction._formulas, method)(y[:, None])
    band = curves.band(method, y)
    lower, upper = np.fmin(band.lower, values), np.fmax(band.upper, values)
    labels = [None] if curves.design is None else _row_names(model, curves.design)
    for k, label in enumerate(labels):
        (line,) = ax.plot(y, values[:, k], lw=2, label=label)
        ax.fill_between(y, lower[:, k], upper[:, k], color=line.get_color(), alpha=0.2, lw=0)
    ax.set(ylim=(0, 1.02 if is_survival else 1.35 * values.max()))
    subject = "The average row" if model.description.terms else "The fit"
    subject = subject if curves.design is None else "The given rows"
    title = f"{subject}, with 95% pointwise band{'s' * (len(labels) > 1)}"
    finish(ax, title, model.description.response, "survival" if is_survival else "density")


def _row_names(model: Parts, design: np.ndarray) -> list[str]:
    """Each row by its values in the columns that differ between the rows."""
    columns, start = [], 0
    for term in model.description.terms:
        own, start = design[:, start : start + term.size], start + term.size
        if term.levels:
            places = (own @ np.arange(1, term.size + 1)).astype(int)
            columns.append([f"{term.name} = {term.levels[place]}" for place in places])
        else:
            columns.append([f"{term.labels[0]} = {value:.4g}" for value in own[:, 0]])
    shown = [column for column in columns if len(set(column)) > 1] or columns
    if len(shown) > 3:  # more would cover the curves
        return [f"row {k}" for k in range(len(design))]
    return [", ".join(values) for values in zip(*shown, strict=True)]


def _check(ax: Axes, model: Parts) -> None:
    """The groups that the model misses most; if it misses none, those of the predicted response."""
    assert model.details.diagnostics is not None
    check = model.details.diagnostics.check
    column = worst_column(check)
    groups = np.flatnonzero(np.isfinite(check.limits[column]))
    for group in groups:
        label = group_names(model.description.terms, column)[group]
        gaps, limit = np.r_[0, check.gaps[column, group], 0], check.limits[column, group]
        (line,) = ax.plot(np.r_[0, LEVELS, 1], gaps, lw=1.6, label=label)
        ax.hlines([-limit, limit], 0, 1, colors=line.get_color(), linestyles=":", lw=1)
    ax.axhline(0, color=DATA_FILL, lw=1, zorder=0)
    reach = 1.7 * max(check.limits[column, groups].max(), abs(check.gaps[column]).max())
    ax.set(xlim=(0, 1), ylim=(-reach / 1.4, reach))
    title = "Check: curves should stay between the dots"
    finish(ax, title, "level p of the fitted quantile", "observed share below it, minus p")
