"""Derivatives in the weights, in NumPy, for the methods that intervals are most often asked of.

They spare `estimate` the compiling of those methods. Each is right up to a constant, which a change
of weights that keeps their sum does not see.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from bernjax._core.arrays import AnyArray, cast, is_traced

from . import beta_mixture
from .basis import host_basis, sums_from_top
from .dispatch import computed
from .foreign import Foreign
from .formulas import closed_nodes, open_nodes
from .scale import Located, Scale, Support, warp_of


@np.errstate(all="ignore")
def weight_slopes(
    method: Callable, weights: np.ndarray, scale: Scale, *more: Any
) -> AnyArray | None:
    """The derivative of `method(weights, scale, *more)`, with the weights on a last axis."""
    width = len(weights)
    if method is beta_mixture.icdf:
        z = np.log(more[0]) - np.log1p(-more[0])
        z = np.where(
            np.isfinite(z), beta_mixture.logit_quantile(weights, np.where(np.isfinite(z), z, 0)), z
        )
        t, u = expit(z), expit(-z)
        density = _components(width, t, u) @ weights * np.exp(scale.observe(scale.at(t, u))[1])
        density = np.where(np.isfinite(z) & (density > 0), density, np.inf)
        return -_cdfs(width, t, u) / density[..., None]
    if method in (
        beta_mixture.prob,
        beta_mixture.log_prob,
        beta_mixture.cdf,
        beta_mixture.survival,
    ):
        (at,) = more
        t, u, below, above = at.place if isinstance(at, Located) else at
        inside = ~np.asarray(below | above)[..., None]
        if method in (beta_mixture.cdf, beta_mixture.survival):
            return inside * _cdfs(width, t, u) * (1 if method is beta_mixture.cdf else -1)
        rows = _components(width, t, u)
        if method is beta_mixture.log_prob:
            return inside * rows / (rows @ weights)[..., None] if (rows @ weights).all() else None
        slope = np.exp(at.log_slope)[..., None] if isinstance(at, Located) else 1 / scale.length  # pyright: ignore
        return inside * rows * slope
    if method not in (beta_mixture.mean, beta_mixture.variance, beta_mixture.stddev):
        return None
    is_plain = isinstance(scale, Support)
    by_cdf = isinstance(warp_of(scale), Foreign)
    t, u, sizes = closed_nodes(width) if is_plain else open_nodes(width, weights.dtype, by_cdf)[:3]
    masses = _components(width, t, u) * sizes[:, None]
    x = scale.length * t if is_plain else scale.at(t, u)
    x = x - x @ masses @ weights
    if method is beta_mixture.mean:
        return x @ masses
    variances = x**2 @ masses
    return (
        variances
        if method is beta_mixture.variance
        else variances / 2 / (variances @ weights) ** 0.5
    )


def _components(width: int, t: AnyArray, u: AnyArray) -> np.ndarray:
    return width * np.moveaxis(np.asarray(host_basis(width - 1, t, u)), 0, -1)


def _cdfs(width: int, t: AnyArray, u: AnyArray) -> np.ndarray:
    """Those of the components; in the upper half less 1, which keeps the digits."""
    higher = host_basis(width, t, u)
    return np.moveaxis(np.where(t <= u, sums_from_top(higher[1:]), -higher[:-1].cumsum(0)), 0, -1)


@dataclass
class Centre:
    """The concrete weights at which traced ones are being differentiated, once and no more."""

    weights: np.ndarray
    sufficed: bool = True  # whether NumPy has answered every call so far

    def answer(self, method: Callable, traced: Array, scale: Scale, *more: object) -> Array | None:
        slopes = None
        if not is_traced(more):
            scale, more = cast((scale, more), float, np)
            slopes = weight_slopes(method, self.weights, scale, *more)
        if slopes is None:
            self.sufficed = False
            return None
        return _tied(traced, computed(method, traced.dtype, self.weights, scale, *more), slopes)


@jax.custom_jvp
def _tied(weights: Array, value: Array, slopes: AnyArray) -> Array:
    return value


_tied.defjvps(lambda change, _, weights, value, slopes: jnp.dot(slopes, change), None, None)
