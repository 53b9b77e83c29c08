"""Each value once, rising, with its total count. A trace cannot shorten arrays, so it pads them.

Many points as a few nodes with the same moments, over which a smooth function has their sum.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import AnyArray


def on_host(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without the rows whose count is 0."""
    if counts.min() == counts.max() > 0:  # a plain sort is several times faster
        values, counts = np.sort(values), counts
    else:
        order = np.argsort(values)
        order = order[counts[order] > 0]
        values, counts = values[order], counts[order]
    is_new = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=is_new[1:])
    if is_new.all():
        return values, counts
    starts = np.flatnonzero(is_new)
    return values[starts], np.add.reduceat(counts, starts)


def padded_with_last(values: AnyArray, counts: AnyArray) -> tuple[Array, Array]:
    """At the same length: copies of the last value, with a count of 0, fill the end."""
    counts = jnp.asarray(counts)
    x, counts = jax.lax.sort((jnp.where(counts > 0, values, jnp.inf), counts), num_keys=1)
    x = jnp.where(counts > 0, x, x[jnp.sum(counts > 0) - 1])
    group = jnp.cumsum(jnp.diff(x, prepend=x[:1]) > 0)
    totals = jax.ops.segment_sum(counts, group, len(x), indices_are_sorted=True)
    values = jax.ops.segment_max(x, group, len(x), indices_are_sorted=True)
    return jnp.where(totals > 0, values, x[-1]), totals


def gauss_rule(variance: AnyArray, third: AnyArray, varies: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The offsets from the mean, and the shares, of two nodes with these central moments."""
    spread = (varies * variance + ~varies) ** 0.5
    half_skew = varies * third / spread**3 / 2
    # Standardised, the nodes are -1 / upper and upper, with upper = exp(arcsinh(half_skew)).
    upper = (abs(half_skew) + (1 + half_skew**2) ** 0.5) ** (2 * (half_skew >= 0) - 1)
    signs, share = np.array([[-1], [1]], np.int8), varies / (1 + upper**2)
    return varies * spread * signs * upper**signs, (signs < 0) + signs * share


def condensed(
    cells: np.ndarray, counts: AnyArray, first: AnyArray, second: AnyArray
) -> tuple[np.ndarray, ...]:
    """Counts and coordinates of up to four nodes that stand for the points with equal `cells`.

    They keep three moments of `first`, two of `second`, and the covariance.
    """
    cells = np.unique(cells, return_inverse=True)[1]
    totals = np.bincount(cells, counts)
    shares = counts / totals[cells]

    def mean(values: AnyArray) -> np.ndarray:
        return np.bincount(cells, shares * values)

    middle = mean(first)
    offsets = first - middle[cells]
    variance = mean(squares := offsets * offsets)
    steps, parts = gauss_rule(variance, mean(squares * offsets), variance > 1e-24)
    level = mean(second)
    rest = second - level[cells]
    slope = mean(rest * offsets) / np.maximum(variance, 1e-24)
    left = mean((rest - slope[cells] * offsets) ** 2)
    sides, halves = gauss_rule(left, 0 * left, left > 1e-18)
    columns = np.broadcast_arrays(
        totals * parts * halves[:, None],
        (middle + steps).clip(first.min(), first.max()),
        level + slope * steps + sides[:, None],
    )
    return tuple(column.T[columns[0].T > 0] for column in columns)


def power_sums(offsets: np.ndarray, counts: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
    """The sums of offset^0..3 over each run of rows, with shape (runs, 4)."""
    sizes = np.diff(starts, append=len(offsets))
    sums = [sizes if counts is None else np.add.reduceat(counts, starts)]
    terms = offsets.copy() if counts is None else offsets * counts
    for _ in range(3):
        sums.append(np.add.reduceat(terms, starts))
        terms *= offsets
    return np.stack(sums, axis=1)


def from_power_sums(sums: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The counts and the offsets, in [0, 1], of two nodes for each row of sums."""
    total = sums[:, 0]
    first, second, third = sums[:, 1:].T / (total + (total == 0))
    variance = second - first**2
    varies = variance > max(1e-10, 100 * np.finfo(total.dtype).eps)
    steps, shares = gauss_rule(variance, third - 3 * first * variance - first**3, varies)
    return total * shares, (first + steps).clip(0, 1)


def in_runs(
    rising: np.ndarray, counts: np.ndarray | None, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The counts and the places of nodes for sorted values, two for each run."""
    sizes = np.diff(starts, append=len(rising))
    first, last = rising[starts], rising[starts + sizes - 1]
    offsets = rising - first.repeat(sizes)
    offsets /= np.where(last > first, last - first, 1).repeat(sizes)
    totals, offsets = from_power_sums(power_sums(offsets, counts, starts))
    # A run of one or two distinct values gives them back exactly.
    nodes = np.where(offsets < 1e-9, first, first + (last - first) * offsets)
    kept = totals.T > 0
    return np.asarray(totals.T[kept]), np.where(offsets > 1 - 1e-9, last, nodes).T[kept]
