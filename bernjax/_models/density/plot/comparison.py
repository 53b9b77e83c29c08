"""The data and the fit as curves that can be laid over each other, in the data's units."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from bernjax._data import empirical
from bernjax._data.empirical import Masses
from bernjax._data.ties import distinct
from bernjax._data.values import Values
from bernjax._distribution import methods
from bernjax._distribution.support import Support
from bernjax._distribution.warped import Warped
from bernjax._models.density.outcome import Outcome
from bernjax._models.density.smooth.outcome import AnyOutcome
from bernjax._problem.observations import Blurred, Intervals, Observations, Points

# Closer together toward the ends, as the components are. One size, so one compilation.
_GRID = np.sin(np.linspace(0, np.pi / 2, 512)) ** 2
_MOST_OWN_BINS = 200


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
def compare(outcome: AnyOutcome, name: str) -> Comparison:
    weights, scale = outcome.weights, outcome.sample.support
    observations, support, window = _on_a_line(outcome)

    def in_units(t: np.ndarray) -> np.ndarray:
        return np.asarray(support.at(t, 1 - t))

    def cdf_at(t: np.ndarray) -> np.ndarray:
        return np.asarray(methods.cdf(weights, scale, methods.locate(scale, in_units(t))))

    counts = np.asarray(observations.counts)
    if isinstance(observations, Intervals):
        source, masses, edges = _of_intervals(observations, window)
    else:
        is_placed = isinstance(observations, Points | Blurred)
        at = np.asarray(observations.t if is_placed else observations.centres())
        source, masses = "data", empirical.of_points(at, counts)
        edges = empirical.bin_edges(
            masses, counts.sum(), window if isinstance(scale, Warped) else None
        )

    grid = window[0] + (window[1] - window[0]) * _GRID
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
        heights=empirical.heights(masses, edges) / support.length,
        grid=in_units(grid),
        x=in_units(t),
        cdf=cdf,
        limits=in_units(shown),
        is_noisy=is_noisy,
    )


def _on_a_line(outcome: AnyOutcome) -> tuple[Observations, Support, tuple[float, float]]:
    """The observations on a finite support with no warp, and the part of it to show."""
    scale = outcome.sample.support
    if not isinstance(outcome, Outcome):
        data, counts, _ = outcome.sample.drawn()
    elif isinstance(scale, Support):
        return outcome.sample.observations, scale, (0, 1)
    elif outcome.sample.source:
        data, counts, _ = outcome.sample.source
    else:
        counts, t, u = jax.tree.leaves(outcome.sample.observations)
        data = Values(scale.at(t, u))
    if isinstance(scale, Support):
        return distinct(data._observe(scale, counts)[0]), scale, (0, 1)
    limits = np.concatenate(data._limits())[np.tile(counts > 0, 2)]  # pyright: ignore
    limits, levels = limits[np.isfinite(limits)], np.array([0.003, 0.25, 0.75, 0.997])
    least, lower, upper, most = methods.icdf(outcome.weights, scale, levels)
    margin, reach = (upper - lower) / 4, 6 * (upper - lower)
    first = np.clip(min(least, limits.min()) - margin, max(scale.low, lower - reach), None)
    last = np.clip(max(most, limits.max()) + margin, None, min(scale.high, upper + reach))
    ends = min(first, limits.min() - margin), max(last, limits.max() + margin)
    support = Support.between(max(ends[0], scale.low), min(ends[1], scale.high))
    observations = distinct(data._observe(support, counts)[0])
    return observations, support, tuple(support.place(np.array([first, last])).t)


def _of_intervals(
    intervals: Intervals, window: tuple[float, float]
) -> tuple[str, Masses, np.ndarray]:
    """A histogram keeps its own bins. Overlapping intervals have none, and need an estimate."""
    counts, lower, _, upper, _ = jax.tree.leaves(intervals)
    masses = empirical.turnbull(lower, upper, counts)
    overlaps = not (np.isin(lower, masses.left).all() and np.isin(upper, masses.right).all())
    if overlaps or np.any(lower == upper) or len(masses.mass) > _MOST_OWN_BINS:
        edges = empirical.bin_edges(masses, len(masses.mass) if overlaps else counts.sum(), window)
    else:
        edges = np.unique(np.r_[lower, upper])
    return "Turnbull's estimate" if overlaps else "data", masses, edges


def _with_noise(
    grid: np.ndarray, cdf: np.ndarray, blurred: Blurred
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and there the cdf of a measurement, with quantiles of sigma standing for them all."""
    sigmas = empirical.of_points(np.asarray(blurred.sigma), np.asarray(blurred.counts))
    typical = sigmas.left[empirical.quantile_rows(sigmas.mass, 16)]
    reach = 2 * typical.mean()
    t = np.linspace(min(blurred.t.min(), -reach), max(blurred.t.max(), 1 + reach), len(_GRID))
    t = t if len(grid) == len(_GRID) else np.union1d(t, grid[::2])
    offsets = t[:, None] - (grid[:-1] + grid[1:]) / 2
    # A sigma below the spacing of the grid would show the grid.
    spread = [ndtr(offsets / np.maximum(sigma, np.diff(grid))) for sigma in typical]
    return t, np.mean(spread, axis=0) @ np.diff(cdf)
