"""The formulas of a `Bernstein`: a mixture of beta densities on a scale, plain or warped.

With t the place of x on the unit scale, the density is

    f(x) = (m + 1) sum_i weights_i b[m,i](t) dt/dx,

and the cdf is a polynomial of one degree more, whose coefficients are the weights' running sums.
Quantiles solve log(cdf / survival) = logit(q) by Newton's method, and moments use a quadrature
rule.

The weights have shape (..., m + 1). Their leading axes broadcast against the scale and the points.
"""

import math
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from bernjax._core.arrays import (
    AnyArray,
    Scalar,
    bucket,
    constant,
    in_jax,
    matmul,
    namespace,
    padded,
    record,
    special,
)
from bernjax._core.basis import basis, log_basis
from bernjax._core.compiling import lenient, on_automatic_axes, program
from bernjax._solve.roots import bracketed_newton

from . import logistic_mixture
from .dispatch import in_tiles, on_device
from .foreign import Foreign
from .formulas import Formulas, OpenRule, Rule, closed_nodes, largest_logit, open_nodes
from .polynomial import components_first, in_cached_blocks, log_polynomial, polynomial
from .scale import Located, Place, Scale, Support, Warped
from .tails import NOTHING, log_sigmoid
from .warp import Warp

_FEW = 2**19  # quantiles times weights: NumPy solves these long before a program would compile

_TABULATED = 2**13  # quantiles, from which a table of exact ones pays


_REACH, _NODES, _CHUNK = 12.0, 4096, 2**15


# From six neighbouring values to the coefficients of their polynomial on the middle cell.
_FIT = np.linalg.inv(np.vander(np.arange(-2.0, 4)))


@record
class BernsteinFormulas(Formulas):
    weights: AnyArray
    scale: Scale

    @property
    def batch_shape(self) -> tuple[int, ...]:
        own = self.scale.warp.batch_shape if isinstance(self.scale, Warped) else ()
        return np.broadcast_shapes(self.weights.shape[:-1], *map(np.shape, self.scale.ends), own)

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        return self.scale.ends

    def locate(self, x: AnyArray) -> Place | Located:
        return self.scale.locate(x)

    def log_prob(self, at: Place | Located) -> AnyArray:
        if isinstance(at, Located):
            return _unit_log_prob(self.weights, at) + at.log_slope
        assert isinstance(self.scale, Support)
        return _unit_log_prob(self.weights, at) - namespace(self.scale).log(self.scale.length)

    def prob(self, at: Place | Located) -> AnyArray:
        if isinstance(at, Located):
            return _unit_prob(self.weights, at.place) * namespace(at).exp(at.log_slope)
        assert isinstance(self.scale, Support)
        return _unit_prob(self.weights, at) / self.scale.length

    def cdf(self, at: Place | Located) -> AnyArray:
        return unit_cdf(self.weights, at if isinstance(at, Place) else at.place)

    def survival(self, at: Place | Located) -> AnyArray:
        return _unit_survival(self.weights, at if isinstance(at, Place) else at.place)

    def logit(self, at: Place | Located) -> AnyArray:
        return _unit_logit(self.weights, at)

    def quantile(self, logit: AnyArray) -> AnyArray:
        return _at_logit(self.scale, _unit_quantile(self.weights, logit))

    @np.errstate(all="ignore")
    def icdf(self, q: AnyArray) -> AnyArray:
        if np.size(q) < _TABULATED or self.batch_shape or in_jax(self, q):
            arrays = self.weights, self.scale, q
            return on_automatic_axes(_icdf, *arrays, like=lambda: self.weights.sum(axis=-1) + q)
        x = _tabulated(self.weights, self.scale, np.asarray(q))
        if (unsolved := np.isnan(x)).any():
            x[unsolved] = _icdf(self.weights, self.scale, q[unsolved])
        return x

    def mean(self) -> AnyArray:
        if isinstance(scale := self.scale, Warped):
            return Formulas.mean(self)
        weights = self.weights
        return scale.low * weights.sum(axis=-1) + scale.length * matmul(weights, _means(weights))

    def variance(self) -> AnyArray:
        if isinstance(self.scale, Warped):
            return Formulas.variance(self)
        return self.scale.length**2 * _unit_variance(self.weights)

    def stddev(self) -> AnyArray:
        if isinstance(self.scale, Warped):
            return self.variance() ** 0.5
        return self.scale.length * _unit_variance(self.weights) ** 0.5  # its square might overflow

    def rule(self, short: bool = False) -> Rule | OpenRule:
        """The rule for expectations. Except on a mixture, its nodes are fixed on the unit scale."""
        weights, scale = self.weights, self.scale
        if isinstance(scale, Warped) and isinstance(scale.warp, Warp) and scale.warp.components:
            return _mixture_rule(weights, scale, scale.warp, self.batch_shape, short)
        xp, width, dtype = namespace(weights, scale), weights.shape[-1], weights.dtype
        is_open = isinstance(scale, Warped)
        short = is_open and (short or isinstance(scale.warp, Foreign))
        t, u, table = _nodes(width, dtype, is_open, short)
        shape = (-1, *[1] * len(self.batch_shape))
        masses = xp.moveaxis(matmul(weights, table), -1, 0)
        masses = masses.reshape(len(t), *[1] * (len(shape) - weights.ndim), *weights.shape[:-1])
        points, masses = xp.broadcast_arrays(scale.at(t.reshape(shape), u.reshape(shape)), masses)
        points = points.astype(dtype)
        if is_open:
            return OpenRule(points, masses, *open_nodes(width, dtype, short)[3:])
        return Rule(points, masses)


