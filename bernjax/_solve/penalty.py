"""The choice of a penalty on the coefficients theta of a series.

    maximise  log-likelihood(theta) - sum_k p_k theta_k^2 / 2

The penalty is a normal prior. Its precision grows with the frequency k of a term,
log p_k = level + growth * k^0.3, and those two smoothing parameters have a weak prior of their
own. They take a fixed number of steps towards the maximum of the marginal likelihood, in Laplace's
approximation (Wood and Fasiolo, 2017).

With several series, `frequency` has a row for each, which is 0 for the parameters outside it. Each
then has a level and a growth of its own, and a parameter that is in none has no penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, matmul, namespace

from .quadratic import positive_solve

# The terms of a density with edges decay as a power of k, and those of an analytic one
# geometrically. This exponent lies between the two, at 0 and 1, and did best on real columns.
_EXPONENT = 0.3
# A weak normal prior on the level and the growth, which keeps them finite in a small sample.
PRIOR_MEAN, _PRIOR_SD = (2.5, 2.5), (15.0, 1.8)
_LOG_PRECISIONS = (-8, 18)  # beyond these a term is free, or is zero


class Parameters(NamedTuple):
    theta: Array
    smoothing: Array  # the level and the growth of the log-precisions

    def trimmed(self) -> "Parameters":
        return self


class Expansion(NamedTuple):
    """What Newton's method needs of the log-likelihood at one theta."""

    value: Array
    gradient: Array  # (p,)
    products: Array  # (p, p): the sum of the outer products of the rows' scores
    information: Array  # (p, p)


def precisions(frequency: AnyArray, smoothing: AnyArray) -> Array:
    logs = matmul(smoothing, _design(frequency))
    found = namespace(logs).exp(logs.clip(*_LOG_PRECISIONS))
    return found if frequency.ndim == 1 else found * frequency.any(axis=0)


def first_guess(frequency: AnyArray) -> Parameters:
    """Coefficients of 0, and the prior's smoothness."""
    return Parameters(
        namespace(frequency).zeros(frequency.shape[-1], frequency.dtype),
        _each(PRIOR_MEAN, frequency),
    )


def covariance(information: Array, precisions: Array) -> Array:
    """That of theta, given an information that is not negative."""
    ridge = 32 * jnp.finfo(precisions.dtype).eps * jnp.diag(information)  # covers its rounding
    return _inverse(information + jnp.diag(precisions + ridge))


def estimate_smoothing(
    expand: Callable[[Array], Expansion],
    shorten: Callable[[Array], Array],
    frequency: Array,
    initial: Parameters,
    steps: int,
    inflation: Scalar,
) -> tuple[Parameters, tuple[Array, Array]]:
    """Alternate Newton steps in theta and in the smoothing parameters.

    Their number is fixed, so the result is a smooth function of the data. Each effective parameter
    counts `inflation` times, like `gamma` in R's mgcv. The second result is the log-likelihood and
    the sum of the rows' leverages, by which it would fall if each row were left out in its turn.

    `expand` must give an information that is not negative, and `shorten` keeps a step in theta
    within the reach of a quadratic model.
    """
    design = _design(frequency)
    prior_mean, prior_precision = _each(PRIOR_MEAN, frequency), _each(_PRIOR_SD, frequency) ** -2

    def step(parameters: Parameters, _: None) -> tuple[Parameters, tuple[Array, Array]]:
        theta, smoothing = parameters
        p, (value, gradient, products, information) = (
            precisions(frequency, smoothing),
            expand(theta),
        )
        inverse = covariance(information, p)
        theta += shorten(matmul(inverse, gradient - p * theta))

        # The marginal likelihood is level in log p_k where p_k theta_k^2 equals the term's share
        # of the effective parameters. The size of the excess is added to the curvature, as damping.
        influence = jnp.eye(len(p), dtype=p.dtype) - p[:, None] * inverse
        excess = inflation * jnp.diag(influence) - p * theta**2
        slope = matmul(design, excess) / 2 - prior_precision * (smoothing - prior_mean)
        curvature = influence * influence.T + jnp.diag(abs(excess))
        curvature = matmul(matmul(design, curvature), design.T) / 2 + jnp.diag(prior_precision)
        smoothing += _solve(curvature, slope)
        leverage = matmul(inverse.ravel(), products.ravel())
        return Parameters(theta, smoothing), (value, leverage)

    parameters, (values, leverages) = jax.lax.scan(
        jax.checkpoint(step, prevent_cse=False), initial, length=steps
    )
    return parameters, (values[-1], leverages[-1])


def _design(frequency: AnyArray) -> Array:
    """The log-precisions are the level and the growth, both taken at frequency 3, times this."""
    growth = ((frequency / 3) ** _EXPONENT - 1) / _EXPONENT
    rows = namespace(growth).stack([1 + 0 * growth, growth])
    return rows if frequency.ndim == 1 else (rows * (frequency > 0)).reshape(-1, rows.shape[-1])


def _each(pair: tuple[float, float], frequency: AnyArray) -> Array:
    """For the level of each series, and then for the growth of each."""
    return namespace(frequency).asarray(
        np.repeat(pair, frequency.size // frequency.shape[-1]), frequency.dtype
    )


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    """That of a positive definite matrix, from its Cholesky factor."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    # A few columns at a time: for more, BLAS starts threads, which then idle on a batch's cores.
    size, parts = len(factor), -(-factor.size // 1000)
    columns = -(-size // parts)
    identity = np.eye(parts * columns, size, dtype=factor.dtype).reshape(parts, columns, size)
    factors = jnp.broadcast_to(factor, (parts, size, size))
    rows = jax.lax.linalg.triangular_solve(factors, identity, lower=True, transpose_a=True)
    root = rows.reshape(-1, size)[:size]
    return matmul(root, root.T)


_inverse.defjvps(lambda change, inverse, _: -matmul(matmul(inverse, change), inverse))


def _solve(matrix: Array, vector: Array) -> Array:
    if len(vector) > 2:
        return positive_solve(matrix, vector)
    (a, b), (_, d) = matrix
    return jnp.stack([d * vector[0] - b * vector[1], a * vector[1] - b * vector[0]]) / (
        a * d - b * b
    )
