"""Run a formula written for one distribution on a batch of them, traced or not.

Traced input is handed to JAX as it is. Concrete input is worked out in float64 and padded to a few
sizes, so that a new degree or a new number of points seldom compiles anything.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._basis import elevate, elevation
from .._host import bucket, is_traced, padded
from .._programs import program
from .pointwise import Place, Support

_CHUNK = 2**15


def precision(*arrays: Any) -> np.dtype:
    """The dtype of a result: the widest of the arguments that the caller's setting allows."""
    return jnp.promote_types(jnp.result_type(float, *arrays), jnp.float32)


def measured(low: Any, high: Any) -> Support:
    return Support(low, high, high - low)


def place(x: Any, low: Any, high: Any) -> Place:
    """Where `x` lies in the support."""
    if is_traced(x, low, high):
        xp, length = jnp, high - low
        x = jnp.asarray(x, precision(x, low, high))
        length, low, high = (jnp.asarray(value, x.dtype) for value in (length, low, high))
        below, above = x < low, x > high
    else:
        # A float32 value that is the nearest float32 to an end is that end.
        xp, x = np, np.asarray(x)
        below, above = x < np.asarray(low, x.dtype), x > np.asarray(high, x.dtype)
        x, length = np.clip(x.astype(float), low, high), high - low
    x = xp.where(below, low, xp.where(above, high, x))
    return Place((x - low) / length, (high - x) / length, below, above)


def _vectorised(formula: Callable, degree: Any, weights: Array, rest: tuple) -> Any:
    if weights.ndim == 1 and len(rest) > 1:  # pointwise formulas take any array of points
        return formula(weights, degree, *rest)
    leaves, structure = jax.tree.flatten(rest)
    return jnp.vectorize(
        lambda w, *scalars: formula(w, degree, *structure.unflatten(scalars)),
        signature="(w)" + ",()" * len(leaves) + "->()",
    )(weights, *leaves)


_traced = jax.jit(_vectorised, static_argnums=(0, 1))
_concrete = program(_vectorised, static=1)
_concrete_bulk = program(_vectorised, static=1, bulk=True)


def cast(tree: Any, dtype: Any, asarray: Callable = jnp.asarray) -> Any:
    """Give every leaf that is not a flag the dtype."""
    return jax.tree.map(
        lambda a: asarray(a, bool if jnp.result_type(a).kind == "b" else dtype), tree
    )


def apply(formula: Callable, dtype: np.dtype, weights: Any, support: Support, *point: Any) -> Array:
    """`formula(weights, degree, support, *point)`, broadcast over all leading axes."""
    if is_traced(weights, support, point):
        return _traced(formula, weights.shape[-1] - 1, *cast((weights, (support, *point)), dtype))
    return to_caller(in_float64(formula, weights, support, *point), dtype)


def to_caller(result: np.ndarray, dtype: np.dtype) -> Array:
    with np.errstate(over="ignore"):
        return jax.device_put(result.astype(dtype))


def in_float64(formula: Callable, weights: Any, support: Support, *point: Any) -> np.ndarray:
    """`apply` for concrete input, with a float64 NumPy result."""
    weights, support, point = cast((weights, support, point), float, np.asarray)
    degree = weights.shape[-1] - 1
    shape = np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(point)))
    size = int(np.prod(shape))
    is_batch = weights.ndim > 1 or support.length.ndim > 0
    is_bulk = size > 4096
    width = bucket(degree + 1, 8, steps=4) if is_batch or is_bulk else bucket(degree + 1, 128)
    run = partial(_concrete_bulk if is_bulk else _concrete, formula, degree, padded(weights, width))
    if is_batch or not point:
        return run((support, *point))

    chunk = min(bucket(size, 256), _CHUNK)
    flat = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape).ravel(), point)
    result = np.empty(size)
    for first in range(0, size, chunk):
        part = slice(first, first + chunk)
        points = jax.tree.map(lambda leaf, part=part: padded(leaf[part], chunk), flat)
        result[part] = run((support, *points))[: size - first]
    return result.reshape(shape)


_elevation = program(
    lambda shape, m, target: elevation(m, target, shape, np.dtype(float)), static=1
)


def elevated(weights: Any, target: int) -> Any:
    """The weights at degree `target`: traced if they are, and otherwise in float64 NumPy."""
    degree = weights.shape[-1] - 1
    if target == degree:
        return weights
    if is_traced(weights):
        return elevate(weights, degree, target, target + 1)
    return weights @ elevation_matrix(degree, target)


def elevation_matrix(degree: int, target: int) -> np.ndarray:
    shape = (bucket(degree + 1, 128), bucket(target + 1, 128))
    return _elevation(shape, int(degree), int(target))[: degree + 1, : target + 1]
