"""The function that `estimate` is given: how it is called, and what it must satisfy."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError, UnexpectedTracerError

from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.support import Support
from bernjax._models.density.options import Options
from bernjax._models.status import warn
from bernjax._problem.basis import Degree
from bernjax._runtime.arrays import AnyArray, in_jax, jacobian
from bernjax._runtime.checks import MAX_DEGREE
from bernjax._runtime.programs import program, uncompiled


class Quantity:
    """The user's function of a distribution, as one of its weights and support."""

    def __init__(self, fn: Callable[[Bernstein], object], *, many: bool) -> None:
        def value(weights: AnyArray, support: Support) -> Array:
            try:
                result = fn(unchecked(weights, *support.ends))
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

        def values(weights: AnyArray, support: Support) -> Array:
            return jax.vmap(value, (0, None))(weights, support)

        def explored(weights: AnyArray, probes: AnyArray, support: Support) -> tuple[Array, ...]:
            slopes = jacobian(partial(value, support=support), jnp.asarray(weights))
            return value(weights, support), slopes, values(probes, support)

        # The distribution's methods have programs already, so a new one pays only over many rows.
        runner = program if many else uncompiled
        self.value, self.values = runner(value), runner(values)
        # The value and the Jacobian at `weights`, and the value at each of the `probes`.
        self.explored = runner(explored)


def lifting(degree: Degree, width: int, options: Options) -> AnyArray:
    """The matrix that takes `width` weights of `degree` to those that the user's function sees.

    A fixed degree is seen as it is. Selected ones are elevated to a few sizes that share programs.
    """
    if not options.selects:
        return np.eye(width)
    size = next(size for size in (64, 256, 1024, 2048, MAX_DEGREE + 1) if size >= width)
    return elevated(np.eye(width), degree, (width if in_jax(degree) else size) - 1)


def same_shape(value: AnyArray, other: AnyArray) -> None:
    if value.shape != other.shape:
        raise ValueError(
            f"The function's shape changes with the degree, from {value.shape} to {other.shape}, "
            "so it has no interval once the degree is selected. Use a function of the density "
            "alone, fix the degree, or call `standard_errors()` for the weights."
        )


def same_value(value: AnyArray, other: AnyArray, se: AnyArray) -> None:
    """Warn unless the function gave the same for the fit as for the fit at a higher degree."""
    with np.errstate(invalid="ignore"):
        differs = abs(value - other) > 0.1 * np.maximum(abs(value), abs(other)) + se / 10 + 1e-12
    if differs.any():
        warn(
            "The function gives another value when the same density is written at a higher degree, "
            "so its interval cannot be trusted. For a function of the weights, fix the degree."
        )
