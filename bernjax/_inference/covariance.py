"""The covariance of estimates, from an information matrix that may be singular."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from bernjax._runtime.arrays import AnyArray

# An accelerator's default for float32 products keeps too few digits to invert a matrix.
matmul = partial(jnp.matmul, precision="highest")

# A quantity is undetermined once flat directions, at the least variance that they can have, add
# this share to its variance. Rounding adds far less to a quantity that does not depend on them.
_FLAT_SHARE = 0.1


class Covariance(NamedTuple):
    """Independent directions in which p estimates vary, each one standard error long.

    Along a flat direction the data do not determine the parameters. Its length is a lower bound.
    """

    factor: Array  # (k, p): with no flat direction, the covariance is factor.T @ factor
    flat: Array  # (k,) flags

    def determined(self) -> Array:
        """The factor, with zeros in place of the flat directions."""
        return jnp.where(self.flat[:, None], 0, self.factor)

    def solve(self, vector: Array) -> Array:
        """A generalised inverse of the information, times `vector`."""
        factor = self.determined()
        return matmul(matmul(factor, vector), factor)

    def errors(self, slopes: Array) -> Array:
        """The standard errors of m quantities, from their (k, m) slopes along the directions."""
        # Squares of float32 slopes could overflow or vanish.
        size = jax.lax.stop_gradient(abs(slopes).max(axis=0, initial=0))
        squares = (slopes / jnp.where(size > 0, size, 1)) ** 2
        variance = jnp.where(self.flat[:, None], 0, squares).sum(axis=0)
        flat_variance = jnp.where(self.flat[:, None], squares, 0).sum(axis=0)
        is_determined = flat_variance <= _FLAT_SHARE * variance  # and so not NaN
        error = size * jnp.sqrt(jnp.where(variance > 0, variance, 1))
        return jnp.where(is_determined, error, jnp.inf)

    def standard_errors(self) -> Array:
        """Those of the parameters; infinite for one that is undetermined."""
        return self.errors(self.factor)

    def matrix(self) -> Array:
        """The (p, p) covariance. An undetermined parameter has inf, and NaN off the diagonal."""
        factor, unknown = self.determined(), jnp.isinf(self.standard_errors())
        filler = jnp.where(jnp.eye(len(unknown), dtype=bool), jnp.inf, jnp.nan)
        return jnp.where(unknown[:, None] | unknown[None, :], filler, matmul(factor.T, factor))


def rounding(dtype: DTypeLike) -> float:
    """The relative error of an information matrix: a long sum loses a quarter of its digits."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def principal_directions(information: Array) -> tuple[Array, Array]:
    """Rows F and signs s, for which F @ information @ F.T is diag(s), from least to greatest.

    A sign is 1 where the log-likelihood curves down, -1 where it curves up, and 0 where rounding
    hides its curvature. The matrix is first scaled to a unit diagonal, so units do not matter.
    """
    diagonal = abs(jnp.diagonal(information))
    scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    values, vectors = jnp.linalg.eigh(information / scales[:, None] / scales[None, :])
    least = rounding(values.dtype)
    signs = jnp.where(abs(values) > least, jnp.sign(values), 0)
    lengths = jax.lax.rsqrt(jnp.maximum(abs(values), least))
    return lengths[:, None] * vectors.T / scales[None, :], signs


def from_information(information: AnyArray) -> Covariance:
    """The inverse of a (p, p) information matrix. What does not curve down is flat."""
    factor, signs = _differentiable_directions(jnp.asarray(information))
    return Covariance(factor, signs <= 0)


_differentiable_directions = jax.custom_jvp(principal_directions)


@_differentiable_directions.defjvp
def _directions_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Eigenvectors have no derivative where eigenvalues tie. Only F.T @ F matters, and
    # dF = -(F dI F.T) F / 2 gives that the derivative of an inverse.
    factor, signs = _differentiable_directions(*primals)
    curved = jnp.where(signs[:, None] > 0, factor, 0)
    change = matmul(matmul(curved, tangents[0]), curved.T)
    return (factor, signs), (-matmul(change, curved) / 2, jnp.zeros_like(signs))
