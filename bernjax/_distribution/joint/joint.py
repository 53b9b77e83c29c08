"""`Joint`: a margin for each variable, tied by a vine."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import field
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from bernjax._distribution import methods, storage
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.dispatch import computed, in_chunks, uniform_draws
from bernjax._distribution.fields import as_fields
from bernjax._distribution.storage import Fields, entry
from bernjax._runtime.arrays import AnyArray, in_jax, is_traced, namespace, precision, record
from bernjax._runtime.checks import draws_shape, real_in_place
from bernjax._runtime.columns import Name, columns_by_name, position
from bernjax._runtime.programs import lenient

from . import margins
from .conditional import Conditional, conditioned
from .copula import Copula, from_mixture
from .vine import Edge, Vine, is_regular


@record
class Joint:
    """The distribution that `fit_joint` finds: a pytree.

    Rows have shape (..., len(names)). A data frame or a dict is matched to `names` by name.
    """

    margins: tuple[Bernstein, ...]
    _vine: Vine
    names: tuple[Name, ...] = field(metadata={"static": True})

    def log_prob(self, rows: Any) -> Array:
        """The logarithm of the density at each row; -inf outside the support of a margin."""
        return self._at(lambda _, log: log, rows)

    def prob(self, rows: Any) -> Array:
        """The density at each row."""
        return self._at(lambda xp, log: xp.exp(log), rows)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape (*sample_shape, len(names))."""
        shape, dtype = (len(self.names), *draws_shape(key, sample_shape)), self._dtype()
        return computed(_quantiles, dtype, self, uniform_draws(key, shape, dtype))

    def given(self, values: Mapping[Name, Any]) -> Conditional:
        """The distribution of the other variables. A key is a name, or else a position."""
        if not hasattr(values, "items"):
            raise TypeError(
                f"given takes a dict such as {{{self.names[0]!r}: 1.0}}, not {values!r:.60}."
            )
        known = {
            position(k, self.names): real_in_place(x, f"column {k!r}") for k, x in values.items()
        }
        if len(known) < len(values) or not 0 < len(known) < len(self.names):
            raise ValueError(f"Give some of {self.names}, each once, and leave at least one out.")
        if len(known) < len(self.names) - 1 and any(x.ndim for x in known.values()):
            raise ValueError("With several variables left, each given value must be one number.")
        found = conditioned(self.margins, self._vine, known, self.names)
        for k, u in () if is_traced(found) else found._known.items():
            if (bad := np.isnan(u)).any():
                raise ValueError(
                    f"Column {self.names[k]!r} has no density at "
                    f"{np.asarray(known[k])[bad][0]:.10g}, so that cannot be given. Its support is "
                    f"{self.margins[k]._scale}."
                )
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the exact distribution to a JSON file, which `bernjax.load` reads."""
        saved = [as_fields(m.weights, m.support, m._warp) for m in self.margins]
        edges = [
            {
                "pair": [*edge[:2]],
                "given": sorted(edge.given),
                "copula": copula and from_mixture(copula)._fields(),
            }
            for edge, copula in zip(self._vine.edges, self._vine.copulas, strict=True)
        ]
        own = [{"version": version} | fields for version, fields in saved]
        storage.write(path, "Joint", 2, {"names": list(self.names), "margins": own, "edges": edges})

    @classmethod
    def _from_fields(cls, fields: Fields) -> Joint:
        names, saved = tuple(entry(fields, "names", list)), entry(fields, "edges", list)
        own = tuple(
            Bernstein._from_fields(entry({"margins": m}, "margins", dict))
            for m in entry(fields, "margins", list)
        )
        are_names = all(type(name) in (str, int) for name in names)
        if not (are_names and len({*names}) == len(names) == len(own)):
            raise ValueError('"names" must hold a distinct name for each of the "margins".')
        edges = tuple(map(_edge, saved))
        if not is_regular(edges, len(names)) or any(margin.batch_shape for margin in own):
            raise ValueError('The "edges" are not a vine of the "margins".')
        copulas = (e.get("copula") and Copula._from_fields(e["copula"])._mixture for e in saved)
        return cls(own, Vine(tuple(copula or None for copula in copulas), edges), names)

    def __repr__(self) -> str:
        return f"Joint(names={self.names})"

    @lenient()
    def _dtype(self, *arguments: AnyArray) -> np.dtype:
        return precision(self.margins, [a for a in arguments if in_jax(a)])

    def _at(self, finish: Any, rows: Any) -> Array:
        given = columns_by_name(rows, self.names, "rows")
        columns = [
            real_in_place(x, f"column {k!r}") for k, x in zip(self.names, given, strict=True)
        ]
        if not in_jax(self, columns):
            columns = [m._scale.widened(x) for m, x in zip(self.margins, columns, strict=True)]
        logs = partial(in_chunks, log_density, len(self.names) ** 2)
        return computed(
            lambda *a: finish(namespace(a), logs(*a)), self._dtype(*columns), self, *columns
        )


def log_density(joint: Joint, *columns: AnyArray) -> AnyArray:
    uniforms, logs = zip(*map(margins.observed, joint.margins, columns), strict=True)
    return sum(logs) + joint._vine.log_density(uniforms)  # pyright: ignore


def _quantiles(joint: Joint, levels: AnyArray) -> AnyArray:
    def on_uniform_scale(vine: Vine, *levels: AnyArray) -> AnyArray:
        drawn, _ = vine.draw(vine.order(), {}, dict(enumerate(levels)))
        return namespace(drawn).stack([drawn[k] for k in sorted(drawn)], axis=-1)

    uniforms = in_chunks(on_uniform_scale, len(levels) ** 2, joint._vine, *levels)
    columns = [
        methods.icdf(m.weights, m._scale, uniforms[..., k]) for k, m in enumerate(joint.margins)
    ]
    return namespace(columns).stack(columns, axis=-1)


def _edge(fields: Fields) -> Edge:
    pair, given = entry(fields, "pair", list), entry(fields, "given", list)
    if len(pair) != 2 or not all(type(variable) is int for variable in pair + given):
        raise ValueError('An edge must have a "pair" of positions, and a list of those "given".')
    return Edge(pair[0], pair[1], frozenset(given))
