"""The delta method: errors and intervals for any function of the parameters, by autodiff."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from bernjax._runtime.arrays import AnyArray, Scalar

from .covariance import Covariance, matmul

_DRAWS = 4000  # they give a band's critical value to about 1%
_PROBED = 16  # entries whose directions are probed; neighbours on a curve have much the same one
# In half-widths of an interval. A bound further than 4 hardly bends it, and the short step finds a
# change of sign that a longer one would miss where the function turns back.
PROBE_LENGTHS = (-1, 1, -0.25, -4, 4)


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

    def to_dict(self, names: Iterable[object] | None = None) -> dict[str, np.ndarray]:
        """Columns for a data frame, with a row for each entry.

        Args:
            names: One for each entry, in row-major order. By default they show the indices.

        Returns:
            The columns `name`, `value`, `standard_error`, `lower` and `upper`.

        >>> fit = bj.fit([0.1, 0.1, 0.1, 0.9] * 25, (0, 1), degree=1)
        >>> columns = fit.estimate(lambda d: d.mean()).to_dict(["mean"])
        >>> print(columns["name"], columns["standard_error"].round(3))
        ['mean'] [0.018]
        """
        if names is None:
            names = indexed_names("estimate", np.shape(self.value))
        labels = np.array([names] if isinstance(names, str) else list(map(str, names)), str)
        if len(labels) != np.size(self.value):
            raise ValueError(
                f"There are {len(labels)} names for {np.size(self.value)} estimates. Give one each."
            )
        headings = "value", "standard_error", "lower", "upper"
        columns = (np.array(field, float).ravel() for field in self)
        return {"name": labels, **dict(zip(headings, columns, strict=True))}

    def __repr__(self) -> str:
        def shown(field: Scalar) -> str:
            if not isinstance(field, float):
                return str(field)
            # A value far from zero, such as a timestamp, needs enough digits to show its error.
            ratio = abs(field) / self.se if 0 < self.se < abs(field) < np.inf else 1
            return f"{field:.{np.clip(int(np.log10(ratio)) + 3, 6, 16)}g}"

        return f"Estimate({', '.join(f'{k}={shown(v)}' for k, v in self._asdict().items())})"


def indexed_names(stem: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array: "stem" for a scalar, or "stem[0, 2]" and the like."""
    return [f"{stem}{list(index) if index else ''}" for index in np.ndindex(shape)]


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
