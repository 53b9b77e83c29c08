"""`Head`: from the outputs of a network to a batch of distributions."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._runtime.arrays import is_traced, precision
from bernjax._runtime.checks import (
    MAX_DEGREE,
    pair,
    real_array,
    real_in_place,
    refuse,
    whole_number,
)
from bernjax._runtime.programs import lenient

from .bernstein import Bernstein
from .warp import Warp

_SIZE = 34
_WARP_OUTPUTS = 2  # the location and the scale
_WEIGHTS_PER_TERM = 4  # with fewer, the components are too wide to follow the last cosine
_UNIFORM_SHARE = 1e-4  # of the weights, so that the density never falls far below the warp's
_UNIT_SCALE = math.sqrt(3) / math.pi  # that of a logistic distribution with variance 1
_LOG_SCALE_LIMIT = 12.0  # keeps a scale, its inverse and their slopes well within float32
_OUTPUT_LIMIT = 1e12  # the same for a location over a scale


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Head:
    """The last layer of a network that predicts a whole distribution.

    Call it on outputs of shape (..., size), and it gives a `Bernstein` of batch shape (...). Any
    finite outputs are valid, and zeros give a broad start for a standardised target. It has no
    parameters of its own, so it can be an attribute of a Flax or an Equinox module.

    The first outputs place a logistic warp. The others are the coefficients of a cosine series
    for the logits of the weights.

    Args:
        support: The ends (a, b) of the target. None or an infinite number leaves an end open.
            With one hard end the warp is log-logistic, so the target must not lie on that end.
        size: The number of outputs. More allow finer detail, and take longer.

    >>> head = bj.Head(support=(0, None))
    >>> dist = head(np.zeros((5, head.size)))
    >>> print(dist.batch_shape, dist[0].support, f"{dist[0].icdf(0.5):.3f}")
    (5,) (0.0, inf) 1.000
    """

    support: tuple[float, float]
    size: int

    def __init__(self, support: Any = None, size: int | None = None) -> None:
        size = _SIZE if size is None else whole_number(size, "size", _WARP_OUTPUTS)
        if size > (most := MAX_DEGREE // _WEIGHTS_PER_TERM):
            raise ValueError(f"size must be at most {most:,}, but is {size:,}. Use a smaller one.")
        object.__setattr__(self, "support", _ends(support))
        object.__setattr__(self, "size", size)

    @lenient()
    def __call__(self, outputs: Any) -> Bernstein:
        """The distributions that `outputs`, of shape (..., size), stand for."""
        outputs = real_in_place(outputs, "outputs")
        if outputs.shape[-1:] != (self.size,):
            raise ValueError(
                f"This head takes outputs of shape (..., {self.size}), not {outputs.shape}. Give "
                "the network's last layer `head.size` outputs."
            )
        if not is_traced(outputs):
            largest = abs(real_array(outputs, "outputs")).max(axis=-1).ravel()
            remedy = "Check the network's inputs for NaN, and whether its training diverged."
            refuse(~np.isfinite(largest), largest, "rows of outputs are not finite", remedy)
        outputs = jnp.asarray(outputs, precision(outputs)).clip(-_OUTPUT_LIMIT, _OUTPUT_LIMIT)
        warp = _warp(outputs[..., 0], outputs[..., 1], *self.support)
        return Bernstein(_weights(outputs[..., _WARP_OUTPUTS:]), self.support, warp=warp)


def _warp(location: Array, log_scale: Array, low: float, high: float) -> Warp:
    scale = _UNIT_SCALE * jnp.exp(_LOG_SCALE_LIMIT * jnp.tanh(log_scale / _LOG_SCALE_LIMIT))
    if math.isinf(low) or math.isinf(high):
        return replace(Warp.logistic(location, scale), low=low, high=high)
    # Between two ends the warp is cut short, which leaves the density positive at both.
    half = (high - low) / 2
    return Warp.logistic(low + half + 2 * half * jnp.tanh(location / 2), half * scale)


def _weights(coefficients: Array) -> Array:
    cosines = _cosines(coefficients.shape[-1]).astype(coefficients.dtype)
    weights = jax.nn.softmax(jnp.matmul(coefficients, cosines, precision="highest"))
    return (1 - _UNIFORM_SHARE) * weights + _UNIFORM_SHARE / weights.shape[-1]


@lru_cache(16)
def _cosines(terms: int) -> np.ndarray:
    """sqrt(2 / k) cos(pi k u_i) for each term k and weight i.

    On the scale u = (2 / pi) arcsin(sqrt(t)) all components are equally wide. Dividing by sqrt(k)
    makes gradient descent learn the broad shape before the detail.
    """
    width, k = max(_WEIGHTS_PER_TERM * terms, 1), np.arange(1, terms + 1)[:, None]
    angles = 2 * np.arcsin(np.sqrt((np.arange(width) + 0.5) / width))
    return np.sqrt(2 / k) * np.cos(k * angles)


def _ends(support: Any) -> tuple[float, float]:
    given = (None, None) if support is None else pair(support)
    low, high = (
        real_array(open_end if end is None else end, "support")
        for end, open_end in zip(given, (-math.inf, math.inf), strict=True)
    )
    if low.ndim or high.ndim or not low < high:
        raise ValueError(
            f"A head's support must be two numbers (a, b) with a < b, not {support!r:.60}. Use "
            "None for an open end."
        )
    return float(low), float(high)
