"""The one problem behind every fit, and its certificate.

    maximise  sum_j c_j log f_j,  with f = shares @ rows,  shares >= 0,  sum(shares) = 1

With n = sum(c) and the scores s_i = sum_j c_j rows_ij / f_j / n, Jensen's inequality bounds the
distance to the maximum by n log(max_i s_i). Under equalities G @ shares = 0 the same holds for
s - multipliers @ G, whatever the multipliers.
"""

import jax.numpy as jnp
from jax import Array

from ._basis import matmul


def log_likelihood(densities: Array, counts: Array) -> Array:
    """sum_j c_j log f_j. Padding adds nothing, even where its density is zero."""
    padding = (counts == 0) & (densities <= 0)
    return jnp.sum(counts * jnp.log(jnp.where(padding, 1, densities)))


def scores(rows: Array, densities: Array, counts: Array) -> Array:
    """The gradient of the log-likelihood in the weights, per observation."""
    return matmul(rows, counts / counts.sum() / jnp.where(densities > 0, densities, 1))


def gap(scores: Array, n: Array) -> Array:
    """The most by which the log-likelihood can be below its maximum."""
    return n * jnp.log(jnp.maximum(scores.max(), 1))


def certified_gap(rows: Array, densities: Array, counts: Array, tilt: Array | float = 0) -> Array:
    """`gap` for any densities. `tilt` is the multipliers times the equalities."""
    impossible = jnp.any((counts > 0) & (densities <= 0))
    return jnp.where(impossible, jnp.inf, gap(scores(rows, densities, counts) - tilt, counts.sum()))


def default_tolerance(n: Array, equalities: int) -> Array:
    """The gap to reach, unless rounding errors in a sum over n observations are larger."""
    eps = jnp.finfo(n.dtype).eps
    floor = 1e-6 if n.dtype == jnp.float64 else 1e-3
    noise = eps**0.75 * 10 if equalities else eps * 64
    # Counts that sum to less than 1 scale the gap down with them, and so must scale its target.
    return jnp.maximum(floor * jnp.minimum(n, 1), noise * n)
