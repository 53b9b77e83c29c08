"""How far the weights can move from a maximum, by a quadratic model of the log-likelihood.

Positive weights move both ways, with the inverse information as their covariance. A weight of zero
lies on the boundary and can only rise. Each has a one-sided direction, along which the positive
weights adjust as best they can. A step s along it lowers the log-likelihood by
slope * s + curvature * s^2 / 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._models.density.outcome import Solution
from bernjax._models.estimate import Z95
from bernjax._problem.basis import matmul
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, in_jax
from bernjax._runtime.programs import program
from bernjax._solvers.solver import positive


class OneSided(NamedTuple):
    """The directions off the boundary, with a row for each share."""

    directions: AnyArray  # (shares, width), in the weights
    slope: AnyArray
    curvature: AnyArray
    limit: AnyArray  # how far each can go before another weight is zero; 0 for a positive share

    def reach(self, z: Scalar) -> AnyArray:
        """How far each goes before the log-likelihood has fallen by z^2 / 2."""
        root = (self.slope**2 + self.curvature * z**2) ** 0.5
        return (z**2 / (self.slope + root + 1e-30)).clip(max=self.limit)


class Spread(NamedTuple):
    factor: AnyArray  # (rank, width): factor.T @ factor is the covariance of the positive weights
    boundary: OneSided
    singular: AnyArray  # whether the data leave some direction open

    def full_factor(self) -> AnyArray:
        """`factor`, and below it each one-sided direction, counted as 1.96 standard errors long."""
        parts = self.factor, self.boundary.directions * (self.boundary.reach(Z95) / Z95)[:, None]
        return jnp.vstack(parts) if in_jax(parts) else np.vstack(parts)


def caution(on_boundary: Flag, singular: Flag) -> str:
    """What to tell the user about those errors. The arguments may have one entry for each row."""
    notes = []
    if np.any(on_boundary):
        notes.append(
            "Weights of zero lie on the boundary and can only rise, so their errors are one-sided."
        )
    if np.any(singular):
        notes.append(
            "The information matrix is singular: the data leave some combination of the weights "
            "open, and it has the largest possible variance. A lower degree may settle it."
        )
    return " ".join(notes)


@program
def spread(
    gradient: AnyArray, information: AnyArray, restriction: Restriction, solution: Solution
) -> Spread:
    """From the log-likelihood's gradient and information in the weights, at their maximum."""
    degree, weights, shares, mode = solution
    region = restriction.region(degree, (mode, mode), len(weights), weights.dtype)
    gradient = -region.per_share(gradient)
    information = region.per_share(region.per_share(information).T)
    eps = jnp.finfo(weights.dtype).eps
    free, identity = positive(shares), jnp.eye(len(shares), dtype=shares.dtype)

    # Moves must keep the sum and the equalities. Row i of `moves` raises share i, and has the free
    # shares make up for it; for the free shares themselves that is a projection.
    lines = jnp.concatenate([jnp.ones_like(shares)[None], region.equalities])
    moves = identity - matmul(lines.T, jnp.linalg.pinv(lines * free, rtol=eps**0.5).T) * free
    projection = moves * free[:, None]
    reduced = matmul(matmul(projection, information), projection)
    size = jnp.diag(reduced).max() + 1
    values, vectors = jnp.linalg.eigh(reduced + 2 * len(shares) * size * (identity - projection))
    within = values < 1.5 * len(shares) * size
    # Along a direction that the data leave open, the variance is the most that weights can have.
    flat = values < 16 * eps * len(shares) * size
    factor = (vectors * jnp.where(flat, 0.5**0.5, within / jnp.sqrt(abs(values)))).T
    firm = factor * ~flat[:, None]

    can_rise = region.allowed & ~free & (abs(matmul(moves, lines.T)).max(axis=1) < eps**0.25)

    def along(directions: Array) -> OneSided:
        room = jnp.where(directions < -(eps**0.5), shares / -directions, 1).min(axis=1)
        slope = jnp.maximum(matmul(directions, gradient), 0)
        curvature = jnp.maximum(jnp.sum(matmul(directions, information) * directions, axis=1), 0)
        return OneSided(
            region.weights(directions), slope, curvature, can_rise * jnp.minimum(room, 1)
        )

    # The best adjustment can soon be stopped by a small weight. Taking from all in proportion
    # never is, so each direction is whichever goes further.
    adjusted = along(moves - matmul(matmul(matmul(moves, information), firm.T), firm))
    plain = along(matmul(identity - shares, moves))
    further = adjusted.reach(Z95) >= plain.reach(Z95)
    best = jax.tree.map(lambda a, b: jnp.where(further, a.T, b.T).T, adjusted, plain)
    factor = region.weights(factor)
    return Spread(factor, best, jnp.any(flat & (abs(factor).max(axis=1) > eps**0.25)))
