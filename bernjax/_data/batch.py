"""The arguments of `fit_batch`, split into those of each sample."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import is_traced
from bernjax._core.checks import pair
from bernjax._core.frames import same_rows
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import given_support
from bernjax._distribution.warp import Warp

from .intake import cluster_codes, label_array
from .kinds import Data


class Inputs(NamedTuple):
    """What the user passed for one sample, unchecked."""

    data: Any
    support: Any
    sample_weight: Any = None
    clusters: Any = None
    warp: AnyWarp | None = None


def _is_scalar(entry: object) -> bool:
    return not isinstance(entry, Data) and (isinstance(entry, str) or not np.iterable(entry))


def _is_groupby(table: object) -> bool:
    return hasattr(table, "ngroups")  # pandas', whose items are (key, group)


def _by_key(table: Any) -> dict[Hashable, Any] | None:
    """The samples of a groupby or a dict, which have keys."""
    if _is_groupby(table):
        return dict(iter(table))
    return dict(table) if isinstance(table, Mapping) else None


def _listed(table: Any, name: str) -> list:
    if isinstance(table, Data) or _is_scalar(table):
        raise TypeError(
            f"{name} must be a 2-D array or a list with one sample for each row, not "
            f"{type(table).__name__}. For one sample, use `fit`."
        )
    return list(np.asanyarray(table) if hasattr(table, "__array__") else table)


def _for_each(given: Any, name: str, data: Any, keys: tuple | None, count: int) -> list:
    """Weights or clusters: laid out like `data`, a column of its frame, or one vector for all."""
    if given is None:
        return [None] * count
    if (keyed := _by_key(given)) is not None:
        if lacking := [key for key in keys or () if key not in keyed]:
            raise ValueError(f"{name} has no group {lacking[0]!r}. Group it as the data are.")
        parts = list(keyed.values()) if keys is None else [keyed[key] for key in keys]
    else:
        parts = _listed(given, name)
        if all(entry is not None and _is_scalar(entry) for entry in parts):
            if not (_is_groupby(data) and len(parts) == len(data.obj)):
                return [np.asarray(given)] * count
            parts = _split_like(data, given, name)
    if len(parts) != count:
        raise ValueError(
            f"data has {count} rows but {name} has {len(parts)}. Lay it out like the data, or "
            "give one vector for all rows."
        )
    return parts


def _split_like(grouped: Any, column: Any, name: str) -> list[np.ndarray]:
    """A column of the frame that was grouped, as a part for each group, empty ones too."""
    # A `pandas.Grouper` sorts the rows by time, and has no public record of their first order.
    moved = getattr(getattr(grouped, "_grouper", None), "indexer", None)
    moved = np.arange(len(column)) if moved is None else moved
    same_rows({"data": grouped.obj.iloc[np.argsort(moved)], name: column})
    order = np.argsort(grouped.ngroup().to_numpy(), stable=True)  # rows with no key come last
    ends = np.cumsum([len(group) for _, group in grouped])
    return np.split(label_array(column)[moved][order], ends)[:-1]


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


def concrete_rows(batch: Inputs) -> tuple[list[Inputs], tuple[Hashable, ...] | None]:
    """Each sample's inputs, and their keys if they have any. Its own faults are left to its fit."""
    data, support, sample_weight, clusters, warp = batch
    keyed = _by_key(data)
    keys = None if keyed is None else tuple(keyed)
    samples = _listed(data, "data") if keyed is None else list(keyed.values())
    count = len(samples)
    if all(map(_is_scalar, samples)):
        found = f"{count} single numbers" if count else "no rows"
        raise ValueError(
            f"fit_batch takes one sample in each row, but data has {found}. "
            "For one sample, use `fit`."
        )
    weights = _for_each(sample_weight, "sample_weight", data, keys, count)
    labels = _for_each(clusters, "clusters", data, keys, count)
    ends = _ends(support, count)
    if all(map(_is_scalar, ends)):
        given_support(ends)  # a support that is wrong for every row is the caller's error
    lows, highs = ([end] * count if _is_scalar(end) else list(end) for end in ends)
    warps = [warp] * count
    if _by_row(warp, count):
        warps = [
            jax.tree.map(lambda a, k=k: np.broadcast_to(a, count)[k], warp) for k in range(count)
        ]
    return list(map(Inputs, samples, zip(lows, highs, strict=True), weights, labels, warps)), keys


def traced_rows(batch: Inputs) -> tuple[Inputs, Inputs]:
    """The inputs as arrays, and the axes to map them over."""
    data, support, sample_weight, clusters, warp = batch
    if _by_key(data) is not None:
        raise TypeError("Under a trace, fit_batch needs a 2-D array, not groups. Stack them.")
    kinds = isinstance(data, list | tuple) and all(isinstance(row, Data) for row in data)
    data = jax.tree.map(lambda *leaves: jnp.stack(leaves), *data) if kinds else jnp.asarray(data)
    if not kinds and data.ndim != 2:
        raise ValueError(
            f"Under a trace, fit_batch needs a 2-D array, not shape {data.shape}. Pad short rows, "
            "and give the padding a sample weight of 0."
        )
    low, high = _ends(support, count := len(jax.tree.leaves(data)[0]))
    ends = tuple(e if _is_scalar(e) and not is_traced(e) else jnp.asarray(e) for e in (low, high))
    if clusters is not None and not is_traced(clusters):  # labels may be text
        codes, missing, _ = cluster_codes(label_array(clusters).ravel(), np.size(clusters))
        clusters = (np.where(missing, np.nan, codes) if missing.any() else codes).reshape(
            np.shape(clusters)
        )

    def for_each(given: Any) -> Array | None:
        if given is None:
            return None
        given = jnp.asarray(given)
        return jnp.broadcast_to(given, (count, given.shape[-1]) if kinds else data.shape)

    if by_row := _by_row(warp, count):
        warp = jax.tree.map(lambda a: jnp.broadcast_to(a, count), warp)
    end_axes = tuple(None if _is_scalar(end) else 0 for end in ends)
    axes: Any = 0, end_axes, 0, 0, 0 if by_row else None
    return Inputs(data, ends, for_each(sample_weight), for_each(clusters), warp), Inputs(*axes)
