"""`Head`: from the outputs of a network to a batch of distributions."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from bernjax._core.arrays import is_traced, precision
from bernjax._core.checks import (
    MAX_DEGREE,
    one_of,
    real_array,
    real_in_place,
    refuse,
    true_or_false,
    whole_number,
)
from bernjax._core.compiling import lenient

from .bernstein import Bernstein
from .scale import Support, concrete_ends
from .series import WEIGHTS_PER_TERM, series_weights
from .warp import Warp
from .wrappers import Discrete, Inflated, check_within, listed_values, rounding_cells

# Tune the first four with the `tuning` part of benchmarks/head.py, never on the tasks it reports.
_SIZE = 24
_OUTPUTS_PER_COMPONENT = 6  # three of its own, and three cosine terms
_START_SCALE = 0.6  # of a single component; zeros then give a variance near 1
_GAIN = 1.0  # of the cosines
_MOST_COMPONENTS = 8  # beyond which each costs more time than further terms
_UNIFORM_SHARE = 1e-4  # of the weights, so that the density never falls far below the warp's
_LOGIT_LIMIT = 20.0  # no component's share underflows
_LOG_SCALE_LIMIT = 12.0  # keeps a scale, its inverse and their slopes well within float32
_OUTPUT_LIMIT = 1e12  # the same for a location over a scale
_MASS_LIMIT = 12.0  # of a point mass's logit, so that float32 still shows what it leaves of 1
_LOG_LIMIT = 22.0  # of a location on a light logarithmic axis, whose square must fit float32

# These are for light tails. Tune them with the `tuning` part of benchmarks/lumpy_head.py.
_SCALE_GAIN, _MASS_GAIN = 0.5, 2.0
_WIDEST = 1.0  # the logarithm of how far a component may widen


class _Light(NamedTuple):
    """A location is start + 2 asinh(gain * output / 2), in e-folds.

    The mean then grows as the square of an output. Were it exponential, the mean for one far input
    could outweigh those of all other rows.
    """

    gain: float
    start: float
    knot: float  # how far beyond the mixture's mean the axis turns straight, in e-folds
    nearest_knot: float  # a target far beyond the knot has a gradient that stalls training


_FOR_AMOUNTS = _Light(gain=0.5, start=0.0, knot=2.0, nearest_knot=-10.0)
_FOR_COUNTS = _Light(gain=1.0, start=2.0, knot=0.5, nearest_knot=4.5)  # which are not scaled
_FOR_INTEGERS = _Light(gain=4.0, start=0.0, knot=0.5, nearest_knot=4.5)  # of either sign


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Head:
    """The last layer of a network that predicts a whole distribution.

    Call it on outputs of shape (..., size), and it gives a `Bernstein` of batch shape (...). Any
    finite outputs are valid, and zeros give a broad start for a standardised target. It has no
    parameters of its own, so it can be an attribute of a Flax or an Equinox module.

    The first outputs give the warp, a mixture of a few logistic distributions. The others are the
    coefficients of a cosine series for the logits of the weights, which correct its shape. Last
    comes a logit for each point mass.

    Args:
        support: The ends (a, b) of the target. None or an infinite number leaves an end open.
            With one hard end the components are log-logistic, so the target must not lie on it.
        size: The number of outputs. More allow finer detail, and take longer. By default it is 24,
            and one more for each point mass.
        discrete: Whether the target is a whole number. The head then gives a `Discrete`, and the
            ends of the support are the least and the greatest possible value.
        point_masses: Values that get a probability of their own, such as [0]. The head then gives
            an `Inflated`.
        tails: At an open end, "light" has exponential tails, so the mean and the variance are
            finite. "heavy" allows power laws. The default is "light" with `discrete` or
            `point_masses`, and otherwise "heavy".

    >>> head = bj.Head(support=(0, None))
    >>> dist = head(np.zeros((5, head.size)))
    >>> print(dist.batch_shape, dist[0].support, f"{dist[0].icdf(0.5):.3f}")
    (5,) (0.0, inf) 1.000
    """

    support: tuple[float, float]
    size: int
    # The defaults serve heads that were pickled without these.
    discrete: bool = False
    point_masses: tuple[float, ...] = ()
    tails: str = "heavy"

    def __init__(
        self,
        support: Any = None,
        size: int | None = None,
        *,
        discrete: bool = False,
        point_masses: Any = (),
        tails: str | None = None,
    ) -> None:
        if isinstance(point_masses, str):
            raise ValueError(
                f"A head sees no data, so point_masses cannot be {point_masses!r:.60}. List the "
                'values, such as [0]; `fit(y, point_masses="auto").dist.values` finds them.'
            )
        ends, discrete = concrete_ends(support, "A head"), true_or_false(discrete, "discrete")
        values = listed_values(point_masses, discrete)
        check_within(np.array(values), Support.between(*ends))
        if discrete:
            rounding_cells(Support.between(*ends))
        default = "light" if discrete or values else "heavy"
        tails = one_of(default if tails is None else tails, ("light", "heavy"), "tails")
        size = whole_number(_SIZE + len(values) if size is None else size, "size", 3 + len(values))
        if size > (most := MAX_DEGREE // WEIGHTS_PER_TERM):
            raise ValueError(f"size must be at most {most:,}, but is {size:,}. Use a smaller one.")
        vars(self).update(
            support=ends, size=size, discrete=discrete, point_masses=values, tails=tails
        )

    def __repr__(self) -> str:
        given = (f for f in fields(self) if getattr(self, f.name) != f.default)
        shown = {f.name: getattr(self, f.name) for f in given}
        if self.discrete or self.point_masses:
            shown["tails"] = self.tails
        return f"Head({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    @lenient()
    def __call__(self, outputs: Any) -> Bernstein | Discrete | Inflated:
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
        size, support = self.size - len(self.point_masses), Support.between(*self.support)
        split = 3 * min(max(size // _OUTPUTS_PER_COMPONENT, 1), _MOST_COMPONENTS)
        low, high = map(float, (rounding_cells(support) if self.discrete else support).ends)
        open_ends = math.isinf(low) + math.isinf(high)
        # A count is not scaled, so it may lie far from 0. With two open ends its axis is an asinh.
        bend = float(self.discrete and open_ends == 2)
        if self.tails == "light" and (bend or open_ends == 1):
            light = _FOR_INTEGERS if bend else _FOR_COUNTS if self.discrete else _FOR_AMOUNTS
            warp = _light_warp(outputs[..., :split], Warp(bend=bend, low=low, high=high), light)
        else:
            warp = replace(_warp(outputs[..., :split], low, high), bend=bend)
        dist = Bernstein(_weights(outputs[..., split:size]), (low, high), warp=warp)
        dist = Discrete(dist) if self.discrete else dist
        if not self.point_masses:
            return dist
        return Inflated(dist, np.array(self.point_masses), _masses(outputs[..., size:]))


def _warp(outputs: Array, low: float, high: float) -> Warp:
    logits, locs, scales = _components(*jnp.split(outputs, 3, axis=-1))
    if math.isfinite(low) and math.isfinite(high):
        # The warp is cut short by the ends, which leaves the density positive at both.
        unit = (high - low) / 4
        locs, scales = (low + high) / 2 + unit * _softly_within(2, 1.5 * locs), unit * scales
        low, high = -math.inf, math.inf
    return replace(Warp._mixture(logits, locs, scales), low=low, high=high)


def _light_warp(outputs: Array, axis: Warp, light: _Light) -> Warp:
    """At an open end the logarithmic axis goes on straight, from a knot that follows the mean."""
    logits, locs, log_scales = jnp.split(outputs, 3, axis=-1)
    log_scales = _SCALE_GAIN * log_scales
    log_scales = jnp.where(log_scales > 0, _softly_within(_WIDEST, log_scales), log_scales)
    logits, locs, scales = _components(logits, light.gain * locs, log_scales)
    outward = math.isinf(axis.high) - math.isinf(axis.low)
    locs = outward * light.start + 2 * jnp.arcsinh(locs / 2)
    locs = _softly_within(_LOG_LIMIT, locs)
    middle = (jax.nn.softmax(logits) * locs).sum(axis=-1)
    # In float32 the knot must also stay apart from the hard end.
    end = max(abs(end) if math.isfinite(end) else 0 for end in axis.support)
    nearest = math.log(math.exp(light.nearest_knot) + 1e-5 * end)
    first, last = (
        axis._off_curve(side * jnp.logaddexp(side * middle + light.knot, nearest))
        if math.isinf(end)
        else side * math.inf
        for side, end in zip((-1, 1), axis.support, strict=True)
    )
    mixture = Warp._mixture(logits, locs, scales)
    return replace(mixture, bend=axis.bend, low=axis.low, high=axis.high, knots=(first, last))


def _components(logits: Array, locs: Array, log_scales: Array) -> tuple[Array, Array, Array]:
    """At zeros, they have equal shares at evenly spaced quantiles of a standard normal."""
    count = logits.shape[-1]
    locs = locs + ndtri((np.arange(count) + 0.5) / count).astype(locs.dtype)
    scales = jnp.exp(_softly_within(_LOG_SCALE_LIMIT, log_scales)) * _START_SCALE / count**0.5
    return _softly_within(_LOGIT_LIMIT, logits), locs, scales


def _masses(logits: Array) -> Array:
    """At zeros, they have a fifth between them."""
    logits = _softly_within(_MASS_LIMIT, _MASS_GAIN * logits) - math.log(4 * logits.shape[-1])
    return jnp.exp(logits - jnp.logaddexp(0, jax.nn.logsumexp(logits, axis=-1, keepdims=True)))


def _softly_within(limit: float, values: Array) -> Array:
    return limit * jnp.tanh(values / limit)


def _weights(outputs: Array) -> Array:
    """Dividing term k by sqrt(k) makes gradient descent learn the broad shape before the detail."""
    terms = outputs.shape[-1]
    gains = (_GAIN / np.sqrt(2 * np.arange(1, terms + 1))).astype(outputs.dtype)
    weights = series_weights(gains * outputs, width := max(WEIGHTS_PER_TERM * terms, 1))
    return jnp.asarray((1 - _UNIFORM_SHARE) * weights + _UNIFORM_SHARE / width)