def _at_logit(scale: Scale, z: AnyArray) -> AnyArray:
    """The point at which log(t / u) is z."""
    if isinstance(scale, Warped):
        return scale.at_logs(log_sigmoid(z), log_sigmoid(-z))
    return scale.at(special(z).expit(z), special(z).expit(-z))


def _icdf(weights: AnyArray, scale: Scale, q: AnyArray) -> AnyArray:
    """Solves cdf(x) = q. The weights are free coordinates, so the survival there is total - q."""
    xp, rest = namespace(weights, scale, q), _total(weights) - q
    inner = (q > 0) & (q < 1) & ~(rest <= 0)
    logit = xp.log(xp.where(inner, q, 1)) - xp.log(xp.where(inner, rest, 1))
    x = _at_logit(scale, _unit_quantile(weights, logit))
    low, high = scale.ends
    if isinstance(scale, Support):  # these add nothing but the slope at an end, 1 / density
        heights = weights.shape[-1] * xp.where(weights > 0, weights, np.inf)
        low = low + scale.length * xp.where(q == 0, q, 0) / heights[..., 0]
        high = high + scale.length * xp.where(q == 1, q - 1, 0) / heights[..., -1]
    return xp.where(inner, x, xp.where(q == 0, low, xp.where((q > 0) & (q <= 1), high, np.nan)))


def _mixture_rule(
    weights: AnyArray, scale: Warped, warp: Warp, shape: tuple[int, ...], short: bool
) -> OpenRule:
    """Worked out on the warp's axis, where nothing overflows, and then carried to the data's."""
    xp = namespace(weights, scale)
    low, high = (
        xp.where(is_cut, warp._axis(xp.asarray(end), is_cut)[0] - warp.loc, far)
        for end, is_cut, far in (
            (scale.low, scale.low > warp.low, -np.inf),
            (scale.high, scale.high < warp.high, np.inf),
        )
    )
    on_axis = type(scale)(low, high, Warp(shoulder="logistic", components=warp.components))
    reach = np.full(shape, largest_logit(weights.dtype, short), weights.dtype)
    first, last = _at_logit(on_axis, np.stack([-reach, reach]))
    count = max(1024, 32 * math.isqrt(weights.shape[-1])) // (2 if short else 1)
    y, lengths = logistic_mixture.nodes(warp.components, first, last, count)
    at = on_axis.locate(y)
    masses = lengths * xp.exp(BernsteinFormulas(weights, on_axis).log_prob(at))
    masses = masses * (weights.sum(axis=-1) / masses.sum(axis=0))
    # The limits only keep the gauge finite in a gap between components, and on an end that is cut.
    gauge = constant(xp.log(lengths) + at.log_slope - at.log_t - at.log_u)
    return OpenRule.of(warp._off_axis(warp.loc + y), masses, xp.exp(gauge.clip(-20, 3)))


