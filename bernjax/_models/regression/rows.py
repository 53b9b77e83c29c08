"""The rows on the standardised axis z, which is all that the likelihood sees."""

from dataclasses import field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._data.responses import Responses
from bernjax._distribution.baseline import Axis
from bernjax._inference.clusters import are_counts
from bernjax._inference.covariance import matmul
from bernjax._runtime.arrays import (
    AnyArray,
    Flag,
    Scalar,
    bucket,
    is_traced,
    padded,
    precision,
    record,
)
from bernjax._runtime.programs import program

from .ties import Rounding, tally

_FEW_EVENTS = 10  # fewer distinct event times cannot place the axis, so censored times help
# Outliers have taken over a standard deviation that is this many times what the quartiles imply.
# For a normal sample the ratio is 1, for an exponential 1.2, and for a lognormal 2.
OUTLYING = 4.0
_NORMAL_IQR = 1.349


class Rows(NamedTuple):
    """Limits are infinite on an open side, and equal for an exact value."""

    lower: AnyArray
    upper: AnyArray
    entry: AnyArray | None
    design: AnyArray  # (coefficients, n): centred, and at most 1 in size
    weights: AnyArray  # they sum to the effective number of rows
    are_counts: Flag  # whether a weight of 2 is two independent rows


@record
class Dependence:
    """How the rows depend on each other, for the errors, the checks and the choice of degree."""

    clusters: AnyArray | None
    is_chain: bool = field(metadata={"static": True})
    is_weighted: bool = field(metadata={"static": True})  # whether the weights may not be counts

    @property
    def is_dependent(self) -> bool:
        return self.is_chain or self.clusters is not None


class Units(NamedTuple):
    """What takes results back to the data's units."""

    axis: Axis
    centres: AnyArray  # of the design matrix's columns
    scales: AnyArray
    efficiency: Scalar  # by which the weights were multiplied
    log_jacobian: Scalar
    inflation: Scalar  # the standard deviation of the events over what their quartiles imply


def in_standard_shapes(data: Responses) -> Responses:
    """Traced rows in one dtype. Concrete ones padded, so that a few programs serve all sizes."""
    floats = data._replace(clusters=None, is_valid=None)
    if is_traced(data):
        dtype = precision([leaf for leaf in jax.tree.leaves(floats) if is_traced(leaf)])
        floats = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), floats)
        return floats._replace(clusters=data.clusters, is_valid=data.is_valid)
    n, size = data.design.shape
    rows, columns = bucket(n, 1024, 4 if n > 2**14 else 1), bucket(size, 8, 2)
    data = data._replace(design=padded(data.design, columns).T)
    data = jax.tree.map(lambda leaf: padded(leaf, rows) if np.ndim(leaf) else leaf, data)
    return data._replace(design=data.design.T)


@partial(program, static=1)
def standardise(
    support: tuple[float, float],
    data: Responses,
    rounding: Rounding,
    may_be_counts: Flag,
    resists_outliers: Flag,
) -> tuple[Rows, Units]:
    """Put the responses on the axis z, centre and scale the covariates, and scale the weights."""
    weights = jnp.asarray(data.weights)
    lower, upper, entry = _limits(support, data, rounding)
    plain = Axis(*support, *jnp.arange(2, dtype=weights.dtype))
    loc, scale, inflation = _location_and_scale(
        _onto(plain, lower)[0], _onto(plain, upper)[0], weights, resists_outliers
    )
    axis = Axis(*support, loc, scale)
    (first, log_slope), last = _onto(axis, lower), _onto(axis, upper)[0]

    # A very short interval would lose its digits. Its probability is the density times its length.
    is_short = last - first < jnp.finfo(weights.dtype).eps ** 0.375
    length = jnp.where(is_short & (lower < upper), upper - lower, 1)
    # A rounded value keeps the units of a density.
    is_rounded = (data.lower == data.upper) & (lower < upper) & (rounding.step > 0)
    logs = jnp.where(is_short, log_slope + jnp.log(length), 0)
    logs -= jnp.log(jnp.where(is_rounded, rounding.step, 1))

    centres = matmul(weights, data.design) / weights.sum()
    design = jnp.where(weights[:, None] > 0, data.design - centres, 0).T
    scales = jax.lax.stop_gradient(abs(design).max(axis=1))
    scales = jnp.where(scales > 0, scales, 1)

    # Weights that are not counts are worth Kish's sum(w)^2 / sum(w^2) rows.
    counts, shares = may_be_counts & are_counts(weights), weights / weights.max()
    efficiency = jnp.where(counts, 1, shares.sum() / jnp.sum(shares**2) / weights.max())
    rows = Rows(
        lower=first,
        upper=jnp.where(is_short, first, last),
        entry=None if entry is None else _onto(axis, entry)[0],
        design=design / scales[:, None],
        weights=weights * efficiency,
        are_counts=counts,
    )
    return rows, Units(axis, centres, scales, efficiency, matmul(weights, logs), inflation)


