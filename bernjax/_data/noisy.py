"""Values with Gaussian measurement error."""

import math
from typing import Any

import numpy as np
from scipy.special import roots_sh_legendre

from bernjax._distribution.support import Support
from bernjax._distribution.warp import NOTHING
from bernjax._distribution.warped import Scale, Warped
from bernjax._problem.observations import Blurred, Mixed, angle_of, from_angle
from bernjax._runtime.arrays import AnyArray, Scalar, constant, is_traced, namespace, special
from bernjax._runtime.checks import Audit, same_length

from .data import Data, column
from .ends import ends_around
from .values import harmless, refuse_infinite, refuse_outside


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
        self.values, sigmas = column(values, "values"), column(sigma, "sigma")
        if np.iterable(sigma):
            same_length(values=self.values, sigma=sigmas)
        self.sigma = namespace(sigmas).broadcast_to(sigmas, self.values.shape)
        self._check(Audit(strict=not is_traced(self)))

    def __repr__(self) -> str:
        return f"Noisy({np.size(self.values)} values)"

    def _check(self, audit: Audit) -> None:
        bad = ~((self.sigma >= 0) & (self.sigma < np.inf))
        remedy = "sigma is a standard deviation: finite, and 0 or more."
        audit.refuse(bad, self.sigma, "sigmas are negative or not finite", remedy)

    def _missing(self) -> AnyArray:
        return namespace(self).isnan(self.values)

    def _support(self, given: Support, counts: AnyArray, audit: Audit) -> Support:
        refuse_infinite(self.values, counts, audit)
        return ends_around(self.values, counts, given, audit)

    def _limits(self) -> tuple[AnyArray, AnyArray]:
        return self.values, self.values

    def _observe(
        self, support: Scale, counts: AnyArray, audit: Audit
    ) -> tuple[Blurred | Mixed, Scalar]:
        xp, exact = namespace(self, support), ~((self.sigma > 0) & (self.sigma < np.inf))
        refuse_infinite(self.values, counts, audit)
        refuse_outside(self.values, counts * exact, support, audit)
        values = harmless(self.values, support)
        if isinstance(support, Warped):
            return _under_warp(values, xp.where(exact, 0, self.sigma), counts, support)
        low, high, length = support
        t, u = (values - low) / length, (high - values) / length
        scale = xp.where(exact, length, self.sigma) / length
        mass = _log_normal_mass(xp.minimum(t, u) / scale, xp.maximum(t, u) / scale)
        return Blurred(counts, t, u, scale * ~exact), xp.where(exact, 0, mass) - xp.log(length)


def _log_normal_mass(near: AnyArray, far: AnyArray) -> AnyArray:
    """log P(-far < Z < near), for far >= |near|."""
    xp, erf, log_ndtr = namespace(near), special(near).erf, special(near).log_ndtr
    central = xp.where(near > -1, erf(near / 2**0.5) + erf(far / 2**0.5), 1) / 2
    ratio = xp.where(near > -1, -1, log_ndtr(-far) - log_ndtr(near))
    return xp.where(near > -1, xp.log(central), log_ndtr(near) + xp.log(-xp.expm1(ratio)))


def _under_warp(
    values: AnyArray, sigma: AnyArray, counts: AnyArray, scale: Warped
) -> tuple[Mixed, AnyArray]:
    """A quadrature rule in t for each value, over the points from which noise could reach it.

    Panels that are equal in x follow the noise, and panels that are equal in the angle follow the
    components. Cutting at the edges of both kinds serves both.
    """
    xp, dtype = namespace(values, scale), values.dtype
    values, sigma = values[:, None], sigma[:, None]
    at, point_base = scale.observe(values)
    flip = at.t > at.u  # angles are measured from the nearer end, where they keep their digits

    y, s, fixed = constant((values, sigma, scale))
    near = xp.clip(y, fixed.low, fixed.high)
    reach = xp.hypot(8 * s, y - near) - abs(y - near)
    t, u, _, _ = fixed.place(near + reach * xp.linspace(-1, 1, 9, dtype=dtype))
    edges = xp.sort(angle_of(xp.where(flip, u, t), xp.where(flip, t, u)))
    first, last = edges[:, :1], edges[:, -1:]
    even = first + (last - first) * xp.arange(1, 8, dtype=dtype) / 8
    edges = xp.sort(xp.concatenate([edges, even], axis=1))
    nodes, sizes = (xp.asarray(a, dtype) for a in roots_sh_legendre(8))
    widths = xp.diff(edges)[..., None]
    angles = (edges[:, :-1, None] + widths * nodes).reshape(len(edges), -1)
    sizes = (widths * sizes).reshape(angles.shape) * xp.sin(np.pi * angles) * (np.pi / 2)

    a, b = from_angle(angles)
    t, u = xp.where(flip, b, a), xp.where(flip, a, b)
    sharp = last - first <= np.finfo(dtype).eps ** 0.5 * last
    sigma, used = xp.where(sharp, 1, sigma), (sizes > 0) & (t > 0) & (u > 0)
    z = (values - scale.at(xp.where(used, t, 0.5), xp.where(used, u, 0.5))) / sigma
    logs = xp.where(used, xp.log(xp.where(used, sizes, 1) / sigma) - z * z / 2, NOTHING)
    total = special(logs).logsumexp(logs, axis=1, keepdims=True)
    shares = xp.where(sharp, 1 / logs.shape[1], xp.exp(logs - total))
    point_base = xp.where(at.outside & (s > 0), -np.inf, point_base)
    base = xp.where(sharp, point_base, total - math.log(2 * math.pi) / 2)
    return Mixed(counts, xp.where(sharp, at.t, t), xp.where(sharp, at.u, u), shares), base[:, 0]
