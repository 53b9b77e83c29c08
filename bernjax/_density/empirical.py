"""What the data say with no model, and the curves by which a fit is compared with that.

Exact values put their masses on points. Intervals get Turnbull's nonparametric estimate.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from bernjax._core.basis import from_angle
from bernjax._core.compiling import float64
from bernjax._core.compression import merge_ties
from bernjax._data.kinds import Values
from bernjax._data.patterns import grid_step
from bernjax._data.rows import Rows
from bernjax._data.turnbull import self_consistent
from bernjax._distribution.beta_mixture import BernsteinFormulas
from bernjax._distribution.scale import Scale, Support, Warped, warp_of
from bernjax._distribution.stretch import in_use
from bernjax._distribution.wrappers import Inflated
from bernjax._solve.observations import Blurred, Intervals, Observations, Points

from .options import Options
from .outcome import Outcome

_MOST_BINS = 80
_MOST_BARS = 120  # of single whole numbers. More are put in fewer bins.

# Closer together toward the ends, as the components are. One size, so one compilation.
_GRID = np.asarray(from_angle(np.linspace(0, 1, 512))[0])
_MOST_OWN_BINS = 200


class Masses(NamedTuple):
    """Disjoint intervals in rising order, with masses that sum to 1. Equal ends make a point."""

    left: np.ndarray
    right: np.ndarray
    mass: np.ndarray

    def staircase(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the cdf, with each mass spread evenly over its interval."""
        levels = np.r_[0, np.cumsum(self.mass)]
        return np.c_[self.left, self.right].ravel(), np.c_[levels[:-1], levels[1:]].ravel()


def of_points(t: np.ndarray, counts: np.ndarray) -> Masses:
    totals, points = map(np.asarray, merge_ties(counts, t))
    return Masses(points, points, totals / counts.sum())


