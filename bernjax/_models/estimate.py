"""`Estimate`, what every model asks of the function to be estimated, and the delta method."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError, UnexpectedTracerError
from scipy.special import ndtri

from bernjax._inference.covariance import Covariance, matmul
from bernjax._inference.delta import Errors, Estimate, errors_of, linearised, probed_estimate
from bernjax._runtime.arrays import AnyArray, Scalar, T, bucket, is_traced, namespace, padded
from bernjax._runtime.programs import float64, lenient, program

Z95 = 1.959963984540054
_ENTRIES, _DIRECTIONS = 512, 64  # the least size class: a plot's band, and a smooth fit
_DRAWS, _STEP = 4000, 1e-5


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
    limits. A tangent misses a sharp bend, as of a median near the valley between two peaks.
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


@partial(program, static=1)
def _errors(
    simultaneous: bool, value: AnyArray, slopes: AnyArray, flat: AnyArray, level: float
) -> Errors:
    value, slopes = jnp.asarray(value), jnp.asarray(slopes)
    return errors_of(value, slopes, Covariance(slopes, jnp.asarray(flat)), level, simultaneous)


@partial(program, static=1)
def _estimate(widen: bool, value: AnyArray, errors: Errors, probes: AnyArray) -> Estimate:
    found = probed_estimate(jnp.asarray(value), errors, jnp.asarray(probes))
    if not widen:
        return found
    at_limits = probes[: len(probes) // 2]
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


def critical_value(loadings: AnyArray, se: AnyArray, level: float, is_band: bool) -> Scalar:
    """How many errors an interval reaches. Column j of `loadings` has the norm `se[j]`."""
    xp, z = namespace(loadings), float(ndtri(0.5 + level / 2))
    if not is_band:
        return z
    standardised = xp.nan_to_num(loadings / xp.where(se > 0, se, 1))
    largest = abs(normals(_DRAWS, len(loadings)) @ standardised).max(axis=1)
    return xp.maximum(xp.quantile(largest, level), z)


class Neighbourhood(NamedTuple, Generic[T]):
    """The models around a maximum, in coordinates whose sampling errors are standard normal."""

    rank: int
    near: Callable[[np.ndarray], T]  # smooth, but perhaps invalid after a long step
    far: Callable[[np.ndarray], T]  # a valid model, however far the step
    others: Sequence[T] = ()  # more models, for the function to show its range


@np.errstate(all="ignore")
def delta_interval(
    fn: Callable[[T], object], fitted: T, around: Neighbourhood[T], level: float, simultaneous: bool
) -> Estimate:
    """The delta method, by central differences in float64.

    A function that stays above 0 or below 1 though it comes close, or though its tangent would
    cross, is like a probability. It gets its interval on a logarithmic or logit scale.
    """
    check_request(fn, level)

    def at(model: T) -> np.ndarray:
        with float64():
            return np.asarray(called(fn, model, np.dtype(float)))

    value, centre = at(fitted), at(around.near(np.zeros(around.rank)))
    same_shape(value, centre)
    changes = [at(around.near(h)) - at(around.near(-h)) for h in _STEP * np.eye(around.rank)]
    loadings, centre = np.reshape(changes, (around.rank, value.size)) / (2 * _STEP), centre.ravel()
    se = np.sqrt(np.sum(loadings**2, axis=0))
    reach = se * critical_value(loadings, se, level, simultaneous and value.size > 1)

    steps = 4 * np.r_[normals(8, around.rank), -normals(8, around.rank)]
    probes = np.array([at(model).ravel() for model in (*map(around.far, steps), *around.others)])
    tangents = centre + steps @ loadings
    least, most = np.fmin.reduce(probes), np.fmax.reduce(probes)
    meets_0 = (tangents.min(axis=0) < 0) | (least < centre / 100)
    meets_1 = (tangents.max(axis=0) > 1) | (1 - most < (1 - centre) / 100)
    down = np.where(meets_0 & (least >= 0), centre, np.inf)
    up = np.where(meets_1 & (most <= 1 + 1e-12), 1 - centre, np.inf)
    is_bounded, pace = np.minimum(down, up) < np.inf, reach * (1 / down + 1 / up)
    growth = np.exp(np.minimum(pace, 300))
    lower = centre - np.where(is_bounded, (growth - 1) / (growth / down + 1 / up), reach)
    upper = centre + np.where(is_bounded, (growth - 1) / (1 / down + growth / up), reach)
    lower = np.fmax(lower, np.fmin(least, centre - reach))
    upper = np.fmin(upper, np.fmax(most, centre + reach))
    curved = _on_the_rim(at, around, loadings, reach)
    lower, upper = np.fmin.reduce([lower, *curved]), np.fmax.reduce([upper, *curved])
    lower, upper = np.where(down == 0, 0, lower), np.where(up <= 0, 1, upper)
    known, flat = np.isfinite(centre + se), value.ravel()
    parts = se, np.minimum(lower, flat), np.maximum(upper, flat)
    unknown = np.inf, -np.inf, np.inf
    fields = (np.where(known, a, b) for a, b in zip(parts, unknown, strict=True))
    return Estimate(value[()], *(field.reshape(value.shape)[()] for field in fields))


def _on_the_rim(
    at: Callable[[T], np.ndarray], around: Neighbourhood[T], loadings: np.ndarray, reach: np.ndarray
) -> list[np.ndarray]:
    """The function at the models where the tangents of some of its entries reach their limits.

    A tangent misses a sharp bend, as of a median that is near the valley between two peaks.
    """
    steps = (loadings * reach / np.sum(loadings**2, axis=0)).T
    steps = steps[np.isfinite(steps).all(axis=1)]
    steps = steps[:: 1 + len(steps) // 32]
    return [at(around.near(step)).ravel() for step in (*steps, *-steps)]


def normals(count: int, size: int) -> np.ndarray:
    """The same standard normal draws every time, so that an interval is reproducible."""
    return _table(count, bucket(size, 64))[:, :size]


@cache
def _table(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, count)).T
