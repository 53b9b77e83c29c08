"""The choice of a penalty on the coefficients theta of a series.

    maximise  log-likelihood(theta) - sum_k p_k theta_k^2 / 2

The penalty is a normal prior. Its precision grows with the frequency k of a term,
log p_k = level + growth * k^0.3, and those two smoothing parameters have a weak prior of their
own. They take a fixed number of steps towards the maximum of the marginal likelihood, in Laplace's
approximation (Wood and Fasiolo, 2017).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, matmul, namespace

# The terms of a density with edges decay as a power of k, and those of an analytic one
# geometrically. This exponent lies between the two, at 0 and 1, and did best on real columns.
_EXPONENT = 0.3
# A weak normal prior on the level and the growth, which keeps them finite in a small sample.
_PRIOR_MEAN, _PRIOR_SD = (2.5, 2.5), (15.0, 1.8)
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
    return namespace(logs).exp(logs.clip(*_LOG_PRECISIONS))


def first_guess(frequency: Array) -> Parameters:
    """Coefficients of 0, and the prior's smoothness."""
    return Parameters(jnp.zeros_like(frequency), jnp.asarray(_PRIOR_MEAN, frequency.dtype))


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
    prior_mean = jnp.asarray(_PRIOR_MEAN, frequency.dtype)
    prior_precision = jnp.asarray(_PRIOR_SD, frequency.dtype) ** -2

    def step(parameters: Parameters, _: None) -> tuple[Parameters, tuple[Array, Array]]:
        theta, smoothing = parameters
        p, (value, gradient, products, information) = (
            precisions(frequency, smoothing),
            expand(theta),
        )
        ridge = 32 * jnp.finfo(p.dtype).eps * jnp.diag(information)  # covers its rounding
        covariance = _inverse(information + jnp.diag(p + ridge))
        theta += shorten(matmul(covariance, gradient - p * theta))

        # The marginal likelihood is level in log p_k where p_k theta_k^2 equals the term's share
        # of the effective parameters. The size of the excess is added to the curvature, as damping.
        influence = jnp.eye(len(p), dtype=p.dtype) - p[:, None] * covariance
        excess = inflation * jnp.diag(influence) - p * theta**2
        slope = matmul(design, excess) / 2 - prior_precision * (smoothing - prior_mean)
        curvature = influence * influence.T + jnp.diag(abs(excess))
        curvature = matmul(matmul(design, curvature), design.T) / 2 + jnp.diag(prior_precision)
        smoothing += _solve_2_by_2(curvature, slope)
        leverage = matmul(covariance.ravel(), products.ravel())
        return Parameters(theta, smoothing), (value, leverage)

    parameters, (values, leverages) = jax.lax.scan(
        jax.checkpoint(step, prevent_cse=False), initial, length=steps
    )
    return parameters, (values[-1], leverages[-1])


def _design(frequency: AnyArray) -> Array:
    """The log-precisions are the level and the growth, both taken at frequency 3, times this."""
    growth = ((frequency / 3) ** _EXPONENT - 1) / _EXPONENT
    return namespace(growth).stack([1 + 0 * growth, growth])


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


def _solve_2_by_2(matrix: Array, vector: Array) -> Array:
    (a, b), (_, d) = matrix
    return jnp.stack([d * vector[0] - b * vector[1], a * vector[1] - b * vector[0]]) / (
        a * d - b * b
    )
