"""The log-likelihood of each row, in the parameters theta, b, a and beta, in that order.

With eta(z) = h(z) + x'beta, it is

    log f(eta(z)) + log h'(z)                 for an exact response z,
    log(F(eta(upper)) - F(eta(lower)))        for an interval, perhaps open on one side,

less log(1 - F(eta(entry))) if the row entered late. So a row depends on two or three *predictors*,
which are linear in the parameters: eta(lower); eta(upper), or h'(z) if it is exact; and eta(entry).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._distribution.baseline import design
from bernjax._distribution.links import Link
from bernjax._inference.covariance import matmul
from bernjax._runtime.arrays import AnyArray
from bernjax._solvers.bounded import Local

from .rows import Rows


class Likelihood(NamedTuple):
    link: Link
    rows: Rows
    matrix: Array  # (parameters, predictors, n): what multiplies each parameter

    @classmethod
    def at_degree(cls, link: Link, rows: Rows, degree: AnyArray, params: AnyArray) -> "Likelihood":
        """For parameters of this length. The entries of theta past the degree have no effect."""
        width = len(params) - 2 - len(rows.design)
        limits = jnp.stack([rows.lower, rows.upper, *([] if rows.entry is None else [rows.entry])])
        h, slope = design(jnp.where(jnp.isfinite(limits), limits, 0), degree, width)
        covariates = jnp.broadcast_to(rows.design[:, None], (len(rows.design), *limits.shape))
        is_slope = (jnp.arange(len(limits)) == 1)[:, None] & (rows.lower == rows.upper)
        parts = jnp.where(is_slope, slope, h), jnp.where(is_slope, 0, covariates)
        return cls(link, rows, jnp.concatenate(parts))

    def predictors(self, params: AnyArray) -> Array:
        return matmul(params, self.matrix.reshape(len(params), -1)).reshape(self.matrix.shape[1:])

    def of_rows(self, params: AnyArray) -> Array:
        """Each row's log-likelihood, without its weight."""
        return _terms(self.link, self.rows, self.predictors(params))

    def total(self, params: AnyArray) -> Array:
        return matmul(self.rows.weights, self.of_rows(params))

    def local(self, params: AnyArray) -> Local:
        """The total, with its derivatives.

        JAX differentiates in the few predictors, and the chain rule is a matrix product. That is
        several times quicker than `jax.hessian` in all the parameters.
        """

        def total(predictors: Array) -> Array:
            return matmul(self.rows.weights, _terms(self.link, self.rows, predictors))

        def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
            change = jnp.broadcast_to(direction[:, None], predictors.shape)
            found, changes = jax.jvp(jax.value_and_grad(total), (predictors,), (change,))
            return found, changes[1]

        predictors, flat = self.predictors(params), self.matrix.reshape(len(params), -1)
        axes = jnp.eye(len(predictors), dtype=predictors.dtype)
        (value, slopes), curvatures = jax.vmap(along, out_axes=(None, 0))(axes)
        # A product makes XLA store the curvatures. It would otherwise work them out again for each
        # parameter, which doubles the time of a step, and on a CPU it ignores a barrier.
        curvatures = jnp.tensordot(axes, curvatures, 1, precision="highest")
        weighted = sum(self.matrix[:, k, None] * curvatures[k] for k in range(len(axes)))
        hessian = matmul(jnp.reshape(weighted, flat.shape), flat.T)
        return Local(value, matmul(flat, slopes.ravel()), -hessian)


def _terms(link: Link, rows: Rows, predictors: Array) -> Array:
    # Each formula sees harmless numbers in the rows of the others, to keep NaN out of derivatives.
    is_exact = rows.lower == rows.upper
    eta, slope = jnp.where(is_exact, predictors[0], 0), jnp.where(is_exact, predictors[1], 1)
    terms = link.log_density(eta) + jnp.log(slope)

    # An interval is the difference of two tails, on the side where they are small.
    has_lower, has_upper = ~is_exact & (rows.lower > -jnp.inf), ~is_exact & (rows.upper < jnp.inf)
    is_above, is_bounded = has_lower & (~has_upper | (predictors[0] > 0)), has_lower & has_upper
    is_used, is_upper_tail = [has_lower, has_upper], [is_above, is_above]
    if rows.entry is not None:
        is_used.append(rows.entry > -jnp.inf)
        is_upper_tail.append(jnp.ones_like(is_above))
    is_used = jnp.stack(is_used)
    tails = link.log_tail(jnp.where(is_used, predictors, 0), jnp.stack(is_upper_tail))
    lower, upper, *entry = jnp.where(is_used, tails, 0)
    ratio = jnp.where(is_bounded, jnp.where(is_above, upper - lower, lower - upper), -1)
    mass = jnp.where(is_above, lower, upper) + jnp.where(is_bounded, jnp.log(-jnp.expm1(ratio)), 0)
    return jnp.where(is_exact, terms, mass) - sum(entry)
