"""Arrays: where they are, the primitives that differ between NumPy and JAX, and padding.

Behind the public functions, concrete arrays are NumPy's and traced ones are JAX's. Code that serves
both takes its operations from `namespace`, and the few that the two spell differently from here.
Concrete data then compile nothing for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from types import ModuleType
from typing import TypeVar, dataclass_transform

import jax.core
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array
from jax.typing import DTypeLike

AnyArray = Array | np.ndarray
Scalar = AnyArray | float
Flag = AnyArray | np.bool_ | bool
T = TypeVar("T")
Item = TypeVar("Item")
_CONCRETE = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int, bool})

_BLOCK = 2048  # terms that float32 can add up in one run, losing about two digits
UNTHREADED = 2**18  # the most multiplications for which OpenBLAS starts no threads


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree."""
    has_no_repr = cls.__repr__ is object.__repr__
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False, repr=has_no_repr)(cls))


def is_traced(*trees: object) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in _types(trees))


def is_placed(*trees: object) -> bool:
    """Whether an array is concrete, and lives on an accelerator or on devices that were chosen."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array)]
    return not is_traced(arrays) and any(
        array.committed or next(iter(array.devices())).platform != "cpu" for array in arrays
    )


def in_jax(*trees: object) -> bool:
    if _CONCRETE.issuperset(map(type, trees)) or not _types(trees):  # every formula asks
        return False
    return any(isinstance(leaf, Array) for leaf in jax.tree_util.tree_leaves(trees))


def _types(trees: tuple) -> set[type]:
    """Those of the leaves, but for the usual concrete ones."""
    return set(map(type, jax.tree_util.tree_leaves(trees))) - _CONCRETE


def namespace(*trees: object) -> ModuleType:
    return jnp if in_jax(*trees) else np


def special(*trees: object) -> ModuleType:
    return jax.scipy.special if in_jax(*trees) else scipy.special


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """a @ b, with all the digits of the dtype, which an accelerator would otherwise round away.

    A long float32 sum over a vector is taken in blocks, or its rounding would drift.
    """
    if not in_jax(a, b):
        return _on_one_thread_if_small(a, b)  # pyright: ignore
    length = np.shape(a)[-1]
    if np.ndim(b) > 1 or length <= 4 * _BLOCK or jnp.result_type(a, b) != jnp.float32:
        return jnp.matmul(a, b, precision="highest")
    whole = length - length % _BLOCK
    blocks = a[..., :whole].reshape(*a.shape[:-1], -1, _BLOCK), b[:whole].reshape(-1, _BLOCK)
    sums = jnp.einsum("...kj,kj->...k", *blocks, precision="highest")
    return sums.sum(axis=-1) + jnp.matmul(a[..., whole:], b[whole:], precision="highest")


def _on_one_thread_if_small(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """BLAS's threads spin for a while after a product, and slow the XLA programs that follow.

    So a product that is only a little too large for one thread is taken in pieces, along its
    longest axis.
    """
    if np.ndim(a) != 2 or np.ndim(b) != 2 or not 1 < len(a) * b.size / UNTHREADED <= 64:
        return a @ b
    size = max(*a.shape, *b.shape)
    step = max(size * UNTHREADED // (len(a) * b.size), 1)
    cuts = [slice(start, start + step) for start in range(0, size, step)]
    if size == len(b):
        return sum(a[:, cut] @ b[cut] for cut in cuts)  # pyright: ignore
    if size == len(a):
        return np.concatenate([a[cut] @ b for cut in cuts])
    return np.concatenate([a @ b[:, cut] for cut in cuts], axis=1)


def constant(tree: T) -> T:
    """`tree` with no derivative."""
    return jax.lax.stop_gradient(tree) if in_jax(tree) else tree


def varying(tree: T, *like: object) -> T:
    """`tree`, typed to differ between the shards of a `jax.shard_map` wherever `like` may.

    The state of a loop must start with the type that its steps give it.
    """
    if not (jax.sharding.get_abstract_mesh().manual_axes and in_jax(tree, like)):
        return tree
    flag = sum(jnp.sum(leaf != 0) for leaf in jax.tree.leaves(like)) > 0
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def while_loop(goes_on: Callable[[T], Flag], step: Callable[[T], T], state: T, *like: object) -> T:
    """`jax.lax.while_loop`, or Python's own for NumPy. The steps may close over arrays `like`."""
    if in_jax(state, like):
        return jax.lax.while_loop(
            goes_on, lambda own: varying(step(own), like), varying(state, like)
        )
    while goes_on(state):
        state = step(state)
    return state


def repeated(step: Callable[[T], T], state: T, count: int, *like: object) -> T:
    """After `count` steps, through which a gradient can pass. They may close over arrays `like`."""
    if in_jax(state, like):
        step = jax.checkpoint(step, prevent_cse=False)
        return jax.lax.fori_loop(0, count, lambda _, own: step(own), varying(state, like))
    for _ in range(count):
        state = step(state)
    return state


