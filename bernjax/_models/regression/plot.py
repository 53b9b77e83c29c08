"""The figure behind `Regression.plot`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bernjax._data.empirical import turnbull
from bernjax._distribution import prediction
from bernjax._distribution.baseline import Baseline
from bernjax._distribution.links import LINKS
from bernjax._models.estimate import Z95, Estimate
from bernjax._models.pyplot import DATA, FIT, finish, load_pyplot, one_axes
from bernjax._runtime.checks import one_of

from .evidence import Evidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Subject(NamedTuple):
    evidence: Evidence
    baseline: Baseline
    names: tuple[str, ...]
    coefficients: np.ndarray
    band: Callable[[str, np.ndarray], Estimate]  # of a method of the average row's distribution


@np.errstate(all="ignore")
def draw(subject: Subject, kind: str | None, ax: Axes | None) -> Figure:
    panels = {"coefficients": _coefficients} if subject.names else {}
    panels |= {"baseline": _baseline} | ({} if subject.evidence.rows is None else {"check": _check})
    if kind is None and ax is None:
        size = 4.2 * len(panels), max(3.8, 0.22 * len(subject.names))
        figure = load_pyplot().figure(figsize=size, layout="constrained")
        chosen = dict(zip(panels, np.ravel(figure.subplots(1, len(panels))), strict=True))
    else:
        chosen = {one_of(kind or next(iter(panels)), panels, "kind for this model:"): one_axes(ax)}
    for name, own in chosen.items():
        panels[name](own, subject)
    return next(iter(chosen.values())).figure.figure


def _coefficients(ax: Axes, subject: Subject) -> None:
    values, errors = subject.coefficients, np.sqrt(subject.evidence.covariance.diagonal())
    places, ratio = -np.arange(len(values)), LINKS[subject.evidence.link].ratio
    ax.errorbar(values, places, xerr=Z95 * errors, fmt="o", color=FIT, ms=4)
    ax.axvline(0, color=DATA, lw=0.8, zorder=0)
    ax.set(yticks=places, yticklabels=subject.names, ylim=(0.4 - len(values), 0.6))
    finish(ax, "Coefficients, with 95% intervals", f"log {ratio}" if ratio else "coefficient", "")


def _baseline(ax: Axes, subject: Subject) -> None:
    evidence, axis = subject.evidence, subject.baseline.axis
    average = prediction.Prediction(subject.baseline, np.zeros(()), evidence.link)
    first, last = prediction.icdf(average, np.array([0.002, 0.99 if axis.low > -np.inf else 0.998]))
    if evidence.rows is not None:  # no further than the data go
        limits = np.r_[evidence.rows.lower, evidence.rows.upper]
        furthest = axis.off(limits[np.isfinite(limits)].max())
        last = max(min(last, furthest), first + (last - first) / 1e3)
    is_censored = "exact" not in evidence.sizes or "right-censored" in evidence.sizes
    is_time = evidence.link != "normal" or is_censored
    y = np.linspace(first, last, 200)
    band = subject.band("survival" if is_time else "prob", y)
    ax.plot(y, band.value, color=FIT, lw=2, label="fit")
    ax.fill_between(
        y, band.lower, band.upper, color=FIT, alpha=0.22, lw=0, label="95% pointwise band"
    )
    ax.set(ylim=(0, 1.02 if is_time else 1.35 * band.value.max()))
    title = "The average row" if subject.names else "Fit"
    finish(ax, title, "response", "survival" if is_time else "density")


def _check(ax: Axes, subject: Subject) -> None:
    """If the model holds, each row's own cdf at its response is uniform, in any group of rows."""
    rows, link = subject.evidence.rows, LINKS[subject.evidence.link]
    assert rows is not None
    shift = link.sign * subject.coefficients @ rows.codes

    def log_survival(z: np.ndarray) -> np.ndarray:
        own = link.log_survival(subject.baseline.at(np.where(np.isinf(z), 0, z))[0] + shift)
        return np.where(z == -np.inf, 0, np.where(z == np.inf, -np.inf, own))

    lower, upper = (-np.expm1(log_survival(z) - log_survival(rows.entry)) for z in rows[:2])
    cuts = np.unique(np.quantile(shift, [1 / 3, 2 / 3], method="lower"))
    group = cuts[cuts < shift.max()].searchsorted(shift)
    labels = (["data"], ["high", "low"], ["high", "middling", "low"])[group.max()]
    for k, label in enumerate(labels):
        own = np.flatnonzero(group == k)
        own = np.random.default_rng(0).permutation(own)[:3000]
        masses = turnbull(lower[own], upper[own], rows.counts[own])
        x, y = masses.staircase()
        outlives = masses.right[-1] == 1 > masses.left[-1]  # some mass lies past the last event
        shown = slice(-1 if outlives else None)
        ax.plot(x[shown], y[shown], lw=1.2, label=label + " predicted response" * (len(labels) > 1))
    ax.plot([0, 1], [0, 1], "--", color=DATA, lw=1, zorder=0, label="a right model")
    finish(ax, "Check", "probability under the fit", "nonparametric estimate")
