"""The copulas that a fit mixes in, for dependence too sharp for a polynomial.

Each family has three functions of Kendall's tau, a skew and a point (u, v): the log-density, the
logit of the conditional cdf P(V <= v | U = u), and the cdf. The first two hold however far out.
"""

import math
from dataclasses import field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import roots_sh_legendre

from bernjax._distribution import normal
from bernjax._runtime.arrays import AnyArray, Scalar, namespace, record

from .levels import (
    Level,
    log_one_minus_exp,
    log_share,
    log_sigmoid,
    log_softplus,
    logit_from_log_log,
    softplus,
)
from .pointwise import Formula, evaluated

_STEP_WIDTH = 0.01  # of the logistic step between two clusters; saved files depend on it
_PLACKETT_RULE = roots_sh_legendre(48)  # within 1e-10 up to a correlation of 0.9999


def _residual(tau: Scalar, u: Level, v: Level) -> tuple[AnyArray, AnyArray]:
    """The normal score of v given that of u, standardised; and the spread that took."""
    xp = namespace(tau, u.logit)
    correlation, spread = xp.sin(tau * np.pi / 2), xp.sin((1 - tau) * np.pi / 2)
    return (v.normal - correlation * u.normal) / spread, spread


def _gaussian_log_density(tau: Scalar, _: Scalar, u: Level, v: Level) -> AnyArray:
    z, spread = _residual(tau, u, v)
    return (v.normal - z) * (v.normal + z) / 2 - namespace(spread).log(spread)


def _gaussian_conditional(tau: Scalar, _: Scalar, u: Level, v: Level) -> AnyArray:
    return normal.to_logit(_residual(tau, u, v)[0])


def _gaussian_cdf(tau: Scalar, _: Scalar, u: Level, v: Level) -> AnyArray:
    """Plackett's integral over the correlation cos(angle), by Gauss's rule in log(angle)."""
    xp = namespace(tau, u.logit)
    nodes, sizes = (xp.asarray(array, u.logit.dtype) for array in _PLACKETT_RULE)
    a, b = u.normal[..., None], v.normal[..., None]
    span = xp.log1p(-xp.asarray(tau))[..., None]
    angle = np.pi / 2 * xp.exp(span * nodes)
    exponent = (a - b) ** 2 / (2 * xp.sin(angle) ** 2) + a * b / (1 + xp.cos(angle))
    return u.t * v.t - (span * sizes * angle * xp.exp(-exponent)).sum(axis=-1) / (2 * np.pi)


def _clayton_logs(tau: Scalar, u: Level, v: Level) -> tuple[Scalar, AnyArray]:
    """theta, and the w for which C(u, v) = u (1 + exp(w))^(-1 / theta)."""
    theta = 2 * tau / (1 - tau)
    rest = log_one_minus_exp(namespace(tau, u.logit).log(theta) + v.log_log)
    return theta, theta * (u.log - v.log) + rest


def _clayton_log_density(tau: Scalar, _: Scalar, u: Level, v: Level) -> AnyArray:
    theta, w = _clayton_logs(tau, u, v)
    log_factor = namespace(w).log1p(theta) + theta * (u.log - v.log) - v.log
    return log_factor - (2 + 1 / theta) * softplus(w)


def _clayton_conditional(tau: Scalar, _: Scalar, u: Level, v: Level) -> AnyArray:
    theta, w = _clayton_logs(tau, u, v)
    return logit_from_log_log(namespace(w).log1p(1 / theta) + log_softplus(w))


def _clayton_cdf(tau: Scalar, _: Scalar, u: Level, v: Level) -> AnyArray:
    theta, w = _clayton_logs(tau, u, v)
    return namespace(w).exp(u.log - softplus(w) / theta)


class _Tawn(NamedTuple):
    """Tawn's copula is u^(1 - a) v^(1 - b) gumbel(u^a, v^b). Its ridge is where u^a = v^b.

    With x = -a log u and y = -b log v, Gumbel's copula is exp(-norm), where norm is the theta-norm
    of (x, y), and theta = 1 / (1 - tau).
    """

    a: AnyArray
    b: AnyArray
    balance: AnyArray  # theta log(y / x)
    log_norm: AnyArray
    excess: AnyArray  # log C(u, v) - log(u v)


def _tawn(tau: Scalar, skew: Scalar, u: Level, v: Level) -> _Tawn:
    xp = namespace(tau, skew, u.logit)
    a, b = 1 - xp.maximum(skew, 0), 1 + xp.minimum(skew, 0)
    log_x, log_y = xp.log(a) + u.log_log, xp.log(b) + v.log_log
    balance = (log_y - log_x) / (1 - tau)
    log_norm = log_x + (1 - tau) * softplus(balance)
    return _Tawn(a, b, balance, log_norm, -a * u.log - b * v.log - xp.exp(log_norm))


def _gumbel_log_density(tau: Scalar, skew: Scalar, u: Level, v: Level) -> AnyArray:
    """C / (u v) times (1 - a + p)(1 - b + q) + p q (theta - 1) / norm; p = a d(norm) / dx."""
    a, b, balance, log_norm, excess = _tawn(tau, skew, u, v)
    xp = namespace(balance)
    log_p, log_q = xp.log(a) - tau * softplus(balance), xp.log(b) - tau * softplus(-balance)
    product = xp.logaddexp(log_share(1 - a), log_p) + xp.logaddexp(log_share(1 - b), log_q)
    return excess + xp.logaddexp(product, log_p + log_q + xp.log(tau / (1 - tau)) - log_norm)


