"""The arguments of `fit_batch`, split into those of each sample."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import is_traced
from bernjax._core.checks import pair, real_vector
from bernjax._core.frames import same_rows
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import given_support
from bernjax._distribution.warp import Warp

from .intake import cluster_codes, label_array
from .kinds import Data

_MOST_ROWS = 8192  # of one table, which bounds the memory that its padding takes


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


class Table(NamedTuple):
    """Samples of plain values, as arrays with a row for each. Weights of 0 fill the short ones."""

    rows: np.ndarray  # their places in the batch
    inputs: Inputs  # an end that is open in all of them is None
    were_float32: np.ndarray


class Batch(NamedTuple):
    """Lists with an entry for each sample, whose own faults are left to its fit."""

    samples: list
    lows: list
    highs: list
    weights: list
    clusters: list
    warp: AnyWarp | None  # one for all, or a batch

    def row(self, k: int) -> Inputs:
        ends = self.lows[k], self.highs[k]
        return Inputs(self.samples[k], ends, self.weights[k], self.clusters[k], self._warps(k))

    def tables(self, rows: np.ndarray, sizes: Sequence[int], fewest: int) -> Iterator[Table]:
        """Those of the `rows` that fit one of the `sizes`, wherever `fewest` are alike."""
        if len(rows) < fewest or not isinstance(self.warp, Warp | None):
            return
        samples, lows, highs, weights, clusters = ([own[k] for k in rows] for own in self[:-1])
        lengths = (first := _Ragged.of(samples, real_vector, sizes[-1])).lengths
        columns: list[_Ragged | None] = [first]
        is_plain = lengths > 0
        for name, given, read in ("weights", weights, real_vector), ("clusters", clusters, _coded):
            is_given = any(own is not None for own in given)
            columns.append(column := _Ragged.of(given, read, sizes[-1]) if is_given else None)
            if column:
                is_plain &= (column.lengths == lengths) & _have_same_rows(samples, given, name)
        try:
            low, high = _numbers(lows, -np.inf), _numbers(highs, np.inf)
        except (TypeError, ValueError):
            return
        is_open = np.array([low == -np.inf, high == np.inf])
        is_plain &= (is_open | np.isfinite([low, high])).all(axis=0) & ~(low >= high)
        classes = np.c_[np.searchsorted(sizes, lengths), is_open.T]
        for kind in np.unique(classes[is_plain], axis=0):
            alike = np.flatnonzero(is_plain & (classes == kind).all(axis=1))
            if len(alike) < fewest:
                continue
            for own in np.array_split(alike, 1 + len(alike) // _MOST_ROWS):
                values, counts, labels = (c and c.padded(own, sizes[kind[0]]) for c in columns)
                if counts is None:
                    counts = 1.0 * (np.arange(sizes[kind[0]]) < lengths[own, None])
                ends = None if kind[1] else low[own], None if kind[2] else high[own]
                inputs = Inputs(values, ends, counts, labels, self._warps(rows[own]))
                yield Table(rows[own], inputs, first.were_float32[own])

    def _warps(self, index: np.ndarray | int) -> AnyWarp | None:
        if self.warp is None or not (self.warp.batch_shape or np.ndim(index)):
            return self.warp
        return jax.tree.map(lambda a: np.broadcast_to(a, len(self.samples))[index], self.warp)


class _Ragged(NamedTuple):
    """Vectors, one after another. One that is too long, or is no vector, has a length of 0."""

    entries: np.ndarray
    lengths: np.ndarray
    were_float32: np.ndarray

    @classmethod
    def of(cls, parts: list, read: Callable[[Any, str], np.ndarray], longest: int) -> "_Ragged":
        def converted(part: Any) -> np.ndarray:
            try:
                return np.zeros(0) if part is None or isinstance(part, Data) else read(part, "")
            except (TypeError, ValueError):
                return np.zeros(0)

        are_vectors = set(map(type, parts)) == {np.ndarray} and all(
            ndim == 1 and dtype.kind in "fiu" for ndim, dtype in set(map(_LAYOUT, parts))
        )
        if not are_vectors or read is not real_vector:
            parts = [*map(converted, parts)]
        lengths = np.fromiter(map(len, parts), int)
        kept = [*compress(parts, lengths <= longest), np.zeros(0)]
        were_float32 = np.fromiter(map(_DTYPE, parts), object) == np.dtype(np.float32)
        return cls(np.concatenate(kept, dtype=float), lengths * (lengths <= longest), were_float32)

    def padded(self, rows: np.ndarray, size: int) -> np.ndarray:
        lengths, index = self.lengths[rows, None], np.arange(size)
        starts = self.lengths.cumsum()[rows, None] - lengths
        return np.where(index < lengths, self.entries.take(starts + index, mode="clip"), 0)


_LAYOUT, _DTYPE = attrgetter("ndim", "dtype"), attrgetter("dtype")


def _numbers(ends: list, open_: float) -> np.ndarray:
    return real_vector([open_ if end is None else end for end in ends], "support").astype(float)


def _codes(labels: Any) -> np.ndarray:
    """Cluster labels, which may be text, as numbers of the same shape. A missing one is NaN."""
    labels = label_array(labels)
    codes, missing, _ = cluster_codes(labels.ravel(), labels.size)
    return (np.where(missing, np.nan, codes) if missing.any() else codes).reshape(labels.shape)  # pyright: ignore


def _coded(labels: Any, name: str) -> np.ndarray:
    return real_vector(_codes(labels), name)


def _have_same_rows(samples: list, others: list, name: str) -> np.ndarray | bool:
    def agree(sample: Any, other: Any) -> bool:
        try:
            same_rows({"data": sample, name: other})
        except ValueError:
            return False
        return True

    return set(map(type, others)) == {np.ndarray} or np.array([*map(agree, samples, others)])


def concrete_rows(batch: Inputs) -> tuple[Batch, tuple[Hashable, ...] | None]:
    """The samples' inputs, and their keys if they have any."""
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
    _by_row(warp, count)
    return Batch(samples, lows, highs, weights, labels, warp), keys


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
    if clusters is not None and not is_traced(clusters):
        clusters = _codes(clusters)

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
