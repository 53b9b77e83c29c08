"""`Estimate`, what every model asks of the function to be estimated, and the delta method."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError, UnexpectedTracerError

from bernjax._inference.covariance import Covariance, matmul
from bernjax._inference.delta import (
    PROBE_LENGTHS,
    Errors,
    Estimate,
    errors_of,
    linearised,
    probed_estimate,
)
from bernjax._runtime.arrays import AnyArray, T, bucket, is_traced, padded
from bernjax._runtime.programs import float64, lenient, program

Z95 = 1.959963984540054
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
