"""The log-likelihood and the gap of any weights, on any number of observations."""

import numpy as np

from bernjax._models.jobs import width_for, with_padding
from bernjax._problem.basis import Degree, matmul
from bernjax._problem.likelihood import gap, log_likelihood, scores
from bernjax._problem.observations import Observations
from bernjax._runtime.arrays import AnyArray, Scalar, namespace, padded
from bernjax._runtime.programs import program

_CHUNK_ENTRIES = 2**21


def certify(observations: Observations, weights: AnyArray, degree: Degree) -> tuple[Scalar, Scalar]:
    """The log-likelihood relative to the uniform density's, and the gap."""
    xp, size, n = namespace(observations), len(observations.counts), observations.counts.sum()
    width = width_for(len(weights) - 1, observations)
    chunk = 1 << (_CHUNK_ENTRIES // width).bit_length() - 1 if xp is np else size
    value = gradient = 0.0
    for first in range(0, size, chunk):
        part = with_padding(observations.select(slice(first, first + chunk)))
        more = _value_and_gradient(part, padded(weights, width), degree)
        value, gradient = value + more[0], gradient + more[1]
    return value, xp.where(value > -np.inf, gap(xp.asarray(gradient) / n, n), np.inf)[()]


@program
def _value_and_gradient(observations: Observations, weights: AnyArray, degree: Degree) -> tuple:
    rows, counts = observations.rows(degree, len(weights)), observations.counts
    densities = matmul(weights.astype(rows.dtype), rows)
    return log_likelihood(densities, counts), counts.sum() * scores(rows, densities, counts)
