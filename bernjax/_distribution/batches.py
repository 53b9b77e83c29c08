"""Indexing a batch of distributions, and handing one to `vmap` or `scan`.

The parameters of a batch only broadcast against each other, but JAX slices and stacks each leaf by
its first axis. So a distribution gives every leaf the whole batch shape when it is flattened.
"""

from typing import Any, TypeVar

import numpy as np

from bernjax._runtime.arrays import AnyArray, Scalar, is_traced, namespace

Index = tuple[AnyArray, ...]
Leaf = TypeVar("Leaf", bound=Scalar)


def batch_index(shape: tuple[int, ...], index: Any) -> Index:
    """For each axis of a batch, the positions along it that `index` selects."""
    if not shape:
        raise IndexError("This is one distribution, not a batch, so it cannot be indexed.")
    xp = namespace(index) if is_traced(index) else np
    return tuple(
        xp.asarray(np.broadcast_to(grid, shape))[index] for grid in np.indices(shape, sparse=True)
    )


def spread(leaf: Scalar, shape: tuple[int, ...], dtype: np.dtype) -> Scalar:
    """`leaf` with this whole shape. A Python number takes `dtype`, unless that would round it."""
    if np.shape(leaf) == shape:
        return leaf
    with np.errstate(over="ignore"):
        if isinstance(leaf, int | float) and float(np.asarray(leaf, dtype)) == leaf:
            leaf = np.asarray(leaf, dtype)
    return namespace(leaf).broadcast_to(leaf, shape)


def taken(leaf: Leaf, shape: tuple[int, ...], index: Index, trailing: int = 0) -> Leaf:
    """A parameter of a batch of this shape, at `index`. Its `trailing` axes are its own."""
    if np.ndim(leaf) == trailing and (not trailing or not np.ndim(index[0])):
        return leaf
    xp, own = namespace(leaf, index), np.shape(leaf)[np.ndim(leaf) - trailing :]
    part = xp.broadcast_to(leaf, (*shape, *own))[index]
    return float(part) if isinstance(part, np.generic) else part  # pyright: ignore
