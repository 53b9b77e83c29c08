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

from bernjax._core.arrays import AnyArray, Scalar, matmul, namespace, segment_sum, special
from bernjax._core.basis import from_angle
from bernjax._core.compiling import program
from bernjax._data.rows import Rows
from bernjax._distribution.scale import Scale, Warped
from bernjax._solve.observations import Observations

from .smooth_model import BINS, Problem, Tables, node_shares, nodes

# arcsin(sqrt(t)) / sqrt(t) up to t = 1/2, within 1e-9. XLA's own arcsine is twenty times slower.
_T = np.linspace(1e-9, 0.5, 64)
_ARCSINE = np.polyfit(_T, np.arcsin(_T**0.5) / _T**0.5, 10).tolist()


class Binned(NamedTuple):
    counts: AnyArray  # for each bin; or with either of the next two, for each row
    shares: AnyArray | None = None  # (n, bins): where each row is, under the warp alone
    observations: Observations | None = None  # of a kind of data that gives its own likelihood

    def problem(self, tables: Tables) -> Problem:
        """The rows for these tables, which may have wider bins."""
        bins, counts, degree = len(tables.offset), self.counts, len(tables.centres) - 1
        if self.observations is not None:
            shares = node_shares(degree, bins)[0].astype(counts.dtype)
            return Problem(tables, matmul(shares, _rows(degree, self.observations)), counts)
        if self.shares is None:
            return Problem(tables, tables.densities, counts.reshape(bins, -1).sum(axis=1))
        shares = self.shares.reshape(len(counts), bins, -1).sum(axis=2)
        return Problem(tables, matmul(tables.densities, shares.T), counts)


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

    The values lie along the last axis, and any others broadcast against the scale.
    """
    xp, (place, log_slope) = namespace(x, counts, scale), scale.observe(x)
    middle = position(place.t, place.u)
    gaps = xp.diff(middle, prepend=middle[..., :1], append=middle[..., -1:])
    gaps = xp.where(xp.diff(x, prepend=x[..., :1], append=x[..., -1:]) > 0, gaps, np.inf)
    cells = xp.minimum(gaps[..., :-1], gaps[..., 1:])
    half = xp.where(cells < np.inf, cells, 0) / 2 * (1 - 1 / xp.maximum(copies, 1))
    lower, upper = _at_least_one_bin((middle - half).clip(min=0), (middle + half).clip(max=BINS))

    # The counts rise by `height` at the lower end of a cell, and fall again at its upper end.
    height, batch = counts / (upper - lower), middle.shape[:-1]
    ends = xp.concatenate([lower, upper], axis=-1)
    jumps = xp.concatenate([height, -height], axis=-1)
    index = xp.floor(ends)
    past, size = jumps * (ends - index), math.prod(batch) * (BINS + 2)
    index = (
        index.astype(int).clip(0, BINS) + np.arange(0, size, BINS + 2).reshape(*batch, 1)
    ).ravel()
    totals = segment_sum((jumps - past).ravel(), index, size) + segment_sum(
        past.ravel(), index + 1, size
    )
    totals = totals.reshape(*batch, -1)[..., :BINS].cumsum(axis=-1)
    noise = 2 * np.finfo(counts.dtype).eps * counts.sum(axis=-1, keepdims=True)
    base = (counts * xp.broadcast_to(log_slope, middle.shape)).sum(axis=-1)
    return Binning(Binned(xp.where(totals > noise, totals, 0)), base, middle)


def bin_intervals(lower: AnyArray, upper: AnyArray, counts: AnyArray, scale: Scale) -> Binning:
    xp = namespace(counts)
    limits = xp.clip(xp.stack([lower, upper]), *scale.ends)
    place = scale.place(limits)
    first, last = position(place.t, place.u)[..., None]
    # Under the warp alone, t is uniform. That weights the bins of all but the shortest intervals.
    slopes = xp.sin(np.pi * nodes(BINS).astype(counts.dtype)) ** xp.minimum(last - first, 1)
    first, last = _at_least_one_bin(first, last)
    edges = xp.arange(BINS + 1, dtype=counts.dtype)
    shares = xp.diff(xp.clip(edges, first, last)) * slopes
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
