"""The data and the fit as curves that can be laid over each other, in the data's units."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from bernjax._data.sample import Sample
from bernjax._distribution.bernstein import Bernstein
from bernjax._problem.observations import Blurred, Intervals, Points

from . import empirical
from .empirical import Masses

# Closer together toward the ends, as the components are. One size, so one compilation.
_GRID = np.sin(np.linspace(0, np.pi / 2, 512)) ** 2
_MOST_OWN_BINS = 200


class Comparison(NamedTuple):
    source: str  # what the masses are, for a legend
    masses: Masses
    edges: np.ndarray  # of a histogram of the masses
    heights: np.ndarray
    grid: np.ndarray  # over the support
    x: np.ndarray  # over the values that can be observed
    cdf: np.ndarray  # at `x`, of what the fit expects to be observed: with any noise added
    is_noisy: bool


def compare(sample: Sample, dist: Bernstein) -> Comparison:
    support, observations = sample.support, sample.observations

    def in_units(t: np.ndarray) -> np.ndarray:
        return np.asarray(support.at(t, 1 - t))

    t, cdf = _GRID, np.asarray(dist.cdf(in_units(_GRID)), float)
    counts = np.asarray(observations.counts)
    if isinstance(observations, Intervals):
        source, masses, edges = _of_intervals(observations)
    else:
        at = (
            observations.t if isinstance(observations, Points | Blurred) else observations.centres()
        )
        source, masses = "data", empirical.of_points(np.asarray(at), counts)
        edges = empirical.bin_edges(masses, counts.sum())

    is_noisy = isinstance(observations, Blurred) and bool(observations.sigma.any())
    if isinstance(observations, Blurred) and is_noisy:
        source, (t, cdf) = "noisy data", _with_noise(cdf, observations)
    else:
        edges = np.unique(edges.clip(0, 1))
    return Comparison(
        source=source,
        masses=Masses(in_units(masses.left), in_units(masses.right), masses.mass),
        edges=in_units(edges),
        heights=empirical.heights(masses, edges) / support.length,
        grid=in_units(_GRID),
        x=in_units(t),
        cdf=cdf,
        is_noisy=is_noisy,
    )


def _of_intervals(intervals: Intervals) -> tuple[str, Masses, np.ndarray]:
    """A histogram keeps its own bins. Overlapping intervals have none, and need an estimate."""
    counts, lower, _, upper, _ = jax.tree.leaves(intervals)
    masses = empirical.turnbull(lower, upper, counts)
    overlaps = not (np.isin(lower, masses.left).all() and np.isin(upper, masses.right).all())
    if overlaps or np.any(lower == upper) or len(masses.mass) > _MOST_OWN_BINS:
        edges = empirical.bin_edges(masses, len(masses.mass) if overlaps else counts.sum())
    else:
        edges = np.unique(np.r_[lower, upper])
    return "Turnbull's estimate" if overlaps else "data", masses, edges


def _with_noise(cdf: np.ndarray, blurred: Blurred) -> tuple[np.ndarray, np.ndarray]:
    """Points, and there the cdf of a measurement, with quantiles of sigma standing for them all."""
    sigmas = empirical.of_points(np.asarray(blurred.sigma), np.asarray(blurred.counts))
    typical = sigmas.left[empirical.quantile_rows(sigmas.mass, 16)]
    reach = 2 * typical.mean()
    t = np.linspace(min(blurred.t.min(), -reach), max(blurred.t.max(), 1 + reach), len(_GRID))
    offsets = t[:, None] - (_GRID[:-1] + _GRID[1:]) / 2
    # A sigma below the spacing of the grid would show the grid.
    spread = [ndtr(offsets / np.maximum(sigma, np.diff(_GRID))) for sigma in typical]
    return t, np.mean(spread, axis=0) @ np.diff(cdf)
