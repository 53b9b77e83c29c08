"""`Sketch`: any number of values in 64 kB."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar
from bernjax._core.checks import real_vector, require
from bernjax._core.compression import from_power_sums, in_order, power_sums
from bernjax._core.parallel import in_threads
from bernjax._distribution.foreign import AnyWarp, as_warp, same_warp
from bernjax._distribution.scale import Scale, Support, Warped, concrete_ends
from bernjax._solve.observations import Points

from .ends import warped
from .intake import read_rows
from .kinds import Data, Values, check_reached

# Bin j of either half of the support lies j^2 to (j + 1)^2 units from its end. So the bins narrow
# toward the ends just as the components do.
_BINS = 1024
_UNITS = 2 * _BINS**2
_CHUNK = 2**18


class Sketch(Data):
    """A summary of fixed size that `fit` takes in place of the values.

    It keeps the count and three moments in each of 2,048 bins. Sketches are immutable, add with
    `+`, and can be pickled. The certificate of a fit is for the sketch, not for the raw values.
    With a `warp`, the bins are equal on its scale, the ends may be open, and a fit has that warp.

    >>> rng = np.random.default_rng(0)
    >>> sketch = bj.Sketch((0, 1))
    >>> for _ in range(3):
    ...     sketch = sketch.update(rng.beta(2, 5, 10_000))
    >>> print(bj.fit(sketch + sketch, degree=5).n)
    60000
    """

    _static = ("support",)
    _warp: AnyWarp | None = None
    _base: Scalar = 0.0  # under a warp: the sum of the logarithms of its density at the values

    def __init__(self, support: Any, *, warp: Any = None) -> None:
        low, high = concrete_ends(support, "A sketch")
        if warp is not None:
            self._warp = as_warp(warp, fixed=True)
            low, high = map(float, warped(Support.between(low, high), self._warp).ends)
        elif high - low == np.inf:
            raise ValueError(
                f"A Sketch lays out its bins before it sees data, so it needs both ends of the "
                f"support, not {support}. Pass finite ends (a, b), or a warp."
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
        given, values = {"values": values}, real_vector(values, "values")
        if not len(values):
            return self

        def weights(missing: np.ndarray) -> AnyArray:
            return read_rows(
                {"values": missing}, sample_weight, nan_policy=nan_policy, given=given
            ).weights

        # Missing values fall in no bin, which is when they are looked for: that saves a pass.
        counts = weights(np.broadcast_to(False, len(values)))
        counts = None if sample_weight is None else np.asarray(counts)
        scale = self._scale

        def add(first: int) -> tuple[np.ndarray, float, int]:
            part = slice(first, first + _CHUNK)
            return _binned(values[part], None if counts is None else counts[part], scale)

        totals = np.asarray(self._moments, float), self._base, 0
        for more in in_threads(add, range(0, len(values), _CHUNK)):
            totals = jax.tree.map(np.add, totals, more)
        moments, base, strays = totals
        if strays or not np.isfinite(base):
            missing = np.isnan(values)
            used = ~missing & (True if counts is None else counts > 0)
            if nan_policy == "raise":
                weights(missing)
            Values(values)._check_on(scale, used)
            with np.errstate(all="ignore"):
                check_reached(Values(values)._observe(scale, used)[1], values, used)
        return self._with(moments, base)

    def __add__(self, other: Sketch) -> Sketch:
        if not isinstance(other, Sketch):
            return NotImplemented
        if other.support != self.support or not same_warp(self._warp, other._warp):
            raise ValueError(
                f"Sketches on the supports {self.support} and {other.support} have different bins "
                "and cannot be added. Build both on one support, and with one warp or none."
            )
        return self._with(self._moments + other._moments, self._base + other._base)

    def __radd__(self, other: int) -> Sketch:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __repr__(self) -> str:
        warp = "" if self._warp is None else f", warp={self._warp}"
        return f"Sketch(support={self.support}{warp}, n={self.n:.15g})"

    @property
    def _scale(self) -> Scale:
        ends = self.support
        return Support.between(*ends) if self._warp is None else Warped(*ends, self._warp)

    def _with(self, moments: AnyArray, base: Scalar) -> Sketch:
        sketch = copy.copy(self)
        vars(sketch).update({"_moments": moments} | ({"_base": base} if self._warp else {}))
        return sketch

    def _nodes(self) -> Points:
        """The Gauss rule of each bin: two points with the same count and three moments."""
        counts, offsets = from_power_sums(self._moments)
        side, j = np.divmod(np.arange(2 * _BINS), _BINS)
        near = (j**2 + (2 * j + 1) * offsets) / _UNITS
        t, u = side + (1 - 2 * side) * near, 1 - side + (2 * side - 1) * near
        return Points(counts.ravel(), t.ravel(), u.ravel())

    def _missing(self) -> AnyArray:
        return np.zeros(4 * _BINS, bool)

    def _counts(self) -> AnyArray:
        return self._nodes().counts

    def _support(self, given: Support, counts: AnyArray) -> Support:
        return Support.between(*self.support)

    def _check_support(self, given: Support) -> Flag:
        """`require` that the ends which were given are the sketch's own."""
        (low, high), (own_low, own_high) = given.ends, self.support
        return require(
            ((low == -np.inf) | (low == own_low)) & ((high == np.inf) | (high == own_high)),
            lambda: (
                f"The sketch was built on the support {self.support}, not {given}. Leave `support` "
                "out, or sketch the values again."
            ),
        )

    def _observe(self, scale: Scale, counts: AnyArray) -> tuple[Points, Scalar]:
        base = -np.log(scale.length) if isinstance(scale, Support) else self._base / counts.sum()
        return replace(self._nodes(), counts=counts), base


@np.errstate(all="ignore")
def _binned(
    values: np.ndarray, counts: np.ndarray | None, scale: Scale
) -> tuple[np.ndarray, float, int]:
    """Each bin's sums of offset^0..3, the warp's log-likelihood, and how many are in no bin."""
    rising, counts = in_order(values, counts)
    lowest, highest = scale.tolerant(values.dtype)
    inside = slice(rising.searchsorted(lowest), rising.searchsorted(highest, "right"))
    strays, rising = len(rising) - len(rising[inside]), rising[inside].astype(float, copy=False)
    counts, base = None if counts is None else counts[inside], 0.0
    if isinstance(scale, Warped):
        (t, u, _, _), logs = scale.observe(rising)
        cut, base = t.searchsorted(0.5, "right"), np.sum(logs if counts is None else counts * logs)
        halves, length = (t[:cut], u[cut:][::-1]), 1.0
    else:
        low, high, length = scale
        cut = rising.searchsorted(low + length / 2, "right")
        halves = rising[:cut] - low, high - rising[cut:][::-1]
    weights = (None, None) if counts is None else (counts[:cut], counts[cut:][::-1])
    moments, j = np.zeros((2, _BINS, 4)), np.arange(float(_BINS))
    for sums, distances, own in zip(moments, halves, weights, strict=True):
        near = np.maximum(distances, 0) * (_UNITS / length)
        starts = near.searchsorted(j**2)
        sizes = np.diff(starts, append=len(near))
        near -= (j**2).repeat(sizes)
        near *= (1 / (2 * j + 1)).repeat(sizes)
        sums[sizes > 0] = power_sums(near, own, starts[sizes > 0])
    return moments.reshape(-1, 4), float(base), strays
