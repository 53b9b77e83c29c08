"""`Estimate`, and what every model asks of the function that is to be estimated."""

import numbers
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError, UnexpectedTracerError
from scipy.special import ndtri

from bernjax._runtime.arrays import AnyArray, Scalar, T


class Estimate(NamedTuple):
    """A quantity, its standard error and the ends of its interval, all of one shape.

    >>> fit = bj.fit([0.1, 0.1, 0.1, 0.9] * 25, (0, 1), degree=1)
    >>> fit.estimate(lambda d: d.mean())
    Estimate(value=0.395833, se=0.0180422, lower=0.360471, upper=0.431195)
    """

    value: AnyArray
    se: AnyArray
    lower: AnyArray
    upper: AnyArray

    def __repr__(self) -> str:
        def shown(field: Scalar) -> str:
            if not isinstance(field, float):
                return str(field)
            # A value far from zero, such as a timestamp, needs enough digits to show its error.
            ratio = abs(field) / self.se if 0 < self.se < abs(field) < np.inf else 1
            return f"{field:.{np.clip(int(np.log10(ratio)) + 3, 6, 16)}g}"

        return f"Estimate({', '.join(f'{k}={shown(v)}' for k, v in self._asdict().items())})"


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


def normal_interval(value: np.ndarray, se: np.ndarray, level: float) -> Estimate:
    reach = ndtri(0.5 + level / 2) * se
    return Estimate(value[()], se[()], value - reach, value + reach)
