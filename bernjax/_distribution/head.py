"""`Head`: from the outputs of a network to a batch of distributions."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from bernjax._core.arrays import is_traced, precision
from bernjax._core.basis import component_angles, cosines
from bernjax._core.checks import MAX_DEGREE, real_array, real_in_place, refuse, whole_number
from bernjax._core.compiling import lenient

from .bernstein import Bernstein
from .scale import concrete_ends
from .warp import Warp

# Tune the first four with the `tuning` part of benchmarks/head.py, never on the tasks it reports.
_SIZE = 24
_OUTPUTS_PER_COMPONENT = 6  # three of its own, and three cosine terms
_START_SCALE = 0.6  # of a single component; zeros then give a variance near 1
_GAIN = 1.0  # of the cosines
_MOST_COMPONENTS = 8  # beyond which each costs more time than further terms
_WEIGHTS_PER_TERM = 4  # with fewer, the components are too wide to follow the last cosine
_UNIFORM_SHARE = 1e-4  # of the weights, so that the density never falls far below the warp's
_LOGIT_LIMIT = 20.0  # no component's share underflows
_LOG_SCALE_LIMIT = 12.0  # keeps a scale, its inverse and their slopes well within float32
_OUTPUT_LIMIT = 1e12  # the same for a location over a scale


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Head:
    """The last layer of a network that predicts a whole distribution.

    Call it on outputs of shape (..., size), and it gives a `Bernstein` of batch shape (...). Any
    finite outputs are valid, and zeros give a broad start for a standardised target. It has no
    parameters of its own, so it can be an attribute of a Flax or an Equinox module.

    The first outputs give the warp, a mixture of a few logistic distributions. The others are the
    coefficients of a cosine series for the logits of the weights, which correct its shape.

    Args:
        support: The ends (a, b) of the target. None or an infinite number leaves an end open.
            With one hard end the components are log-logistic, so the target must not lie on it.
        size: The number of outputs. More allow finer detail, and take longer.

    >>> head = bj.Head(support=(0, None))
    >>> dist = head(np.zeros((5, head.size)))
    >>> print(dist.batch_shape, dist[0].support, f"{dist[0].icdf(0.5):.3f}")
    (5,) (0.0, inf) 1.000
    """

    support: tuple[float, float]
    size: int

    def __init__(self, support: Any = None, size: int | None = None) -> None:
        size = _SIZE if size is None else whole_number(size, "size", 3)
        if size > (most := MAX_DEGREE // _WEIGHTS_PER_TERM):
            raise ValueError(f"size must be at most {most:,}, but is {size:,}. Use a smaller one.")
        object.__setattr__(self, "support", concrete_ends(support, "A head"))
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
        split = 3 * min(max(self.size // _OUTPUTS_PER_COMPONENT, 1), _MOST_COMPONENTS)
        warp = _warp(outputs[..., :split], *self.support)
        return Bernstein(_weights(outputs[..., split:]), self.support, warp=warp)


def _warp(outputs: Array, low: float, high: float) -> Warp:
    """At zeros, components with equal shares at evenly spaced quantiles of a standard normal."""
    logits, locs, log_scales = jnp.split(outputs, 3, axis=-1)
    count = logits.shape[-1]
    locs = locs + ndtri((np.arange(count) + 0.5) / count).astype(outputs.dtype)
    scales = jnp.exp(_softly_within(_LOG_SCALE_LIMIT, log_scales)) * _START_SCALE / count**0.5
    if math.isfinite(low) and math.isfinite(high):
        # The warp is cut short by the ends, which leaves the density positive at both.
        unit = (high - low) / 4
        locs, scales = (low + high) / 2 + unit * _softly_within(2, 1.5 * locs), unit * scales
        low, high = -math.inf, math.inf
    return replace(
        Warp._mixture(_softly_within(_LOGIT_LIMIT, logits), locs, scales), low=low, high=high
    )


def _softly_within(limit: float, values: Array) -> Array:
    return limit * jnp.tanh(values / limit)


def _weights(coefficients: Array) -> Array:
    # The weights' axis comes first, as in the table of the basis, which saves XLA a transpose.
    table = _cosines(coefficients.shape[-1]).astype(coefficients.dtype)
    logits = jnp.tensordot(table, jnp.moveaxis(coefficients, -1, 0), (0, 0), precision="highest")
    weights = (1 - _UNIFORM_SHARE) * jax.nn.softmax(logits, axis=0) + _UNIFORM_SHARE / len(logits)
    return jnp.moveaxis(weights, 0, -1)


@lru_cache(16)
def _cosines(terms: int) -> np.ndarray:
    """cos(pi k u_i) / sqrt(k) for each term k and weight i.

    On the scale u = (2 / pi) arcsin(sqrt(t)) all components are equally wide. Dividing by sqrt(k)
    makes gradient descent learn the broad shape before the detail.
    """
    width, k = max(_WEIGHTS_PER_TERM * terms, 1), np.arange(1, terms + 1)[:, None]
    return _GAIN * cosines(terms, component_angles(width)) / np.sqrt(k)