def cond(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond`, or Python's own `if` for NumPy."""
    if in_jax(flag):
        return jax.lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def map_first_axis(
    function: Callable[[AnyArray], AnyArray], rows: AnyArray, *like: object
) -> Array:
    """`jax.lax.map`, or Python's own loop for NumPy. The function may close over arrays `like`."""
    if in_jax(rows, like):
        return jax.lax.map(function, rows)
    return np.array([*map(function, rows)])  # pyright: ignore


def map_stacked(function: Callable[[AnyArray], T], rows: AnyArray) -> T:
    """`jax.vmap`, or Python's own loop for NumPy."""
    if in_jax(rows):
        return jax.vmap(function)(rows)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, rows))


def stacked_columns(rows: tuple[tuple[Scalar, ...], ...]) -> list[Array]:
    """Each column as one array, with the rows on a new last axis. All the entries broadcast."""
    xp, width = namespace(rows), len(rows[0])
    flat = xp.broadcast_arrays(*jax.tree.leaves(rows))
    return [xp.stack(flat[k::width], axis=-1) for k in range(width)]


def map_some(function: Callable[[Item], T], rows: Item, count: AnyArray | int | None) -> T:
    """`jax.vmap`. With a `count`, so many rows are worked out in turn, and the others get zeros."""
    if count is None:
        return jax.vmap(function)(rows)
    size, function = len(jax.tree.leaves(rows)[0]), jax.jit(function)  # so it is traced once

    def step(k: Array | int, results: T) -> T:
        found = function(jax.tree.map(itemgetter(k), rows))
        return jax.tree.map(lambda table, own: table.at[k].set(own), results, found)

    shapes = jax.eval_shape(function, jax.tree.map(itemgetter(0), rows))
    blank = jax.tree.map(lambda own: jnp.zeros((size, *own.shape), own.dtype), shapes)
    return jax.lax.fori_loop(0, count, step, blank)


def window(vector: AnyArray, start: AnyArray | int, size: int) -> Array:
    """vector[start : start + size], where the start may be traced."""
    if in_jax(start):
        return jax.lax.dynamic_slice_in_dim(jnp.asarray(vector), start, size)
    return vector[start : start + size]  # pyright: ignore


def with_entry(array: AnyArray, index: object, value: Scalar) -> Array:
    """A copy of `array` with that value at `index`."""
    if in_jax(array, value):
        return jnp.asarray(array).at[index].set(value)
    array = np.array(array)
    array[index] = value  # pyright: ignore
    return array  # pyright: ignore


def segment_sum(values: AnyArray, index: AnyArray, size: int) -> Array:
    """For each of `size` segments, the sum of the values whose `index` it is."""
    if in_jax(values, index):
        return jax.ops.segment_sum(values, index, size)
    return np.bincount(index, values, size)  # pyright: ignore


def precision(*trees: object) -> np.dtype:
    """The dtype of a result: the widest of the arguments that the caller's setting allows."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if type(leaf) is not float)  # a warp has many
    return jnp.promote_types(jnp.result_type(float, *arrays), jnp.float32)


def rounding(dtype: DTypeLike) -> float:
    """The relative error of an information matrix: a long sum loses a quarter of its digits."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def cast(tree: T, dtype: DTypeLike, xp: ModuleType = jnp) -> T:
    """Give the dtype to every leaf that is not a flag."""
    return jax.tree.map(lambda a: a if _is_flag(a) else xp.asarray(a, dtype), tree)


def on_host(tree: T) -> T:
    """Concrete arrays as NumPy's, with float64 for the floats and int for whole numbers."""

    def widened(leaf: AnyArray) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": float, "i": int}.get(leaf.dtype.kind, leaf.dtype), copy=False)[()]

    return jax.tree.map(widened, jax.device_get(tree))


def nan_unless(is_valid: Flag, tree: T, inputs: object) -> T:
    """The floats of `tree` where one fit `is_valid`. Else NaN, as are their slopes in `inputs`."""
    floats = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf) and _is_float(leaf)]
    total = jnp.where(is_valid, 0, sum(leaf.sum() for leaf in floats))
    spoilt = total * jnp.where(is_valid, 0, np.nan)

    def one(leaf: Scalar) -> Scalar:
        return jnp.where(is_valid, leaf, spoilt.astype(jnp.result_type(leaf)))

    return jax.tree.map(lambda leaf: one(leaf) if _is_float(leaf) else leaf, tree)


def _is_float(leaf: object) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)  # pyright: ignore


def may_be_set(flags: Flag | int) -> bool:
    """False only if the flags are concrete and none is set, so that some work can be skipped."""
    if isinstance(flags, bool | np.bool_):
        return bool(flags)
    return in_jax(flags) or bool(np.any(flags))


def _is_flag(leaf: object) -> bool:
    return getattr(leaf, "dtype", type(leaf)) == np.dtype(bool)


def bucket(size: int, smallest: int, steps: int = 1) -> int:
    """Round `size` up to one of `steps` sizes in each doubling, so that programs are reused."""
    if size <= smallest:
        return smallest
    step = max((1 << (int(size) - 1).bit_length() - 1) // steps, 1)
    return -(-int(size) // step) * step


Vector = TypeVar("Vector", bound=AnyArray)


def padded(array: Vector, size: int, fill: Scalar = 0) -> Vector:
    """`array` with its last axis cut or extended to `size`."""
    if array.shape[-1] == size:
        return array
    xp = jnp if isinstance(array, Array) else np
    more = xp.full((*array.shape[:-1], max(size - array.shape[-1], 0)), fill, array.dtype)
    return xp.concatenate([array[..., :size], more], axis=-1)  # pyright: ignore


def jacobian(function: Callable[[Array], AnyArray], vector: Array) -> Array:
    """`jax.jacfwd`, whose tangents have the vector's type inside a `jax.shard_map` too."""
    tangents = varying(jnp.eye(len(vector), dtype=vector.dtype), vector)
    return jax.vmap(lambda t: jax.jvp(function, (vector,), (t,))[1], out_axes=-1)(tangents)
