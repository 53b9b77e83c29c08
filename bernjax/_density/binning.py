"""Rows of any kind, as counts in the bins of the arcsine scale or as shares of those bins."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from bernjax._core.arrays import AnyArray, Scalar, matmul
from bernjax._data.rows import Rows
from bernjax._distribution.scale import Scale

from .smooth_model import BINS, Problem, Tables, from_arcsine, nodes

# arcsin(sqrt(t)) / sqrt(t) up to t = 1/2, within 1e-9. XLA's own arcsine is twenty times slower.
_T = np.linspace(1e-9, 0.5, 64)
_ARCSINE = np.polyfit(_T, np.arcsin(_T**0.5) / _T**0.5, 10).tolist()


class Binned(NamedTuple):
    shares: Array | None  # (n, bins): where each row is, under the warp alone. None for the bins.
    counts: Array  # for each row, or for each bin
    base: Array  # the log-likelihood of the warp alone
    positions: Array | None = None  # of exact values, in bins

    def problem(self, tables: Tables) -> Problem:
        """The rows for these tables, which may have wider bins."""
        bins = len(tables.offset)
        if self.shares is None:
            counts = self.counts.reshape(bins, -1).sum(axis=1)
            return Problem(tables, jnp.asarray(tables.densities), counts)
        shares = self.shares.reshape(len(self.counts), bins, -1).sum(axis=2)
        return Problem(tables, matmul(tables.densities, shares.T), self.counts)


def in_bins(rows: Rows, scale: Scale, efficiency: Scalar) -> Binned:
    """The `merged` rows on this scale, each counted `efficiency` times."""
    lower, upper, noise, counts = jax.tree.map(jnp.asarray, rows)
    if noise is not None:
        return bin_noisy(lower, noise, counts * efficiency, scale)
    if upper is not None:
        return bin_intervals(lower, upper, counts * efficiency, scale)
    return bin_values(lower, counts * efficiency, scale, copies=counts)


def bin_values(x: Array, counts: Array, scale: Scale, copies: Array) -> Binned:
    """Distinct, rising values as counts in the bins. Ties are spread over their rounding cell."""
    place, log_slope = scale.observe(x)
    middle = position(place.t, place.u)
    gaps = jnp.diff(middle, prepend=middle[:1], append=middle[-1:])
    gaps = jnp.where(jnp.diff(x, prepend=x[:1], append=x[-1:]) > 0, gaps, jnp.inf)
    cells = jnp.minimum(gaps[:-1], gaps[1:])
    half = jnp.where(cells < jnp.inf, cells, 0) / 2 * (1 - 1 / jnp.maximum(copies, 1))
    lower, upper = _at_least_one_bin((middle - half).clip(min=0), (middle + half).clip(max=BINS))
    # The counts rise by `height` at the lower end of a cell, and fall again at its upper end.
    height = counts / (upper - lower)
    ends, jumps = jnp.concatenate([lower, upper]), jnp.concatenate([height, -height])
    index = jnp.floor(ends)
    past = jumps * (ends - index)
    index = index.astype(int)
    totals = jnp.zeros(BINS + 2, counts.dtype).at[index].add(jumps - past).at[index + 1].add(past)
    totals = jnp.cumsum(totals[:BINS])
    rounding = 2 * jnp.finfo(counts.dtype).eps * counts.sum()
    base = matmul(counts, jnp.broadcast_to(log_slope, x.shape))
    return Binned(None, jnp.where(totals > rounding, totals, 0), base, middle)


def bin_intervals(lower: Array, upper: Array, counts: Array, scale: Scale) -> Binned:
    limits = jnp.clip(jnp.stack([lower, upper]), *scale.ends)
    place = scale.place(limits)
    first, last = position(place.t, place.u)[..., None]
    # Under the warp alone, t is uniform. That weights the bins of all but the shortest intervals.
    slopes = jnp.sin(np.pi * nodes(BINS).astype(counts.dtype)) ** jnp.minimum(last - first, 1)
    first, last = _at_least_one_bin(first, last)
    edges = jnp.arange(BINS + 1, dtype=counts.dtype)
    shares = jnp.diff(jnp.clip(edges, first, last)) * slopes
    base = matmul(counts, scale.log_mass(*limits))
    return Binned(shares / shares.sum(axis=1, keepdims=True), counts, base)


def bin_noisy(x: Array, noise: Array, counts: Array, scale: Scale) -> Binned:
    """Within each bin the warp's density is taken as level, in the data's units."""
    t = from_arcsine(np.arange(BINS + 1) / BINS)
    edges = scale.at(t.astype(counts.dtype), t[::-1].astype(counts.dtype))
    # An open end is closed just beyond the last value, or the last edge.
    first = jnp.minimum(edges[1], x.min()) - (edges[2] - edges[1])
    last = jnp.maximum(edges[-2], x.max()) + (edges[-2] - edges[-3])
    edges = jnp.where(jnp.isinf(edges), jnp.where(edges < 0, first, last), edges)
    finest = jnp.diff(edges).min() / 8  # stands for no noise
    z = (edges - x[:, None]) / jnp.maximum(noise, finest)[:, None]
    beyond = jnp.clip(0, z[:, :1], z[:, -1:])
    z += jnp.clip(beyond, -10, 10) - beyond  # a value further outside would underflow
    chances = jnp.where(z[:, :-1] > 0, -jnp.diff(ndtr(-z)), jnp.diff(ndtr(z)))
    shares = chances * np.diff(t).astype(counts.dtype) / jnp.maximum(jnp.diff(edges), finest)
    totals = shares.sum(axis=1)
    return Binned(shares / totals[:, None], counts, matmul(counts, jnp.log(totals)))


def position(t: AnyArray, u: AnyArray) -> Array:
    """Where t = 1 - u lies on the arcsine scale, in bins."""
    near = jnp.where(t <= u, t, u) + jnp.finfo(t.dtype).eps ** 2  # the root has no slope at 0
    series = reduce(lambda total, term: total * near + term, _ARCSINE)
    distance = 2 * BINS / np.pi * jnp.sqrt(near) * series
    return jnp.where(t <= u, distance, BINS - distance)


def _at_least_one_bin(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A point becomes one bin wide, which shares it between two bins: linear binning."""
    half = jnp.maximum(upper - lower, 1) / 2
    middle = jnp.clip((lower + upper) / 2, half, BINS - half)
    return middle - half, middle + half
