"""Patterns that no degree suits: grids, spikes, poles and heavy tails.

They are sought among `distinct` points, which may be concrete or traced.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._distribution.support import Support
from bernjax._distribution.warped import Scale
from bernjax._problem.basis import Degree
from bernjax._problem.observations import Intervals, Observations, Points
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, namespace, perhaps
from bernjax._runtime.checks import Audit

from .censored import intervals
from .thinning import quantiles

# A finer grid is below what the highest degree of the automatic search can resolve.
_FINEST_STEP = 5e-4
MOST_CELLS = round(1 / _FINEST_STEP) + 3

Some = TypeVar("Some", bound=Observations)


def distinct(observations: Some) -> Some:
    """Each observation once, in rising order, with the sum of its counts.

    Traced ones keep their length, with counts of zero at the end.
    """
    xp, (counts, *columns) = namespace(observations), jax.tree.leaves(observations)
    if columns[0].ndim > 1:
        return observations.select(counts > 0)
    if isinstance(observations, Points):
        order = xp.argsort(xp.where(counts > 0, observations.t, np.inf))
    else:
        order = xp.lexsort([*columns[::-1], counts <= 0])
    order = order[: np.count_nonzero(counts)] if xp is np else order
    table = xp.stack(columns)[:, order]
    first = xp.concatenate([xp.ones(1, bool), (table[:, 1:] != table[:, :-1]).any(axis=0)])
    if xp is np:
        starts = np.flatnonzero(first)
        return type(observations)(np.add.reduceat(counts[order], starts), *table[:, starts])
    totals = jax.ops.segment_sum(counts[order], jnp.cumsum(first) - 1, len(counts))
    return type(observations)(totals, *table[:, jnp.flatnonzero(first, size=len(counts))])


def grid_step(t: AnyArray, counts: AnyArray, finest: Scalar = _FINEST_STEP) -> Scalar:
    """The spacing of the grid that the points were rounded to, or 0."""
    xp, present = namespace(t, counts), counts > 0
    if len(t) < 3 or not perhaps(tied := counts.max() >= 2):
        return 0.0
    inner = present & (t > 0) & (t < 1)  # values may have been clipped to the ends, off the grid
    used = xp.where(inner.sum() >= 4, inner, present)
    size, pairs = used.sum(), (used[1:] & used[:-1])[:MOST_CELLS]
    gaps = xp.where(pairs, xp.diff(t[: MOST_CELLS + 1]), 0)
    closest = xp.where(pairs & (gaps > 0), gaps, 1).min()

    # In a small sample no two values need be neighbours. Each point more is evidence for trying
    # one more divisor.
    divisors = xp.arange(1, 11)
    tried = tied & (size <= MOST_CELLS - 2) & (divisors <= size - 2)
    tried &= closest / divisors >= finest
    if not perhaps(tried.any()):
        return 0.0
    distances, places = xp.cumsum(gaps), xp.round(gaps * divisors[:, None] / closest).cumsum(axis=1)
    steps = distances[-1] / xp.maximum(places[:, -1], 1)
    # Many points make a chance fit impossible, which leaves room for steps such as 1/3 or 1/60
    # that were written with few digits.
    errors = abs(distances / steps[:, None] - places).max(axis=1)
    fits = tried & (errors < xp.where(size > 12, 0.05, 1e-3))
    return xp.where(fits.any(), steps[fits.argmax()], 0)[()]


def rounding_step(points: Points, scale: Scale) -> Scalar:
    """That spacing in the data's units."""
    if isinstance(scale, Support):
        return grid_step(points.t, points.counts) * scale.length
    if not perhaps(points.counts.max() >= 2):
        return 0.0
    return step_among(scale.at(points.t, points.u), points.counts)


