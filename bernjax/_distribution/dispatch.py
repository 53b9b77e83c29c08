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

from bernjax._problem.basis import Degree, elevate
from bernjax._runtime.arrays import (
    AnyArray,
    T,
    bucket,
    cast,
    in_jax,
    is_placed,
    is_traced,
    padded,
    precision,
)
from bernjax._runtime.programs import float64, lenient, program

from . import pointwise, summaries
from .support import Place, Support

Formula = Callable[..., AnyArray]  # of the weights, the degree, the support and perhaps points

_CHUNK = 2**15
# Up to this much work on one distribution is left to NumPy. The mode needs JAX's derivatives.
_SMALL_ENTRIES = 2**18
_COSTS: dict[Formula, float] = {
    pointwise.icdf: 8,
    pointwise.logit_quantile: 8,
    summaries.mode: np.inf,
}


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
        return jax.sharding.auto_axes(run, out_sharding=sharding)(weights, rest)  # pyright: ignore


_as_it_is = program(_whole, static=1)
_padded = {bulk: program(_vectorised, static=1, bulk=bulk) for bulk in (False, True)}


def computed(function: Callable[..., AnyArray], dtype: np.dtype, *arrays: object) -> Array:
    """`function(*arrays)` as a JAX array of this dtype; worked out in float64 if it can be."""
    if is_traced(arrays):
        with lenient():
            return jnp.asarray(function(*cast(arrays, dtype)))
    if is_placed(arrays):
        with float64():
            return jnp.asarray(function(*cast(arrays, float)), dtype)
    with np.errstate(all="ignore"):
        return jax.device_put(np.asarray(function(*cast(arrays, float, np)), dtype))


def worked(function: Callable[..., T], *arrays: object) -> T:
    """The same for a result that is kept for more work: concrete arrays stay NumPy's float64."""
    with lenient(), np.errstate(all="ignore"):
        return function(
            *(cast(arrays, precision(arrays)) if is_traced(arrays) else cast(arrays, float, np))
        )


def mapped(
    formula: Formula, weights: AnyArray, support: Support, *point: AnyArray | Place
) -> AnyArray:
    """`formula(weights, degree, support, *point)`, broadcast over all leading axes."""
    if in_jax(weights, support, point):
        return _as_it_is(formula, weights, (support, *point))
    weights, support, point = cast((weights, support, point), float, np)
    batch = np.broadcast_shapes(weights.shape[:-1], *map(np.shape, support))
    shape = np.broadcast_shapes(batch, *map(np.shape, jax.tree.leaves(point)))
    if 0 in shape:
        return np.empty(shape)
    cost = math.prod(shape) * len(weights) * _COSTS.get(formula, 1)
    if not batch and cost <= _SMALL_ENTRIES:
        with np.errstate(all="ignore"):
            return np.asarray(formula(weights, len(weights) - 1, support, *point))
    return _in_tiles(formula, weights, support, point, batch, shape)


def _in_tiles(
    formula: Formula,
    weights: AnyArray,
    support: Support,
    point: tuple,
    batch: tuple[int, ...],
    shape: tuple[int, ...],
) -> np.ndarray:
    """As a table, with a row of points for each distribution, in tiles of a few sizes."""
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


def in_chunks(
    function: Callable[..., AnyArray], cost: int, model: object, *points: AnyArray
) -> AnyArray:
    """`function(model, *points)`. NumPy takes a few points at a time, to bound its tables."""
    size = int(np.clip(2**23 // cost, 512, _CHUNK // 2))
    shape = np.broadcast_shapes(*map(np.shape, points))
    if in_jax(model, points) or math.prod(shape) <= size:
        return function(model, *points)
    flat = [np.broadcast_to(array, shape).ravel() for array in points]
    parts = [
        function(model, *(a[k : k + size] for a in flat)) for k in range(0, len(flat[0]), size)
    ]
    return np.concatenate(parts).reshape(*shape, *parts[0].shape[1:])


def uniform_draws(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    """Uniform draws in (0, 1). Where a key's first draws are the same at any size, a few serve."""
    draw = partial(jax.random.uniform, key, dtype=dtype, minval=jnp.finfo(dtype).eps / 4)
    by_index = jax.threefry_partitionable.value and "threefry" in str(jax.random.key_impl(key))
    if is_traced(key) or is_placed(key) or not by_index:
        return draw(shape)
    draws = draw((bucket(size := math.prod(shape), 512, steps=4 if size > _CHUNK else 1),))
    return (draws if is_traced(draws) else np.asarray(draws))[:size].reshape(shape)


def elevated(weights: AnyArray, degree: Degree, target: int) -> AnyArray:
    """Weights of `degree`, which zeros may follow, as the same density at degree `target`."""
    if not in_jax(degree) and degree == target:
        return weights[..., : target + 1]
    if in_jax(weights, degree):
        return elevate(weights, degree, target, target + 1)
    return elevate(weights[..., : degree + 1].astype(float), degree, target, target + 1)
