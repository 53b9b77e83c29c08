"""Observations on the unit scale, and the rows of the likelihood that each kind gives.

`rows(degree, width)` has shape (width, n). Entry (i, j) is the likelihood of observation j under
component i, divided by its likelihood under the uniform density. So every observation's entries
average 1, and a log-likelihood made from them is free of the data's units. An observation with a
count of zero is padding.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._runtime.arrays import AnyArray, record, varying

from .basis import Degree, basis, elevate, elevation, log_basis, matmul, shift_down, shift_up

# Maps one candidate's weights and degree to the likelihood of each observation.
Mixture = Callable[[Array, Array], Array]


@record
class Observations(ABC):
    """Columns with one entry for each observation."""

    counts: AnyArray

    @abstractmethod
    def rows(self, degree: Degree, width: int) -> Array: ...

    def for_path(self, top: Array, width: int) -> "Table | Points":
        """These observations in a form that gives the rows of many degrees cheaply."""
        return Table(top, self.rows(top, width))

    def centres(self) -> Array:
        """One point for each observation: its mean position under the uniform density."""
        return self.rows(1, 2)[1] / 2

    def select(self, index: AnyArray | slice) -> Self:
        return jax.tree.map(lambda column: column[index], self)


class Table(NamedTuple):
    """Costly rows, worked out once at degree `top`. Models are nested, so these give the rest."""

    top: Array
    top_rows: Array

    def advance(self, rows: Array, degree: Array, target: Array) -> Array:
        width = len(rows)
        return matmul(elevation(target, self.top, (width, width), rows.dtype), self.top_rows)

    def mixture(self, top: Array, width: int) -> Mixture:
        return lambda weights, degree: matmul(elevate(weights, degree, top, width), self.top_rows)


@record
class Points(Observations):
    """Exact values."""

    t: AnyArray
    u: AnyArray

    def rows(self, degree: Degree, width: int) -> Array:
        return basis(width, degree, self.t, self.u) * (degree + 1)

    def for_path(self, top: Array, width: int) -> Self:
        return self

    def advance(self, rows: Array, degree: Array, target: Array) -> Array:
        """The rows at `target`, given those at `degree`: b[m+1,i] = u b[m,i] + t b[m,i-1]."""

        def step() -> Array:
            ratio = (degree + 2).astype(rows.dtype) / (degree + 1)
            return (ratio * self.u) * rows + (ratio * self.t) * shift_up(rows)

        consecutive = (target == degree + 1) & (degree >= 0)
        return jax.lax.cond(consecutive, step, lambda: self.rows(target, len(rows)))

    def mixture(self, top: Array, width: int) -> Mixture:
        """Densities of every degree up to `top`, from one shared matrix.

        b[m,i](t) = b[top,i](t) C(m,i) / C(top,i) / u^(top-m), so under `vmap` all degrees are one
        matrix product. Points above 1/2 are mirrored, which bounds the last factor by 2^(top-m).
        """
        mirrored, index = self.t > self.u, jnp.arange(width)
        near, far = jnp.minimum(self.t, self.u), jnp.maximum(self.t, self.u)
        shared, half = basis(width, top, near, far), jnp.asarray(0.5, near.dtype)

        def density(weights: Array, degree: Array) -> Array:
            own, common = (log_basis(m, index, half, half, width) for m in (degree, top))
            ratio = jnp.where(index <= degree, jnp.exp(own - common), 0)
            flipped = weights[jnp.where(index <= degree, degree - index, index)]
            left, right = matmul(weights * ratio, shared), matmul(flipped * ratio, shared)
            scale = (degree + 1) * jnp.exp((degree - top) * jnp.log(2 * far))
            return jnp.where(mirrored, right, left) * scale

        return density


@record
class Intervals(Observations):
    """Values known to lie between two points, which may coincide."""

    t_lower: AnyArray
    u_lower: AnyArray
    t_upper: AnyArray
    u_upper: AnyArray

    def rows(self, degree: Degree, width: int) -> Array:
        # Component i's cdf is the sum of b[m+1,k] over k > i, and its survival is the rest.
        lower = basis(width + 1, degree + 1, self.t_lower, self.u_lower)
        upper = basis(width + 1, degree + 1, self.t_upper, self.u_upper)
        cdf = [jax.lax.cumsum(shift_down(end), reverse=True) for end in (lower, upper)]
        survival = [jnp.cumsum(end, axis=0) for end in (lower, upper)]
        mass = jnp.where(cdf[1] < survival[0], cdf[1] - cdf[0], survival[0] - survival[1])[:width]

        # In a short interval those differences cancel, and two Gauss nodes are exact enough.
        high = self.t_lower > 0.5
        length = jnp.where(high, self.u_lower - self.u_upper, self.t_upper - self.t_lower)
        short = length * (degree + 1) < 10 * jnp.finfo(length.dtype).eps ** 0.2
        offsets = [length * (0.5 + side / 12**0.5) for side in (-1, 1)]
        nodes = [Points(self.counts, self.t_lower + h, self.u_upper + length - h) for h in offsets]
        average = (nodes[0].rows(degree, width) + nodes[1].rows(degree, width)) / 2
        return jnp.where(short, average, jnp.maximum(mass, 0) / jnp.where(short, 1, length))


@record
class Blurred(Observations):
    """Values seen through Gaussian noise, so that `t` may lie outside [0, 1]."""

    t: AnyArray
    u: AnyArray
    sigma: AnyArray

    def rows(self, degree: Degree, width: int) -> Array:
        # Gauss-Legendre quadrature over the part of [0, 1] where the noise density is within
        # exp(-32) of its largest value there. Positions are offsets from that largest value.
        t, u = jnp.clip(self.t, 0, 1), jnp.clip(self.u, 0, 1)
        outside = jnp.maximum(-jnp.minimum(self.t, self.u), 0)
        sigma = jnp.maximum(self.sigma, jnp.finfo(t.dtype).eps ** 2)
        reach = 8 * sigma / (jnp.hypot(outside / (8 * sigma), 1) + outside / (8 * sigma))
        left, right = jnp.minimum(reach, t), jnp.minimum(reach, u)
        nodes, weights = np.polynomial.legendre.leggauss(40 + 3 * int(width**0.5))
        offsets = jnp.asarray(nodes + 1, t.dtype)[:, None] / 2 * (left + right) - left
        exponent = (offsets / sigma) * (offsets + 2 * outside * jnp.sign(offsets)) / (2 * sigma)
        shares = jnp.asarray(weights, t.dtype)[:, None] * jnp.exp(-exponent)

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            offset, share = node
            point = Points(self.counts, t + offset, u - offset)
            return total + share * point.rows(degree, width), None

        start = varying(jnp.zeros((width, len(t)), t.dtype), self, degree)
        return jax.lax.scan(add, start, (offsets, shares / shares.sum(axis=0)))[0]