def step_among(rising: AnyArray, counts: AnyArray) -> Scalar:
    """The same for distinct values. A warp resolves their bulk however far the tails go."""
    xp = namespace(rising, counts)
    least, lower, upper, most = quantiles(rising, counts, np.array([0, 0.25, 0.75, 1 - 1e-12]))
    length = xp.where(most > least, most - least, 1)
    finest = _FINEST_STEP * xp.clip(4 * (upper - lower) / length, 1e-6, 1)
    return grid_step((rising - least) / length, counts, finest) * length


def cells(points: Points, step: Scalar, scale: Scale) -> Intervals:
    """The intervals that round to the points."""
    if isinstance(scale, Support):
        x, step, scale = points.t, step / scale.length, Support(0.0, 1.0, 1.0)
    else:
        x = scale.at(points.t, points.u)
    return intervals(x - step / 2, x + step / 2, points.counts, scale, Audit(strict=False))[0]


class Pile(NamedTuple):
    """Whether there is a pole at each end, and whether one value is a spike."""

    at_low: Flag = False
    at_high: Flag = False
    spike: Flag = False

    @property
    def found(self) -> Flag:
        return self.at_low | self.at_high | self.spike


def find_pile(points: Points, step: Scalar) -> Pile:
    t, u, counts = points.t, points.u, points.counts
    at_low, at_high = _has_pole(t, counts), _has_pole(u[::-1], counts[::-1])
    return Pile(at_low & (step == 0), at_high & (step == 0), _has_spike(counts, step > 0))


def has_heavy_tail(points: Points, n: Scalar, degree: Degree) -> Flag:
    """Whether the farthest value has stretched the support past what the degree can resolve.

    An exponential tail reaches about log(n) interquartile ranges. Twice that is always too far.
    """
    xp, levels = namespace(points), np.array([0, 0.25, 0.5, 0.75, 1 - 1e-12])
    least, lower, middle, upper, most = quantiles(points.t, points.counts, levels)
    reach = xp.maximum(lower - least, most - upper) / xp.where(upper > lower, upper - lower, np.inf)
    blurs = xp.sqrt(middle * (1 - middle) / (degree + 3)) > 1.1 * (upper - lower) / 1.349
    return (n >= 20) & ((reach > 2 * xp.log(n) + 2) | ((reach > xp.log(n) + 2.5) & blurs))


def _has_spike(counts: AnyArray, on_grid: Flag) -> Flag:
    """Whether a value has far more copies than the others can explain."""
    xp, size, top, most = namespace(counts), (counts > 0).sum(), counts.argmax(), counts.max()
    if not perhaps(most >= 2):
        return False
    beside = xp.pad(counts, 1)[xp.stack([top, top + 2])].max()
    usual = xp.sort(counts)[-xp.minimum(4, size)]
    tall = (most >= xp.maximum(10, 0.01 * counts.sum())) & (most >= 5 * xp.maximum(beside, usual))
    return xp.where((size > 3) | on_grid, tall, most >= xp.where(size == 1, 2, 5))[()]


def _has_pole(distances: AnyArray, counts: AnyArray) -> Flag:
    """Whether the density is unbounded at the end from which these are the rising distances.

    The mass within d of that end goes as d^a. A bounded density has a >= 1, and Hill's estimate of
    a from the nearest tenth of the data has a relative error of about 1 / sqrt(their number).
    """
    xp, present = namespace(counts), (counts > 0) & (distances > 0)
    rank, total = present.cumsum(), (counts * present).cumsum()
    tenth = (present & (total < total[-1] / 10)).sum()
    nearest = xp.minimum(xp.maximum(tenth, 30), rank[-1] // 2)
    if not perhaps(nearest >= 10):
        return False
    shares = counts * (present & (rank <= nearest))
    logs = xp.log(xp.where(present, distances, 1))
    spread = logs[(rank > nearest).argmax()] - (shares * logs).sum() / shares.sum()
    return (nearest >= 10) & (spread > xp.maximum(1.3, 1 + 5 / xp.sqrt(nearest)))
