"""Each value once, rising, with its total count. A trace cannot shorten arrays, so it pads them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._runtime.arrays import AnyArray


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
