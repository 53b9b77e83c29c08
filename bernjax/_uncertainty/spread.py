"""How far the weights can move from a maximum, by a quadratic model of the log-likelihood.

Positive weights move both ways, with the inverse information as their covariance. A weight of zero
can only rise. Each gets a ray, along which the positive weights adjust as best they can, and the
log-likelihood falls by slope * s + curvature * s^2 / 2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._basis import matmul
from .._fitting.jobs import width_for, with_padding
from .._fitting.outcome import Solution
from .._host import is_traced, namespace, padded
from .._likelihood import log_likelihood
from .._observations import Observations
from .._programs import program
from .._region import Region
from .._solvers.implicit import positive

Z95 = 1.959963984540054


class Rays(NamedTuple):
    directions: Any  # (rays, width), in the weights
    slope: Any
    curvature: Any
    limit: Any  # how far each can go before another weight is zero; 0 if there is no ray

    def reach(self, z: Any) -> Any:
        """How far each ray goes before the log-likelihood has fallen by z^2 / 2."""
        xp = namespace(self, z)
        root = xp.sqrt(self.slope**2 + self.curvature * z**2)
        return xp.minimum(z**2 / (self.slope + root + 1e-30), self.limit)


class Spread(NamedTuple):
    factor: Any  # (rank, width): factor.T @ factor is the covariance within the positive weights
    rays: Rays
    singular: Any  # whether the data leave some direction open

    def full_factor(self) -> Any:
        """Like `factor`, with each ray counted as 1.96 standard errors long."""
        rays = self.rays.directions * (self.rays.reach(Z95) / Z95)[:, None]
        return namespace(self).concatenate([self.factor, rays])


def spread(observations: Observations, region: Region, solution: Solution) -> Spread:
    width = len(solution.weights)
    if is_traced(observations, solution):
        return _spread(observations, region, solution)
    observations = with_padding(observations)
    room = width_for(width - 1, len(observations.counts))
    shares = padded(solution.shares[: region.size(width)], region.size(room))
    solution = Solution(
        int(solution.degree), padded(solution.weights, room), shares, int(solution.mode)
    )
    factor, rays, singular = _spread(observations, region, solution)
    factor = factor[factor.any(axis=1), :width]
    return Spread(factor, rays._replace(directions=rays.directions[:, :width]), singular)


@program
def _spread(observations: Observations, region: Region, solution: Solution) -> Spread:
    degree, weights, shares, mode = solution
    frame = region.frame(degree, jnp.stack([mode, mode]), len(weights), weights.dtype)
    rows, eps = (
        frame.per_share(observations.rows(degree, len(weights))),
        jnp.finfo(weights.dtype).eps,
    )

    def loss(shares: Array) -> Array:
        return -log_likelihood(matmul(shares, rows), observations.counts)

    gradient, information = jax.grad(loss)(shares), jax.hessian(loss)(shares)
    free, identity = positive(shares), jnp.eye(len(shares), dtype=shares.dtype)

    # Moves must keep the sum and the equalities. Row i of `moves` raises share i, and has the free
    # shares make up for it; for the free shares themselves that is a projection.
    lines = jnp.concatenate([jnp.ones_like(shares)[None], frame.equalities])
    moves = identity - matmul(lines.T, jnp.linalg.pinv(lines * free, rtol=eps**0.5).T) * free
    projection = moves * free[:, None]
    reduced = matmul(matmul(projection, information), projection)
    size = jnp.diag(reduced).max() + 1
    values, vectors = jnp.linalg.eigh(reduced + 2 * len(shares) * size * (identity - projection))
    within = values < 1.5 * len(shares) * size
    # Along a direction that the data leave open, the variance is the most that weights can have.
    flat = values < 16 * eps * len(shares) * size
    factor = (vectors * jnp.where(flat, 0.5**0.5, within * jax.lax.rsqrt(abs(values)))).T
    firm = factor * ~flat[:, None]

    can_rise = frame.allowed & ~free & (abs(matmul(moves, lines.T)).max(axis=1) < eps**0.25)

    def rays(directions: Array) -> Rays:
        room = jnp.where(directions < -(eps**0.5), shares / -directions, 1).min(axis=1)
        slope = jnp.maximum(matmul(directions, gradient), 0)
        curvature = jnp.maximum(jnp.sum(matmul(directions, information) * directions, axis=1), 0)
        return Rays(frame.weights(directions), slope, curvature, can_rise * jnp.minimum(room, 1))

    # The best adjustment can soon be stopped by a small weight. Taking from all in proportion
    # never is, so each ray is whichever goes further.
    adjusted = rays(moves - matmul(matmul(matmul(moves, information), firm.T), firm))
    plain = rays(matmul(identity - shares, moves))
    further = adjusted.reach(Z95) >= plain.reach(Z95)
    best = jax.tree.map(lambda a, b: jnp.where(further, a.T, b.T).T, adjusted, plain)
    factor = frame.weights(factor)
    return Spread(factor, best, jnp.any(flat & (abs(factor).max(axis=1) > eps**0.25)))
