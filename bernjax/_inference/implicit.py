"""The derivative of a maximum, by the implicit function theorem."""

from collections.abc import Callable

import jax
from jax import Array

from .covariance import Covariance


def differentiable_maximum(
    gradient: Callable[[Array], Array], maximum: Array, covariance: Covariance
) -> Array:
    """`maximum`, made differentiable in whatever `gradient` closes over.

    The gradient g stays 0 as the data move, so the maximum moves by I^-1 dg. It does not move in
    flat directions. Nothing is computed unless a derivative is taken.

    Args:
        gradient: That of the objective, as a function of the (p,) parameters.
        maximum: Where it is 0. Find it from inputs under `jax.lax.stop_gradient`.
        covariance: `from_information` of minus the objective's Hessian there; not a sandwich.
    """
    maximum, covariance = jax.lax.stop_gradient((maximum, covariance))

    def solve_tangent(times_hessian: Callable[[Array], Array], change: Array) -> Array:
        # A linear solve that knows its own matrix gives higher derivatives too.
        return jax.lax.custom_linear_solve(
            times_hessian, change, lambda _, vector: -covariance.solve(vector), symmetric=True
        )

    return jax.lax.custom_root(gradient, maximum, lambda _, found: found, solve_tangent)
