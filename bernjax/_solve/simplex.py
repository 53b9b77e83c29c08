"""The one problem behind every fit, and its certificate.

    maximise  sum_j c_j log f_j,  with f = shares @ rows,  shares >= 0,  sum(shares) = 1

With n = sum(c) and the scores s_i = sum_j c_j rows_ij / f_j / n, Jensen's inequality bounds the
distance to the maximum by n log(max_i s_i). Under equalities G @ shares = 0 the same holds for
s - multipliers @ G, whatever the multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, matmul

from .region import Region


class Problem(NamedTuple):
    rows: Array  # (width, n): one for each weight
    counts: AnyArray
    region: Region


class Start(NamedTuple):
    shares: AnyArray
    multipliers: AnyArray


class Optimum(NamedTuple):
    shares: AnyArray
    multipliers: AnyArray
    log_likelihood: AnyArray  # -inf where no shares meet the constraint
    gap: AnyArray
    crowded: AnyArray  # whether the solver needed more room than it had


def log_likelihood(densities: Array, counts: AnyArray) -> Array:
    """sum_j c_j log f_j. Padding adds nothing, even where its density is zero."""
    padding = (counts == 0) & (densities <= 0)
    return jnp.sum(counts * jnp.log(jnp.where(padding, 1, densities)))


def scores(rows: AnyArray, densities: Array, counts: AnyArray) -> Array:
    """The gradient of the log-likelihood in the weights, per observation."""
    return matmul(rows, counts / counts.sum() / jnp.where(densities > 0, densities, 1))


def gap(scores: AnyArray, n: Scalar) -> Array:
    """The most by which the log-likelihood can be below its maximum."""
    return jnp.log(jnp.maximum(scores.max(), 1)) * n


def certified_gap(
    rows: AnyArray, densities: Array, counts: AnyArray, tilt: Array | float = 0
) -> Array:
    """`gap` for any densities. `tilt` is the multipliers times the equalities."""
    impossible = jnp.any((counts > 0) & (densities <= 0))
    return jnp.where(impossible, jnp.inf, gap(scores(rows, densities, counts) - tilt, counts.sum()))


def default_tolerance(n: AnyArray, equalities: int) -> AnyArray:
    """The gap to reach, unless rounding errors in a sum over n observations are larger."""
    eps = np.finfo(n.dtype).eps
    floor = 1e-6 if n.dtype == np.float64 else 1e-3
    noise = eps**0.75 * 10 if equalities else eps * 64
    # Counts that sum to less than 1 scale the gap down with them, and so must scale its target.
    return (floor * n.clip(max=1)).clip(min=noise * n)
