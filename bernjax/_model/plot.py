"""`ModelFit.plot`: a model of one column over its histogram, or else the parameters."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, xlogy

from bernjax._core.arrays import AnyArray
from bernjax._core.checks import one_of
from bernjax._core.compiling import calling_user_code, detached, float64, program
from bernjax._density.empirical import bin_edges, of_points
from bernjax._errors.intervals import Uncertainty, estimate
from bernjax._report.plots import DATA, FIT, finish, intervals_panel, load_pyplot, one_axes
from bernjax._report.tables import Estimate, to_precision

from .likelihood import Function, Likelihood
from .parameters import Layout, PyTree
from .solve import KEPT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 16  # of the curve, in each bin
_MOST_WHOLE = 5000  # whole numbers that are each given their probability
_FEW_WHOLE = 40  # that are each given a bin
_MOST_ROWS = 60  # of parameters


class _Histogram(NamedTuple):
    name: str
    edges: np.ndarray
    widths: np.ndarray  # for whole numbers, how many each bin holds
    counts: np.ndarray
    variances: np.ndarray  # the sums of the squared weights
    expected: np.ndarray
    grid: np.ndarray
    curve: Estimate  # in rows for each bin of the mean width
    is_discrete: bool


def draw(
    likelihood: Likelihood,
    uncertainty: Uncertainty[PyTree],
    table: tuple[list[str], Estimate],
    kind: str | None,
    ax: Axes | None,
    bins: Any,
) -> Figure:
    pyplot, histogram = load_pyplot(), None
    if kind is None or one_of(kind, ("histogram", "parameters"), "kind") == "histogram":
        histogram = calling_user_code(lambda: _histogram(likelihood, uncertainty, bins))
    if histogram is None and (kind == "histogram" or bins is not None):
        raise ValueError(
            "A histogram needs a log-likelihood that is the log-density of one column, at any "
            'number of rows. Pass kind="parameters", or draw a curve from `estimate`.'
        )
    if histogram is None:
        return _parameters(*table, ax)
    if ax is None:
        options = {"sharex": True, "height_ratios": (3, 1), "layout": "constrained"}
        ax, below = pyplot.subplots(2, figsize=(7.5, 5.5), **options)[1]
        _pulls_panel(below, histogram)
        return _data_panel(one_axes(ax), histogram, "")
    return _data_panel(one_axes(ax), histogram, histogram.name)


def _parameters(names: list[str], found: Estimate, ax: Axes | None) -> Figure:
    title = "Parameters" if len(names) <= _MOST_ROWS else f"The first {_MOST_ROWS} parameters"
    names, found = names[:_MOST_ROWS], Estimate(*(part[:_MOST_ROWS] for part in found))
    ax = one_axes(ax, (6.4, max(2.5, 1 + 0.25 * len(names))))
    intervals_panel(ax, names, found)
    # Parameters have units of their own, so some are too small to read off the axis.
    for k, (value, se) in enumerate(zip(found.value, found.se, strict=True)):
        words = f"{to_precision(value, se)} ± {to_precision(se, se)}"
        ax.text(1.02, -k, words, transform=ax.get_yaxis_transform(), va="center")
    finish(ax, f"{title}, with 95% intervals", "estimate", "")
    return ax.figure.figure


def _histogram(likelihood: Likelihood, uncertainty: Uncertainty, bins: Any) -> _Histogram | None:
    """None unless the model is a density, or the probabilities, of one column."""
    if (place := _only_column(likelihood, uncertainty)) is None:
        return None
    path, column = jax.tree.leaves_with_path(likelihood.data)[place]
    weights = np.asarray(likelihood.intake.weights, float)
    x, weights = np.asarray(column, float)[weights != 0], weights[weights != 0]
    if not np.isfinite(x).all():
        return None
    edges = _edges(x, weights, bins)
    counts, variances = (np.histogram(x, edges, weights=w)[0] for w in (weights, weights**2))
    variances = counts if likelihood.intake.sampling == "independent" else variances
    total, widths = 1 if likelihood.model.extended else weights.sum(), np.diff(edges)

    def density(grid: np.ndarray) -> Estimate | None:
        points = grid.astype(column.dtype) if is_discrete else grid
        return _density(likelihood, uncertainty, place, points)

    # Whole numbers may have probabilities, or be the rounded values of a density.
    is_discrete = bool((x % 1 == 0).all() and np.ptp(edges) < _MOST_WHOLE)
    if is_discrete:
        grid = np.arange(np.ceil(edges[0]), np.floor(edges[-1]) + 1)
        index, lengths = np.digitize(grid, edges[1:-1]), 1
        widths = np.bincount(index, minlength=len(widths)).clip(min=1)
    else:
        grid, lengths = _quadrature(edges)
        index = np.arange(len(grid)) // _POINTS
    if (found := density(grid)) is None:
        return None
    expected = total * np.bincount(index, lengths * np.nan_to_num(found.value), len(widths))
    inside = counts.sum() / weights.sum()
    if not is_discrete and (heaps := _heaps(x)).size and (at_heaps := density(heaps)):
        masses = np.histogram(heaps, edges, weights=total * at_heaps.value)[0]
        if abs((counts - expected - masses).sum()) < abs((counts - expected).sum()):
            expected += masses  # the model gives these values probabilities, and no density
    # A loss that lacks its constant is no density.
    if not 0.7 * inside - 0.2 < expected.sum() / weights.sum() < 1.1 * inside + 0.1:
        return None
    curve = Estimate(*(total * widths.mean() * part for part in found))
    name = str(getattr(path[-1], "key", "value")) if path else "value"
    return _Histogram(name, edges, widths, counts, variances, expected, grid, curve, is_discrete)


def _edges(x: np.ndarray, weights: np.ndarray, bins: Any) -> np.ndarray:
    if bins is not None:
        return np.histogram_bin_edges(x, bins)
    if (x % 1 == 0).all() and np.ptp(x) <= _FEW_WHOLE:
        return np.arange(x.min() - 0.5, x.max() + 1)
    # Twice as many as a density's plot has, since a model is often about a narrow feature.
    least, lower, upper, most = np.quantile(x, [0, 0.25, 0.75, 1])
    reach = 6 * (upper - lower) or most - least
    window = max(least, lower - reach), min(most, upper + reach)
    return bin_edges(of_points(x, abs(weights)), 8 * max(len(x), weights.sum()), window)


def _quadrature(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Midpoints and their lengths. The outer bins may end in a pole, and get a tanh-sinh rule."""
    places = np.tile((np.arange(_POINTS) + 0.5) / _POINTS, (len(edges) - 1, 1))
    shares, v = np.ones_like(places), 5.4 * (places[0] - 0.5)
    places[[0, -1]] = ends = expit(np.pi * np.sinh(v))
    shares[[0, -1]] = ends * (1 - ends) * np.cosh(v)
    widths = np.diff(edges)[:, None]
    lengths = widths * shares / shares.sum(axis=1, keepdims=True)
    return (edges[:-1, None] + widths * places).ravel(), lengths.ravel()


