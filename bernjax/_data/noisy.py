"""Values with Gaussian measurement error."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, log_ndtr, logsumexp
from scipy.special import roots_sh_legendre

from bernjax._core.arrays import AnyArray, Scalar, is_traced, padded
from bernjax._core.checks import column, refuse, same_length
from bernjax._core.compiling import program
from bernjax._core.frames import same_rows
from bernjax._distribution.scale import Scale, Support, Warped
from bernjax._distribution.tails import NOTHING
from bernjax._solve.observations import Blurred, Mixed

from .kinds import Data, Values, is_inside

_BLOCK = 1024  # concrete rows go through one program, this many at a time


class Noisy(Data):
    """Values measured with Gaussian error. The fit is the density of the values without it.

    Args:
        values: The measurements, which may fall outside the support.
        sigma: The error's standard deviation: one number, or one for each value. 0 means exact.

    >>> measured = bj.Noisy([-0.05, 0.2, 0.3, 0.35, 0.6], sigma=0.1)
    >>> print(bj.fit(measured, (0, 1), degree=3).converged)
    True
    """

    def __init__(self, values: Any, sigma: Any) -> None:
        self._row_labels = same_rows({"values": values, "sigma": sigma})
        self.values, sigmas = column(values, "values"), column(sigma, "sigma")
        if np.iterable(sigma):
            same_length(values=self.values, sigma=sigmas)
        self.sigma = sigmas * np.ones(self.values.shape, sigmas.dtype)
        self._check()

    def __repr__(self) -> str:
        return f"Noisy({np.size(self.values)} values)"

    def _check(self) -> None:
        remedy = "sigma is a standard deviation: finite, and 0 or more."
        refuse(self._has_bad_sigma(), self.sigma, "sigmas are negative or not finite", remedy)

    def _has_bad_sigma(self) -> AnyArray:
        return ~((self.sigma >= 0) & (self.sigma < np.inf))

    def _missing(self) -> AnyArray:
        return self.values != self.values

    def _impossible(self, scale: Scale) -> AnyArray:
        is_blurred = (self.sigma > 0) & (abs(self.values) < np.inf)
        return self._has_bad_sigma() | ~(is_blurred | is_inside(self.values, scale))

    def _why_impossible(self, scale: Scale, bad: AnyArray) -> str:
        return Values(self.values)._why_impossible(scale, bad)

    def _support(self, given: Support, counts: AnyArray) -> Support:
        return Values(self.values)._support(given, counts)

    def _limits(self) -> tuple[AnyArray, AnyArray]:
        return self.values, self.values

    def _observe(self, scale: Scale, counts: AnyArray) -> tuple[Blurred | Mixed, Scalar]:
        columns = self.values, self.sigma, counts
        if is_traced(columns, scale):
            return _observed(*columns, scale)
        size, blocks = len(counts), []
        for k in range(0, size, _BLOCK):
            values, sigma, own = (padded(np.asarray(a[k : k + _BLOCK]), _BLOCK) for a in columns)
            blocks.append(_observed(values, sigma, own, scale))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *blocks)


@program
def _observed(
    values: AnyArray, sigma: AnyArray, counts: AnyArray, scale: Scale
) -> tuple[Blurred | Mixed, AnyArray]:
    exact = ~(sigma > 0)
    if isinstance(scale, Warped):
        return _under_warp(values, jnp.where(exact, 0, sigma), counts, scale)
    low, high, length = scale
    t, u = (values - low) / length, (high - values) / length
    width = jnp.where(exact, length, sigma) / length
    mass = _log_normal_mass(jnp.minimum(t, u) / width, jnp.maximum(t, u) / width)
    return Blurred(counts, t, u, width * ~exact), jnp.where(exact, 0, mass) - jnp.log(length)


def _log_normal_mass(near: AnyArray, far: AnyArray) -> AnyArray:
    """log P(-far < Z < near), for far >= |near|."""
    central = jnp.where(near > -1, erf(near / 2**0.5) + erf(far / 2**0.5), 1) / 2
    ratio = jnp.where(near > -1, -1, log_ndtr(-far) - log_ndtr(near))
    return jnp.where(near > -1, jnp.log(central), log_ndtr(near) + jnp.log(-jnp.expm1(ratio)))


def _under_warp(
    values: AnyArray, sigma: AnyArray, counts: AnyArray, scale: Warped
) -> tuple[Mixed, AnyArray]:
    """A quadrature rule in t for each value, over the points from which noise could reach it.

    Panels that are equal in x follow the noise, and panels that are equal in the angle follow the
    components. Cutting at the edges of both kinds serves both.
    """
    dtype = values.dtype
    values, sigma = values[:, None], sigma[:, None]
    at, point_base = scale.observe(values)
    flip = at.t > at.u  # angles are measured from the nearer end, where they keep their digits

    y, s, fixed = jax.lax.stop_gradient((values, sigma, scale))
    near = jnp.clip(y, fixed.low, fixed.high)
    reach = jnp.hypot(8 * s, y - near) - abs(y - near)
    t, u, _, _ = fixed.place(near + reach * jnp.linspace(-1, 1, 9, dtype=dtype))
    edges = jnp.sort(jnp.arctan2(jnp.where(flip, u, t) ** 0.5, jnp.where(flip, t, u) ** 0.5))
    first, last = edges[:, :1], edges[:, -1:]
    even = first + (last - first) * jnp.arange(1, 8, dtype=dtype) / 8
    edges = jnp.sort(jnp.concatenate([edges, even], axis=1))
    nodes, sizes = (jnp.asarray(a, dtype) for a in roots_sh_legendre(8))
    widths = jnp.diff(edges)[..., None]
    angles = (edges[:, :-1, None] + widths * nodes).reshape(len(edges), -1)
    sizes = (widths * sizes).reshape(angles.shape) * jnp.sin(2 * angles)

    a, b = jnp.sin(angles) ** 2, jnp.sin(np.pi / 2 - angles) ** 2
    t, u = jnp.where(flip, b, a), jnp.where(flip, a, b)
    sharp = last - first <= np.finfo(dtype).eps ** 0.5 * last
    sigma, used = jnp.where(sharp, 1, sigma), (sizes > 0) & (t > 0) & (u > 0)
    z = (values - scale.at(jnp.where(used, t, 0.5), jnp.where(used, u, 0.5))) / sigma
    logs = jnp.where(used, jnp.log(jnp.where(used, sizes, 1) / sigma) - z * z / 2, NOTHING)
    total = logsumexp(logs, axis=1, keepdims=True)
    shares = jnp.where(sharp, 1 / logs.shape[1], jnp.exp(logs - total))
    point_base = jnp.where(at.outside & (s > 0), -np.inf, point_base)
    base = jnp.where(sharp, point_base, total - math.log(2 * math.pi) / 2)
    return Mixed(counts, jnp.where(sharp, at.t, t), jnp.where(sharp, at.u, u), shares), base[:, 0]
