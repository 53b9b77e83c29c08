"""`Estimate`, what every model asks of the function to be estimated, and the delta method."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError, UnexpectedTracerError
from scipy.special import ndtri

from bernjax._inference.delta import Estimate
from bernjax._runtime.arrays import AnyArray, Scalar, T, bucket, namespace
from bernjax._runtime.programs import float64

Z95 = 1.959963984540054
_DRAWS, _STEP = 4000, 1e-5


def check_request(fn: object, level: object) -> None:
    if not callable(fn):
        raise TypeError("fn must be a function of the distribution, such as `lambda d: d.mean()`.")
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def called(fn: Callable[[T], object], argument: T, dtype: np.dtype) -> Array:
    """The user's function, with its faults put into words."""
    try:
        result = fn(argument)
    except (TracerArrayConversionError, ConcretizationTypeError) as error:
        raise TypeError(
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
