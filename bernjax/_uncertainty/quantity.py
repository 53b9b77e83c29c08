"""The function that `estimate` is given: how it is called, and what it must satisfy."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError, UnexpectedTracerError

from .._basis import MAX_DEGREE, elevation
from .._distribution.bernstein import Bernstein, unchecked
from .._distribution.dispatch import elevation_matrix
from .._fitting.options import Options
from .._host import is_traced
from .._programs import program, uncompiled
from .._status import warn


class Quantity:
    """The user's function of a distribution, as one of its weights and support."""

    def __init__(self, fn: Callable[[Bernstein], Any], *, many: bool) -> None:
        def value(weights: Array, low: Any, high: Any) -> Array:
            try:
                result = fn(unchecked(weights, low, high))
            except (TracerArrayConversionError, ConcretizationTypeError) as error:
                raise TypeError(
                    "fn is differentiated by JAX, so it must compute with `jax.numpy`, and not "
                    "with NumPy, `float` or `if`."
                ) from error
            except UnexpectedTracerError as error:
                raise TypeError(
                    "fn closes over a traced value, but the fit is concrete. Call `estimate` "
                    "outside jit, vmap or grad; fn may return an array for many points at once."
                ) from error
            if result is None or callable(result) or isinstance(result, Mapping | str):
                raise TypeError(
                    f"fn must return a number or an array, not {type(result).__name__}. Call a "
                    "method, as in `lambda d: d.mean()`, and join several with `jnp.stack`."
                )
            return jnp.asarray(result, weights.dtype)

        def values(weights: Array, low: Any, high: Any) -> Array:
            return jax.vmap(value, (0, None, None))(weights, low, high)

        def explored(weights: Array, probes: Array, low: Any, high: Any) -> tuple[Array, ...]:
            slopes, centre = jax.jacfwd(lambda w: (value(w, low, high),) * 2, has_aux=True)(weights)
            return centre, slopes, values(probes, low, high)

        # For a few rows, the distribution's own cached programs are quicker than a new one.
        self.value = program(value) if many else uncompiled(value)
        self.values = program(values)
        # The value and the Jacobian at `weights`, and the value at each of the `probes`.
        self.explored = program(explored)


def lifting(degree: Any, width: int, options: Options) -> Any:
    """The matrix that takes `width` weights of `degree` to those that the user's function sees.

    A fixed degree is seen as it is. Selected ones are elevated to a few sizes that share programs.
    """
    if is_traced(degree):
        return elevation(degree, width - 1, (width, width), jnp.result_type(float))
    if not options.selects:
        return np.eye(width)
    size = next(size for size in (64, 256, 1024, 2048, MAX_DEGREE + 1) if size >= width)
    return elevation_matrix(degree, size - 1)


def same_shape(value: Any, other: Any) -> None:
    if value.shape != other.shape:
        raise ValueError(
            f"The function's shape changes with the degree, from {value.shape} to {other.shape}, "
            "so it has no interval once the degree is selected. Use a function of the density "
            "alone, fix the degree, or call `standard_errors()` for the weights."
        )


def same_value(value: np.ndarray, other: np.ndarray, se: np.ndarray) -> None:
    """Warn unless the function gave the same for the fit as for the fit at a higher degree."""
    with np.errstate(invalid="ignore"):
        differs = abs(value - other) > 0.1 * np.maximum(abs(value), abs(other)) + se / 10 + 1e-12
    if differs.any():
        warn(
            "The function gives another value when the same density is written at a higher degree, "
            "so its interval cannot be trusted. For a function of the weights, fix the degree."
        )
