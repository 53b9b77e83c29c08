"""Summaries of one distribution, from its weights, its degree and its support."""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_sh_legendre

from bernjax._problem.basis import Degree, matmul
from bernjax._runtime.arrays import AnyArray, jacobian, namespace, varying

from .polynomial import log_polynomial, polynomial
from .rules import OpenRule, Rule
from .support import Support


def _component_means(weights: Array, degree: Degree) -> Array:
    return namespace(weights).arange(1, len(weights) + 1, dtype=weights.dtype) / (degree + 2)


def mean(weights: Array, degree: Degree, support: Support) -> AnyArray:
    return matmul(weights, support.low + support.length * _component_means(weights, degree))


def variance(weights: Array, degree: Degree, support: Support) -> AnyArray:
    """The variance within the components plus that between them, which cannot cancel."""
    means = _component_means(weights, degree)
    spread = means * (1 - means) / (degree + 3) + (means - matmul(weights, means)) ** 2
    return support.length**2 * matmul(weights, spread)


def stddev(weights: Array, degree: Degree, support: Support) -> AnyArray:
    return support.length * variance(weights, degree, support._replace(length=1.0)) ** 0.5


@cache
def moment(order: int) -> Callable[[Array, Degree, Support], AnyArray]:
    """The summary E x^order. It is the same function each time, so its program is reused."""
    return partial(_moment, order)


def _moment(order: int, weights: Array, degree: Degree, support: Support) -> AnyArray:
    """By a Gauss rule that is exact for it."""
    t, sizes = _constants(weights, *roots_sh_legendre((len(weights) + order) // 2 + 1))
    masses = sizes * _densities(weights, degree, t, t[::-1])
    return matmul(masses, support.at(t, t[::-1]) ** order)


def entropy(weights: Array, degree: Degree, support: Support) -> AnyArray:
    t, u, sizes = _constants(weights, *nodes(len(weights)))
    log_density = log_polynomial((degree + 1) * weights, degree, t, u)
    masses = sizes * _densities(weights, degree, t, u)
    xp = namespace(weights)
    return matmul(masses, xp.log(support.length) - xp.where(masses > 0, log_density, 0))


def mode(weights: Array, degree: Degree, support: Support) -> AnyArray:
    """The highest of the few best peaks on a grid, each refined by bisection on the slope."""
    grid = _constants(weights, np.r_[0, nodes(len(weights))[0], 1])[0]

    def log_density(t: Array, weights: Array = weights) -> Array:
        return log_polynomial(weights, degree, t, 1 - t)

    fixed = partial(log_density, weights=jax.lax.stop_gradient(weights))
    heights = jnp.pad(fixed(grid), 1, constant_values=-jnp.inf)
    is_peak = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])
    peaks = jax.lax.top_k(jnp.where(is_peak, heights[1:-1], -jnp.inf), 4)[1]

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        rises = jax.vmap(jax.grad(fixed))(middle) > 0
        return jnp.where(rises, middle, ends[0]), jnp.where(rises, ends[1], middle)

    around = tuple(jnp.take(grid, (peaks + side).clip(0), mode="clip") for side in (-1, 1))
    left, right = jax.lax.fori_loop(0, 50, halve, around)
    tops = jnp.where(left == 0, left, right)
    top = tops[fixed(tops).argmax()]

    # The slope is zero at an interior mode, and that gives its derivative. An end stays put.
    interior = (top > 0) & (top < 1) & (jax.grad(jax.grad(fixed))(top) < 0)

    def condition(t: Array) -> Array:
        return jnp.where(interior, jax.grad(log_density)(t), t - top)

    t = jax.lax.custom_root(condition, top, lambda _, t: t, lambda g, y: y / g(jnp.ones_like(y)))
    return support.at(t, 1 - t)


def quadrature(weights: Array, degree: Degree, support: Support) -> Rule:
    t, u, sizes = _constants(weights, *nodes(len(weights)))
    return Rule(support.at(t, u), sizes * _densities(weights, degree, t, u))


def expectation(fn: Callable, rule: Rule | OpenRule) -> AnyArray:
    return rule.average(jax.vmap(lambda x: jnp.asarray(fn(x)))(rule.points))


def _densities(weights: Array, degree: Degree, t: Array, u: Array) -> Array:
    return polynomial((degree + 1) * weights, degree, t, u)


def _constants(like: Array, *arrays: np.ndarray) -> list[Array]:
    return [namespace(like).asarray(array, like.dtype) for array in arrays]


_legendre = cache(roots_sh_legendre)


def nodes(width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes (t, 1 - t) and sizes in the angle a, with t = sin(a)^2.

    In that angle all components are equally wide, about 1 / sqrt(degree), and a logarithm at an
    end is tamed. Widths up to 1,024 share one rule, so elevation does not change a result.
    """
    angles, sizes = _legendre(max(512, 16 * math.isqrt(width)))
    t = np.sin(angles * np.pi / 2) ** 2
    return t, t[::-1], sizes * np.pi / 2 * np.sin(angles * np.pi)


Equation = Callable[[Array], AnyArray]


def root(equation: Equation, guess: Array, scale: Equation) -> Array:
    """Solve equation(theta) = 0 for a vector theta, with implicit derivatives; or return NaN.

    `scale(theta)` is the size of the terms that must cancel, against which the residual is judged.
    """
    eps = jnp.finfo(guess.dtype).eps
    # Newton's step at every length from far too short to too long, all tried at once.
    lengths = 2.0 ** -jnp.arange(-1, 24, dtype=guess.dtype)

    def solve(function: Equation, start: Array) -> Array:
        def step(state: tuple) -> tuple:
            theta, size, _, steps = state
            direction = jnp.linalg.solve(jacobian(function, theta), function(theta))
            trials = theta - lengths[:, None] * direction
            sizes = jnp.nan_to_num(abs(jax.vmap(function)(trials)).sum(axis=1), nan=jnp.inf)
            gains = sizes.min() < size
            best = jnp.where(gains, trials[sizes.argmin()], theta)
            return best, jnp.minimum(sizes.min(), size), gains, steps + 1

        size = abs(function(start)).sum()
        state = varying((start, size, jnp.asarray(True), 0), size)
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < 100), step, state)[0]

    def tangent_solve(linear: Equation, target: Array) -> Array:
        return jnp.linalg.solve(jacobian(linear, target), target)

    theta = jax.lax.custom_root(equation, varying(guess, equation(guess)), solve, tangent_solve)
    found = jnp.all(abs(equation(theta)) <= eps**0.5 * scale(theta))
    return jnp.where(found, theta, jnp.nan)
