"""Run a formula written for one distribution on a batch of them, wherever their arrays are.

Traced arrays go to JAX as they are. Concrete ones are worked out in float64: on their own devices
if they were put there, and otherwise padded to a few sizes, so that a new shape seldom compiles.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._problem.basis import Degree, elevate, elevation
from bernjax._runtime.arrays import AnyArray, bucket, cast, in_jax, is_placed, is_traced, padded
from bernjax._runtime.programs import float64, program

from .support import Place, Support

Formula = Callable[..., AnyArray]  # of the weights, the degree, the support and perhaps points

_CHUNK = 2**15


def _vectorised(formula: Formula, degree: Degree, weights: AnyArray, rest: tuple) -> AnyArray:
    if weights.ndim == 1 and len(rest) > 1:  # pointwise formulas take any array of points
        return formula(weights, degree, *rest)
    leaves, structure = jax.tree.flatten(rest)
    return jnp.vectorize(
        lambda w, *scalars: formula(w, degree, *structure.unflatten(scalars)),
        signature="(w)" + ",()" * len(leaves) + "->()",
    )(weights, *leaves)


def _whole(formula: Formula, weights: AnyArray, rest: tuple) -> AnyArray:
    run = partial(_vectorised, formula, weights.shape[-1] - 1)
    sharding = jax.typeof(sum(jax.tree.leaves(rest), weights.sum(axis=-1))).sharding
    if not sharding.mesh.explicit_axes:
        return run(weights, rest)
    with jax.sharding.use_abstract_mesh(sharding.mesh):  # XLA lays out the steps between
        return jax.sharding.auto_axes(run, out_sharding=sharding)(weights, rest)


_as_it_is = program(_whole, static=1)
_padded = {bulk: program(_vectorised, static=1, bulk=bulk) for bulk in (False, True)}


def apply(
    formula: Formula, dtype: np.dtype, weights: AnyArray, support: Support, *point: AnyArray | Place
) -> Array:
    """`formula(weights, degree, support, *point)`, broadcast over all leading axes."""
    arrays = (weights, (support, *point))
    if is_traced(arrays):
        return jnp.asarray(_as_it_is(formula, *cast(arrays, dtype)))
    if is_placed(arrays):
        with float64():
            return jnp.asarray(_as_it_is(formula, *cast(arrays, float)), dtype)
    with np.errstate(over="ignore"):
        return jax.device_put(on_host(formula, weights, support, *point).astype(dtype))


def on_host(
    formula: Formula, weights: AnyArray, support: Support, *point: AnyArray | Place
) -> np.ndarray:
    """`apply` with a float64 NumPy result, as a table: a row of points for each distribution."""
    weights, support, point = cast((weights, support, point), float, np)
    batch = np.broadcast_shapes(weights.shape[:-1], *map(np.shape, jax.tree.leaves(support)))
    shape = np.broadcast_shapes(batch, *map(np.shape, jax.tree.leaves(point)))
    if 0 in shape:
        return np.empty(shape)
    order = np.argsort([n == 1 for n in (1,) * (len(shape) - len(batch)) + batch], stable=True)
    result = np.empty([shape[axis] for axis in order])
    table, degree = result.reshape(math.prod(batch), -1), weights.shape[-1] - 1
    point = jax.tree.map(
        lambda x: np.broadcast_to(x, shape).transpose(order).reshape(table.shape), point
    )

    rows, columns = table.shape
    is_bulk = table.size > 4096
    width = bucket(degree + 1, 8, steps=4) if rows > 1 or is_bulk else bucket(degree + 1, 128)
    across = min(bucket(columns, max(256 // bucket(rows, 1), 1)), _CHUNK) if point else 1
    down = min(bucket(rows, 1), _CHUNK // across)
    weights = np.broadcast_to(padded(weights, width), (*batch, width)).reshape(rows, 1, width)
    support = jax.tree.map(lambda end: np.broadcast_to(end, batch).reshape(rows, 1), support)
    for i, j in itertools.product(range(0, rows, down), range(0, columns, across)):
        some = 0 if rows == 1 else np.arange(i, i + down).clip(max=rows - 1)
        own, ends = jax.tree.map(lambda a, some=some: a[some], (weights, support))
        if rows == 1:
            own, ends = jax.tree.map(lambda a: a[0], (own, ends))
        tile = jax.tree.map(lambda x, at=(some, slice(j, j + across)): padded(x[at], across), point)
        values = _padded[is_bulk](formula, degree, own, (ends, *tile)).reshape(down, across)
        table[i : i + down, j : j + across] = values[: rows - i, : columns - j]
    return result.transpose(np.argsort(order))


def uniform_draws(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    """Uniform draws in (0, 1). Where a key's first draws are the same at any size, a few serve."""
    draw = partial(jax.random.uniform, key, dtype=dtype, minval=jnp.finfo(dtype).eps / 4)
    by_index = jax.threefry_partitionable.value and "threefry" in str(jax.random.key_impl(key))
    if is_traced(key) or is_placed(key) or not by_index:
        return draw(shape)
    draws = draw((bucket(size := math.prod(shape), 512, steps=4 if size > _CHUNK else 1),))
    return (draws if is_traced(draws) else np.asarray(draws))[:size].reshape(shape)


@partial(program, static=1)
def _elevation(shape: tuple[int, int], degree: Degree, target: Degree) -> Array:
    return elevation(degree, target, shape, np.dtype(float))


def elevated(weights: AnyArray, degree: Degree, target: int) -> AnyArray:
    """Weights of `degree`, which zeros may follow, as the same density at degree `target`."""
    if not in_jax(degree) and degree == target:
        return weights[..., : target + 1]
    if in_jax(weights, degree):
        return elevate(weights, degree, target, target + 1)
    shape = (bucket(int(degree) + 1, 128), bucket(target + 1, 128))
    matrix = _elevation(shape, int(degree), int(target))
    return weights[..., : degree + 1] @ matrix[: degree + 1, : target + 1]