def _heaps(x: np.ndarray) -> np.ndarray:
    """The values that are common enough to be point masses."""
    values, counts = np.unique(x, return_counts=True)
    return values[counts > max(len(x) / 50, 5 * np.median(counts))]


def _only_column(likelihood: Likelihood, uncertainty: Uncertainty) -> int | None:
    """The place among the data's leaves of the only one that the log-likelihood reads."""
    params = likelihood.model.layout.unravel(uncertainty.params)
    with float64():
        trace = detached(likelihood.model.log_likelihood.call, params, likelihood.data)[0].jaxpr
    leaves, read = jax.tree.leaves(likelihood.data), {id(v) for e in trace.eqns for v in e.invars}
    places = [k for k, own in enumerate(trace.invars[-len(leaves) :]) if id(own) in read]
    return places[0] if len(places) == 1 and leaves[places[0]].ndim == 1 else None


def _density(
    likelihood: Likelihood, uncertainty: Uncertainty, place: int, points: np.ndarray
) -> Estimate | None:
    """None if a row's value depends on its neighbours, or on anything else with a row for each."""
    leaves, structure = jax.tree.flatten(likelihood.data)
    function, layout = likelihood.model.log_likelihood, likelihood.model.layout

    def values(params: AnyArray, points: AnyArray) -> Array:
        return _values(function, layout, structure, place, params, points, [a[0] for a in leaves])

    # Each point comes twice, in two orders, and there are never as many as there are rows.
    order = np.random.default_rng(0).permutation(len(points))
    both = np.r_[points, points[order], points[: int(2 * len(points) == likelihood.size)]]
    try:
        first, second = np.split(values(uncertainty.params, both)[: 2 * len(points)], 2)
    except (TypeError, ValueError, IndexError):
        return None
    if not np.allclose(first[order], second, rtol=1e-4, equal_nan=True):
        return None
    own = uncertainty._replace(build=lambda params: params)
    return estimate(lambda params: values(params, points), own, bounds=(0, np.inf))