def _gumbel_conditional(tau: Scalar, skew: Scalar, u: Level, v: Level) -> AnyArray:
    """Minus its logarithm is -(1 - b) log v + (norm - x) - log(1 - a + p): no term is negative."""
    a, b, balance, log_norm, _ = _tawn(tau, skew, u, v)
    xp = namespace(balance)
    kept = xp.maximum(balance, -40)  # below that, the last two terms go as exp(balance)
    rise = softplus(kept)
    fall = -tau * rise  # log(p / a)
    near_one = xp.log1p(a * xp.expm1(xp.maximum(fall, -2)))
    log_factor = xp.where(fall > -1, near_one, xp.logaddexp(log_share(1 - a), xp.log(a) + fall))
    last_two = -xp.exp(log_norm) * xp.expm1((tau - 1) * rise) - log_factor
    log_log = xp.logaddexp(log_share(1 - b) + v.log_log, xp.log(last_two) + (balance - kept))
    return logit_from_log_log(log_log)


def _gumbel_cdf(tau: Scalar, skew: Scalar, u: Level, v: Level) -> AnyArray:
    excess = _tawn(tau, skew, u, v).excess
    return namespace(excess).exp(u.log + v.log + excess)


class _Clusters(NamedTuple):
    """Both variables are low or both are high, with a Gaussian copula within each cluster.

    The first axis of each array has the lower cluster and then the upper.
    """

    size: AnyArray
    log_chances: AnyArray  # of being in it: at u, and at v
    within: tuple[Level, Level]  # the cdfs of u and v within it


def _two_clusters(tau: Scalar, skew: Scalar, u: Level, v: Level) -> _Clusters:
    """The chance of the lower one falls in a logistic step at (1 + skew) / 2."""
    xp = namespace(tau, skew, u.logit, v.logit)
    shape = np.broadcast_shapes(*map(np.shape, (skew, u.logit, v.logit)))
    logits = xp.stack([xp.broadcast_to(t.logit, shape) for t in (u, v)])
    logits = logits.reshape(2, 1, *[1] * (np.ndim(tau) - len(shape)), *shape)
    # The upper cluster is the lower one of the mirror image.
    signs = np.array([1, -1], logits.dtype).reshape(2, *[1] * (logits.ndim - 2))
    cut, t = (1 + signs * skew) / 2, Level(signs * logits)

    def log_mass(end: Scalar, length: Level) -> AnyArray:
        """Of the chance over the stretch of this length that stops at `end`, in step widths."""
        log_steps = length.log - math.log(_STEP_WIDTH)
        log_growth = xp.exp(log_steps) + log_one_minus_exp(log_steps)
        return log_softplus(log_sigmoid((cut - end) / _STEP_WIDTH) + log_growth)

    size = _STEP_WIDTH * (softplus(cut / _STEP_WIDTH) - softplus((cut - 1) / _STEP_WIDTH))
    within = Level(signs * (log_mass(t.t, t) - log_mass(1.0, t.complement)))
    return _Clusters(size, log_sigmoid((cut - t.t) / _STEP_WIDTH), within.unstacked())


def _clusters_log_density(tau: Scalar, skew: Scalar, u: Level, v: Level) -> AnyArray:
    size, log_chances, within = _two_clusters(tau, skew, u, v)
    xp, own = namespace(log_chances), _gaussian_log_density(tau, 0.0, *within)
    return xp.logaddexp(*(own + log_chances.sum(axis=0) - xp.log(size)))


def _clusters_conditional(tau: Scalar, skew: Scalar, u: Level, v: Level) -> AnyArray:
    _, (log_chance, _), within = _two_clusters(tau, skew, u, v)
    xp, own = namespace(log_chance), Level(_gaussian_conditional(tau, 0.0, *within))
    return xp.logaddexp(*(log_chance + own.log)) - xp.logaddexp(*(log_chance + own.complement.log))


def _clusters_cdf(tau: Scalar, skew: Scalar, u: Level, v: Level) -> AnyArray:
    size, _, within = _two_clusters(tau, skew, u, v)
    return (size * _gaussian_cdf(tau, 0.0, *within)).sum(axis=0)


class Family(NamedTuple):
    log_density: Formula
    conditional: Formula
    cdf: Formula


FAMILIES = {
    "gaussian": Family(_gaussian_log_density, _gaussian_conditional, _gaussian_cdf),
    "clayton": Family(_clayton_log_density, _clayton_conditional, _clayton_cdf),
    "gumbel": Family(_gumbel_log_density, _gumbel_conditional, _gumbel_cdf),
    "clusters": Family(_clusters_log_density, _clusters_conditional, _clusters_cdf),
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

    def log_density(self, u: Level, v: Level) -> AnyArray:
        return self._at(FAMILIES[self.family].log_density, u, v)

    def conditional(self, u: Level, v: Level) -> Level:
        """P(V <= v | U = u)."""
        logit = self._at(FAMILIES[self.family].conditional, u, v)
        return Level(-logit if self.flips[1] else logit)

    def cdf(self, u: Level, v: Level) -> AnyArray:
        mass = self._at(FAMILIES[self.family].cdf, u, v)
        if self.flips[0]:
            mass = (v.complement if self.flips[1] else v).t - mass
        return u.t - mass if self.flips[1] else mass

    def _at(self, formula: Formula, u: Level, v: Level) -> AnyArray:
        u, v = (t.complement if flip else t for t, flip in zip((u, v), self.flips, strict=True))
        return evaluated(formula, self.tau, self.skew, u, v)
