"""How much less than their number the rows are worth: for copies, uneven weights and chains.

The order of the rows matters only with `sampling="chain"`. Otherwise it can only raise a warning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._inference.clusters import are_counts
from bernjax._inference.sandwich import autocorrelation_time
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, bucket, is_traced, padded
from bernjax._runtime.programs import program

from . import distinct
from .data import Data
from .thinning import typical

_EXAMINED = 2**15  # rows: enough to see ties or autocorrelation in any number
_SHORTEST_CHAIN = 200  # in fewer rows, an autocorrelation of 0.3 can be chance
# However slowly a chain mixes, its fit shows the draws in as much detail as this many rows would.
_LEAST_SIZE = 200


class Design(NamedTuple):
    """Effective sample sizes, over the sum of the counts, and signs of a wrong `sampling`."""

    efficiency: Scalar = 1.0  # for the choice of smoothness
    error_efficiency: Scalar = 1.0  # for how far the sample may stray from its distribution
    fractional: Flag = False  # whether the default met sample weights that cannot be counts
    chained: Flag = False  # whether it met rows that look like a chain
    omitted: Scalar = 0.0  # how many rows were left out for a missing value


def design(data: Data, counts: AnyArray, weights: AnyArray | None, sampling: str) -> Design:
    if (limits := data._limits()) is None:
        return Design()
    kish = 1.0
    if weights is not None:  # Kish's effective size is sum(w)^2 / sum(w^2)
        top = weights.max()
        kish = counts.sum() / (counts * (weights / top)).sum() / top  # squares might overflow
    if sampling == "weighted":
        return Design(kish, kish)
    values = typical(*limits)
    if sampling == "chain":
        size = len(values) if is_traced(values, counts) else bucket(len(values), 1024)
        time = _autocorrelation_time(padded(values, size), padded(counts, size))
        least = (_LEAST_SIZE / (kish * counts.sum())).clip(max=1)
        return Design(kish * (1 / time).clip(min=least), kish / time)

    fractional = weights is not None and ~are_counts(weights if data._is_tally else counts)
    error_efficiency = 1 + fractional * (kish - 1)
    if data._is_tally:
        return Design(error_efficiency, error_efficiency, fractional)
    exact = counts if limits[0] is limits[1] else counts * (limits[0] == limits[1])
    examine = _examine_traced if is_traced(values, counts) else _examine
    copies, chained = examine(values, counts, exact)
    efficiency = fractional * kish + (1 - fractional) / copies
    return Design(efficiency, error_efficiency, fractional, chained)


def _examine(values: AnyArray, counts: AnyArray, exact: AnyArray) -> tuple[Scalar, Flag]:
    """`_copies` and `_is_chain`, for concrete rows."""
    values, exact, present = np.asarray(values), np.asarray(exact), counts[:_EXAMINED] > 0
    head, chained = values[:_EXAMINED], False
    if len(head) >= _SHORTEST_CHAIN and present.any():
        chained = _is_chain(head, present, np.sort(head[present])[present.sum() // 2])
    if len(values) > 4 * _EXAMINED:  # a random part shows whether there are ties to sort for
        some = np.random.default_rng(0).choice(len(values), _EXAMINED, replace=False)
        if distinct.on_host(values[some], exact[some])[1].max(initial=0) <= 1:
            return 1.0, chained
    values, exact = distinct.on_host(values, exact)
    return _copies(values.astype(float), exact) if exact.max(initial=0) > 1 else 1.0, chained


def _examine_traced(values: AnyArray, counts: AnyArray, exact: AnyArray) -> tuple[Scalar, Flag]:
    head, present, chained = values[:_EXAMINED], counts[:_EXAMINED] > 0, False
    if len(head) >= _SHORTEST_CHAIN:
        rising = jnp.sort(jnp.where(present, head, jnp.inf))
        chained = _is_chain(head, present, rising[present.sum() // 2])
    values, exact = distinct.padded_with_last(values, exact)
    return _copies(jnp.where(exact > 0, values, 0), exact), chained


def _copies(values: AnyArray, counts: AnyArray) -> Scalar:
    """How many ties are worth one observation: the overdispersion of the distinct values' counts.

    Rounding leaves Poisson counts in the gaps between values. The root of a count over its gap then
    has the variance 1 / (4 gap), and its third differences hold little else. Copies of continuous
    values, and heaps on round ones, raise that variance by their number.
    """
    # One value with many copies is a spike, which says nothing about the other rows.
    counts = counts.clip(max=(counts * (np.arange(len(counts)) != counts.argmax())).max())
    is_gap = counts[1:] > 0
    gaps = (values[1:] - values[:-1]) * is_gap
    gaps = gaps / (gaps.sum() + ~is_gap.any()) + ~is_gap
    roots = ((counts[1:] + counts[:-1] + ~is_gap) / (2 * gaps)) ** 0.5
    third = roots[3:] - 3 * roots[2:-1] + 3 * roots[1:-2] - roots[:-3]
    variances = (1 / gaps[3:] + 9 / gaps[2:-1] + 9 / gaps[1:-2] + 1 / gaps[:-3]) / 4
    dispersion = (is_gap[3:] * third**2 / variances).sum() / is_gap[3:].sum().clip(min=1)
    most = counts.sum() / (counts > 0).sum().clip(min=1)  # each distinct value is worth one
    return dispersion.clip(max=most).clip(min=1)


def _is_chain(values: AnyArray, present: AnyArray, median: Scalar) -> Flag:
    """Whether neighbouring rows are alike, and distant ones are not, as they are in sorted rows."""
    above = (values > median) * present
    signs = (above - above.sum() / present.sum()) * present
    lags = 0, 1, len(values) // 50, len(values) // 20
    total, near, *distant = (signs[lag:] @ signs[: len(signs) - lag] for lag in lags)
    return (near > 0.3 * total) & (distant[0] < 0.1 * total) & (distant[1] < 0.1 * total)


@program
def _autocorrelation_time(values: AnyArray, counts: AnyArray) -> Array:
    """How many rows are worth one, for cosines of the ranks: what a density can depend on."""
    present = counts > 0
    values = jax.lax.stop_gradient(jnp.where(present, values, jnp.inf))
    ranks = jnp.searchsorted(jnp.sort(values), values).astype(values.dtype) / present.sum()
    waves = jnp.cos(np.pi * ranks[:, None] * jnp.arange(1, 5))
    waves -= waves.mean(axis=0, where=present[:, None])
    return autocorrelation_time(jnp.where(present[:, None], waves, 0)).mean()
