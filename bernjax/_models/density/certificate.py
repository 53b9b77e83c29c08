"""The log-likelihood and the gap of any weights, on any number of observations."""

import numpy as np

from bernjax._models.jobs import is_small, width_for, with_padding
from bernjax._problem.basis import Degree, matmul
from bernjax._problem.likelihood import gap, log_likelihood, scores
from bernjax._problem.observations import Observations
from bernjax._runtime.arrays import AnyArray, Scalar, namespace, padded
from bernjax._runtime.programs import program

_CHUNK_ENTRIES = 2**21


def certify(
    observations: Observations, weights: AnyArray, degree: Degree, floor: Scalar | None = None
) -> tuple[Scalar, Scalar]:
    """The log-likelihood relative to the uniform density's, and the gap.

    With a `floor`, the gap is to the best weights that keep that share uniform.
    """
    xp, size, n = namespace(observations), len(observations.counts), observations.counts.sum()
    if is_small(observations, len(weights)):
        with np.errstate(all="ignore"):
            value, gradient = _value_and_gradient(observations, weights, degree)
    else:
        width = width_for(len(weights) - 1, observations)
        chunk = 1 << (_CHUNK_ENTRIES // width).bit_length() - 1 if xp is np else size
        value = gradient = 0.0
        for first in range(0, size, chunk):
            part = with_padding(observations.select(slice(first, first + chunk)))
            more = _compiled(part, padded(weights, width), degree)
            value, gradient = value + more[0], gradient + more[1]
    if floor is not None:
        uniform = (xp.arange(np.size(gradient)) <= degree) / (degree + 1)
        gradient = (1 - floor) * gradient + floor * (uniform * gradient).sum()
    return value, xp.where(value > -np.inf, gap(xp.asarray(gradient) / n, n), np.inf)[()]


def _value_and_gradient(observations: Observations, weights: AnyArray, degree: Degree) -> tuple:
    rows, counts = observations.rows(degree, len(weights)), observations.counts
    densities = matmul(weights.astype(rows.dtype), rows)
    return log_likelihood(densities, counts), counts.sum() * scores(rows, densities, counts)


_compiled = program(_value_and_gradient)
