"""Narrow peaks in exact values, around which a warp may stretch its axis.

The values are cut into 512 cells of equal mass. A window of cells that is far denser than the cells
on both sides of it marks a peak, and EM then fits a normal density on a level background there.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    constant,
    matmul,
    namespace,
    repeated,
    while_loop,
    with_entry,
)
from bernjax._data.rows import Rows
from bernjax._data.sampling import Design
from bernjax._distribution.normal import ROOT_TWO_PI
from bernjax._distribution.stretch import Peaks
from bernjax._distribution.warp import Warp

MOST = 6
# In log-likelihood: what each peak must gain, and what it costs to have any. A smooth density then
# seldom gets one by chance.
_PENALTY, _FIRST_PENALTY = 4.5, 13.0
# The shortest and the longest window, over the span of the middle 80% of the values. The polynomial
# can follow a wider peak, and a narrower one is a tie but for rounding.
_SHORTEST, _LONGEST = 1e-5, 0.045
_BACKGROUND = 0.06  # of that span: how far to either side a peak's background is measured
_FEWEST_ROWS = 3
_LEAST_RISE = 1.15  # over the denser flank. In a huge sample, any round top rises a little.
_CELLS, _STEPS = 512, 24


def _all_windows() -> np.ndarray:
    """(4, windows): the edges of each and of its flanks, which have up to twice its cells."""
    sizes = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128
    start, size = np.transpose(
        [(at, k) for k in sizes for at in range(1 + k // 4, _CELLS - k - k // 4, max(k // 4, 1))]
    )
    return (start + np.c_[[-2, 0, 1, 3]] * size).clip(0, _CELLS).astype(np.int32)


_WINDOWS = _all_windows()


class Windows(NamedTuple):
    """The best `MOST` windows that do not overlap."""

    edges: AnyArray  # of all the cells
    chosen: AnyArray  # indices into `_WINDOWS`
    gains: AnyArray  # in log-likelihood; 0 for an entry that is not in use

    @property
    def are_found(self) -> Flag:
        return (self.gains > 0).any()


def penalty(count: Scalar) -> Scalar:
    """What that many peaks cost, in log-likelihood."""
    return _FIRST_PENALTY + _PENALTY * count


@np.errstate(all="ignore")
def scan(rows: Rows, design: Design) -> Windows:
    """For `merged` values."""
    xp, dtype, totals = namespace(rows), rows.counts.dtype, rows.counts.cumsum()
    levels = np.linspace(0, 1, _CELLS + 1, dtype=dtype) * totals[-1]
    edges = xp.interp(levels, totals - rows.counts / 2, rows.lower)

    fixed, size, heaviest = constant((edges, totals[-1] * design.efficiency, design.heaviest))
    masses, lengths = (
        np.diff(_WINDOWS, axis=0).astype(dtype) / _CELLS,
        xp.diff(fixed[_WINDOWS], axis=0),
    )
    mass = masses[1] - heaviest  # one heavy row is no peak
    count, ratio = size * mass, xp.maximum(*(masses / lengths)[::2]) * lengths[1] / mass
    span = _span(fixed)
    is_narrow = (lengths[1] > _SHORTEST * span) & (lengths[1] < _LONGEST * span)
    # The likelihood ratio of the window's own density against that of its denser flank.
    gains = count * (ratio - 1 - xp.log(ratio))
    gains = xp.where(is_narrow & (ratio < 1 / _LEAST_RISE) & (count >= _FEWEST_ROWS), gains, 0)
    starts, stops = map(xp.asarray, _WINDOWS[1:3])

    def take_best(state: tuple) -> tuple:
        k, left, chosen, taken = state
        best = left.argmax()
        margin = (stops[best] - starts[best]) // 2  # which holds the sides of the same peak
        overlaps = (starts < stops[best] + margin) & (stops > starts[best] - margin)
        entries = with_entry(chosen, k, best), with_entry(taken, k, left[best])
        return k + 1, xp.where(overlaps, 0, left), *entries

    state = 0, gains, xp.zeros(MOST, int), xp.zeros(MOST, dtype)
    state = while_loop(lambda s: (s[0] < MOST) & (s[1].max() > _PENALTY), take_best, state)
    _, _, chosen, gains = state
    # Those that would not pass alone must pass together, and a clear peak only halves their cost.
    is_weak, has_clear = (gains > 0) & (gains <= penalty(1)), gains[0] > penalty(1)
    do_pass = (gains * is_weak).sum() > penalty(is_weak.sum()) - has_clear * _FIRST_PENALTY / 2
    return Windows(edges, chosen, gains * (~is_weak | do_pass))


def fitted(rows: Rows, design: Design) -> Peaks:
    """A peak in each window of the `scan`. Under a trace, those not in use have no length."""
    edges, chosen, gains = scan(rows, design)
    xp, shares = namespace(rows), rows.counts / rows.counts.sum()
    if xp is np:
        chosen, gains = chosen[gains > 0], gains[gains > 0]
    is_used = (gains > 0)[:, None]
    cells = xp.asarray(_WINDOWS)[:, chosen, None]
    masses, places = xp.diff(cells, axis=0).astype(edges.dtype) / _CELLS, edges[cells]
    before, length, after = xp.where(is_used, xp.diff(places, axis=0), 1)

    # Each peak measures x from the middle of its window, and in lengths of that.
    middle, flanks = places[1] + length / 2, length * (masses[0] / before + masses[2] / after) / 2
    x = ((rows.lower - middle) / length).clip(-1e6, 1e6)
    reach = xp.maximum(1.5, _BACKGROUND * _span(edges) * is_used / length)
    box = xp.exp(-((x / reach) ** 4)) / (2 * reach * math.gamma(1.25))  # smooth, and of area 1

    # Rounded values cannot show a peak that is narrower than their cells.
    nearest = abs(x).argmin(axis=1)[:, None] + np.array([-1, 0, 1])
    gaps = xp.diff(rows.lower[nearest.clip(0, len(shares) - 1)]).min(axis=1, keepdims=True)
    least = xp.maximum(0.15, 0.45 * gaps / length)

    def step(state: tuple) -> tuple:
        mass, centre, scale, background = state
        own = is_used * mass / scale * xp.exp(-(((x - centre) / scale) ** 2) / 2) / ROOT_TWO_PI
        whole = background + (own / length).sum(axis=0) * length
        parts = own / whole
        sums = matmul(xp.stack([parts, parts * x, parts * x * x, box * background / whole]), shares)
        mass, first, second, background = sums[..., None] + 1e-9
        scale = xp.maximum((second / mass - (first / mass) ** 2).clip(max=1), least**2) ** 0.5
        return mass, first / mass, scale, background

    start = masses[1] - flanks, 0 * length, least.clip(min=1 / 3), flanks
    mass, centre, scale, background = repeated(step, start, _STEPS, x)
    # Half of the flanks' density is the least background, or a peak that stands alone would get all
    # of the axis. One that barely passed was helped by chance, so it is made lower and wider.
    doubt = 1 / xp.floor(gains)[:, None].clip(min=_PENALTY)  # in steps, since it has no derivative
    stretch = is_used * mass / xp.maximum(background, flanks / 2) * (1 - 1.5 * doubt)
    found = length * stretch, middle + length * centre, length * scale * (1 + 3 * doubt)
    return tuple(zip(*(column[:, 0] for column in found), strict=True))


def _span(edges: AnyArray) -> AnyArray:
    return edges[_CELLS * 9 // 10] - edges[_CELLS // 10]


def with_all_peaks(warp: Warp) -> Warp:
    """With further ones of no length, so that every chosen warp has the same leaves."""
    return replace(warp, peaks=warp.peaks + ((0.0, 0.0, 1.0),) * (MOST - len(warp.peaks)))
