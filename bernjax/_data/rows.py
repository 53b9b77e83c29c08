"""The arguments of `fit_batch`, split into those of each row."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.warp import Warp
from bernjax._runtime.arrays import is_traced
from bernjax._runtime.checks import pair

from .data import Data
from .ends import given_support


def _is_scalar(entry: object) -> bool:
    return not isinstance(entry, Data) and (isinstance(entry, str) or not np.iterable(entry))


def _listed(table: Any, name: str) -> list:
    if isinstance(table, Data | Mapping) or _is_scalar(table):
        raise TypeError(
            f"{name} must be a 2-D array or a list with one sample for each row, not "
            f"{type(table).__name__}. For one sample, use `fit`."
        )
    if hasattr(table, "ngroups"):  # a pandas groupby, whose items are (name, group)
        return [group for _, group in table]
    return list(np.asanyarray(table) if hasattr(table, "__array__") else table)


def _ends(support: Any, count: int) -> tuple[Any, Any]:
    """The two ends, each None, one number, or one for each row."""
    if support is None:
        return None, None
    low, high = (
        zip(*map(pair, support), strict=True) if _lists_pairs(support, count) else pair(support)
    )
    for end in (low, high):
        if not _is_scalar(end) and len(end) != count:
            raise ValueError(
                f"An end of the support has {len(end)} entries, but there are {count} rows. Give "
                "support=(low, high), with one number or one for each row in both."
            )
    return low, high


def _lists_pairs(support: Any, count: int) -> bool:
    if _is_scalar(support) or len(support) != count or any(map(_is_scalar, support)):
        return False
    # With two rows, 2 x 2 could be read either way. A tuple is (lows, highs), as in `dist.support`.
    return count != 2 or not isinstance(support, tuple)


def _by_row(warp: AnyWarp | None, count: int) -> bool:
    """Whether there is a warp for each row."""
    shape = () if warp is None else warp.batch_shape
    if shape and not (isinstance(warp, Warp) and shape == (count,)):
        raise ValueError(
            f"The warp is a batch of shape {shape}, and there are {count} rows. Pass one warp, or "
            "a `bernjax.Warp` whose parameters have an entry for each row."
        )
    return bool(shape)


def concrete_rows(
    data: Any, support: Any, sample_weight: Any, warp: AnyWarp | None
) -> list[tuple[Any, Any, Any, AnyWarp | None]]:
    """(data, support, sample_weight, warp) for each row. A row's own faults are left to its fit."""
    samples = _listed(data, "data")
    count = len(samples)
    if all(map(_is_scalar, samples)):
        found = f"{count} single numbers" if count else "no rows"
        raise ValueError(
            f"fit_batch takes one sample in each row, but data has {found}. "
            "For one sample, use `fit`."
        )
    weights = [None] * count if sample_weight is None else _listed(sample_weight, "sample_weight")
    if sample_weight is not None and all(w is not None and _is_scalar(w) for w in weights):
        weights = [np.asarray(sample_weight)] * count
    if len(weights) != count:
        raise ValueError(
            f"data has {count} rows but sample_weight has {len(weights)}. Lay the weights out like "
            "the data, or give one vector for all rows."
        )
    ends = _ends(support, count)
    if all(map(_is_scalar, ends)):
        given_support(ends)  # a support that is wrong for every row is the caller's error
    lows, highs = ([end] * count if _is_scalar(end) else list(end) for end in ends)
    warps = [warp] * count
    if _by_row(warp, count):
        warps = [
            jax.tree.map(lambda a, k=k: np.broadcast_to(a, count)[k], warp) for k in range(count)
        ]
    return list(zip(samples, zip(lows, highs, strict=True), weights, warps, strict=True))


def traced_rows(
    data: Any, support: Any, sample_weight: Any, warp: AnyWarp | None
) -> tuple[tuple, tuple]:
    """(data, support, sample_weight, warp) as arrays, and the axes to map them over."""
    kinds = isinstance(data, list | tuple) and all(isinstance(row, Data) for row in data)
    data = jax.tree.map(lambda *leaves: jnp.stack(leaves), *data) if kinds else jnp.asarray(data)
    if not kinds and data.ndim != 2:
        raise ValueError(
            f"Under a trace, fit_batch needs a 2-D array, not shape {data.shape}. Pad short rows, "
            "and give the padding a sample weight of 0."
        )
    low, high = _ends(support, count := len(jax.tree.leaves(data)[0]))
    ends = tuple(e if _is_scalar(e) and not is_traced(e) else jnp.asarray(e) for e in (low, high))
    weights = None if sample_weight is None else jnp.asarray(sample_weight)
    if weights is not None:
        weights = jnp.broadcast_to(weights, (count, weights.shape[-1]) if kinds else data.shape)
    if by_row := _by_row(warp, count):
        warp = jax.tree.map(lambda a: jnp.broadcast_to(a, count), warp)
    axes = 0, tuple(None if _is_scalar(end) else 0 for end in ends), 0, 0 if by_row else None
    return (data, ends, weights, warp), axes
