"""The log-likelihood and the gap of any weights, on any number of observations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._basis import matmul
from .._host import padded
from .._likelihood import certified_gap, log_likelihood, scores
from .._observations import Observations
from .._programs import program
from .jobs import width_for, with_padding

_CHUNK_ENTRIES = 2**21


def certify(observations: Observations, weights: np.ndarray) -> tuple[float, float]:
    """The log-likelihood relative to the uniform density's, and the gap. Works in chunks."""
    degree, size = len(weights) - 1, len(observations.counts)
    width = width_for(degree, size)
    chunk = 1 << (_CHUNK_ENTRIES // width).bit_length() - 1
    value, gradient = 0.0, np.zeros(width)
    for first in range(0, size, chunk):
        part = type(observations)(*(column[first : first + chunk] for column in observations))
        if part.counts.any():
            more = _value_and_gradient(with_padding(part), padded(weights, width), degree)
            value, gradient = value + more[0], gradient + more[1]
    n = observations.counts.sum()
    return value, n * np.log(max(gradient.max() / n, 1)) if value > -np.inf else np.inf


@program
def _value_and_gradient(observations: Observations, weights: Array, degree: Array) -> tuple:
    rows, counts = observations.rows(degree, len(weights)), observations.counts
    densities = matmul(weights, rows)
    return log_likelihood(densities, counts), counts.sum() * scores(rows, densities, counts)


def traced_gap(observations: Observations, weights: Any) -> Array:
    rows = observations.rows(len(weights) - 1, len(weights))
    return certified_gap(rows, matmul(jnp.asarray(weights, rows.dtype), rows), observations.counts)
