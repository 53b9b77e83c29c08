"""The log-likelihood and the gap of any weights, on any number of observations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._problem.basis import Degree, matmul
from bernjax._problem.likelihood import gap, log_likelihood, scores
from bernjax._problem.observations import Observations
from bernjax._runtime.arrays import AnyArray, Scalar, padded
from bernjax._runtime.programs import program

from .programs import width_for, with_padding

_CHUNK_ENTRIES = 2**21  # 16 MB of rows at a time


@program
def value_and_gradient(
    observations: Observations, weights: AnyArray, degree: Degree
) -> tuple[Array, Array]:
    """The log-likelihood relative to the uniform density's, and its gradient in the weights."""
    rows, counts = observations.rows(degree, len(weights)), observations.counts
    densities = matmul(weights.astype(rows.dtype), rows)
    return log_likelihood(densities, counts), counts.sum() * scores(rows, densities, counts)


def in_chunks(observations: Observations, weights: AnyArray) -> tuple[Scalar, AnyArray]:
    """`value_and_gradient` for concrete observations, in bounded memory."""
    degree = len(weights) - 1
    weights = padded(weights, width_for(degree))
    chunk = 1 << (_CHUNK_ENTRIES // len(weights)).bit_length() - 1
    parts = [
        value_and_gradient(with_padding(observations.select(slice(k, k + chunk))), weights, degree)
        for k in range(0, len(observations.counts), chunk)
    ]
    values, gradients = zip(*parts, strict=True)
    return sum(values), np.sum(gradients, axis=0)[: degree + 1]


@program
def gap_from(value: Scalar, gradient: AnyArray, n: Scalar, floor: Scalar) -> Array:
    """The gap to the best weights that keep the share `floor` uniform."""
    gradient = (1 - floor) * gradient + floor * gradient.mean()
    return jnp.where(value > -jnp.inf, gap(jnp.asarray(gradient) / n, n), jnp.inf)
