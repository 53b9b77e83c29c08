"""The parametric copulas that a fit mixes in, for dependence too sharp for a polynomial.

Each `Family` has three functions of Kendall's tau, a skew and a point (u, v): the log-density, the
logit of the conditional cdf P(V <= v | U = u), and the cdf. A coordinate is a `Level`, which is
carried as a logit, so the first two hold however far out.

A fit mixes many copulas, each fit other ones, and an interval differentiates them all. Compiling
every mixture at every shape would take many seconds. But the formulas are pointwise, so their
partial derivatives are all that autodiff needs, and one small program gives those for any points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from scipy.special import roots_sh_legendre

from bernjax._core.arrays import AnyArray, Scalar, in_jax, is_traced, namespace, record, special
from bernjax._core.compiling import lenient, program

from . import normal
from .tails import NOTHING, log_sigmoid, softplus

# Logits stop here, 1,400 standard deviations out, so that float32 overflows in no tree of a vine.
FARTHEST = 1e6
_EDGE = 30.0  # the logit for exactly 0 or 1, where a parametric density may have no limit
_LINEAR = -40.0  # below this logarithm, log(1 + x) and 1 - exp(-x) are x to within rounding


class Level:
    """A probability t, with the functions of it that copulas need. Each is worked out once."""

    def __init__(self, logit: AnyArray) -> None:
        self.logit = logit

    @classmethod
    def of(cls, t: AnyArray, edge: float = _EDGE) -> Level:
        xp, at_end = namespace(t), (t <= 0) | (t >= 1)
        inner = xp.where(at_end, 0.5, t)
        logit = xp.log(inner) - xp.log1p(-inner)
        return cls(xp.where(t <= 0, -edge, xp.where(t >= 1, edge, logit)))

    @cached_property
    def t(self) -> AnyArray:
        return special(self.logit).expit(self.logit)

    @cached_property
    def log(self) -> AnyArray:
        return log_sigmoid(self.logit)

    @cached_property
    def log_log(self) -> AnyArray:
        """log(-log t)."""
        return log_softplus(-self.logit)

    @cached_property
    def normal(self) -> AnyArray:
        """The standard normal quantile."""
        return normal.from_logit(self.logit)

    @cached_property
    def complement(self) -> Level:
        """1 - t."""
        return Level(-self.logit)

    def unstacked(self) -> tuple[Level, Level]:
        """The two entries of the first axis. Their normal quantiles are worked out as one."""
        pair = Level(self.logit[0]), Level(self.logit[1])
        pair[0].normal, pair[1].normal = self.normal
        return pair


def log_softplus(x: AnyArray) -> AnyArray:
    xp = namespace(x)
    kept = xp.maximum(x, _LINEAR)
    return xp.log(softplus(kept)) + (x - kept)


def log_one_minus_exp(log_y: AnyArray) -> AnyArray:
    """log(1 - exp(-y)), given log y."""
    xp = namespace(log_y)
    kept = xp.maximum(log_y, _LINEAR)
    return xp.log(-xp.expm1(-xp.exp(kept))) + (log_y - kept)


def logit_from_log_log(log_log: AnyArray) -> AnyArray:
    """The logit of t, given log(-log t)."""
    return -namespace(log_log).exp(log_log) - log_one_minus_exp(log_log)


def log_share(share: Scalar) -> AnyArray:
    """The logarithm of a number that may be 0."""
    xp, is_zero = namespace(share), share <= 0
    return xp.where(is_zero, NOTHING, xp.log(xp.where(is_zero, 1, share)))


Formula = Callable[[Scalar, Scalar, Level, Level], AnyArray]  # of tau, a skew, u and v

BLOCK = 1024  # points at a time: their tables then fit a cache


def evaluated(formula: Formula, tau: Scalar, skew: Scalar, u: Level, v: Level) -> AnyArray:
    if not in_jax(tau, skew, u.logit, v.logit):
        return formula(tau, skew, u, v)
    return _value(formula, tau, skew, u.logit, v.logit)


def with_partials(formula: Formula, *arguments: Scalar) -> tuple[AnyArray, ...]:
    """The value, and its derivatives in each argument: tau, the skew, and the two logits."""
    if is_traced(arguments):
        return _with_partials(formula, *jnp.broadcast_arrays(*arguments))
    arrays = np.broadcast_arrays(*map(np.asarray, arguments))
    found = by_blocks(partial(_with_partials, formula), *(a.astype(float).ravel() for a in arrays))
    return tuple(a.reshape(arrays[0].shape).astype(arrays[-1].dtype) for a in found)


def by_blocks(function: Callable[..., tuple], *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """`function` of blocks of one size along the last axis, so that it compiles once."""
    size = arrays[0].shape[-1]
    blocks = np.arange(-(-size // BLOCK) * BLOCK).clip(max=size - 1).reshape(-1, BLOCK)
    found = [function(*(a[..., rows] for a in arrays)) for rows in blocks]
    return tuple(np.concatenate(some, axis=-1)[..., :size] for some in zip(*found, strict=True))


def _of_logits(formula: Formula, tau: Scalar, skew: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
    return formula(tau, skew, Level(u), Level(v))


_value = jax.custom_jvp(program(_of_logits, static=1), nondiff_argnums=(0,))


@partial(_value.defjvp, symbolic_zeros=True)
@lenient()
def _value_jvp(formula: Formula, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, *slopes = map(jnp.asarray, with_partials(formula, *primals))
    moved = [(s, t) for s, t in zip(slopes, tangents, strict=True) if type(t) is not SymbolicZero]
    return value, sum((slope * tangent for slope, tangent in moved), jnp.zeros_like(value))


@partial(program, static=1, work="errors")
def _with_partials(formula: Formula, *arrays: Array) -> tuple[AnyArray, ...]:
    value, pull_back = jax.vjp(partial(_of_logits, formula), *arrays)
    return value, *pull_back(jnp.ones_like(value))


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
