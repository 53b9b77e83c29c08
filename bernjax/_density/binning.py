"""Rows of any kind in the bins of the smooth model: the step that depends on n and the scale.

An exact value is shared between its two nearest bins, which keeps the mean: linear binning. The
solver then sees 128 counts. An interval or a noisy value becomes its shares of the bins.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Scalar,
    matmul,
    may_be_set,
    namespace,
    segment_sum,
    special,
)
from bernjax._core.basis import from_angle
from bernjax._core.compiling import program
from bernjax._data.rows import Rows
from bernjax._distribution.scale import Scale, Warped
from bernjax._distribution.tails import is_short
from bernjax._solve.observations import Observations

from .smooth_model import (
    BINS,
    Problem,
    Tables,
    bin_lengths,
    interpolated,
    node_shares,
)

# arcsin(sqrt(t)) / sqrt(t) up to t = 1/2, within 1e-9. XLA's own arcsine is twenty times slower.
_T = np.linspace(1e-9, 0.5, 64)
_ARCSINE = np.polyfit(_T, np.arcsin(_T**0.5) / _T**0.5, 10).tolist()


class Binned(NamedTuple):
    counts: AnyArray  # for each bin; or with either of the next two, for each row
    shares: AnyArray | None = None  # (n, bins): where each row is, under the warp alone
    observations: Observations | None = None  # of a kind of data that gives its own likelihood

    def problem(self, tables: Tables, are_values: bool = False) -> Problem:
        """The rows for these tables, which may have wider bins.

        Unless the `shares` are those of exact values, each node's density gets a mass of just 1.
        Intervals leave the shape within them open, so the smallest excess would become a spike.
        """
        bins, counts, degree = len(tables.offset), self.counts, len(tables.centres) - 1
        if self.observations is not None:
            shares = node_shares(degree, bins)[0].astype(counts.dtype)
            return Problem(tables, matmul(shares, _rows(degree, self.observations)), counts)
        if self.shares is None:
            return Problem(tables, tables.densities, counts.reshape(bins, -1).sum(axis=1))
        shares = self.shares.reshape(len(counts), bins, -1).sum(axis=2)
        totals = matmul(tables.densities, bin_lengths(bins).astype(counts.dtype))[:, None]
        densities = tables.densities / (1 if are_values else totals + (totals == 0))
        return Problem(tables, matmul(densities, shares.T), counts)


@partial(program, static=1)
def _rows(degree: int, observations: Observations) -> Array:
    return observations.rows(degree, degree + 1)


class Binning(NamedTuple):
    binned: Binned
    base: AnyArray  # the log-likelihood of the warp alone
    positions: AnyArray | None = None  # of exact values, in bins


def in_bins(
    rows: Rows | Observations, scale: Scale, efficiency: Scalar, is_batch: bool = False
) -> Binning:
    """The `merged` rows on this scale, each counted `efficiency` times.

    If the warp `is_batch`, everything has its leading axis.
    """
    if isinstance(rows, Observations):
        counts = rows.counts * efficiency
        return Binning(Binned(counts, observations=rows), 0 * counts.sum())
    if not rows.are_values:
        return (_each_in_shares if is_batch else _in_shares)(rows, scale, efficiency)
    if is_batch and isinstance(scale, Warped):
        scale = scale._replace(warp=jax.tree.map(lambda leaf: leaf[:, None], scale.warp))
    return bin_values(rows.lower, rows.counts * efficiency, scale, copies=rows.counts)


@program
def _each_in_shares(rows: Rows, scale: Scale, efficiency: Scalar) -> Binning:
    assert isinstance(scale, Warped)
    return jax.vmap(lambda warp: _in_shares(rows, scale._replace(warp=warp), efficiency))(
        scale.warp
    )


@np.errstate(all="ignore")
def _in_shares(rows: Rows, scale: Scale, efficiency: Scalar) -> Binning:
    lower, upper, noise, counts = jax.tree.map(namespace(rows, scale).asarray, rows)
    if noise is not None:
        return bin_noisy(lower, noise, counts * efficiency, scale)
    return bin_intervals(lower, lower if upper is None else upper, counts * efficiency, scale)


@np.errstate(all="ignore")
def bin_values(x: AnyArray, counts: AnyArray, scale: Scale, copies: AnyArray) -> Binning:
    """Distinct, rising values as counts in the bins. Ties are spread over their rounding cell.

    The scale may be a batch, whose last axis broadcasts against the values.
    """
    xp = namespace(x, counts, scale)
    lower, upper, log_slope = _cells(x, copies, scale)
    middle, is_long = (lower + upper) / 2, upper - lower > 1
    ends, batch = xp.stack(_at_least_one_bin(lower, upper)), middle.shape[:-1]

    # The counts jump up at the lower end of a cell, and down again at its upper end. A long cell is
    # level in t, so it goes to a second table, whose bins are then weighted by their lengths.
    lengths = bin_lengths(BINS).astype(counts.dtype)
    first, last = xp.where(
        is_long, interpolated(xp.asarray(np.r_[0, lengths].cumsum(dtype=lengths.dtype)), ends), ends
    )
    jumps = np.array([1, -1], np.int8).reshape(2, *[1] * middle.ndim) * counts / (last - first)
    index, size = xp.floor(ends), math.prod(batch) * 2 * (BINS + 2)
    past = jumps * (ends - index)
    starts = np.arange(0, size, 2 * (BINS + 2)).reshape(*batch, 1) + is_long * (BINS + 2)
    index = (index.astype(int).clip(0, BINS) + starts).ravel()
    totals = segment_sum((jumps - past).ravel(), index, size) + segment_sum(
        past.ravel(), index + 1, size
    )
    totals = totals.reshape(*batch, 2, -1)[..., :BINS].cumsum(axis=-1)
    totals = totals[..., 0, :] + totals[..., 1, :] * lengths
    noise = 2 * np.finfo(counts.dtype).eps * counts.sum(axis=-1, keepdims=True)
    base = (counts * xp.broadcast_to(log_slope, middle.shape)).sum(axis=-1)
    return Binning(Binned(xp.where(totals > noise, totals, 0)), base, middle)


def _cells(x: AnyArray, copies: AnyArray, scale: Scale) -> tuple[Array, Array, Scalar]:
    """The positions at which each value's cell starts and ends, and the mean of dt/dx, as a log.

    A cell is as long as the gap to the nearer neighbour, less one copy's share of that.
    """
    if not may_be_set(copies > 1):
        place, log_slope = scale.observe(x)
        return (middle := position(place.t, place.u)), middle, log_slope
    xp, limits = namespace(x, copies, scale), np.finfo(x.dtype)
    gaps = xp.diff(x, prepend=x[:1], append=x[-1:])
    gaps = xp.where(gaps > 0, gaps, np.inf)
    cells = xp.minimum(gaps[:-1], gaps[1:])
    half = xp.where(cells < np.inf, cells, 0) / 2 * (1 - 1 / xp.maximum(copies, 1))
    ends = xp.concatenate([x - half, x + half])
    ends = xp.where(ends < scale.low, scale.low, xp.where(ends > scale.high, scale.high, ends))
    (t, u, *_), log_slope = scale.observe(ends)
    ends, t, u, positions, log_slope = (
        xp.split(a, 2, axis=-1) for a in (ends, t, u, position(t, u), log_slope + 0 * t)
    )
    mass = xp.where(t[0] < u[1], t[1] - t[0], u[0] - u[1])
    is_long = ~is_short(mass / (xp.minimum(t[1], u[0]) + limits.tiny**0.5)) & (ends[0] < ends[1])
    mean = xp.where(is_long, mass, 1) / xp.where(is_long, ends[1] - ends[0], 1)
    return *positions, xp.where(is_long, xp.log(mean), xp.maximum(*log_slope))


def bin_intervals(lower: AnyArray, upper: AnyArray, counts: AnyArray, scale: Scale) -> Binning:
    xp = namespace(counts)
    limits = xp.clip(xp.stack([lower, upper]), *scale.ends)
    place = scale.place(limits)
    first, last = position(place.t, place.u)[..., None]
    # Under the warp alone, t is uniform. That weights the bins of all but the shortest intervals.
    edges = xp.clip(xp.arange(BINS + 1, dtype=counts.dtype), *_at_least_one_bin(first, last))
    middles = (edges[:, 1:] + edges[:, :-1]).clip(1e-3, 2 * BINS - 1e-3) / (2 * BINS)
    shares = xp.diff(edges) * xp.sin(np.pi * middles) ** xp.minimum(last - first, 1)
    base = matmul(counts, scale.log_mass(*limits))
    return Binning(Binned(counts, shares / shares.sum(axis=1, keepdims=True)), base)


def bin_noisy(x: AnyArray, noise: AnyArray, counts: AnyArray, scale: Scale) -> Binning:
    """Within each bin the warp's density is taken as level, in the data's units."""
    xp, ndtr = namespace(counts), special(counts).ndtr
    t, u = from_angle(np.arange(BINS + 1) / BINS)
    edges = scale.at(t.astype(counts.dtype), u.astype(counts.dtype))
    # An open end is closed just beyond the last value, or the last edge.
    first = xp.minimum(edges[1], x.min()) - (edges[2] - edges[1])
    last = xp.maximum(edges[-2], x.max()) + (edges[-2] - edges[-3])
    edges = xp.where(xp.isinf(edges), xp.where(edges < 0, first, last), edges)
    finest = xp.diff(edges).min() / 8  # stands for no noise
    z = (edges - x[:, None]) / xp.maximum(noise, finest)[:, None]
    beyond = xp.clip(0, z[:, :1], z[:, -1:])
    z += xp.clip(beyond, -10, 10) - beyond  # a value further outside would underflow
    chances = xp.where(z[:, :-1] > 0, -xp.diff(ndtr(-z)), xp.diff(ndtr(z)))
    shares = chances * np.diff(t).astype(counts.dtype) / xp.maximum(xp.diff(edges), finest)
    totals = shares.sum(axis=1)
    return Binning(Binned(counts, shares / totals[:, None]), matmul(counts, xp.log(totals)))


def position(t: AnyArray, u: AnyArray) -> Array:
    """Where t = 1 - u lies on the arcsine scale, in bins."""
    xp = namespace(t)
    near = xp.where(t <= u, t, u) + np.finfo(t.dtype).eps ** 2  # the root has no slope at 0
    distance = 2 * BINS / np.pi * (_arcsine if xp is np else _differentiable_arcsine)(near)
    return xp.where(t <= u, distance, BINS - distance)


def _arcsine(t: AnyArray) -> Array:
    """arcsin(sqrt(t)), for t up to 1/2."""
    return namespace(t).sqrt(t) * reduce(lambda total, term: total * t + term, _ARCSINE)


# The polynomial's own derivative would be copied into every fusion of a gradient.
_differentiable_arcsine = jax.custom_jvp(_arcsine)
_differentiable_arcsine.defjvps(lambda change, _, t: change / (2 * (t * (1 - t)) ** 0.5))


def _at_least_one_bin(lower: AnyArray, upper: AnyArray) -> tuple[Array, Array]:
    """A point becomes one bin wide, which shares it between two bins: linear binning."""
    xp = namespace(lower)
    half = xp.maximum(upper - lower, 1) / 2
    middle = xp.clip((lower + upper) / 2, half, BINS - half)
    return middle - half, middle + half
