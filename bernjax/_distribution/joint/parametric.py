"""The familiar copulas that a fit can mix with its polynomial, for dependence too strong for one."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import roots_sh_legendre

from bernjax._runtime.arrays import AnyArray, Scalar, namespace, record, special

Terms = tuple[AnyArray, AnyArray]  # log c(u, v), and P(V <= v | U = u)


def _gaussian(tau: Scalar, u: AnyArray, v: AnyArray) -> Terms:
    xp, functions = namespace(tau, u), special(tau, u)
    rho, spread = xp.sin(tau * np.pi / 2), xp.sin((1 - tau) * np.pi / 2)
    a, b = functions.ndtri(u), functions.ndtri(v)
    z = (b - rho * a) / spread
    return (b * b - z * z) / 2 - xp.log(spread), functions.ndtr(z)


def _gaussian_cdf(tau: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
    """Plackett's integral over the correlation cos(angle), by Gauss's rule in log(angle)."""
    xp, functions = namespace(tau, u), special(tau, u)
    nodes, sizes = (xp.asarray(array, u.dtype) for array in roots_sh_legendre(48))
    a, b = functions.ndtri(u)[..., None], functions.ndtri(v)[..., None]
    span = xp.log1p(-xp.asarray(tau))[..., None]
    angle = np.pi / 2 * xp.exp(span * nodes)
    exponent = (a - b) ** 2 / (2 * xp.sin(angle) ** 2) + a * b / (1 + xp.cos(angle))
    return u * v - (span * sizes * angle * xp.exp(-exponent)).sum(axis=-1) / (2 * np.pi)


def _clayton_logs(tau: Scalar, u: AnyArray, v: AnyArray) -> tuple:
    """theta, and the logarithms of u^-theta, of v^-theta and of their sum less 1."""
    xp, theta = namespace(tau, u), 2 * tau / (1 - tau)
    x, y = -theta * xp.log(u), -theta * xp.log(v)
    return theta, x, y, xp.logaddexp(x, y + xp.log(-xp.expm1(-y)))


def _clayton(tau: Scalar, u: AnyArray, v: AnyArray) -> Terms:
    xp, (theta, x, y, total) = namespace(tau, u), _clayton_logs(tau, u, v)
    log_conditional = (1 + 1 / theta) * (x - total)
    return xp.log1p(theta) + log_conditional + y - total + y / theta, xp.exp(log_conditional)


def _clayton_cdf(tau: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
    theta, _, _, total = _clayton_logs(tau, u, v)
    return namespace(total).exp(-total / theta)


def _gumbel_logs(tau: Scalar, u: AnyArray, v: AnyArray) -> tuple:
    """theta, and the logarithms of -log u, of -log v and of their theta-norm."""
    xp, theta = namespace(tau, u), 1 / (1 - tau)
    x, y = xp.log(-xp.log(u)), xp.log(-xp.log(v))
    return theta, x, y, xp.logaddexp(theta * x, theta * y) / theta


def _gumbel(tau: Scalar, u: AnyArray, v: AnyArray) -> Terms:
    xp, (theta, x, y, total) = namespace(tau, u), _gumbel_logs(tau, u, v)
    norm = xp.exp(total)
    log_conditional = (theta - 1) * (x - total) - norm - xp.log(u)
    rest = (theta - 1) * (y - total) - xp.log(v) + xp.log1p((theta - 1) / norm)
    return log_conditional + rest, xp.exp(log_conditional)


def _gumbel_cdf(tau: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
    xp = namespace(tau, u)
    return xp.exp(-xp.exp(_gumbel_logs(tau, u, v)[3]))


class Family(NamedTuple):
    terms: Callable[[Scalar, AnyArray, AnyArray], Terms]
    cdf: Callable[[Scalar, AnyArray, AnyArray], AnyArray]


FAMILIES = {
    "gaussian": Family(_gaussian, _gaussian_cdf),
    "clayton": Family(_clayton, _clayton_cdf),
    "gumbel": Family(_gumbel, _gumbel_cdf),
}


@record
class Part:
    """A share of a copula: one of a family, with a Kendall's tau between 0 and 1, perhaps mirrored."""

    share: Scalar
    tau: Scalar
    family: str = field(metadata={"static": True})
    flips: tuple[bool, bool] = field(metadata={"static": True})  # whether u, and v, is mirrored

    @property
    def falls(self) -> bool:
        return self.flips[0] != self.flips[1]

    def transposed(self) -> Self:
        return replace(self, flips=(self.flips[1], self.flips[0]))

    def terms(self, u: AnyArray, v: AnyArray) -> Terms:
        log_density, conditional = FAMILIES[self.family].terms(self.tau, *self._mirrored(u, v))
        return log_density, 1 - conditional if self.flips[1] else conditional

    def cdf(self, u: AnyArray, v: AnyArray) -> AnyArray:
        a, b = self._mirrored(u, v)
        mass = FAMILIES[self.family].cdf(self.tau, a, b)
        mass = b - mass if self.flips[0] else mass
        return u - mass if self.flips[1] else mass

    def _mirrored(self, u: AnyArray, v: AnyArray) -> tuple[AnyArray, AnyArray]:
        return inside(1 - u if self.flips[0] else u), inside(1 - v if self.flips[1] else v)


def inside(t: AnyArray) -> AnyArray:
    """`t`, kept from the ends by as little as leaves 1 - t some digits."""
    margin = 1e-13 if t.dtype == np.float64 else 2e-7
    return namespace(t).clip(t, margin, 1 - margin)
