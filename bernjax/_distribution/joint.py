"""`Joint`: a margin for each variable, tied by a vine."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, cast, in_jax, is_traced, namespace, precision, record
from bernjax._core.checks import draws_shape, real_in_place
from bernjax._core.columns import Name, columns_by_name, position
from bernjax._core.compiling import lenient
from bernjax._core.status import warn

from . import storage, vine
from .bernstein import Bernstein, as_fields
from .conditional import Conditional, conditioned
from .copula import Copula, from_mixture
from .dispatch import computed, in_chunks, uniform_draws
from .parametric import Level
from .storage import Fields, entry, numbers
from .vine import Edge, Margins, Vine, is_regular

_USUAL_EXTREME = math.log(2000)  # the logit of the largest of 1,000 values, where none was saved
_FAR_OUT = math.log(100)  # a tail this much thinner than that of the most extreme row


@record
class Joint:
    """The distribution that `fit_joint` finds: a pytree.

    Rows have shape (..., len(names)). A data frame or a dict is matched to `names` by name.
    `margins` is indexed by position or by name.
    """

    margins: Margins
    _vine: Vine
    names: tuple[Name, ...] = field(metadata={"static": True})
    _extremes: AnyArray | None = None  # (columns, 2): the least and greatest logit of the data

    def log_prob(self, rows: Any) -> Array:
        """The logarithm of the density at each row; -inf outside the support of a margin."""
        return self._at(lambda _, log: log, rows)

    def prob(self, rows: Any) -> Array:
        """The density at each row."""
        return self._at(lambda xp, log: xp.exp(log), rows)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape (*sample_shape, len(names))."""
        shape, dtype = (len(self.names), *draws_shape(key, sample_shape)), self._dtype()
        return computed(quantiles, dtype, self, uniform_draws(key, shape, dtype))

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
        is_concrete = not is_traced(self, known)
        with lenient(), np.errstate(all="ignore"):
            arrays = (self, known)
            joint, known = (
                cast(arrays, float, np) if is_concrete else cast(arrays, precision(arrays))
            )
            logits = {k: joint._logit_of_given(k, x) for k, x in known.items()}
            left = [k for k in range(len(self.names)) if k not in known]
            return conditioned(
                tuple(joint.margins[k] for k in left),
                joint._data_extremes[np.array(left)],
                joint._vine,
                logits,
                tuple(self.names[k] for k in left),
            )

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
        fields = {"names": list(self.names), "margins": own, "edges": edges}
        fields["extremes"] = np.asarray(self._data_extremes, float).tolist()
        storage.write(path, "Joint", max(2, *(version for version, _ in saved)), fields)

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
        vine, extremes = Vine(tuple(copula or None for copula in copulas), edges), None
        if "extremes" in fields:
            extremes = np.asarray(numbers(entry(fields, "extremes", list), "extremes"), float)
            if extremes.shape != (len(names), 2) or not np.isfinite(extremes).all():
                raise ValueError('"extremes" must hold two finite numbers for each margin.')
        return cls(Margins(own, names), vine, names, extremes)

    def __repr__(self) -> str:
        return f"Joint(names={self.names})"

    @property
    def _data_extremes(self) -> AnyArray:
        if self._extremes is not None:
            return self._extremes
        usual = np.tile([-_USUAL_EXTREME, _USUAL_EXTREME], (len(self.names), 1))
        return usual.astype(self.margins[0].weights.dtype)

    def _logit_of_given(self, k: int, x: AnyArray) -> AnyArray:
        """That of column k's cdf. Where the column has no density, it is NaN or refused."""
        margin, extremes = self.margins[k], self._data_extremes[k]
        logit, log_density = vine.observed(margin, x)
        logit = vine.level(logit, extremes).logit
        # A density may vanish at a hard end, which is the limit of values that can be given.
        low, high = margin.support
        is_end = namespace(x).isfinite(x) & ((x == low) | (x == high))
        logit = namespace(logit).where((log_density > -np.inf) | is_end, logit, np.nan)
        if is_traced(logit):
            return logit
        if (bad := np.isnan(logit)).any():
            raise ValueError(
                f"Column {self.names[k]!r} has no density at {np.asarray(x)[bad][0]:.10g}, so "
                f"that cannot be given. Its support is {margin._scale}."
            )
        if (far := (logit < extremes[0] - _FAR_OUT) | (logit > extremes[1] + _FAR_OUT)).any():
            first, last = margin._formulas.quantile(extremes)
            warn(
                f"Column {self.names[k]!r} is given as {np.asarray(x)[far][0]:.10g}, far outside "
                f"the data, which run from about {first:.4g} to {last:.4g}. The result rests on "
                "the model's tails alone. Check the value and its unit."
            )
        return logit

    @lenient()
    def _dtype(self, *arguments: AnyArray) -> np.dtype:
        return precision(self.margins, [a for a in arguments if in_jax(a)])

    def _at(self, finish: Callable[..., AnyArray], rows: Any) -> Array:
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
    logits, logs = zip(*map(vine.observed, joint.margins, columns), strict=True)
    levels = map(vine.level, logits, joint._data_extremes)
    return sum(logs) + joint._vine.log_density(dict(enumerate(levels)))  # pyright: ignore


def quantiles(joint: Joint, uniforms: AnyArray) -> AnyArray:
    def logits(vine: Vine, *uniforms: AnyArray) -> AnyArray:
        drawn, _ = vine.draw(vine.order(), {}, dict(enumerate(map(Level.of, uniforms))))
        return namespace(uniforms).stack([drawn[k].logit for k in sorted(drawn)], axis=-1)

    drawn = in_chunks(logits, len(uniforms) ** 2, joint._vine, *uniforms)
    columns = [margin._formulas.quantile(drawn[..., k]) for k, margin in enumerate(joint.margins)]
    return namespace(columns).stack(columns, axis=-1)


def _edge(fields: Fields) -> Edge:
    pair, given = entry(fields, "pair", list), entry(fields, "given", list)
    if len(pair) != 2 or not all(type(variable) is int for variable in pair + given):
        raise ValueError('An edge must have a "pair" of positions, and a list of those "given".')
    return Edge(pair[0], pair[1], frozenset(given))