def turnbull(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> Masses:
    """The nonparametric maximum-likelihood estimate from intervals (lower, upper] (Turnbull, 1976).

    Its mass lies in the intervals that run from some lower limit to the very next upper one. The
    bins of a histogram and exact values come back as they are.
    """
    # Cell 2k is the k-th limit itself, and cell 2k + 1 the gap after it.
    limits = np.unique(np.r_[lower, upper])
    first = 2 * np.searchsorted(limits, lower) + (lower < upper)
    last = 2 * np.searchsorted(limits, upper)
    starts, ends = np.unique(first), np.unique(last)
    ends = ends[np.searchsorted(ends, starts)]
    innermost = ends < np.r_[starts[1:], np.inf]
    starts, ends = starts[innermost], ends[innermost]

    covered = np.searchsorted(starts, first), np.searchsorted(ends, last, side="right")
    mass = np.asarray(self_consistent(*covered, counts / counts.sum(), len(starts)))
    kept = mass > 1e-4 * counts.min() / counts.sum()  # EM reaches a zero only in the limit
    return Masses(limits[starts[kept] // 2], limits[ends[kept] // 2], mass[kept] / mass[kept].sum())


def quantile_rows(mass: np.ndarray, count: int) -> np.ndarray:
    """The rows that hold `count` evenly spaced quantiles of masses that sum to 1."""
    return np.searchsorted(np.cumsum(mass), (np.arange(count) + 0.5) / count)


def bin_edges(masses: Masses, n: float, window: tuple[float, float] | None) -> np.ndarray:
    """Edges for a histogram: a width near Freedman and Diaconis's, in whole steps of any grid."""
    left, right, mass = masses
    low, high = left[0], right[-1]
    if window:
        low, high = left[right >= window[0]][0], right[left <= window[1]][-1]
    if low == high:
        return low + np.array([-0.5, 0.5]) / _MOST_BINS
    lower, upper = quantile_rows(mass, 2)
    spread = right[upper] - left[lower] or high - low  # one value may hold both quartiles
    wanted = 1.5 * spread / max(n, len(mass)) ** (1 / 3)
    width = np.clip(wanted, (high - low) / _MOST_BINS, (high - low) / (2 * np.log2(n + 2)))
    if np.all(left == right) and (step := grid_step(left, mass * n + 1e-9)):
        width = step * np.ceil(width / step - 0.25).clip(1)
        return np.arange(low - step / 2, high + width, width)
    return np.linspace(low, high, max(round((high - low) / width), 1) + 1)


def heights(masses: Masses, edges: np.ndarray) -> np.ndarray:
    """The density in each bin."""
    outer = masses.mass[masses.right < edges[0]].sum(), masses.mass[masses.left > edges[-1]].sum()
    levels = np.r_[outer[0], np.interp(edges[1:-1], *masses.staircase()), 1 - outer[1]]
    return np.diff(levels) / np.diff(edges)


class Comparison(NamedTuple):
    name: str  # of the variable
    source: str  # what the masses are, for a legend
    masses: Masses
    edges: np.ndarray  # of a histogram of the masses
    heights: np.ndarray
    grid: np.ndarray  # over the support, or its bulk
    x: np.ndarray  # over the values that can be observed
    cdf: np.ndarray  # at `x`, of what the fit expects to be observed: with any noise added
    limits: np.ndarray  # of the axis, which leaves out a heavy tail
    is_noisy: bool


@np.errstate(all="ignore")
def compare(outcome: Outcome, name: str) -> Comparison:
    weights, scale = outcome.weights, outcome.sample.support
    observations, support, window = _on_a_line(outcome)

    def in_units(t: np.ndarray) -> np.ndarray:
        return np.asarray(support.at(t, 1 - t))

    def cdf_at(t: np.ndarray) -> np.ndarray:
        return np.asarray(BernsteinFormulas(weights, scale).cdf(scale.locate(in_units(t))))

    counts = np.asarray(observations.counts)
    if isinstance(observations, Intervals):
        source, masses, edges = _of_intervals(observations, window)
    else:
        is_placed = isinstance(observations, Points | Blurred)
        at = np.asarray(observations.t if is_placed else observations.centres())
        source, masses = "data", of_points(at, counts)
        edges = bin_edges(masses, counts.sum(), window if isinstance(scale, Warped) else None)

    grid = window[0] + (window[1] - window[0]) * _GRID
    near = support.place(_around_peaks(scale)).t
    grid = np.union1d(grid, near[(near > window[0]) & (near < window[1])])
    t = grid if isinstance(scale, Support) else np.union1d(grid, _GRID)
    cdf, is_noisy = cdf_at(t), isinstance(observations, Blurred) and bool(observations.sigma.any())
    if isinstance(observations, Blurred) and is_noisy:
        source, (t, cdf) = "noisy data", _with_noise(t, cdf, observations)
    else:
        edges = np.unique(edges.clip(0, 1))
    shown = t[[0, -1]] if is_noisy and isinstance(scale, Support) else np.array(window)
    return Comparison(
        name=name,
        source=source,
        masses=Masses(in_units(masses.left), in_units(masses.right), masses.mass),
        edges=in_units(edges),
        heights=heights(masses, edges) / support.length,
        grid=in_units(grid),
        x=in_units(t),
        cdf=cdf,
        limits=in_units(shown),
        is_noisy=is_noisy,
    )


def compare_with_steps(outcome: Outcome, options: Options, name: str) -> Comparison:
    """For all the rows. Whole numbers get bins of equal width, whose heights are probabilities."""
    rows, dist, discrete = outcome.sample.all_rows(), outcome.whole(options), options.steps.discrete
    with float64():
        least, lower, upper, most = np.asarray(dist.icdf(np.array([0.002, 0.05, 0.95, 0.998])))
    seen = np.concatenate(rows.limits)[np.tile(rows.counts > 0, 2)]
    seen = np.r_[least, most, seen[np.isfinite(seen)]].clip(*dist.support)
    listed = np.asarray(dist.values if isinstance(dist, Inflated) and not discrete else [])
    # The axis leaves out a heavy tail, but no point mass of an amount.
    reach = 2 * ((upper - lower) or most - least) or np.inf
    shown = np.r_[seen.clip(lower - reach, upper + reach), listed]
    first, last = shown.min(), shown.max()

    left, right = map(np.floor if discrete else np.asarray, rows.limits)
    left, right, mass = turnbull(left, right, np.asarray(rows.counts))
    left = left + discrete * (left < right)  # an interval leaves out its lower limit
    masses = Masses(left.clip(seen.min(), seen.max()), right.clip(seen.min(), seen.max()), mass)
    if discrete:
        width = 1 if last - first < _MOST_BARS else (last - first) // (_MOST_BARS // 3) + 1
        edges = np.arange(np.floor(first) - 0.5, last + width, width)
        cells = Masses(masses.left - 0.5, masses.right + 0.5, mass)
        chances, margin = np.diff(np.interp(edges, *cells.staircase())), 0.75 * width
        steps = np.union1d(np.linspace(first, last, 400).round(), masses.left)
    else:
        edges = chances = np.zeros(0)
        margin, steps = (last - first or 1) / 25, listed
    x = np.r_[
        np.linspace(first - margin, last + margin, 400), seen.min(), seen.max(), masses.left[::8]
    ]
    x = np.union1d(x, np.r_[steps, np.nextafter(steps - 1e-300, -np.inf)])
    with float64():
        cdf = np.asarray(dist.cdf(x))
    source = "data" if isinstance(rows.data, Values) else "Turnbull's estimate"
    limits = np.array([first - margin, last + margin])
    return Comparison(name, source, masses, edges, chances, x, x, cdf, limits, False)


def _around_peaks(scale: Scale) -> np.ndarray:
    """Points that show the narrow peaks of its warp, which a grid would step over."""
    peaks = in_use(getattr(warp_of(scale), "peaks", ()))
    return np.ravel([centre + size * np.linspace(-4, 4, 25) for _, centre, size in peaks])


def _on_a_line(outcome: Outcome) -> tuple[Observations, Support, tuple[float, float]]:
    """The observations on a finite support with no warp, and the part of it to show."""
    scale = outcome.sample.support
    rows, source = outcome.sample.observations, outcome.sample.source
    if isinstance(rows, Observations) and isinstance(scale, Support):
        return rows, scale, (0, 1)
    if source:
        data, counts = source.data, source.counts
    elif isinstance(rows, Rows):
        data, counts = rows.as_data(), rows.counts
    else:  # the nodes of a sketch
        counts, t, u = jax.tree.leaves(rows)
        data = Values(scale.at(t, u))
    if isinstance(scale, Support):
        return data._observe(scale, counts)[0].merged(), scale, (0, 1)
    limits = np.concatenate(data._limits())[np.tile(counts > 0, 2)]  # pyright: ignore
    limits, levels = limits[np.isfinite(limits)], np.array([0.003, 0.25, 0.75, 0.997])
    least, lower, upper, most = BernsteinFormulas(outcome.weights, scale).icdf(levels)
    margin, reach = (upper - lower) / 4, 6 * (upper - lower)
    first = np.clip(min(least, limits.min()) - margin, max(scale.low, lower - reach), None)
    last = np.clip(max(most, limits.max()) + margin, None, min(scale.high, upper + reach))
    ends = min(first, limits.min() - margin), max(last, limits.max() + margin)
    support = Support.between(max(ends[0], scale.low), min(ends[1], scale.high))
    observations = data._observe(support, counts)[0].merged()
    return observations, support, tuple(support.place(np.array([first, last])).t)


def _of_intervals(
    intervals: Intervals, window: tuple[float, float]
) -> tuple[str, Masses, np.ndarray]:
    """A histogram keeps its own bins. Overlapping intervals have none, and need an estimate."""
    counts, lower, _, upper, _ = jax.tree.leaves(intervals)
    masses = turnbull(lower, upper, counts)
    overlaps = not (np.isin(lower, masses.left).all() and np.isin(upper, masses.right).all())
    if overlaps or np.any(lower == upper) or len(masses.mass) > _MOST_OWN_BINS:
        edges = bin_edges(masses, len(masses.mass) if overlaps else counts.sum(), window)
    else:
        edges = np.unique(np.r_[lower, upper])
    return "Turnbull's estimate" if overlaps else "data", masses, edges


def _with_noise(
    grid: np.ndarray, cdf: np.ndarray, blurred: Blurred
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and there the cdf of a measurement, with quantiles of sigma standing for them all."""
    sigmas = of_points(np.asarray(blurred.sigma), np.asarray(blurred.counts))
    typical = sigmas.left[quantile_rows(sigmas.mass, 16)]
    reach = 2 * typical.mean()
    t = np.linspace(min(blurred.t.min(), -reach), max(blurred.t.max(), 1 + reach), len(_GRID))
    t = t if len(grid) == len(_GRID) else np.union1d(t, grid[::2])
    offsets = t[:, None] - (grid[:-1] + grid[1:]) / 2
    # A sigma below the spacing of the grid would show the grid.
    spread = [ndtr(offsets / np.maximum(sigma, np.diff(grid))) for sigma in typical]
    return t, np.mean(spread, axis=0) @ np.diff(cdf)
