"""A regression in words, as a table and as a figure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtr

from bernjax._core.checks import one_of
from bernjax._data.table import code_labels
from bernjax._distribution.prediction import LINKS, Prediction
from bernjax._report.plots import (
    DATA,
    DATA_FILL,
    finish,
    intervals_panel,
    load_pyplot,
    one_axes,
)
from bernjax._report.tables import (
    Estimate,
    Report,
    about_errors,
    about_rows,
    estimates_table,
    symmetric,
    to_precision,
)

from .check import LEVELS
from .details import KINDS, Parts
from .diagnostics import group_names, worst_column
from .rows import are_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MODELS = {
    "hazards": "proportional hazards; a positive coefficient brings the event sooner",
    "odds": "proportional odds; a positive coefficient brings the event sooner",
    "normal": "a positive coefficient raises the response, in standard deviations of h",
}


@np.errstate(all="ignore")
def more_columns(found: Estimate, link: str) -> dict[str, np.ndarray]:
    """Beside the coefficients: their p-values, and under some links their exponentials."""
    value, se, lower, upper = map(np.ravel, found)
    ratios = dict(
        zip(("ratio", "ratio_lower", "ratio_upper"), np.exp([value, lower, upper]), strict=True)
    )
    return {"p_value": 2 * ndtr(-abs(value) / se)} | (ratios if LINKS[link].ratio else {})


@np.errstate(all="ignore")
def report_of(model: Parts, names: Sequence[str], found: Estimate) -> Report:
    _, baseline, details, description = model
    sizes, axis, link = details.sizes, baseline.axis, description.link
    kinds = [f"{sizes[kind]:.10g} {kind}" for kind in KINDS if sizes[kind]]
    late = f"; {sizes['entered late']:.10g} entered late" * bool(sizes["entered late"])
    data = {
        "link": f'"{link}": {_MODELS[link]}',
        **about_rows(sizes["n"], sizes["left out"], f": {', '.join(kinds)}{late}"),
        "support": f"({axis.low:.12g}, {axis.high:.12g})",
        "ties": _ties(model),
        "reference levels": ", ".join(
            f"{t.name} = {t.levels[0]}" for t in description.terms if t.levels
        ),
        "quartiles": _quartiles(model),
    }
    method = {
        "degree": f"{len(baseline.weights)} ({'chosen' if description.is_selected else 'fixed'})",
        "log-likelihood": f"{details.log_likelihood:.6f}",
        "errors": about_errors(description.sampling, sizes["clusters"], sizes["effective"]),
    }
    title = f"Bernstein regression of {description.response}".removesuffix(" of response")
    return Report(title, data, [_coefficients(names, found, link)], method)


def _ties(model: Parts) -> str:
    step, sizes = model.details.step, model.details.sizes
    is_time = are_times(model.description.link, bool(sizes["right-censored"]))
    span = f"y - {step:.6g} to y" if is_time else f"y - {step / 2:.6g} to y + {step / 2:.6g}"
    notes = [
        f"the values lie on a grid, so each y was taken as the interval from {span}" * bool(step),
        f"{sizes['at an end']:.10g} values at an end of the support were taken as lying between it "
        "and the nearest other value" * bool(sizes["at an end"]),
    ]
    return "; ".join(filter(None, notes))


def _quartiles(model: Parts) -> str:
    average = Prediction(model.baseline, np.zeros(()), model.description.link)
    quartiles = average._formulas.icdf(np.array([0.25, 0.5, 0.75]))
    last = model.baseline.axis.off(np.asarray(model.details.follow_up))
    precision = np.ptp(np.fmin(quartiles, last)) / 20 or last / 100
    shown = [to_precision(float(q), float(precision)) for q in quartiles if not q > last]
    shown += ["not reached"] * (3 - len(shown))
    ends = f"; follow-up ends at {last:.6g}" * bool(model.details.follow_up < np.inf)
    named = ", ".join(map(": ".join, zip(("25%", "50%", "75%"), shown, strict=True)))
    return "for the average row, " * bool(model.description.terms) + named + ends


def _coefficients(names: Sequence[str], found: Estimate, link: str) -> list[str]:
    columns = more_columns(found, link)
    more = {"p": ["<0.0001" if p < 1e-4 else f"{p:.2g}" for p in columns["p_value"]]}
    if ratio := LINKS[link].ratio:
        errors = columns["ratio"] * np.minimum(found.se, 1)
        value, lower, upper = (
            [
                to_precision(x, e) if x < 1e9 * e else f"{x:.3g}"
                for x, e in zip(columns[key], errors, strict=True)
            ]
            for key in ("ratio", "ratio_lower", "ratio_upper")
        )
        more |= {ratio: value, "95% interval": list(map("{} to {}".format, lower, upper))}
    return estimates_table(names, found, more)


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
    panels = {"coefficients": _coefficient_panel} if model.description.terms else {}
    panels |= {"baseline": survival if is_time else density}
    panels |= {} if model.details.check is None else {"check": _check}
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


def _coefficient_panel(ax: Axes, model: Parts) -> None:
    found = symmetric(model.coefficients, model.details.standard_errors)
    intervals_panel(ax, code_labels(model.description.terms), found)
    ax.axvline(0, color=DATA, lw=0.8, zorder=0)
    ratio = LINKS[model.description.link].ratio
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
    labels = [] if curves.design is None else _row_names(model, curves.design)
    lines = ax.plot(y, values, lw=2)
    for k, line in enumerate(lines):
        ax.fill_between(y, lower[:, k], upper[:, k], color=line.get_color(), alpha=0.2, lw=0)
    ax.set(ylim=(0, 1.02 if is_survival else 1.35 * values.max()))
    subject = "The average row" if model.description.terms else "The fit"
    subject = subject if curves.design is None else "The given rows"
    title = f"{subject}, with 95% pointwise band{'s' * (len(labels) > 1)}"
    finish(
        ax,
        title,
        model.description.response,
        "survival" if is_survival else "density",
        zip(lines, labels, strict=False),
    )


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
    check = model.details.check
    assert check is not None
    column = worst_column(check)
    groups = np.flatnonzero(np.isfinite(check.limits[column]))
    lines = []
    for group in groups:
        label = group_names(model.description.terms, column)[group]
        gaps, limit = np.r_[0, check.gaps[column, group], 0], check.limits[column, group]
        (line,) = ax.plot(np.r_[0, LEVELS, 1], gaps, lw=1.6)
        lines.append((line, label))
        ax.hlines([-limit, limit], 0, 1, colors=line.get_color(), linestyles=":", lw=1)
    ax.axhline(0, color=DATA_FILL, lw=1, zorder=0)
    reach = 1.7 * max(check.limits[column, groups].max(), abs(check.gaps[column]).max())
    ax.set(xlim=(0, 1), ylim=(-reach / 1.4, reach))
    title = "Check: curves should stay between the dots"
    finish(ax, title, "level p of the fitted quantile", "observed share below it, minus p", lines)