def _means(weights: AnyArray) -> np.ndarray:
    """Those of the components, on the unit scale."""
    width = weights.shape[-1]
    return (np.arange(1, width + 1) / (width + 1)).astype(weights.dtype)


def _unit_variance(weights: AnyArray) -> AnyArray:
    """The variance within the components plus that between them, which cannot cancel."""
    means = _means(weights)
    within = means * (1 - means) / (len(means) + 2)
    return (weights * (within + (means - matmul(weights, means)[..., None]) ** 2)).sum(axis=-1)


@lru_cache(8)
def _nodes(width: int, dtype: np.dtype, is_open: bool, short: bool) -> tuple[np.ndarray, ...]:
    """t and u at the nodes of a rule, and the mass that each component gives to each node."""
    t, u, sizes = open_nodes(width, dtype, short)[:3] if is_open else closed_nodes(width)
    with np.errstate(all="ignore"):
        table = width * sizes * basis(width, width - 1, t.astype(float), u.astype(float))
        # Entries near underflow are left out, since a processor is slow to multiply those.
        table[table < np.finfo(dtype).tiny * 1e3] = 0
    return t.astype(dtype), u.astype(dtype), table.astype(dtype)


@on_device
def _unit_prob(weights: AnyArray, at: Place) -> AnyArray:
    value = polynomial(weights.shape[-1] * weights, at.t, at.u)
    return namespace(value).where(at.outside, 0, value)


@on_device
def _unit_log_prob(weights: AnyArray, at: Place | Located) -> AnyArray:
    value = _log_polynomial(weights, at) + math.log(weights.shape[-1])
    place = at if isinstance(at, Place) else at.place
    return namespace(value).where(place.outside, -np.inf, value)


@on_device
def unit_cdf(weights: AnyArray, at: Place) -> AnyArray:
    return namespace(weights, at).where(at.outside, at.above, _tails(weights, at)[0])


@on_device
def _unit_survival(weights: AnyArray, at: Place) -> AnyArray:
    return namespace(weights, at).where(at.outside, at.below, _tails(weights, at)[1])


@on_device
def _unit_logit(weights: AnyArray, at: Place | Located) -> AnyArray:
    """log(cdf / survival). Those are t and u times polynomials that do not vanish at the ends."""
    lower, upper = (_log_polynomial(c, at) for c in _quotients(weights))
    log_t, log_u = _logs(at)
    return (log_t + lower) - (log_u + upper)


@on_device
def _unit_quantile(weights: AnyArray, target: AnyArray) -> AnyArray:
    """log(t / u) at the point where log(cdf / survival) is the finite `target`."""
    if in_jax(weights, target):
        return _logit_quantile(weights, target)
    logs = _log_terms(weights)
    if np.broadcast(weights[..., 0], target).size * weights.shape[-1] <= _FEW:
        return _solve(logs.reshape(*weights.shape[:-1], 2 * logs.shape[-1]), np.asarray(target))
    width = bucket(logs.shape[-1], 8, steps=4)
    logs = padded(logs, width, -np.inf).reshape(*weights.shape[:-1], 2 * width)
    return in_tiles(_compiled_solve, logs, target, size=1024)


