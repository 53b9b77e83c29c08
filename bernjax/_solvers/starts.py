"""The paper's starting values (Section 2.3)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from scipy.special import roots_sh_legendre

from bernjax._problem.basis import Degree, basis, matmul, shift_down
from bernjax._problem.observations import Observations


def uniform(observations: Observations, degree: Degree, width: int) -> Array:
    return (jnp.arange(width) <= degree).astype(observations.counts.dtype) / (degree + 1)


def binomial(observations: Observations, degree: Degree, width: int) -> Array:
    """The binomial probabilities with the sample mean as the chance of success."""
    mean = jnp.clip(jnp.average(observations.centres(), weights=observations.counts), 0, 1)
    return basis(width, degree, mean, 1 - mean)


def empirical(observations: Observations, degree: Degree, width: int) -> Array:
    """The mass that Vitale's smoothed cdf gives each of degree + 1 equal cells."""
    counts = observations.counts
    cell = jnp.clip(jnp.ceil(observations.centres() * (degree + 1)) - 1, 0, degree).astype(int)
    steps = jnp.zeros(width + 1, counts.dtype).at[cell + 1].add(counts / counts.sum())
    edges = jnp.minimum(jnp.arange(width + 1, dtype=counts.dtype) / (degree + 1), 1)
    smoothed = matmul(jnp.cumsum(steps), basis(width + 1, degree + 1, edges, 1 - edges))
    return jnp.maximum(shift_down(smoothed) - smoothed, 0)[:width]


def moment(observations: Observations, degree: Degree, width: int) -> Array:
    """Weights under which each component's expected value is its sample mean.

    They can be negative, and their equations are nearly singular at high degree. So the equations
    are damped, and the result is cut back to the simplex.
    """
    counts = observations.counts
    nodes, sizes = (jnp.asarray(a, counts.dtype) for a in roots_sh_legendre(width))
    components = (degree + 1) * basis(width, degree, nodes, 1 - nodes)
    gram = matmul(components * sizes, components.T)  # exact: the products are polynomials
    means = matmul(observations.rows(degree, width), counts / counts.sum())
    ridge = jnp.finfo(counts.dtype).eps ** 0.5 * jnp.eye(width, dtype=counts.dtype)
    weights = jnp.maximum(jnp.linalg.solve(gram + ridge, means), 0)
    return weights / weights.sum()


STARTS: dict[str, Callable[[Observations, Degree, int], Array]] = {
    "uniform": uniform,
    "binomial": binomial,
    "empirical": empirical,
    "moment": moment,
}
