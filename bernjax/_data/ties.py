"""Patterns that make a likelihood rise with the degree without end: grids, spikes and poles.

Each function takes distinct points of the unit scale in rising order, with their counts.
"""

import numpy as np

from .._observations import Intervals, Observations
from .censored import intervals

# A finer grid is below what the highest degree of the automatic search can resolve.
_FINEST_STEP = 5e-4


def grid_step(t: np.ndarray, counts: np.ndarray) -> float:
    """The spacing of the grid that the points were rounded to, or 0."""
    inner = t[(t > 0) & (t < 1)]  # values may have been clipped to the ends, off the grid
    points = inner if len(inner) >= 4 else t
    if not 3 <= len(points) <= 1 / _FINEST_STEP + 1 or counts.max() < 2:
        return 0.0
    distances, closest = points - points[0], np.diff(points).min()
    # In a small sample no two values need be neighbours. Each point more is evidence for trying
    # one more divisor.
    for divisor in range(1, min(len(points) - 2, 10) + 1):
        if closest / divisor < _FINEST_STEP:
            break
        places = np.r_[0, np.cumsum(np.round(np.diff(points) * divisor / closest))]
        step = distances[-1] / places[-1]
        # Many points make a chance fit impossible, which leaves room for steps such as 1/3 or
        # 1/60 that were written with few digits.
        if abs(distances / step - places).max() < (0.05 if len(points) > 12 else 1e-3):
            return float(step)
    return 0.0


def cells(points: Observations, step: float) -> Intervals:
    """The intervals that round to the points."""
    t = np.asarray(points[0])
    return intervals(t - step / 2, t + step / 2, np.asarray(points.counts), 0.0, 1.0)[0]


def spike(counts: np.ndarray, on_grid: bool) -> int | None:
    """The index of a value with far more copies than the others can explain."""
    top = int(counts.argmax())
    if len(counts) <= 3 and not on_grid:
        return top if counts[top] >= (2 if len(counts) == 1 else 5) else None
    if counts[top] < max(10, 0.01 * counts.sum()):
        return None
    beside = np.r_[0, counts, 0][[top, top + 2]].max()
    usual = np.sort(counts)[-min(4, len(counts))]
    return top if counts[top] >= 5 * max(beside, usual) else None


def has_pole(distances: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the density is unbounded at the end from which these are the rising distances.

    The mass within d of that end goes as d^a. A bounded density has a >= 1, and Hill's estimate of
    a from the nearest tenth of the data has a relative error of about 1 / sqrt(their number).
    """
    distances, counts = distances[distances > 0], counts[distances > 0]
    nearest = min(max(np.searchsorted(np.cumsum(counts), counts.sum() / 10), 30), len(counts) // 2)
    if nearest < 10:
        return False
    spread = np.average(np.log(distances[nearest] / distances[:nearest]), weights=counts[:nearest])
    return bool(spread > max(1.3, 1 + 5 / np.sqrt(nearest)))
