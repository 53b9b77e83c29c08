"""Information matrices in the paper's coordinates: p_1..p_m, with p_0 = 1 - their sum."""

import math
from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.polynomial import log_polynomial
from bernjax._models.density.programs import width_for, with_padding
from bernjax._problem.basis import Degree, matmul, scaled_basis
from bernjax._problem.observations import Observations
from bernjax._runtime.arrays import AnyArray, in_jax, is_traced, padded
from bernjax._runtime.checks import real_vector, refuse
from bernjax._runtime.programs import program


def observed_information(observations: Observations, weights: AnyArray) -> AnyArray:
    """Minus the Hessian of the log-likelihood at `weights`, of shape (m, m)."""
    width = len(weights)
    room = width if in_jax(weights) else width_for(width - 1)
    whole = gradient_and_information(observations, padded(weights, room), width - 1)[1]
    columns = whole[:width, 1:width] - whole[:width, :1]
    return columns[1:] - columns[:1]


def gradient_and_information(
    observations: Observations, weights: AnyArray, degree: Degree
) -> tuple[Array, Array]:
    """The log-likelihood's gradient and minus its Hessian, with every weight a free coordinate."""
    if not in_jax(observations, weights):
        observations = with_padding(observations)
    return _derivatives(observations, weights, degree)


@program
def _derivatives(
    observations: Observations, weights: AnyArray, degree: Degree
) -> tuple[Array, Array]:
    # Densities are linear in the weights, so the Hessian is minus the scores' outer product.
    rows, counts = observations.rows(degree, len(weights)), observations.counts
    scores = rows / jnp.where(counts > 0, matmul(weights, rows), 1)
    return matmul(scores, counts), matmul(scores * counts, scores.T)


def fisher_information(dist: Bernstein, indices: Sequence[int] | None = None) -> AnyArray:
    """The expected information of one observation about the weights p_1..p_m.

    Entry (i, k) is the integral of (beta_i - beta_0)(beta_k - beta_0) / f, with beta_i for
    component i. It is inf where that diverges, as it can if f is zero at an end: with p_0 = 0,
    every entry does.

    Args:
        dist: The distribution, or a batch of them.
        indices: The subset of 1..m to keep, in this order. By default all.

    >>> print(bj.fisher_information(bj.Bernstein([0.5, 0.5])).round(6))
    [[1.333333]]
    """
    if not isinstance(dist, Bernstein):
        raise TypeError(f"dist must be a Bernstein, such as `fit.dist`, not {type(dist).__name__}.")
    kept = (
        np.arange(1.0, dist.degree + 1)
        if indices is None
        else real_vector(list(indices), "indices")
    )
    bad = ~np.isin(kept, np.arange(1, dist.degree + 1))
    remedy = "Weight 0 is fixed by the others, so it has no index."
    refuse(bad, kept, f"indices are not whole numbers in 1..{dist.degree}", remedy)
    weights = dist.weights if is_traced(dist.weights) else np.array(dist.weights, float)
    return _expected(weights, kept.astype(int))


@program
@partial(jnp.vectorize, signature="(w)->(k,k)", excluded={1})
def _expected(weights: Array, indices: Array) -> Array:
    # The tanh-sinh rule, whose nodes crowd the ends enough for a density that is tiny there.
    width, degree = len(weights), len(weights) - 1
    s, step = np.linspace(-4, 4, max(2048, 128 * math.isqrt(width)), retstep=True)
    t, u = expit(np.pi * np.sinh(s)), expit(-np.pi * np.sinh(s))
    log_size = np.log(step * np.pi * np.cosh(s) * t * u)
    t, u, log_size = (jnp.asarray(array, weights.dtype) for array in (t, u, log_size))
    log_density = log_polynomial(width * weights, t, u)
    components = width * scaled_basis(width, degree, t, u, (log_density - log_size) / 2)
    contrasts = components[indices] - components[0]
    zeros_at_top = jnp.argmax(weights[::-1] > 0)
    diverges = (weights[0] == 0) | (2 * degree - indices - indices[:, None] < zeros_at_top)
    return jnp.where(diverges, jnp.inf, matmul(contrasts, contrasts.T))