@partial(program, static=4, work="errors", kept=KEPT)
def _values(
    function: Function,
    layout: Layout,
    structure: Any,
    place: int,
    params: AnyArray,
    points: AnyArray,
    others: list[AnyArray],
) -> Array:
    columns = [jnp.broadcast_to(own, (len(points), *np.shape(own))) for own in others]
    columns[place] = jnp.asarray(points)
    logs = function(layout.unravel(params), structure.unflatten(columns))
    return jnp.exp(logs).reshape(len(points))


def _data_panel(ax: Axes, histogram: _Histogram, xlabel: str) -> Figure:
    _, edges, widths, counts, variances, _, grid, curve, is_discrete = histogram
    heights, errors = (widths.mean() / widths * own for own in (counts, np.sqrt(variances)))
    highest = max(np.nanmax(curve.value), min(np.nanmax(curve.upper), 1.3 * heights.max()))
    top = 1.15 * max((heights + errors).max(), min(highest, 2 * heights.max()))
    style = "steps-mid" if is_discrete else "default"
    ax.errorbar(
        (edges[:-1] + edges[1:]) / 2, heights, errors, fmt="o", color=DATA, ms=3, lw=1, label="data"
    )
    ax.plot(grid, curve.value, color=FIT, lw=2, label="fit", drawstyle=style)
    ax.fill_between(
        grid,
        curve.lower,
        np.minimum(curve.upper, 2 * top),
        step="mid" if is_discrete else None,
        color=FIT,
        alpha=0.22,
        lw=0,
        label="95% pointwise band",
    )
    ax.set(xlim=edges[[0, -1]], ylim=(min(1.1 * heights.min(), 0), top))
    finish(ax, "Data and fit", xlabel, f"rows in a width of {widths.mean():.3g}")
    return ax.figure.figure


def _pulls_panel(ax: Axes, histogram: _Histogram) -> None:
    """Each bin's excess, in standard deviations. A signed root of the deviance suits few rows."""
    name, edges, _, counts, variances, expected, *_ = histogram
    if np.array_equal(counts, variances):
        with np.errstate(all="ignore"):
            deviance = 2 * (xlogy(counts, counts / expected) - counts + expected)
        pulls = np.sign(counts - expected) * np.sqrt(deviance.clip(min=0))
    else:
        typical = variances.sum() / counts.sum()
        pulls = (counts - expected) / np.sqrt(np.maximum(variances, typical * expected))
    ax.axhspan(-2, 2, color=FIT, alpha=0.1, lw=0)
    ax.bar(edges[:-1], np.nan_to_num(pulls).clip(-50, 50), np.diff(edges), align="edge", color=DATA)
    reach = max(3.5, *np.abs(ax.get_ylim()))
    ax.set(ylim=(-reach, reach))
    finish(ax, "", name, "pull")