def _limits(
    support: tuple[float, float], data: Responses, rounding: Rounding
) -> tuple[Array, Array, Array | None]:
    """What is known of each response. Of an absent row that is nothing."""
    (low, high), present = support, data.weights > 0
    is_exact = present & (data.lower == data.upper)
    lower = jnp.where(present, data.lower, -jnp.inf)
    upper = jnp.where(present, data.upper, jnp.inf)
    inner = jnp.stack([lower, upper])
    is_inner = (inner > low) & (inner < high)
    lower = jnp.where(is_exact, lower - rounding.below, lower)
    upper = jnp.where(is_exact, upper + rounding.above, upper)
    # The step is inexact, and a logarithm would magnify what it leaves between a limit and an end.
    lower = jnp.where(is_exact & (lower - low < rounding.step / 4), low, lower)
    upper = jnp.where(is_exact & (high - upper < rounding.step / 4), high, upper)
    # A value at an end, such as a time of 0, was too near it to be told from it. So it lies
    # between that end and the nearest value that was recorded.
    upper = jnp.where(upper <= low, inner.min(where=is_inner, initial=high), upper)
    lower = jnp.where(lower >= high, inner.max(where=is_inner, initial=low), lower)
    if data.entry is None:
        return lower, upper, None
    entry = jnp.where(present, data.entry, -jnp.inf)
    return jnp.maximum(lower, entry), upper, entry


def _onto(axis: Axis, y: Array) -> tuple[Array, AnyArray]:
    """z, which is infinite at and beyond the ends, and log(dz/dy)."""
    z, log_slope = axis.onto(y, (y > axis.low) & (y < axis.high))
    return jnp.where(y <= axis.low, -jnp.inf, jnp.where(y >= axis.high, jnp.inf, z)), log_slope


def _location_and_scale(
    lower: Array, upper: Array, weights: Array, resists_outliers: Flag
) -> tuple[Array, Array, Array]:
    """The mean and the spread of the events, which is where the baseline can be learnt."""
    limits = jnp.stack([lower, upper])
    known = jnp.isfinite(limits).sum(axis=0, dtype=weights.dtype)
    values = jnp.where(jnp.isfinite(limits), limits, 0).sum(axis=0) / jnp.maximum(known, 1)
    events, totals = tally(values, jnp.where(known == 2, weights, 0))
    are_many = jnp.sum(totals > 0) >= _FEW_EVENTS
    weights = jnp.where(known >= jnp.where(are_many, 2, 1), weights, 0)
    mean = matmul(weights, values) / weights.sum()
    spread = jnp.sqrt(matmul(weights, (values - mean) ** 2) / weights.sum())

    shares = jnp.cumsum(totals) / totals.sum()
    first, median, third = (events[jnp.argmax(shares >= level)] for level in (0.25, 0.5, 0.75))
    robust = jnp.where(are_many & (third > first), (third - first) / _NORMAL_IQR, spread)
    resists = resists_outliers & (spread > OUTLYING * robust)
    return jnp.where(resists, median, mean), jnp.where(resists, robust, spread), spread / robust
