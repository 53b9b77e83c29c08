"""How much less than their number the rows are worth: for copies, uneven weights and chains."""

from typing import NamedTuple

import numpy as np

from bernjax._runtime.arrays import (
    AnyArray,
    Flag,
    Scalar,
    added,
    bucket,
    constant,
    namespace,
    perhaps,
)

from .data import Data
from .thinning import typical

SAMPLINGS = ("independent", "weighted", "chain")
LONGEST_CHAIN = 2**17  # a longer one is thinned to this before it is examined
_EXAMINED = 2**14  # about how many rows the default looks at


class Design(NamedTuple):
    efficiency: Scalar = 1.0  # the effective sample size over the sum of the counts
    fractional: Flag = False  # whether the default met sample weights that cannot be counts
    chained: Flag = False  # whether it met rows that follow each other closely


def design(data: Data, counts: AnyArray, weights: AnyArray | None, sampling: str) -> Design:
    if (limits := data._limits()) is None:
        return Design()
    (lower, upper), counts, xp = constant(limits), constant(counts), namespace(data, counts)
    values, kish = typical(lower, upper), 1.0
    if weights is not None:  # Kish's effective size is sum(w)^2 / sum(w^2)
        top = (weights := constant(weights)).max()
        kish = counts.sum() / (counts * (weights / top)).sum() / top  # squares might overflow
    if sampling == "weighted":
        return Design(kish)
    if sampling == "chain":
        step = -(-len(values) // LONGEST_CHAIN)
        return Design(kish / (step * memory(values[::step], counts[::step] > 0)))

    if data._is_tally:
        fractional = weights is not None and _are_fractional(weights, counts)
        return Design(xp.where(fractional, kish, 1.0)[()], fractional)
    fractional = weights is not None and _are_fractional(counts, counts)
    exact = counts if lower is upper else counts * (lower == upper)
    efficiency = xp.where(fractional, kish, 1 / _copies(values, exact))
    head = values[: 2 * _EXAMINED], counts[: 2 * _EXAMINED] > 0
    chained, repeats = _is_chain(*head)
    if perhaps(metropolis := chained & repeats):
        efficiency = xp.where(metropolis, xp.minimum(efficiency, kish / memory(*head)), efficiency)
    return Design(efficiency[()], fractional, chained)


def _are_fractional(weights: AnyArray, counts: AnyArray) -> Flag:
    return ((abs(weights - weights.round()) > 1e-6 * weights) & (counts > 0)).any()


def _copies(values: AnyArray, counts: AnyArray) -> Scalar:
    """How many copies the typical observation has, unless the ties look like rounding: then 1."""
    xp = namespace(values, counts)
    if xp is np and len(values) > 2 * _EXAMINED:  # a range of values holds all their copies
        some = np.sort(values[:: len(values) // _EXAMINED])
        middle, half = np.isfinite(some).sum() // 2, max(_EXAMINED**2 // len(values) // 2, 8)
        rows = np.flatnonzero(
            (values >= some[max(middle - half, 0)]) & (values <= some[middle + half])
        )
        values, counts = values[rows], counts[rows]
    values = xp.where(counts > 0, values, np.inf)
    is_plain = xp is np and counts.max(initial=0) <= 1
    if is_plain and np.diff(np.sort(values)[: np.count_nonzero(counts)]).all():  # no ties
        return 1.0
    order = xp.argsort(values)
    values, size = values[order], len(values)
    first = xp.concatenate([xp.ones(1, bool), values[1:] != values[:-1]])
    counts = added(first.cumsum() - 1, counts[order], size)
    values = values[_packed(first)]
    counts = xp.minimum(counts, xp.sort(counts)[-min(4, size)])  # a spike is another matter
    copies = (counts**2).sum() / xp.maximum(counts.sum(), 1e-30)

    # Rounding to cells that hold a values on average gives 1 + a copies, and leaves equal gaps.
    distinct, tied = (counts > 0).sum(), (counts > 1).sum()
    even = _evenness(values, distinct) + 0.45 / xp.sqrt(xp.maximum(distinct, 1))
    crowding = -xp.log(xp.maximum((1 - even) / (1 + even), 1e-9))
    heaped = _evenness(values[_packed(counts > 1)], tied) > 0.15 + 0.7 / xp.sqrt(tied + 1.0)
    rounded = (distinct < 20) | (even > 0.4) | heaped | (copies < 1.25 + 3 * crowding)
    return xp.where(rounded, 1.0, copies)[()]


def _packed(flags: AnyArray) -> AnyArray:
    """An order that puts the flagged rows first."""
    return namespace(flags).argsort(~flags, stable=True)


def _evenness(rising: AnyArray, size: AnyArray) -> Scalar:
    """Among the first `size` values, the share of gaps that continue a pattern, beyond chance."""
    xp = namespace(rising)
    ratios = xp.diff(xp.log(xp.diff(rising)))
    used = xp.arange(len(ratios)) < size - 2
    equal, geometric = used & (abs(ratios) < 0.1), used[1:] & (abs(xp.diff(ratios)) < 0.1)
    return xp.maximum(xp.maximum(equal.sum(), geometric.sum()) / xp.maximum(size - 2, 1) - 0.05, 0)


def _waves(values: AnyArray, present: AnyArray, count: int) -> AnyArray:
    """Cosines of the ranks, which stand for what a density can depend on. Shape (count, n)."""
    xp = namespace(values, present)
    values = xp.where(present, values, np.inf)
    rising = xp.sort(values)
    ranks = (rising.searchsorted(values) + rising.searchsorted(values, "right")) / 2 / present.sum()
    waves = xp.cos(np.pi * xp.arange(1, count + 1)[:, None] * ranks) * present
    return (waves - waves.sum(axis=1, keepdims=True) / present.sum()) * present


def memory(values: AnyArray, present: AnyArray) -> Scalar:
    """How many rows of a chain are worth one: Geyer's sum of its positive autocorrelations."""
    xp, size = namespace(values, present), len(values)
    spectrum = abs(xp.fft.rfft(_waves(values, present, 4), bucket(2 * size, 4))) ** 2
    covariances = xp.fft.irfft(spectrum.sum(axis=0))[: size + size % 2]
    pairs = covariances.reshape(-1, 2).sum(axis=1) / xp.maximum(covariances[0], 1e-30)
    return xp.maximum(2 * (pairs * xp.cumprod(pairs > 0)).sum() - 1, 1)


def _is_chain(values: AnyArray, present: AnyArray) -> tuple[Flag, Flag]:
    """Whether neighbouring rows are alike and distant ones are not; and whether many are repeats.

    Sorted rows are alike at any distance, and repeated ones only until they are merged.
    """
    xp, size = namespace(values, present), len(values)
    if size < 200:
        return False, False
    if xp is np and present.all():  # most data are cleared by their signs alone
        above = values > np.median(values[:: size // 199])
        if np.mean(above[1:] == above[:-1]) + 2 * above.var() < 1.05:
            return False, False
    wave, far = _waves(values, present, 1)[0], size // 20
    moves = values[1:] != values[:-1]
    near = (wave[1:] * wave[:-1]).mean() / (variance := xp.maximum((wave**2).mean(), 1e-30))
    distant = (wave[far:] * wave[:-far]).mean() / variance
    moved = (wave[1:] * wave[:-1] * moves).sum() / variance / xp.sqrt(moves.sum() + 1.0)
    return (near - distant > 0.25) & (moved > 4), moves.mean() < 0.98
