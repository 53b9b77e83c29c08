"""A pytree of parameters as one flat vector, and which entries are smooth, limited or fixed."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from bernjax._core.arrays import AnyArray, Flag, namespace, with_entry
from bernjax._core.checks import real_or_traced, require
from bernjax._core.compiling import lenient
from bernjax._report.tables import first_few, indexed_names
from bernjax._solve.newton import Bounds

PyTree = Any
SINGLE = float(np.finfo(np.float32).eps)  # by which a start in float32 may miss its limit


@dataclass(frozen=True)
class Layout:
    """Where the leaves of a pytree of parameters lie in the flat vector."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[tuple[int, ...], ...]
    smooth: tuple[str, ...] = ()  # names of entries, which are the keys of a dict
    fixed: tuple[str, ...] = ()

    def unravel(self, vector: AnyArray) -> PyTree:
        """Leading axes of `vector` become those of each leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            entries = vector[..., start : start + math.prod(shape)]
            leaves.append(entries.reshape((*vector.shape[:-1], *shape))[()])
            start += math.prod(shape)
        return self.structure.unflatten(leaves)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def names(self) -> list[str]:
        """One for each number, from its path: "peak", "logits[2]", "signal.width"."""
        names = []
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            stem = "".join(map(_step, path))
            stem = stem[1:] if stem.startswith(".") else f"params{stem}"
            names += indexed_names(stem, shape)
        return names

    def places(self, entry: str) -> list[np.ndarray]:
        """The positions in the vector of each leaf of an entry, in the leaf's shape."""
        return jax.tree.leaves(self.unravel(np.arange(self.size))[entry])

    def flags(self, entries: Iterable[str]) -> np.ndarray:
        """For each number, whether it belongs to one of these entries."""
        flags = np.zeros(self.size, bool)
        for places in (own for entry in entries for own in self.places(entry)):
            flags[places] = True
        return flags

    def frequencies(self) -> np.ndarray:
        """(smooth entries, size): 1, 2, ... along the last axis of each, and 0 outside it."""
        table = np.zeros((len(self.smooth), self.size))
        for row, entry in zip(table, self.smooth, strict=True):
            for places in self.places(entry):
                row[places] = 1 + np.arange(places.shape[-1])
        return table


def _step(key: object) -> str:
    name = jax.tree_util.keystr((key,), simple=True)
    return f"[{name}]" if name.isdigit() else f".{name}"


def read_start(start: Any, smooth: Any, fixed: Any) -> tuple[Layout, AnyArray]:
    """The layout, and the start as a vector: NumPy's if nothing is traced."""
    leaves, structure = jax.tree.flatten(start)
    leaves = [real_or_traced(leaf, "Each leaf of start") for leaf in leaves]
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    if not layout.size:
        raise ValueError('start has no parameters. Pass their first values, as in {"mean": 0.0}.')
    fixed = _entries(fixed, "fixed", start)
    smooth = tuple(entry for entry in _entries(smooth, "smooth", start) if entry not in fixed)
    for entry in smooth:
        if not (places := layout.places(entry)) or not all(p.ndim and p.size for p in places):
            raise ValueError(
                f"smooth names {entry!r}, which must hold the coefficients of a series along its "
                "last axis. Start it at an array such as `np.zeros(16)`."
            )
    with lenient():
        vector = namespace(leaves).concatenate([leaf.ravel() for leaf in leaves])
    vector = vector.astype(float) if isinstance(vector, np.ndarray) else vector
    return replace(layout, smooth=smooth, fixed=fixed), vector


def _entries(given: Any, argument: str, start: Any) -> tuple[str, ...]:
    """Keys of `start`, in its own order."""
    given = () if given is None else [given] if isinstance(given, str) else given
    if not isinstance(given, Iterable) or (isinstance(given, Mapping) and argument != "limits"):
        remedy = " Each keeps its value in start." * (argument == "fixed")
        raise TypeError(
            f'{argument} must list names of entries of start, as in {argument}=["a"], not '
            f"{given!r:.60}.{remedy}"
        )
    if not (names := [*given]):
        return ()
    if not isinstance(start, Mapping):
        raise TypeError(
            f"{argument} names entries of start, so start must be a dict, not "
            f'{type(start).__name__}. Name the parameters, as in {{"mean": 0.0}}.'
        )
    if unknown := [name for name in names if name not in [*start]]:
        raise ValueError(
            f"{argument} names {unknown[0]!r:.60}, which is not in start. Choose among "
            f"{first_few([*map(repr, start)], 20)}."
        )
    return tuple(name for name in start if name in names)


@lenient()
def read_limits(limits: Any, start: Any, layout: Layout, vector: AnyArray) -> tuple[Bounds, Flag]:
    """The limits as two vectors, and whether the start lies within them."""
    if not isinstance(limits, Mapping | None):
        raise TypeError(f'limits must be a dict, as in {{"share": (0, 1)}}, not {limits!r:.60}.')
    if not (entries := _entries(limits, "limits", start)):
        return Bounds(), True
    ends: list[Any] = [np.full(layout.size, -np.inf), np.full(layout.size, np.inf)]
    for entry in entries:
        given = limits[entry]  # pyright: ignore[reportOptionalSubscript]
        try:
            for side, end in zip((0, 1), given, strict=True):
                for places in () if end is None else layout.places(entry):
                    own = real_or_traced(end, "limits")
                    own = namespace(own).broadcast_to(own, places.shape)
                    ends[side] = with_entry(ends[side], places, own)
        except (TypeError, ValueError):
            raise ValueError(
                f"The limits of {entry!r} must be a pair (lower, upper), not {given!r:.60}. Each "
                "is a number, an array of the entry's shape, or None for an open side."
            ) from None
    lower, upper = ends

    def about(is_met: AnyArray, fault: str) -> str:
        k = int(is_met.argmin())
        return (
            f"{layout.names()[k]} starts at {vector[k]:.10g}, and its limits are "
            f"({lower[k]:.10g}, {upper[k]:.10g}). {fault}"
        )

    are_ordered, slack = lower < upper, SINGLE * abs(vector)
    is_inside = ~((vector + slack < lower) | (vector - slack > upper))
    words = "The lower limit must be below the upper. To hold a parameter, list it in `fixed`."
    is_valid = require(are_ordered.all(), lambda: about(are_ordered, words))
    is_valid &= require(is_inside.all(), lambda: about(is_inside, "Start it within them."))
    return Bounds(lower, upper), is_valid
