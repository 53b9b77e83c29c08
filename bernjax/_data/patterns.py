"""Patterns that no degree suits: grids, spikes, poles and heavy tails.

They are sought among `distinct` points, which may be concrete or traced.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, namespace, padded
from bernjax._distribution.scale import Scale, Support
from bernjax._solve.observations import Intervals, Points

from .kinds import intervals
from .sampling import quantiles

# A finer grid is below what the highest degree of the automatic search can resolve.
_FINEST_STEP = 5e-4
MOST_CELLS = round(1 / _FINEST_STEP) + 3


@np.errstate(all="ignore")
def grid_step(t: AnyArray, counts: AnyArray, finest: Scalar = _FINEST_STEP) -> Scalar:
    """The spacing of the grid that the distinct, rising points were rounded to, or 0."""
    xp, size = namespace(t, counts, finest), min(max(len(t), 2), MOST_CELLS + 1)
    t, counts = (padded(xp.asarray(column), size) for column in (t, counts))
    present = counts > 0
    inner = present & (t > 0) & (t < 1)  # values may have been clipped to the ends, off the grid
    used = xp.where(inner.sum() >= 4, inner, present)
    size, pairs = used.sum(), used[1:] & used[:-1]
    gaps = xp.where(pairs, xp.diff(t), 0)
    closest = xp.where(pairs & (gaps > 0), gaps, 1).min()

    # In a small sample no two values need be neighbours. Each point more is evidence for trying
    # one more divisor.
    divisors = xp.arange(1, 11)
    tried = (counts.max() >= 2) & (size <= MOST_CELLS - 2) & (divisors <= size - 2)
    tried &= closest / divisors >= finest
    distances = t[1:] - t[used.argmax()]
    places = xp.round(gaps * divisors[:, None] / closest).cumsum(axis=1)
    steps = gaps.sum() / xp.maximum(places[:, -1], 1)
    # Many points make a chance fit impossible, which leaves room for steps such as 1/3 or 1/60
    # that were written with few digits.
    errors = xp.where(pairs, abs(distances / steps[:, None] - places), 0).max(axis=1)
    fits = tried & (errors < xp.where(size > 12, 0.05, 1e-3))
    return xp.where(fits.any(), steps[fits.argmax()], 0)[()]


@np.errstate(all="ignore")
def rounding_step(points: Points, scale: Scale) -> Scalar:
    """That spacing in the data's units. A warp resolves their bulk however far the tails go."""
    if isinstance(scale, Support):
        return grid_step(points.t, points.counts) * scale.length
    # A value so far out that its tail probability underflows comes back as infinite.
    rising = scale.at(points.t, points.u)
    counts = points.counts * (abs(rising) < np.inf)
    least, lower, upper, most = quantiles(rising, counts, np.array([1e-12, 0.25, 0.75, 1 - 1e-12]))
    length = most - least + (most == least)
    finest = _FINEST_STEP * (4 * (upper - lower) / length).clip(1e-6, 1)
    return grid_step((rising.clip(least, most) - least) / length, counts, finest) * length


@np.errstate(all="ignore")
def cells(points: Points, step: Scalar, scale: Scale) -> Intervals:
    """The intervals that round to the points."""
    if isinstance(scale, Support):
        x, step, scale = points.t, step / scale.length, Support(0.0, 1.0, 1.0)
    else:
        x = scale.at(points.t, points.u)
    return intervals(x - step / 2, x + step / 2, points.counts, scale)[0]


class Pile(NamedTuple):
    """Whether there is a pole at each end, and whether one value is a spike."""

    at_low: Flag = False
    at_high: Flag = False
    spike: Flag = False

    @property
    def found(self) -> Flag:
        return self.at_low | self.at_high | self.spike


class Patterns(NamedTuple):
    """What exact values show, whatever is fitted to them."""

    poles: tuple[Flag, Flag] = (np.False_, np.False_)
    spike: Flag = np.False_
    degree_for_tail: Scalar = 0.0  # below this degree, a heavy tail distorts a fit that has no warp

    def pile(self, scale: Scale) -> Pile:
        # At an open end, what looks like a pole is only a tail that the warp has too little of.
        at_low, at_high = self.poles
        return Pile(at_low & (scale.low > -np.inf), at_high & (scale.high < np.inf), self.spike)


@np.errstate(all="ignore")
def find_patterns(points: Points, step: Scalar, efficiency: Scalar) -> Patterns:
    counts = points.counts * efficiency
    at_low, at_high = _has_pole(points.t, counts), _has_pole(points.u[::-1], counts[::-1])
    spike = has_spike(counts, (counts > 0).sum(), step > 0)
    poles = at_low & (step == 0), at_high & (step == 0)
    return Patterns(poles, spike, _degree_for_tail(points.t, counts))


def _degree_for_tail(t: AnyArray, counts: AnyArray) -> Array:
    """The degree that resolves the bulk, if the farthest value has stretched the support.

    An exponential tail reaches about log(n) interquartile ranges. Twice that is always too far.
    """
    xp = namespace(t, counts)
    n, levels = counts.sum(), np.array([0, 0.25, 0.5, 0.75, 1 - 1e-12])
    least, lower, middle, upper, most = quantiles(t, counts, levels)
    spread = xp.where(upper > lower, upper - lower, np.inf)
    reach = xp.maximum(lower - least, most - upper) / spread
    # There a component is 1.1 times as wide as the bulk. Quartiles lie 1.349 deviations apart.
    degree = middle * (1 - middle) / (1.1 * spread / 1.349) ** 2 - 3
    degree = xp.where(reach > 2 * xp.log(n) + 2, np.inf, degree)
    return xp.where((n >= 20) & (reach > xp.log(n) + 2.5), degree, 0)


def has_spike(counts: AnyArray, size: AnyArray, on_grid: Flag) -> Array:
    """Whether one of `size` values has far more copies than the others can explain."""
    xp = namespace(counts)
    most, is_beside = counts.max(), abs(xp.arange(len(counts)) - counts.argmax()) == 1
    rivals = 5 * counts > most  # itself among them
    stands_out = (rivals.sum() < xp.minimum(size, 4)) & ~(rivals & is_beside).any()
    stands_out |= (size > 20) & (rivals.sum() < 4) & (20 * (counts * ~rivals).max() < most)
    tall = stands_out & (most >= xp.maximum(10, 0.01 * counts.sum()))
    return xp.where((size > 3) | on_grid, tall, most >= xp.where(size == 1, 2, 5))


def _has_pole(distances: AnyArray, counts: AnyArray) -> Array:
    """Whether the density is unbounded at the end from which these are the rising distances.

    The mass within d of that end goes as d^a. A bounded density has a >= 1, and Hill's estimate of
    a from the nearest tenth of the data has a relative error of about 1 / sqrt(their number).
    """
    xp, present = namespace(distances, counts), (counts > 0) & (distances > 0)
    total, rank = (counts * present).cumsum(), xp.arange(1, len(counts) + 1) - present.argmax()
    tenth = (present & (total < total[-1] / 10)).sum()
    nearest = xp.minimum(xp.maximum(tenth, 30), present.sum() // 2)
    shares = counts * (present & (rank <= nearest))
    logs = xp.log(xp.where(present, distances, 1))
    spread = logs[present.argmax() + nearest] - (shares * logs).sum() / shares.sum()
    return (nearest >= 10) & (spread > xp.maximum(1.3, 1 + 5 / xp.sqrt(nearest)))
