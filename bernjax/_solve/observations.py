"""Observations on the unit scale, and the rows of the likelihood that each kind gives.

`rows(degree, width)` has shape (width, n). Entry (i, j) is the likelihood of observation j under
component i, divided by its likelihood under the uniform density. So every observation's entries
average 1, and a log-likelihood made from them is free of the data's units. An observation with a
count of zero is padding.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import field, replace
from functools import cache
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_legendre

from bernjax._core.arrays import AnyArray, in_jax, matmul, padded, record, varying
from bernjax._core.basis import (
    Degree,
    angle_of,
    basis,
    elevate,
    elevation,
    from_angle,
    log_basis,
    shift_down,
    shift_up,
)
from bernjax._core.compiling import program
from bernjax._core.compression import merge_ties, run_nodes, two_way_nodes

# Maps one candidate's weights and degree to the likelihood of each observation.
Mixture = Callable[[Array, Array], Array]


@record
class Observations(ABC):
    """Columns with one entry for each observation."""

    counts: AnyArray

    cost: ClassVar[int] = 1  # of the rows, against those of exact values
    keys: ClassVar[int | None] = None  # how many columns settle the order; by default all

    @abstractmethod
    def rows(self, degree: Degree, width: int) -> Array: ...

    def for_path(self, top: Array, width: int) -> "Table | Points":
        """These observations in a form that gives the rows of many degrees cheaply."""
        return Table(top, self.rows(top, width))

    def coarse(self, bins: int) -> Self:
        """For concrete, sorted observations: fewer, with almost the same likelihood."""
        return self

    def with_halves(self) -> "Observations":
        """For concrete, sorted observations: the same, with a `mixture` that takes less work."""
        return self

    def centres(self) -> Array:
        """One point for each observation: its mean position under the uniform density."""
        return _centres(self)

    def select(self, index: AnyArray | slice) -> Self:
        return jax.tree.map(lambda column: column[index], self)

    def with_counts(self, counts: AnyArray) -> Self:
        return replace(self, counts=counts)

    def merged(self) -> Self:
        """With equal observations as one, in rising order: see `merge_ties`."""
        counts, *columns = jax.tree.leaves(self)
        if columns[0].ndim > 1:  # such rows are too long to be worth comparing
            return self if in_jax(self) else self.select(counts > 0)
        return type(self)(*merge_ties(counts, *columns, keys=self.keys))


@program
def _centres(observations: Observations) -> Array:
    return observations.rows(1, 2)[1] / 2


class Table(NamedTuple):
    """Costly rows, worked out once at degree `top`. Models are nested, so these give the rest."""

    top: Array
    top_rows: Array

    def rows(self, degree: Degree, width: int) -> Array:
        shape = width, len(self.top_rows)
        return matmul(
            elevation(jnp.asarray(degree), self.top, shape, self.top_rows.dtype), self.top_rows
        )

    def advance(self, rows: Array, degree: Array, target: Array) -> Array:
        return self.rows(target, len(rows))

    def mixture(self, top: Array, width: int) -> Mixture:
        return lambda weights, degree: matmul(elevate(weights, degree, top, width), self.top_rows)


@record
class Points(Observations):
    """Exact values."""

    t: AnyArray
    u: AnyArray

    keys = 1
    middle: ClassVar[tuple[int, int | None]] = 0, None  # the points on either side of 1/2

    def rows(self, degree: Degree, width: int) -> Array:
        return (degree + 1) * basis(width, degree, self.t, self.u)  # pyright: ignore

    def for_path(self, top: Array, width: int) -> Self:
        return self

    def coarse(self, bins: int) -> "Points":
        if len(self.counts) <= 4 * bins:
            return self
        angle = angle_of(self.t, self.u)
        starts = np.flatnonzero(np.diff((angle * bins).astype(int), prepend=-1))
        counts, angle = run_nodes(np.asarray(angle), np.asarray(self.counts), starts)
        return Points(counts, *from_angle(angle))

    def with_halves(self) -> "Halved":
        block = -(-len(self.t) // 16)
        first = np.count_nonzero((self.t <= self.u) & (self.counts > 0)) // block * block
        return Halved(self.counts, self.t, self.u, (int(first), int(first + block)))

    def advance(self, rows: Array, degree: Array, target: Array) -> Array:
        """The rows at `target`, given those at `degree`: b[m+1,i] = u b[m,i] + t b[m,i-1]."""

        def step() -> Array:
            ratio = (degree + 2).astype(rows.dtype) / (degree + 1)
            return (ratio * self.u) * rows + (ratio * self.t) * shift_up(rows)

        if not in_jax(rows):  # NumPy's have no padding
            return self.rows(target, int(target) + 1)
        consecutive = (target == degree + 1) & (degree >= 0)
        return jax.lax.cond(consecutive, step, lambda: self.rows(target, len(rows)))

    def mixture(self, top: Array, width: int) -> Mixture:
        """Densities of every degree up to `top`, from one shared matrix.

        b[m,i](t) = b[top,i](t) C(m,i) / C(top,i) / u^(top-m), so under `vmap` all degrees are one
        matrix product. Points above 1/2 are mirrored, which bounds the last factor by 2^(top-m).
        """
        mirrored, index = self.t > self.u, jnp.arange(width)
        near, far = jnp.minimum(self.t, self.u), jnp.maximum(self.t, self.u)
        first, last = self.middle
        shared, half = basis(width, top, near, far), jnp.asarray(0.5, near.dtype)
        lower, upper = jnp.where(mirrored, 0, shared), jnp.where(mirrored, shared, 0)
        lower, upper = lower[:, :last], upper[:, first:]

        def density(weights: Array, degree: Array) -> Array:
            own, common = (log_basis(m, index, half, half, width) for m in (degree, top))
            ratio = jnp.where(index <= degree, jnp.exp(own - common), 0)
            flipped = weights[jnp.where(index <= degree, degree - index, index)]
            left, right = matmul(weights * ratio, lower), matmul(flipped * ratio, upper)
            scale = (degree + 1) * jnp.exp((degree - top) * jnp.log(2 * far))
            return (padded(left, len(far)) + jnp.pad(right, (first, 0))) * scale

        return density


@record
class Halved(Points):
    """Rising points, of which those before the `middle` are below 1/2, and those after it above."""

    middle: tuple[int, int] = field(metadata={"static": True})  # pyright: ignore


@record
class Intervals(Observations):
    """Values known to lie between two points, which may coincide."""

    t_lower: AnyArray
    u_lower: AnyArray
    t_upper: AnyArray
    u_upper: AnyArray

    cost = 4

    def coarse(self, bins: int) -> "Intervals":
        if len(self.counts) <= 4 * bins:
            return self
        lower, upper = angle_of(self.t_lower, self.u_lower), angle_of(self.t_upper, self.u_upper)
        left, right, exact = self.t_lower == 0, self.u_upper == 0, lower == upper
        sort = np.select(
            [exact, left, right], [0, 1, 2], 3 + 3 * np.log2(1 + bins * (upper - lower))
        )
        # The likelihood turns on the limit that is not an end of the support.
        first, second = np.where(left, upper, lower), np.where(left, lower, upper)
        cell = sort.astype(int) * (bins + 1) + (first * bins).astype(int)
        counts, *limits = two_way_nodes(cell, self.counts, first, second)
        lower, upper = np.sort(limits, axis=0).clip(0, 1)
        return Intervals(counts, *from_angle(lower), *from_angle(upper))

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

    cost = 64

    def coarse(self, bins: int) -> "Blurred":
        if len(self.counts) <= 4 * bins:
            return self
        sigma = np.maximum(self.sigma, 1e-9)
        inside = self.t.clip(0, 1)
        # Noise smooths the likelihood, so that wider bins will do.
        fine = np.minimum(bins, 2 ** np.ceil(np.log2(8 / sigma)))
        places = angle_of(inside, 1 - inside) * fine + 4 * np.arcsinh((self.t - inside) / sigma)
        cell = np.floor(3 * np.log2(sigma)) * 4 * (bins + 256) + np.floor(places)
        counts, t, log_sigma = two_way_nodes(cell, self.counts, self.t, np.log(sigma))
        return Blurred(counts, t, 1 - t, np.exp(log_sigma))

    def rows(self, degree: Degree, width: int) -> Array:
        # Gauss-Legendre quadrature over the part of [0, 1] where the noise density is within
        # exp(-32) of its largest value there. Positions are offsets from that largest value.
        t, u = jnp.clip(self.t, 0, 1), jnp.clip(self.u, 0, 1)
        outside = jnp.maximum(-jnp.minimum(self.t, self.u), 0)
        sigma = jnp.maximum(self.sigma, jnp.finfo(t.dtype).eps ** 2)
        reach = 8 * sigma / (jnp.hypot(outside / (8 * sigma), 1) + outside / (8 * sigma))
        left, right = jnp.minimum(reach, t), jnp.minimum(reach, u)
        nodes, weights = _legendre(40 + 3 * int(width**0.5))
        offsets = jnp.asarray(nodes + 1, t.dtype)[:, None] / 2 * (left + right) - left
        exponent = (offsets / sigma) * (offsets + 2 * outside * jnp.sign(offsets)) / (2 * sigma)
        shares = jnp.asarray(weights, t.dtype)[:, None] * jnp.exp(-exponent)
        return _mixed(t + offsets, u - offsets, shares / shares.sum(axis=0), degree, width)


@record
class Mixed(Observations):
    """Values that each lie at one of several points. The columns have shape (n, points)."""

    t: AnyArray
    u: AnyArray
    shares: AnyArray  # the chance of each point under the uniform density

    cost = 128

    def coarse(self, bins: int) -> "Mixed":
        """The first and the last row of each small cell share its count, and keep its mean."""
        if len(self.counts) <= 8 * bins:
            return self
        angles = angle_of(self.t, self.u)
        mean = (self.shares * angles).sum(axis=1)
        spread = (self.shares * abs(angles - mean[:, None])).sum(axis=1)
        cell = np.floor(4 * np.log2(spread + 1e-4)) * 4 * bins + np.floor(2 * bins * mean)
        order = np.lexsort([mean, cell])
        starts = np.flatnonzero(np.diff(cell[order], prepend=np.inf))
        first, last = order[starts], order[np.r_[starts[1:], len(order)] - 1]
        total, moment = (
            np.add.reduceat(a[order], starts) for a in (self.counts, self.counts * mean)
        )
        upper = np.clip(
            (moment - total * mean[first]) / (mean[last] - mean[first] + 1e-12), 0, total
        )
        counts = np.r_[total - upper, upper]
        return replace(self.select(np.r_[first, last]), counts=counts).select(counts > 0)

    def rows(self, degree: Degree, width: int) -> Array:
        return _mixed(self.t.T, self.u.T, self.shares.T, degree, width)


_legendre = cache(roots_legendre)


def _mixed(t: AnyArray, u: AnyArray, shares: AnyArray, degree: Degree, width: int) -> Array:
    """The mean of the rows of points, over the first axis."""

    def part(node: tuple) -> Array:
        return (degree + 1) * node[2] * basis(width, degree, node[0], node[1])

    start = varying(jnp.zeros((width, t.shape[1]), t.dtype), t, shares, degree)
    return jax.lax.scan(lambda total, node: (total + part(node), None), start, (t, u, shares))[0]
