"""`Sketch`: any number of values in 64 kB."""

from __future__ import annotations

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import counts_vector, one_of, real_vector, same_length
from .._host import bucket, in_threads, padded
from .._observations import Points
from .._programs import program
from .kind import Kind
from .support import Ends, given_ends
from .values import refuse_infinite, refuse_missing, refuse_outside

# Bin j of either half of the support lies j^2 to (j + 1)^2 units from its end. So the bins narrow
# toward the ends just as the components do.
_BINS = 1024
_UNITS = 2 * _BINS**2
_CHUNK = 2**17


class Sketch(Kind):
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

    def __init__(self, support: Any) -> None:
        low, high = given_ends(support)
        if low is None or high is None:
            raise ValueError(
                f"A Sketch lays out its bins before it sees data, so it needs both ends of the "
                f"support, not {support}. Pass finite ends (a, b)."
            )
        self.support: tuple[float, float] = (low, high)
        self._moments = np.zeros((2 * _BINS, 4))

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
            counts = counts_vector(sample_weight, "sample weights")
            same_length(values=values, sample_weight=counts)
        size = min(bucket(len(values), 4096), _CHUNK)
        ends = (*self.support, *(float(values.dtype.type(end)) for end in self.support))

        def add(first: int) -> tuple[np.ndarray, np.ndarray]:
            part, weights = (a if a is None else a[first : first + size] for a in (values, counts))
            used = min(size, len(values) - first)
            if used < size:
                part, weights = (a if a is None else padded(a, size) for a in (part, weights))
            return _binned(part, weights, used, np.array(ends))

        moments, strays = self._moments, 0
        for chunk_moments, chunk_strays in in_threads(add, range(0, len(values), size)):
            moments, strays = moments + chunk_moments, strays + chunk_strays
        if strays:
            counts = np.ones(len(values), bool) if counts is None else counts
            refuse_missing(np.isnan(values) & (counts > 0) & (nan_policy == "raise"))
            refuse_infinite(values, counts)
            refuse_outside(values, counts, *self.support)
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

    def _with(self, moments: np.ndarray) -> Sketch:
        sketch = copy.copy(self)
        sketch._moments = moments
        return sketch

    def _nodes(self) -> Points:
        """The Gauss rule of each bin: two points with the same count and three moments."""
        total = self._moments[:, 0]
        first, second, third = self._moments[:, 1:].T / np.where(total > 0, total, 1)
        variance = second - first**2
        spread = np.sqrt(np.where(variance > 1e-10, variance, 0))
        skew = (third - 3 * first * variance - first**3) / np.where(spread > 0, spread**3, np.inf)
        upper = np.exp(np.arcsinh(skew / 2))  # the standardised nodes are this and -1 / this
        offsets = np.clip(first + spread * np.stack([-1 / upper, upper]), 0, 1)
        share = np.where(spread > 0, 1 / (1 + upper**2), 0)
        side, j = np.divmod(np.arange(2 * _BINS), _BINS)
        near = (j**2 + (2 * j + 1) * offsets) / _UNITS
        t, u = np.where(side, 1 - near, near), np.where(side, near, 1 - near)
        return Points(t.ravel(), u.ravel(), (total * np.stack([1 - share, share])).ravel())

    def _counts(self) -> np.ndarray:
        return np.asarray(self._nodes().counts)

    def _support(self, given: Ends, counts: np.ndarray) -> tuple[float, float]:
        if any(end not in (None, own) for end, own in zip(given, self.support, strict=True)):
            raise ValueError(
                f"The sketch was built on the support {self.support}, not {given}. Leave `support` "
                "out, or sketch the values again."
            )
        return self.support

    def _observe(self, low: float, high: float, counts: np.ndarray) -> tuple[Points, np.ndarray]:
        return self._nodes()._replace(counts=counts), np.full(len(counts), -np.log(high - low))


@program
def _binned(values: Array, counts: Array | None, used: Array, ends: Array) -> tuple[Array, Array]:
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
