"""A weighted sum of terms, such as a log-likelihood, and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, matmul, namespace, rounding

# Two sums of n rounding errors agree this well once in 40 times; true sums, to eps * sqrt(n).
_NO_DIGITS = 0.03


class Point(NamedTuple):
    """Parameters, and the objective's derivatives there."""

    params: Array
    terms: Array
    gradient: Array
    information: Array  # minus the Hessian
    products: Array | None  # the outer products of the terms' gradients, times the weights' sizes

    def is_finite(self) -> Array:
        total = self.terms.sum() + self.gradient.sum() + self.information.sum()
        return namespace(total).isfinite(total)

    def score_products(self) -> Array:
        """`products`, for a point that came from autodiff."""
        assert self.products is not None
        return self.products


class _Sums(NamedTuple):
    gradient: Array  # by reverse mode
    total_score: Array  # the same, by forward mode
    hessian: Array
    products: Array


class Objective(NamedTuple):
    """sum_i weights[i] * terms(params)[i], for parameters of shape (p,).

    A long sum is differentiated faster in blocks that fit the processor's cache. For that, give
    `block(params, k)`, which returns the indices, the terms and the weights of block k, and the
    number of `blocks`. They are used only if they reproduce `terms`, as a time series would not.

    Derivatives come from autodiff, unless a concave objective has them in `closed_form`: a function
    from the parameters to the terms, the gradient and the information. That may use NumPy.
    """

    terms: Callable[[Array], Array]
    weights: AnyArray
    block: Callable[[Array, Array], tuple[Array, Array, Array]] | None = None
    blocks: int = 1
    closed_form: Callable[[Array], tuple[Array, Array, Array]] | None = None

    def plus(self, term: Callable[[Array], Array], weight: Scalar = 1.0) -> "Objective":
        """With one more term, such as minus a penalty. Each block gets an equal share of it."""
        index, block = len(self.weights), self.block

        def with_term(params: Array, k: Array) -> tuple[Array, Array, Array]:
            assert block is not None
            indices, terms, weights = block(params, k)
            weights = jnp.append(weights, jnp.asarray(weight / self.blocks, weights.dtype))
            return jnp.append(indices, index), jnp.append(terms, term(params)), weights

        return Objective(
            lambda params: jnp.append(self.terms(params), term(params)),
            jnp.append(self.weights, jnp.asarray(weight, self.weights.dtype)),
            block and with_term,
            self.blocks,
        )

    def gradient(self, params: Array) -> Array:
        return jax.vjp(self.terms, params)[1](self.weights)[0]

    def scores(self, params: Array) -> Array:
        """(n, p): the gradient of each term. Unlike `jax.jacfwd`, this allows a `custom_vjp`."""
        return self._derivatives(params)[1].T

    def at(self, params: Array) -> Point:
        if self.closed_form is not None:
            return Point(params, *self.closed_form(params), None)
        values, _, sums = self._derivatives(params) if self.block is None else self._blocked(params)
        gradient, total_score, hessian, products = sums
        # The derivatives in a parameter that cancels out are rounding errors, and steps along them
        # would run away. Forward and reverse mode round differently, which gives them away.
        size = jnp.maximum(jnp.sqrt(abs(self.weights).max() * products.diagonal()), abs(gradient))
        cancels = abs(gradient - total_score) > _NO_DIGITS * size
        either = cancels[:, None] | cancels[None, :]
        information, products = jnp.where(either, 0, jnp.stack([-hessian, products]))
        gradient = jnp.where(cancels, 0, gradient)
        return Point(params, values, gradient, (information + information.T) / 2, products)

    def change(self, before: Array, after: Array) -> Array:
        """The gain between two sets of terms. A difference of sums would lose more digits."""
        return (self.weights * (after - before)).sum()

    def noise(self, terms: Array) -> Array:
        """A bound on the rounding error of such a gain."""
        return jnp.finfo(terms.dtype).eps * (abs(self.weights) * (abs(terms) + 1)).sum()

    def _derivatives(self, params: Array) -> tuple[Array, Array, _Sums]:
        """The terms, their (p, n) scores, and the sums."""

        def with_gradient(params: Array) -> tuple[Array, Array]:
            values, pull_back = jax.vjp(self.terms, params)
            return values, pull_back(self.weights)[0]

        def along(direction: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            return jax.jvp(with_gradient, (params,), (direction,))

        axes = jnp.eye(len(params), dtype=params.dtype)
        (values, gradient), (scores, hessian) = jax.vmap(along, out_axes=(None, 0))(axes)
        products = matmul(scores * abs(self.weights)[None, :], scores.T)
        return values, scores, _Sums(gradient, matmul(scores, self.weights), hessian, products)

    def _blocked(self, params: Array) -> tuple[Array, None, _Sums]:
        values, block = self.terms(params), self.block
        assert block is not None

        def add(totals: _Sums, k: Array) -> tuple[_Sums, Array]:
            indices, _, weights = block(params, k)
            own, _, sums = Objective(lambda x: block(x, k)[1], weights)._derivatives(params)
            differs = abs(own - values[indices]) > rounding(own.dtype) * (abs(own) + 1)
            differs |= jnp.isfinite(own) != jnp.isfinite(values[indices])
            return jax.tree.map(jnp.add, totals, sums), differs.any()

        vector, matrix = jnp.zeros_like(params), jnp.zeros((len(params),) * 2, params.dtype)
        zeros = _Sums(vector, vector, matrix, matrix)
        sums, differs = jax.lax.scan(add, zeros, jnp.arange(self.blocks))
        sums = jax.lax.cond(differs.any(), lambda: self._derivatives(params)[2], lambda: sums)
        return values, None, sums
