"""`series`: a smooth function on [0, 1], and the Bernstein weights whose logits follow it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, is_traced, namespace, precision, special
from bernjax._core.basis import component_angles, cosines
from bernjax._core.checks import broadcasts, real_array, real_in_place, refuse
from bernjax._core.compiling import lenient

from .dispatch import computed

WEIGHTS_PER_TERM = 4  # with fewer, the components are too wide to follow the last cosine
_SLACK = 0.01  # how far t may pass an end, where the series is level


def series(coefficients: Any, t: Any) -> Array:
    """A smooth function on [0, 1]: the sum over k >= 1 of c_k sqrt(2) cos(pi k t).

    Its mean is 0, so a model adds a constant of its own. List the coefficients in the `smooth` of
    `fit_model`, which then estimates how smooth the function is.

    Args:
        coefficients: Shape (..., terms). Leading axes broadcast against `t`.
        t: Points in [0, 1], such as (age - youngest) / (oldest - youngest). A traced one that lies
            outside gives NaN.

    >>> print(bj.series([1.0, 0.5], np.array([0.0, 0.5, 1.0])).round(3))
    [ 2.121 -0.707 -0.707]
    """
    coefficients, given, t = checked_coefficients(coefficients), t, real_in_place(t, "t")
    broadcasts(t, "t", coefficients.shape[:-1])
    if not is_traced(t):
        flat = real_array(t, "t").ravel()
        remedy = "Pass (x - low) / (high - low), with ends that hold every x."
        refuse(_is_outside(flat), flat, "values of t lie outside [0, 1]", remedy)
    with lenient():
        dtype = precision(coefficients, given if isinstance(given, int | float) else t)
    return computed(_series, dtype, coefficients, t)


def _series(coefficients: AnyArray, t: AnyArray) -> AnyArray:
    xp = namespace(coefficients, t)
    terms = cosines(coefficients.shape[-1], xp.where(_is_outside(t), np.nan, t))
    return xp.einsum("...k,k...->...", coefficients, terms)


def _is_outside(t: AnyArray) -> AnyArray:
    return abs(t - 0.5) > 0.5 + _SLACK


def checked_coefficients(given: Any) -> AnyArray:
    coefficients = real_in_place(given, "coefficients")
    if not coefficients.ndim:
        raise ValueError(
            "coefficients must have shape (..., terms), but is a single number. Pass one for each "
            "term, such as `np.zeros(16)`."
        )
    if not is_traced(coefficients):
        flat = real_array(coefficients, "coefficients").ravel()
        refuse(~np.isfinite(flat), flat, "coefficients are not finite", "Check for NaN.")
    return coefficients


@lenient()
def series_weights(coefficients: AnyArray, width: int) -> AnyArray:
    """The softmax of the series at each of `width` components, on the arcsine scale."""
    xp, table = namespace(coefficients), cosines(coefficients.shape[-1], component_angles(width))
    # The weights' axis comes first, as in the table of the basis, which saves XLA a transpose.
    logits = xp.tensordot(
        table.astype(coefficients.dtype), xp.moveaxis(coefficients, -1, 0), (0, 0)
    )
    softmax = special(logits).softmax if xp is np else jax.nn.softmax
    return xp.moveaxis(softmax(logits, axis=0), 0, -1)
