"""The delta method: errors and intervals for any function of the parameters, by autodiff.

`Estimate`, what every model asks of the function to be estimated, and the delta method.
"""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError, UnexpectedTracerError
from jax.scipy.special import ndtri

from bernjax._core.arrays import AnyArray, Scalar, T, bucket, is_traced, matmul, padded
from bernjax._core.compiling import float64, lenient, program
from bernjax._report.tables import Estimate

from .covariance import Covariance

_DRAWS = 4000  # they give a band's critical value to about 1%
_PROBED = 16  # entries whose directions are probed; neighbours on a curve have much the same one
# In half-widths of an interval. A bound further than 4 hardly bends it, and the short step finds a
# change of sign that a longer one would miss where the function turns back.
PROBE_LENGTHS = (-1, 1, -0.25, -4, 4)


def delta_method(
    fn: Callable[[Array], Array],
    params: Array,
    covariance: Covariance,
    level: Scalar = 0.95,
    *,
    simultaneous: bool = False,
    bounds: tuple[Scalar, Scalar] | None = None,
) -> Estimate:
    """`fn(params)`, an array of any shape, with its standard errors and intervals.

    An entry that depends on a flat direction has an infinite error.

    Args:
        fn: A function of the (p,) parameters. It is differentiated in forward mode.
        params: The estimates.
        covariance: Their covariance.
        level: The confidence level.
        simultaneous: Whether the intervals should hold for all entries at once, as a band.
        bounds: The range of `fn`, such as (0, inf). Intervals are then symmetric on a log or logit
            scale. By default `fn` is probed, to see if it stays above 0 or below 1.
    """
    value, slopes = linearised(fn, params, covariance)
    errors = errors_of(value, slopes, covariance, level, simultaneous)
    if bounds is None:
        probes = jax.vmap(fn)(params[None, :] + matmul(errors.steps, covariance.factor))
        return probed_estimate(value, errors, probes)
    low, high = (jnp.broadcast_to(end, value.shape).astype(value.dtype) for end in bounds)
    return Estimate(value, errors.se, *interval(value, errors.z * errors.se, low, high))


def linearised(
    fn: Callable[[Array], Array], params: Array, covariance: Covariance
) -> tuple[Array, Array]:
    """`fn(params)`, and its slope along each of the k directions, on a new first axis."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda params: fn(params).astype(params.dtype), (params,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(covariance.factor)


class Errors(NamedTuple):
    se: Array
    z: Array  # how many errors an interval reaches
    steps: Array  # (probes, k): where to probe the function, for each of the lengths in turn
    tangents: Array  # its linear approximation there


def errors_of(
    value: Array, slopes: Array, covariance: Covariance, level: Scalar, simultaneous: bool
) -> Errors:
    slopes = slopes.reshape(len(slopes), value.size)
    se = jnp.where(jnp.isfinite(value.ravel()), covariance.errors(slopes), jnp.inf)
    # Column j is a unit vector: the combination of directions that raises entry j fastest.
    is_used = ~covariance.flat[:, None] & ((se > 0) & (se < jnp.inf))[None, :]
    steepest = jnp.where(is_used, slopes, 0) / jnp.where(se > 0, se, 1)[None, :]
    z = critical_value(steepest, level, simultaneous)
    probed = steepest.T[:: 1 + max(value.size - 1, 0) // _PROBED]
    steps = z * jnp.concatenate([length * probed for length in PROBE_LENGTHS])
    tangents = (value.reshape(1, -1) + matmul(steps, slopes)).reshape(len(steps), *value.shape)
    se = se.reshape(value.shape)
    return Errors(se, z, steps, tangents)


def critical_value(steepest: Array, level: Scalar, simultaneous: bool) -> Array:
    """How many errors an interval reaches. The entries' correlations are steepest.T @ steepest."""
    z = ndtri(jnp.asarray(0.5 + level / 2, steepest.dtype))
    if not simultaneous or steepest.shape[1] == 1:
        return z
    # The same draws every time make a band reproducible.
    draws = np.random.default_rng(0).standard_normal((len(steepest), _DRAWS)).T
    largest = jax.lax.map(  # in blocks, since a band may have a million entries
        lambda draw: abs(matmul(draw, steepest)).max(), draws.astype(z.dtype), batch_size=100
    )
    return jnp.maximum(jnp.quantile(largest, level).astype(z.dtype), z)


