"""`Sketch`: any number of values in 64 kB."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._distribution.support import Support
from bernjax._problem.nodes import gauss_rule
from bernjax._problem.observations import Points
from bernjax._runtime.arrays import AnyArray, Scalar, bucket, namespace, padded
from bernjax._runtime.checks import STRICT, Audit, one_of, real_vector, same_length
from bernjax._runtime.parallel import in_threads
from bernjax._runtime.programs import program

from .data import Data
from .ends import given_support
from .values import refuse_infinite, refuse_missing, refuse_outside

# Bin j of either half of the support lies j^2 to (j + 1)^2 units from its end. So the bins narrow
# toward the ends just as the components do.
_BINS = 1024
_UNITS = 2 * _BINS**2
_CHUNK = 2**17


class Sketch(Data):
    """A summary of fixed size that `fit` takes in place of the values.

    It keeps the count and three moments in each of 2,048 bins. Sketches are immutable, add with
    `+`, and can be pickled. The certificate of a fit is for the sketch, not for the raw values.

    >>> rng = np.random.default_rng(0)
    >>> sketch = bj.Sketch((0, 1))
    >>> for _ in range(3):
    ...     sketch = sketch.update(rng.beta(2, 5, 10_000))
    >>> print(bj.fit(sketch + sketch, degree=5).n)
    60000
    """

    _static = ("support",)

    def __init__(self, support: Any) -> None:
        low, high = map(float, given_support(support).ends)
        if high - low == np.inf:
            raise ValueError(
                f"A Sketch lays out its bins before it sees data, so it needs both ends of the "
                f"support, not {support}. Pass finite ends (a, b)."
            )
        self.support: tuple[float, float] = (low, high)
        self._moments: AnyArray = np.zeros((2 * _BINS, 4))

    @property
    def n(self) -> float:
        """How many values have been added."""
        return float(self._moments[:, 0].sum())

    def update(
        self, values: Any, sample_weight: Any = None, *, nan_policy: str = "raise"
    ) -> Sketch:
        """This sketch with `values` added. The last two arguments are those of `fit`."""
        one_of(nan_policy, ("raise", "omit"), "nan_policy")
        values, counts = real_vector(values, "values"), None
        if sample_weight is not None:
            counts = real_vector(sample_weight, "sample weights").astype(float)
            STRICT.counts(counts, "sample weights")
            same_length(values=values, sample_weight=counts)
        size = min(bucket(len(values), 4096), _CHUNK)
        ends = (*self.support, *(float(values.dtype.type(end)) for end in self.support))

        def add(first: int) -> tuple[Array, Array]:
            part, used = slice(first, first + size), min(size, len(values) - first)
            weights = None if counts is None else padded(counts[part], size)
            return _binned(padded(values[part], size), weights, used, np.array(ends))

        moments, strays = np.asarray(self._moments, float), 0
        for chunk_moments, chunk_strays in in_threads(add, range(0, len(values), size)):
            moments, strays = moments + chunk_moments, strays + chunk_strays
        if strays:
            counts = np.ones(len(values), bool) if counts is None else counts
            refuse_missing(np.isnan(values) & (counts > 0) & (nan_policy == "raise"), STRICT)
            refuse_infinite(values, counts, STRICT)
            refuse_outside(values, counts, Support.between(*self.support), STRICT)
        return self._with(moments)

    def __add__(self, other: Sketch) -> Sketch:
        if not isinstance(other, Sketch):
            return NotImplemented
        if other.support != self.support:
            raise ValueError(
                f"Sketches on the supports {self.support} and {other.support} have different bins "
                "and cannot be added. Build both on one support."
            )
        return self._with(self._moments + other._moments)

    def __radd__(self, other: int) -> Sketch:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __repr__(self) -> str:
        return f"Sketch(support={self.support}, n={self.n:.15g})"

    def _with(self, moments: AnyArray) -> Sketch:
        sketch = copy.copy(self)
        sketch._moments = moments
        return sketch

    def _nodes(self) -> Points:
        """The Gauss rule of each bin: two points with the same count and three moments."""
        xp, total = namespace(self), self._moments[:, 0]
        first, second, third = self._moments[:, 1:].T / xp.where(total > 0, total, 1)
        variance = second - first**2
        varies = variance > max(1e-10, 100 * xp.finfo(total.dtype).eps)
        steps, shares = gauss_rule(variance, third - 3 * first * variance - first**3, varies)
        offsets = xp.clip(first + steps, 0, 1)
        side, j = np.divmod(np.arange(2 * _BINS), _BINS)
        near = (j**2 + (2 * j + 1) * offsets) / _UNITS
        t, u = xp.where(side, 1 - near, near), xp.where(side, near, 1 - near)
        return Points((total * shares).ravel(), t.ravel(), u.ravel())

    def _missing(self) -> AnyArray:
        return np.zeros(4 * _BINS, bool)

    def _counts(self) -> AnyArray:
        return self._nodes().counts

    def _support(self, given: Support, counts: AnyArray, audit: Audit) -> Support:
        for end, own in zip(given.ends, self.support, strict=True):
            audit.require(
                (abs(end) == np.inf) | (end == own),
                lambda: (
                    f"The sketch was built on the support {self.support}, not {given}. Leave "
                    "`support` out, or sketch the values again."
                ),
            )
        return Support.between(*self.support)

    def _observe(self, support: Support, counts: AnyArray, audit: Audit) -> tuple[Points, Scalar]:
        return replace(self._nodes(), counts=counts), -np.log(support.length)


@program
def _binned(
    values: AnyArray, counts: AnyArray | None, used: int, ends: AnyArray
) -> tuple[Array, Array]:
    """Each bin's sums of offset^0..3, and how many of the first `used` values are in no bin."""
    low, high, lowest, highest = ends  # the last two are the ends rounded as the values are
    values = values.astype(float)
    inside = (values >= lowest) & (values <= highest)
    mirrored = values - low > high - values
    near = jnp.where(mirrored, high - values, values - low) * (_UNITS / (high - low))
    near = jnp.where(inside, jnp.maximum(near, 0), 0)
    j = jnp.minimum(jnp.floor(jnp.sqrt(near)), _BINS - 1)
    offset = ((near - j**2) / (2 * j + 1))[:, None]
    weight = jnp.where(
        inside & (jnp.arange(len(values)) < used), 1.0 if counts is None else counts, 0
    )
    power = jnp.arange(4)
    terms = weight[:, None] * jnp.where(power & 1, offset, 1) * jnp.where(power & 2, offset**2, 1)
    bins = j.astype(jnp.int32) + _BINS * mirrored
    strays = jnp.sum(~inside & (jnp.arange(len(values)) < used))
    return jnp.zeros((2 * _BINS, 4)).at[bins].add(terms, mode="promise_in_bounds"), strays