def _total(weights: AnyArray) -> AnyArray:
    """The sum of the weights, less a rounding error: a cdf must end at exactly 1."""
    xp, exact = namespace(weights), weights.sum(axis=-1)
    excess = constant(exact - 1)
    return exact - xp.where(abs(excess) < 16 * xp.finfo(weights.dtype).eps, excess, 0)


def _sums(weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The sums of the weights up to each one, and from each one on."""
    return weights.cumsum(axis=-1), weights[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _tail_coefficients(weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The cdf and the survival function are polynomials of one degree more, with these."""
    xp, (rising, falling) = namespace(weights), _sums(weights)
    zero = xp.zeros_like(weights[..., :1])
    return xp.concatenate([zero, rising], axis=-1), xp.concatenate([falling, zero], axis=-1)


def _quotients(weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The coefficients of cdf / t and of survival / u, both over m + 1."""
    counts, (rising, falling) = (
        np.arange(weights.shape[-1], dtype=weights.dtype) + 1,
        _sums(weights),
    )
    return rising / counts, falling / counts[::-1]


def _tails(weights: AnyArray, at: Place) -> tuple[AnyArray, AnyArray]:
    """The cdf and the survival function. The smaller is accurate, and gives the other."""
    lower, upper = (polynomial(c, at.t, at.u) for c in _tail_coefficients(weights))
    xp, whole, left = namespace(lower), _total(weights), abs(lower) <= abs(upper)
    return xp.where(left, lower, whole - upper), xp.where(left, whole - lower, upper)


def _logs(at: Place | Located) -> tuple[AnyArray, AnyArray]:
    """log t and log u, with a derivative of 0 where they are -inf."""
    xp = namespace(at)
    if isinstance(at, Place):
        t, u = (xp.where(p == 0, -np.inf, xp.log(xp.where(p == 0, 1, p))) for p in (at.t, at.u))
    else:
        t, u = (xp.where(log < NOTHING / 2, -np.inf, log) for log in (at.log_t, at.log_u))
    return t, u


def _log_polynomial(coefficients: AnyArray, at: Place | Located) -> AnyArray:
    """Past k coefficients of zero a polynomial goes as t^k. So where a warp's t would underflow,
    the polynomial is taken at a small t and continued by that law.
    """
    if isinstance(at, Place):
        return log_polynomial(coefficients, at.t, at.u)
    xp, (t, u, _, _) = namespace(coefficients, at), at.place
    least, index = float(np.finfo(t.dtype).tiny) ** 0.5, np.arange(coefficients.shape[-1])
    point, rest = [], 0
    for near, log, distance in zip((t, u), _logs(at), (index, index[::-1]), strict=True):
        zeros = xp.where(coefficients == 0, len(index), distance.astype(t.dtype)).min(axis=-1)
        deep = (zeros > 0) & (near < least)
        point.append(xp.where(deep, least, near))
        rest = rest + constant(zeros) * xp.where(deep, log - math.log(least), 0)
    return log_polynomial(coefficients, *xp.broadcast_arrays(*point)) + rest


def _log_terms(weights: AnyArray) -> AnyArray:
    """The terms of the cdf and of the survival at t = 1/2, in logarithms: (..., 2, m + 2)."""
    xp = namespace(weights)
    degree, half = weights.shape[-1], np.array(0.5)
    logs = log_basis(degree, np.arange(degree + 1), half, half, degree + 1).astype(weights.dtype)
    return xp.log(xp.stack(_tail_coefficients(weights), axis=-2)) + logs


def _solve(logs: AnyArray, target: AnyArray) -> Array:
    """With z = log(t / u), cdf / survival = sum_i a_i e^(i z) / sum_i b_i e^(i z).

    `logs` holds log a and then log b. In z the logarithm of that ratio is nearly straight in both
    tails, and nothing underflows.
    """
    shape, width = np.broadcast_shapes(logs.shape[:-1], target.shape), logs.shape[-1] // 2
    xp, terms = namespace(logs, target), components_first(logs, len(shape))
    terms = terms.reshape(2, width, *terms.shape[1:])
    index = np.arange(width, dtype=logs.dtype).reshape(-1, *[1] * len(shape))

    def excess(parameters: tuple, z: Array) -> tuple[Array, Array]:
        exponents = parameters[0] + index * z
        top = exponents.max(axis=1)
        sizes = xp.exp(exponents - top[:, None])
        sums = sizes.sum(axis=1)
        means = (index * sizes).sum(axis=1) / sums
        return top[0] - top[1] + xp.log(sums[0] / sums[1]) - parameters[1], means[0] - means[1]

    # The cdf lies between those of the first and the last component, which bounds z.
    target = xp.broadcast_to(target, shape)
    reach = abs(target) + math.log(width) + 1
    return bracketed_newton(excess, (terms, target), target, -reach, reach)


_compiled_solve = program(_solve)


@jax.custom_jvp
def _logit_quantile(weights: Array, target: Array) -> Array:
    return in_cached_blocks(_solve, _log_terms(weights).reshape(*weights.shape[:-1], -1), target)


@_logit_quantile.defjvp
@lenient()
def _logit_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # logit(z) = target gives dz = (d target - d logit) / slope. With cdf = t P and survival = u Q,
    # the slope is f (u / P + t / Q). Only these ratios are needed, which are constant far out.
    (weights, _), (weights_dot, target_dot) = primals, tangents
    z = _logit_quantile(*primals)
    least = math.log(jnp.finfo(z.dtype).tiny) / 2
    t, u = (jnp.exp(jnp.maximum(log_sigmoid(side), least)) for side in (z, -z))

    def logs(weights: Array) -> AnyArray:
        coefficients = jnp.stack([*_quotients(weights), weights])
        return jax.vmap(partial(log_polynomial, t=t, u=u))(coefficients)

    (lower, upper, density), changes = jax.jvp(logs, (weights,), (weights_dot,))
    slope = u * jnp.exp(density - lower) + t * jnp.exp(density - upper)
    rises = slope > math.exp(least)
    change = jnp.where(rises, target_dot - changes[0] + changes[1], 0)
    return z, change / jnp.where(rises, slope, 1)


def _tabulated(weights: AnyArray, scale: Scale, q: np.ndarray) -> np.ndarray:
    """Very many quantiles of one concrete distribution, by interpolation in a table of exact ones.

    The logit of t is a smooth function of the logit of q, and almost a straight line in both tails.
    Beyond the table, and where its differences show that it is not smooth enough, this gives NaN.
    """
    grid, step = np.linspace(-_REACH, _REACH, _NODES, retstep=True)
    table = np.asarray(_unit_quantile(weights, grid))
    windows = sliding_window_view(table, 6)
    coefficients = np.full((6, _NODES), np.nan)
    coefficients[:, 2:-3] = _FIT @ (windows - windows[:, 2:3]).T
    coefficients[-1, 2:-3] = windows[:, 2]
    # The error is about 1 / 200 of the sixth difference.
    rough = ~(abs(np.diff(table, 6)) < 2e-11)
    coefficients[-1, np.convolve(rough, np.ones(7)) > 0] = np.nan

    flat, result = q.ravel(), np.empty(q.size)
    for first in range(0, q.size, _CHUNK):
        part = flat[first : first + _CHUNK]
        position = np.fmin(np.fmax((np.log(part / (1 - part)) + _REACH) / step, 0), _NODES - 1)
        cell = position.astype(int)
        position -= cell
        z = coefficients[0].take(cell)
        for row in coefficients[1:]:
            z *= position
            z += row.take(cell)
        result[first : first + _CHUNK] = _at_logit(scale, z)
    return result.reshape(q.shape)
