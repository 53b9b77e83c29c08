"""How far the weights can move from a maximum, by a quadratic model of the log-likelihood.

Positive weights move both ways, with the inverse information as their covariance. A weight of zero
can only rise. Each gets a ray, along which the positive weights adjust as best they can, and the
log-likelihood falls by slope * s + curvature * s^2 / 2.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bernjax._models.density.outcome import Solution
from bernjax._models.density.programs import width_for, with_padding
from bernjax._models.estimate import Z95
from bernjax._problem.basis import matmul
from bernjax._problem.observations import Observations
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, in_jax, namespace, padded
from bernjax._runtime.programs import program
from bernjax._solvers.solver import positive


class Rays(NamedTuple):
    directions: AnyArray  # (rays, width), in the weights
    slope: AnyArray
    curvature: AnyArray
    limit: AnyArray  # how far each can go before another weight is zero; 0 if there is no ray

    def reach(self, z: Scalar) -> AnyArray:
        """How far each ray goes before the log-likelihood has fallen by z^2 / 2."""
        xp = namespace(self, z)
        root = xp.sqrt(self.slope**2 + self.curvature * z**2)
        return xp.minimum(z**2 / (self.slope + root + 1e-30), self.limit)


class Spread(NamedTuple):
    factor: (
        AnyArray  # (rank, width): factor.T @ factor is the covariance within the positive weights
    )
    rays: Rays
    singular: AnyArray  # whether the data leave some direction open

    def full_factor(self) -> AnyArray:
        """Like `factor`, with each ray counted as 1.96 standard errors long."""
        rays = self.rays.directions * (self.rays.reach(Z95) / Z95)[:, None]
        return namespace(self).concatenate([self.factor, rays])


def spread(observations: Observations, restriction: Restriction, solution: Solution) -> Spread:
    degree, weights, shares, mode = solution
    width = len(weights)
    if in_jax(observations):
        return _compiled(observations, restriction, solution)
    room = width_for(width - 1)
    solution = Solution(degree, padded(weights, room), padded(shares, restriction.size(room)), mode)
    factor, rays, singular = _compiled(with_padding(observations), restriction, solution)
    factor = factor if in_jax(factor) else factor[factor.any(axis=1)]
    return Spread(factor[:, :width], rays._replace(directions=rays.directions[:, :width]), singular)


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


@np.errstate(all="ignore")
def _spread(observations: Observations, restriction: Restriction, solution: Solution) -> Spread:
    degree, weights, shares, mode = solution
    region = restriction.region(degree, (mode, mode), len(weights), weights.dtype)
    rows = region.per_share(observations.rows_in_blocks(degree, len(weights)))
    xp, eps = namespace(rows), np.finfo(weights.dtype).eps
    shares, counts = xp.asarray(shares), observations.counts
    relative = rows / xp.where(counts > 0, matmul(shares, rows), 1)
    gradient, information = -matmul(relative, counts), matmul(relative * counts, relative.T)
    free, identity = positive(shares), xp.eye(len(shares), dtype=shares.dtype)

    # Moves must keep the sum and the equalities. Row i of `moves` raises share i, and has the free
    # shares make up for it; for the free shares themselves that is a projection.
    lines = xp.concatenate([xp.ones_like(shares)[None], region.equalities])
    moves = identity - matmul(lines.T, xp.linalg.pinv(lines * free, rtol=eps**0.5).T) * free
    projection = moves * free[:, None]
    reduced = matmul(matmul(projection, information), projection)
    size = xp.diag(reduced).max() + 1
    values, vectors = xp.linalg.eigh(reduced + 2 * len(shares) * size * (identity - projection))
    within = values < 1.5 * len(shares) * size
    # Along a direction that the data leave open, the variance is the most that weights can have.
    flat = values < 16 * eps * len(shares) * size
    factor = (vectors * xp.where(flat, 0.5**0.5, within / xp.sqrt(abs(values)))).T
    firm = factor * ~flat[:, None]

    can_rise = region.allowed & ~free & (abs(matmul(moves, lines.T)).max(axis=1) < eps**0.25)

    def rays(directions: Array) -> Rays:
        room = xp.where(directions < -(eps**0.5), shares / -directions, 1).min(axis=1)
        slope = xp.maximum(matmul(directions, gradient), 0)
        curvature = xp.maximum(xp.sum(matmul(directions, information) * directions, axis=1), 0)
        return Rays(region.weights(directions), slope, curvature, can_rise * xp.minimum(room, 1))

    # The best adjustment can soon be stopped by a small weight. Taking from all in proportion
    # never is, so each ray is whichever goes further.
    adjusted = rays(moves - matmul(matmul(matmul(moves, information), firm.T), firm))
    plain = rays(matmul(identity - shares, moves))
    further = adjusted.reach(Z95) >= plain.reach(Z95)
    best = jax.tree.map(lambda a, b: xp.where(further, a.T, b.T).T, adjusted, plain)
    factor = region.weights(factor)
    return Spread(factor, best, xp.any(flat & (abs(factor).max(axis=1) > eps**0.25)))


_compiled = program(_spread)
