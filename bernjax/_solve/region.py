"""The weights that a constraint allows, in the form that the solvers use.

Shapes, symmetry and zeros each allow the mixtures of a few fixed weight vectors, the generators.
The solvers find the `shares` of those: the same problem as before, with other components. Known
values at the ends and a known mean add up to three linear equalities on the shares.
"""

from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, T, matmul, namespace, record
from bernjax._core.basis import Degree, basis

Modes = tuple[Degree, Degree]  # the first and the last index at which unimodal weights may peak
# Entry i of generator k at degree m, up to scale.
_Shape = Callable[[AnyArray, AnyArray, Degree], AnyArray]


def _hinge(k: AnyArray, i: AnyArray, m: Degree) -> AnyArray:
    return (k < m) * (k + 1 - i) * (i <= k) + (k >= m)


def _tent(k: AnyArray, i: AnyArray, m: Degree) -> Array:
    return jnp.where(i < k, i * jnp.maximum(m - k, 1), (m - i + (k == m)) * jnp.maximum(k, 1))


SHAPES: dict[str, _Shape] = {
    "increasing": lambda k, i, m: i >= k,
    "decreasing": lambda k, i, m: i <= k,
    "convex": lambda k, i, m: jnp.where(k <= m, _hinge(k, i, m), _hinge(2 * m + 1 - k, m - i, m)),
    "concave": lambda k, i, m: jnp.where(k == m, i + (m == 0), _tent(k, i, m)),
    "convex-decreasing": _hinge,
    "unimodal": lambda k, i, m: (i >= k) & (i <= m - k),  # the symmetric case; see `_around`
}
_MONOTONE = ("increasing", "decreasing", "convex-decreasing")


def _around(k: AnyArray, i: AnyArray, modes: Modes) -> AnyArray:
    """Weights that rise up to index modes[0], fall from modes[1] + 1, and are free between.

    With both equal, they are unimodal. A wider range holds every narrower one.
    """
    first, last = modes
    return (i >= jnp.minimum(k, last + 1)) & (i <= jnp.maximum(k, first))


class Region(NamedTuple):
    """The shares that are allowed at one degree, and the weights that they stand for."""

    generators: Array | None  # (size, width), or None for the components themselves
    allowed: AnyArray  # (size,): which shares may be positive
    equalities: AnyArray  # (equalities, size): these times the shares must be zero
    floor: Array | None = None  # (width,): weights that every generator is topped up with

    def weights(self, shares: AnyArray) -> AnyArray:
        weights = shares if self.generators is None else matmul(shares, self.generators)
        if self.floor is None:
            return weights
        return (1 - self.floor.sum()) * weights + weights.sum(axis=-1, keepdims=True) * self.floor

    def per_share(self, per_weight: AnyArray) -> AnyArray:
        """Turn rows or a gradient, one for each weight, into one for each share."""
        if self.floor is not None:
            own = (1 - self.floor.sum()) * per_weight + matmul(self.floor, per_weight)
            per_weight = (own.T * self.allowed).T
        return per_weight if self.generators is None else matmul(self.generators, per_weight)


@record
class Restriction:
    """A constraint on the unit scale. It gives a region at each degree."""

    at_low: Scalar | None = None
    at_high: Scalar | None = None
    mean: Scalar | None = None
    floor: Scalar | None = None  # the share of the weight that stays uniform; only if all is free
    # Under a warp: points t and u, and the numbers that times the density there add to the mean.
    quadrature: tuple[AnyArray, AnyArray, AnyArray] | None = None
    shape: str | None = field(default=None, metadata={"static": True})
    symmetric: bool = field(default=False, metadata={"static": True})
    zeros: tuple[int, ...] = field(default=(), metadata={"static": True})

    @property
    def equalities(self) -> int:
        return sum(value is not None for value in (self.at_low, self.at_high, self.mean))

    @property
    def is_free(self) -> bool:
        return not (self.equalities or self.shape or self.symmetric or self.zeros)

    @property
    def has_modes(self) -> bool:
        """Whether this is a union of convex regions, one for each position of the mode."""
        return self.shape == "unimodal" and not self.symmetric

    def size(self, width: T) -> T:
        """The number of shares that go with `width` weights."""
        return 2 * width if self.shape == "convex" and not self.symmetric else width  # pyright: ignore

    def region(self, degree: Degree, modes: Modes, width: int, dtype: np.dtype) -> Region:
        xp = namespace(degree) if self.is_free else jnp
        index = xp.arange(width)
        if self.is_free:
            allowed = index <= degree
            region = Region(None, allowed, xp.zeros((0, width), dtype))
            if self.floor is None:
                return region
            return region._replace(floor=(allowed * self.floor / (degree + 1)).astype(dtype))
        generators = jnp.asarray(self._generators(degree, modes, width), dtype)
        banned = jnp.zeros(width, bool)
        exists = jnp.asarray(True)
        for zero in self.zeros:
            banned |= index == (zero if zero >= 0 else degree + 1 + zero)
            exists &= max(zero, -zero - 1) <= degree
        lines = []
        for value, end in ((self.at_low, 0), (self.at_high, degree)):
            if value is not None:
                banned |= (index == end) & (value == 0)
                lines.append((index == end) - value / (degree + 1))
        if self.quadrature is not None and self.mean is not None:
            t, u, values = self.quadrature
            lines.append(matmul((degree + 1) * basis(width, degree, t, u), values) - self.mean)
        elif self.mean is not None:
            lines.append((index + 1).astype(dtype) / (degree + 2) - self.mean)

        total = generators.sum(axis=1)
        allowed = exists & (total > 0) & ~((generators > 0) & banned).any(axis=1)
        generators *= (allowed / jnp.where(allowed, total, 1))[:, None]
        equalities = matmul(jnp.asarray(lines, dtype).reshape(-1, width), generators.T)
        # Symmetry can settle an equality, and what is left of it then is rounding error.
        settled = abs(equalities) < 8 * jnp.finfo(dtype).eps
        return Region(generators, allowed, jnp.where(settled, 0, equalities))

    def _generators(self, m: Degree, modes: Modes, width: int) -> AnyArray:
        k, i = jnp.arange(self.size(width))[:, None], jnp.arange(width)
        shape = SHAPES.get(self.shape or "", lambda k, i, m: i == k)
        if self.has_modes:
            entries = _around(k, i, modes)
        elif not self.symmetric:
            entries = shape(k, i, m)
        elif self.shape in _MONOTONE:
            entries = k == 0
        else:
            distinct = k <= (m if self.shape == "convex" else m // 2)
            entries = (1 * shape(k, i, m) + shape(k, m - i, m)) * distinct
        return entries * ((i <= m) & (k < self.size(m + 1)))