def interval(value: Array, reach: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """value -+ reach, taken on the scale log(value - low) - log(high - value).

    An infinite end drops out of that scale. At an end the plain interval is cut to the range.
    """
    is_inside = (low < value) & (value < high) & (jnp.isfinite(low) | jnp.isfinite(high))
    is_curved = is_inside & (reach < jnp.inf)
    below = jnp.where(is_curved, 1 / (value - low), 1)
    above = jnp.where(is_curved, 1 / (high - value), 1)
    exponent = -jnp.where(is_curved, reach, 1) * (below + above)
    shrink, rest = jnp.exp(exponent), -jnp.expm1(exponent)
    down = jnp.where(is_curved, rest / (below + above * shrink), reach)
    up = jnp.where(is_curved, rest / (above + below * shrink), reach)
    return jnp.fmax(value - down, low), jnp.fmin(value + up, high)


def probed_estimate(value: Array, errors: Errors, probes: Array) -> Estimate:
    """An entry is bounded by 0, or by 1, if its tangent crosses that bound and it never does."""
    reach, probes = errors.z * errors.se, probes.astype(value.dtype)
    tangents = jnp.where(jnp.isnan(probes), value[None], errors.tangents)
    least = jnp.fmin(jnp.nanmin(probes, axis=0), value)
    most = jnp.fmax(jnp.nanmax(probes, axis=0), value)
    one = 1 + 8 * jnp.finfo(value.dtype).eps  # a sum of probabilities may round up
    low = jnp.where((least >= 0) & (tangents.min(axis=0) < 0), 0, -jnp.inf)
    high = jnp.where((most <= one) & (tangents.max(axis=0) > one), 1, jnp.inf)
    lower, upper = interval(value, reach, low, high)
    # On a log scale a value near 0 would get an upper limit far beyond any that was seen.
    lower = jnp.where(reach < jnp.inf, jnp.fmax(lower, jnp.minimum(least, value - reach)), -jnp.inf)
    upper = jnp.where(reach < jnp.inf, jnp.fmin(upper, jnp.maximum(most, value + reach)), jnp.inf)
    return Estimate(value, errors.se, lower, upper)


_ENTRIES, _DIRECTIONS = 512, 64  # the least size class: a plot's band, and a smooth fit


class NotTraceable(TypeError):
    """A user's function left JAX."""


def check_request(
    fn: object, level: object, argument: str = "the distribution, such as `lambda d: d.mean()`"
) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be a function of {argument}.")
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def called(fn: Callable[[T], object], argument: T, dtype: np.dtype) -> Array:
    """The user's function, with its faults put into words."""
    try:
        result = fn(argument)
    except (TracerArrayConversionError, ConcretizationTypeError) as error:
        raise NotTraceable(
            "fn is differentiated by JAX, so it must compute with `jax.numpy`, and not with "
            "NumPy, `float` or `if`."
        ) from error
    except UnexpectedTracerError as error:
        raise TypeError(
            "fn closes over a traced value, but the fit is concrete. Call `estimate` outside jit, "
            "vmap or grad; fn may return an array for many points at once."
        ) from error
    if result is None or callable(result) or isinstance(result, Mapping | str):
        raise TypeError(
            f"fn must return a number or an array, not {type(result).__name__}. Call a method, as "
            "in `lambda d: d.mean()`, and join several with `jnp.stack`."
        )
    return jnp.asarray(result, dtype)


def estimate_of(
    fn: Callable[[T], object],
    build: Callable[[Array], T],
    params: AnyArray,
    covariance: Covariance,
    level: float,
    simultaneous: bool,
    *,
    widen: bool = False,
) -> Estimate:
    """The delta method for a user's function of the model `build(params)`.

    With `widen`, an interval also holds the function's own values where its tangent reaches the
    limits. A tangent misses a sharp curve, as of a median near the valley between two peaks.
    """
    check_request(fn, level)
    is_concrete = not is_traced(params, covariance)

    def quantity(params: Array) -> Array:
        return called(fn, build(params), params.dtype)

    # `fn` itself is not compiled, since each new lambda would be a new program.
    with float64() if is_concrete else lenient():
        params = jnp.asarray(params, float if is_concrete else None)
        covariance = covariance._replace(factor=jnp.asarray(covariance.factor, params.dtype))
        try:
            value, slopes = linearised(quantity, params, covariance)
            at_points = jax.vmap(quantity)
        except NotTraceable:
            if not is_concrete:
                raise
            at_points = partial(_one_by_one, quantity)
            value, slopes = quantity(params), _secants(at_points, params, covariance)
        return estimate_from(
            value, slopes, at_points, params, covariance, level, simultaneous, widen=widen
        )


def estimate_from(
    value: AnyArray,
    slopes: AnyArray,
    at_points: Callable[[Any], AnyArray],
    params: AnyArray,
    covariance: Covariance,
    level: float,
    simultaneous: bool,
    widen: bool = False,
) -> Estimate:
    """`estimate_of`, for a function whose value and slopes are known.

    Args:
        value: The function at `params`.
        slopes: (k, *value.shape): its slopes along the rows of `covariance.factor`.
        at_points: From (m, p) parameters to the (m, *value.shape) values there.
    """
    if not value.size:
        raise ValueError("fn returned an empty array, so there is nothing to estimate.")
    if is_traced(value, slopes, params, covariance):
        errors = _errors(simultaneous, value, slopes, covariance.flat, level)
        points = params[None, :] + matmul(errors.steps, covariance.factor)
        return _estimate(widen, value, errors, at_points(points))

    # Entries are repeated and directions padded, so that nearly all calls share two programs.
    value, slopes, params, (factor, flat) = jax.tree.map(
        np.asarray, (value, slopes, params, covariance)
    )
    width, rank = bucket(value.size, _ENTRIES, steps=4), bucket(len(flat), _DIRECTIONS)
    entries = np.arange(width) * value.size // width
    values = value.astype(float).ravel()[entries]
    slopes = padded(slopes.astype(float).reshape(len(flat), value.size).T[entries], rank).T
    errors = _errors(simultaneous and value.size > 1, values, slopes, padded(flat, rank), level)
    steps, repeats = np.unique(errors.steps[:, : len(flat)], axis=0, return_inverse=True)
    probes = np.asarray(at_points(params + steps @ factor), float).reshape(len(steps), -1)
    found = _estimate(widen, values, errors, probes[repeats][:, entries])
    firsts = np.searchsorted(entries, np.arange(value.size)).reshape(value.shape)
    return jax.tree.map(lambda part: part[firsts], found)


@partial(program, static=1, work="errors")
def _errors(
    simultaneous: bool, value: AnyArray, slopes: AnyArray, flat: AnyArray, level: float
) -> Errors:
    value, slopes = jnp.asarray(value), jnp.asarray(slopes)
    return errors_of(value, slopes, Covariance(slopes, jnp.asarray(flat)), level, simultaneous)


@partial(program, static=1, work="errors")
def _estimate(widen: bool, value: AnyArray, errors: Errors, probes: AnyArray) -> Estimate:
    found = probed_estimate(jnp.asarray(value), errors, jnp.asarray(probes))
    if not widen:
        return found
    at_limits = probes[: 2 * len(probes) // len(PROBE_LENGTHS)]
    return found._replace(
        lower=jnp.fmin(found.lower, jnp.nanmin(at_limits, axis=0)),
        upper=jnp.fmax(found.upper, jnp.nanmax(at_limits, axis=0)),
    )


@np.errstate(all="ignore")
def _one_by_one(quantity: Callable[[Any], Array], points: AnyArray) -> Array:
    return jnp.asarray(np.stack([quantity(point) for point in np.asarray(points)]))


@np.errstate(all="ignore")
def _secants(
    at_points: Callable[[np.ndarray], Array], params: AnyArray, covariance: Covariance
) -> Array:
    """Slopes of a function that computes with NumPy, which autodiff cannot follow."""
    params, factor = np.asarray(params), np.asarray(covariance.factor)
    # In standard errors. The longer step is for results that were rounded to float32.
    for length in (1e-3, 0.2):
        ends = np.array([at_points(params + side * length * factor) for side in (-1, 1)])
        if (ends != ends.astype(np.float32))[np.isfinite(ends)].any():
            break
    return jnp.asarray((ends[1] - ends[0]) / (2 * length))  # pyright: ignore[reportPossiblyUnboundVariable]


def same_shape(value: AnyArray, other: AnyArray) -> None:
    if value.shape != other.shape:
        raise ValueError(
            f"The function's shape changes with the degree, from {value.shape} to {other.shape}, "
            "so it has no interval once the degree is selected. Use a function of the density "
            "alone, fix the degree, or call `standard_errors()` for the weights."
        )
