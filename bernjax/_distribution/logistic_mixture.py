"""A mixture of logistic distributions on the real line, as the shape of a warp on its axis."""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_sh_legendre

from bernjax._core.arrays import AnyArray, Scalar, constant, in_jax, namespace, stacked_columns
from bernjax._core.compiling import program
from bernjax._solve.roots import rising_root

from .dispatch import in_tiles
from .tails import Tails, log_sigmoid

Components = tuple[tuple[Scalar, Scalar, Scalar], ...]  # the logit, location and scale of each
Stacked = tuple[AnyArray, AnyArray, AnyArray]  # log-shares, locations and scales, on a last axis
Function = Callable[[Stacked, AnyArray], tuple[AnyArray, AnyArray]]  # a value and its slope

_legendre = cache(roots_sh_legendre)


def tails(components: Components, y: AnyArray) -> Tails:
    lower, upper, density = _tails(_stacked(components), y)
    xp = namespace(lower)  # rounding must not take a probability above 1
    return Tails(xp.where(lower > 0, 0, lower), xp.where(upper > 0, 0, upper), density)


def quantile(components: Components, logit: AnyArray) -> AnyArray:
    """Where log(cdf / survival) is `logit`."""
    return _inverse(_logit, _stacked(components), logit, logit)


def nodes(
    components: Components, first: AnyArray, last: AnyArray, count: int
) -> tuple[AnyArray, AnyArray]:
    """Points between `first` and `last`, on a new first axis, and the length that each stands for.

    It is Gauss's rule in v = `_stretch`(y). A rule in the cdf would skip the gaps between
    components, and one in y would skip a narrow component.
    """
    stacked = _stacked(components)
    xp, (start, end) = namespace(stacked, first), (_stretch(stacked, y)[0] for y in (first, last))
    shares, sizes = (a.astype(start.dtype).reshape(-1, *[1] * start.ndim) for a in _legendre(count))
    v = start + (end - start) * shares
    y = _inverse(_stretch, stacked, v, 2 * xp.sinh(v))
    return y, (end - start) * sizes / _stretch(stacked, y)[1]


def _stacked(components: Components) -> Stacked:
    xp, (logits, locs, scales) = namespace(components), stacked_columns(components)
    return logits - _log_sum(logits)[..., None], locs, xp.where(scales > 0, scales, np.nan)


def _tails(stacked: Stacked, y: AnyArray) -> Tails:
    log_shares, locs, scales = stacked
    z = (y[..., None] - locs) / scales
    lower = log_sigmoid(z)
    own = lower, lower - z, 2 * lower - z - namespace(scales).log(scales)
    return Tails(*(_log_sum(log_shares + logs) for logs in own))


def _log_sum(logs: AnyArray) -> AnyArray:
    xp, top = namespace(logs), constant(logs).max(axis=-1)
    return top + xp.log(xp.exp(logs - top[..., None]).sum(axis=-1))


def _logit(stacked: Stacked, y: AnyArray) -> tuple[AnyArray, AnyArray]:
    lower, upper, density = _tails(stacked, y)
    return lower - upper, namespace(density).exp(density - lower - upper)


def _stretch(stacked: Stacked, y: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The mean over the components of asinh(z / 2): even near each, and logarithmic far away."""
    _, locs, scales = stacked
    xp, offsets = namespace(stacked, y), y[..., None] - locs
    slopes = 1 / xp.hypot(offsets, 2 * scales)
    return xp.arcsinh(offsets / (2 * scales)).mean(axis=-1), slopes.mean(axis=-1)


def _inverse(function: Function, stacked: Stacked, target: AnyArray, z: AnyArray) -> AnyArray:
    """Where `function` is `target`, which for one component would be `z` scales from its centre."""
    packed = namespace(stacked).concatenate(stacked, axis=-1)
    if in_jax(packed, target):
        return _root(function, *map(jnp.asarray, (packed, target, z)))
    return in_tiles(lambda *tile: _root(function, *tile), packed, target, z, size=1024)


def _solve(function: Function, packed: Array, target: Array, z: Array) -> AnyArray:
    def excess(parameters: tuple, y: Array) -> tuple[AnyArray, AnyArray]:
        value, slope = function(parameters[0], y)
        return value - parameters[1], slope

    stacked = log_shares, locs, scales = tuple(jnp.split(packed, 3, axis=-1))
    own = constant(locs + scales * z[..., None])  # the components' own answers bracket the root
    start = (jnp.exp(constant(log_shares)) * own).sum(axis=-1)
    return rising_root(excess, (stacked, target), start, own.min(axis=-1), own.max(axis=-1))


_root = program(_solve, static=1)
