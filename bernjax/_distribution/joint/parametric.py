"""The copulas that a fit mixes in, for dependence too sharp for a polynomial."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import roots_sh_legendre

from bernjax._runtime.arrays import AnyArray, Scalar, namespace, record, special

Terms = tuple[AnyArray, AnyArray]  # log c(u, v), and P(V <= v | U = u)
_STEP_WIDTH = 0.01


def _gaussian(tau: Scalar, _: Scalar, u: AnyArray, v: AnyArray) -> Terms:
    xp, functions = namespace(tau, u), special(tau, u)
    rho, spread = xp.sin(tau * np.pi / 2), xp.sin((1 - tau) * np.pi / 2)
    a, b = functions.ndtri(u), functions.ndtri(v)
    z = (b - rho * a) / spread
    return (b * b - z * z) / 2 - xp.log(spread), functions.ndtr(z)


def _gaussian_cdf(tau: Scalar, _: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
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


def _clayton(tau: Scalar, _: Scalar, u: AnyArray, v: AnyArray) -> Terms:
    xp, (theta, x, y, total) = namespace(tau, u), _clayton_logs(tau, u, v)
    log_conditional = (1 + 1 / theta) * (x - total)
    return xp.log1p(theta) + log_conditional + y - total + y / theta, xp.exp(log_conditional)


def _clayton_cdf(tau: Scalar, _: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
    theta, *_logs, total = _clayton_logs(tau, u, v)
    return namespace(total).exp(-total / theta)


def _gumbel_logs(tau: Scalar, skew: Scalar, u: AnyArray, v: AnyArray) -> tuple:
    """Tawn's copula u^(1 - a) v^(1 - b) gumbel(u^a, v^b), whose ridge is where u^a = v^b.

    The results are a, b, log C(u, v) / (u v), and the terms of its derivatives.
    """
    xp, theta = namespace(tau, u), 1 / (1 - tau)
    a, b = 1 - xp.maximum(skew, 0), 1 + xp.minimum(skew, 0)
    x, y = -a * xp.log(u), -b * xp.log(v)
    log_x, log_y = xp.log(x), xp.log(y)
    log_norm = xp.logaddexp(theta * log_x, theta * log_y) / theta
    norm = xp.exp(log_norm)
    first, second = (theta - 1) * (log_x - log_norm), (theta - 1) * (log_y - log_norm)
    return a, b, x + y - norm, first, second, (theta - 1) / norm


def _gumbel(tau: Scalar, skew: Scalar, u: AnyArray, v: AnyArray) -> Terms:
    xp, (a, b, excess, first, second, ridge) = namespace(tau, u), _gumbel_logs(tau, skew, u, v)
    lowest = float(np.log(np.finfo(u.dtype).tiny) / 2.5)
    p, q = a * xp.exp(xp.maximum(first, lowest)), b * xp.exp(xp.maximum(second, lowest))
    log_density = excess + xp.log((1 - a + p) * (1 - b + q) + p * q * ridge)
    return log_density, v * xp.exp(excess) * (1 - a + p)


def _gumbel_cdf(tau: Scalar, skew: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
    return u * v * namespace(tau, u).exp(_gumbel_logs(tau, skew, u, v)[2])


class _Cluster(NamedTuple):
    size: AnyArray
    log_chance: AnyArray  # of being in it, at t
    cdf: AnyArray  # of t, within it


def _two_clusters(skew: Scalar, t: AnyArray) -> tuple[_Cluster, _Cluster]:
    """The chance of the lower one falls in a logistic step at (1 + skew) / 2."""
    xp, cut = namespace(skew, t), (1 + skew) / 2

    def cluster(cut: Scalar, t: AnyArray) -> _Cluster:
        start, end, here = (xp.logaddexp(0, (cut - x) / _STEP_WIDTH) for x in (0, 1, t))
        log_chance = (cut - t) / _STEP_WIDTH - here
        return _Cluster(_STEP_WIDTH * (start - end), log_chance, (start - here) / (start - end))

    lower, upper = cluster(cut, t), cluster(1 - cut, 1 - t)
    return lower._replace(cdf=inside(lower.cdf)), upper._replace(cdf=inside(1 - upper.cdf))


def _clusters(tau: Scalar, skew: Scalar, u: AnyArray, v: AnyArray) -> Terms:
    """Both variables are low or both are high, with a Gaussian copula within each cluster."""
    xp, logs, conditional = namespace(tau, u), [], 0 * u
    for a, b in zip(_two_clusters(skew, u), _two_clusters(skew, v), strict=True):
        log_density, within = _gaussian(tau, 0.0, a.cdf, b.cdf)
        logs.append(log_density + a.log_chance + b.log_chance - xp.log(a.size))
        conditional = conditional + xp.exp(a.log_chance) * within
    return xp.logaddexp(*logs), conditional


def _clusters_cdf(tau: Scalar, skew: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
    pairs = zip(_two_clusters(skew, u), _two_clusters(skew, v), strict=True)
    lower, upper = (a.size * _gaussian_cdf(tau, 0.0, a.cdf, b.cdf) for a, b in pairs)
    return lower + upper


class Family(NamedTuple):
    terms: Callable[[Scalar, Scalar, AnyArray, AnyArray], Terms]
    cdf: Callable[[Scalar, Scalar, AnyArray, AnyArray], AnyArray]


FAMILIES = {
    "gaussian": Family(_gaussian, _gaussian_cdf),
    "clayton": Family(_clayton, _clayton_cdf),
    "gumbel": Family(_gumbel, _gumbel_cdf),
    "clusters": Family(_clusters, _clusters_cdf),
}


@record
class Part:
    """A share of a copula. `tau` is Kendall's: before any skew or flip, and within a cluster."""

    share: Scalar
    tau: Scalar
    family: str = field(metadata={"static": True})
    flips: tuple[bool, bool] = field(metadata={"static": True})  # whether u, and v, is mirrored
    skew: Scalar = 0.0  # between -1 and 1; it bends a Gumbel ridge, or moves the clusters' cut

    @property
    def falls(self) -> bool:
        return self.flips[0] != self.flips[1]

    def transposed(self) -> Self:
        skew = self.skew if self.family == "clusters" else -self.skew
        return replace(self, skew=skew, flips=(self.flips[1], self.flips[0]))

    def terms(self, u: AnyArray, v: AnyArray) -> Terms:
        terms = FAMILIES[self.family].terms
        log_density, conditional = terms(self.tau, self.skew, *self._mirrored(u, v))
        return log_density, 1 - conditional if self.flips[1] else conditional

    def cdf(self, u: AnyArray, v: AnyArray) -> AnyArray:
        a, b = self._mirrored(u, v)
        mass = FAMILIES[self.family].cdf(self.tau, self.skew, a, b)
        mass = b - mass if self.flips[0] else mass
        return u - mass if self.flips[1] else mass

    def _mirrored(self, u: AnyArray, v: AnyArray) -> tuple[AnyArray, AnyArray]:
        return inside(1 - u if self.flips[0] else u), inside(1 - v if self.flips[1] else v)


def inside(t: AnyArray) -> AnyArray:
    """`t`, kept from the ends by as little as leaves 1 - t some digits."""
    margin = 1e-13 if t.dtype == np.float64 else 2e-7
    return namespace(t).clip(t, margin, 1 - margin)
