"""Run a formula wherever its arrays are.

Traced arrays go to JAX as they are. Concrete ones go to NumPy, which works in float64 and has
nothing to compile. But those that were put on a device stay there, and an accelerator keeps the
caller's precision.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    T,
    bucket,
    cast,
    in_jax,
    is_placed,
    is_traced,
    precision,
)
from bernjax._core.compiling import as_views, float64, lenient, on_automatic_axes, program
from bernjax._core.parallel import in_threads

_CHUNK = 2**15


class Method(NamedTuple):
    """Calls a method of its first argument. Equal ones share their programs."""

    name: str
    options: tuple[tuple[str, Hashable], ...] = ()

    def __call__(self, owner: object, *arguments: object) -> AnyArray:
        return getattr(owner, self.name)(*arguments, **dict(self.options))


def computed(function: Callable[..., AnyArray], dtype: np.dtype, *arrays: object) -> Array:
    """`function(*arrays)` as a JAX array of this dtype; worked out in float64 if it can be."""
    if is_traced(arrays):
        with lenient():
            return jnp.asarray(function(*cast(arrays, dtype)))
    if is_placed(arrays):
        return where_placed(function, dtype, *arrays, rounds=True)  # pyright: ignore
    with np.errstate(all="ignore"):
        return jax.device_put(np.asarray(function(*cast(arrays, float, np)), dtype))


def where_placed(function: Callable[..., T], dtype: np.dtype, *arrays: object, rounds: bool) -> T:
    """On the arrays' own devices, and as one program if the function is a `Method`.

    A CPU works in float64, and may round the result to `dtype`. An accelerator works in `dtype`.
    """
    placed = [leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, Array)]
    is_on_cpu = all(device.platform == "cpu" for leaf in placed for device in leaf.devices())
    with float64() if is_on_cpu else lenient(), jax.transfer_guard("allow"):
        working = precision(0.0) if is_on_cpu else dtype
        arguments = function, working, dtype if rounds else working, as_views(arrays)
        if isinstance(function, Method):
            with suppress(jax.errors.JAXTypeError):  # a user's warp may not be traceable
                return _compiled(*arguments)
        return _in_dtype(*arguments)


def _in_dtype(function: Callable[..., T], working: np.dtype, dtype: np.dtype, arrays: tuple) -> T:
    return cast(function(*cast(arrays, working)), dtype)


_compiled = jax.jit(_in_dtype, static_argnums=(0, 1, 2))


def on_device(formula: Callable[..., AnyArray]) -> Callable[..., AnyArray]:
    """`formula(weights, *points)`, as one program if its arrays are JAX's."""

    def whole(weights: Array, *points: object) -> AnyArray:
        like = partial(sum, jax.tree.leaves(points), weights.sum(axis=-1))
        return on_automatic_axes(formula, weights, *points, like=like)

    compiled, on_host = program(whole), np.errstate(all="ignore")(formula)
    return lambda *arrays: (compiled if in_jax(arrays) else on_host)(*arrays)


def in_tiles(
    function: Callable[..., AnyArray],
    parameters: AnyArray,
    *points: AnyArray,
    size: int = 0,
    most: int = 0,
) -> np.ndarray:
    """`function` of NumPy's parameters (..., k) and points, which broadcast, a tile at a time.

    A tile has a row for each distribution: parameters (rows, 1, k) and points (rows, columns).
    With a `size`, every tile is padded to that many points, so that few shapes are compiled.
    Otherwise it has at `most` so many, and by default few enough for a table of k entries each.
    """
    batch, width = parameters.shape[:-1], parameters.shape[-1]
    shape = np.broadcast_shapes(batch, *map(np.shape, points))
    shared = [length == 1 for length in (1,) * (len(shape) - len(batch)) + batch]
    order = np.argsort(shared, stable=True)
    result = np.empty([shape[axis] for axis in order], np.result_type(parameters, *points))
    if not result.size:
        return result.reshape(shape)
    table = result.reshape(math.prod(batch), -1)
    arranged = [np.broadcast_to(x, shape).transpose(order).reshape(table.shape) for x in points]
    parameters = parameters.reshape(-1, 1, width)

    rows, columns = table.shape
    most = size or most or min(max(2**19 // width, 128), 8192)  # so that it fits the cache
    across = most if rows == 1 else min(bucket(columns, 1), most)
    down = most // across

    @np.errstate(all="ignore")
    def fill(corner: tuple[int, int]) -> None:
        i, j = corner
        place = slice(i, i + down), slice(j, j + across)
        own, tile, target = parameters[place[0]], [x[place] for x in arranged], table[place]
        if size:
            some = np.arange(down).clip(max=len(own) - 1)
            others = np.arange(across).clip(max=target.shape[1] - 1)
            own, tile = own[some], [x[some[:, None], others] for x in tile]
        target[:] = function(own, *tile)[: len(target), : target.shape[1]]

    corners = [*itertools.product(range(0, rows, down), range(0, columns, across))]
    deque((in_threads if len(corners) > 8 else map)(fill, corners), 0)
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
