"""The stretch of a warp's axis around narrow peaks, which gives the polynomial room for them.

    x -> x + sum_k length_k Phi((x - centre_k) / scale_k)

Its slope is 1 plus a normal density for each peak. So it turns a normal peak on a level background
into more of that background, if the length is the peak's mass over the background's density.
"""

import math

import numpy as np

from bernjax._core.arrays import (
    AnyArray,
    Scalar,
    constant,
    may_be_set,
    namespace,
    special,
    stacked_columns,
)
from bernjax._solve.roots import bracketed_newton, rising_root

from .normal import ROOT_TWO_PI

Peaks = tuple[tuple[Scalar, Scalar, Scalar], ...]  # the length, centre and scale of each
Stacked = tuple[AnyArray, AnyArray, AnyArray]  # the same on a last axis

_FAR = 12.0  # scales, beyond which a peak adds nothing to the slope


def stretched(peaks: Peaks, x: AnyArray) -> tuple[AnyArray, Scalar]:
    """Where `x` goes, and the logarithm of the slope there."""
    if not (stacked := _stacked(peaks)):
        return x, 0
    value, slope = _with_slope(stacked, x)
    return value, namespace(slope).log(slope)


def unstretched(peaks: Peaks, y: AnyArray) -> AnyArray:
    """The inverse. Newton's method finds how far `y` is moved back, in units of the least scale."""
    if not (stacked := _stacked(peaks)):
        return y
    xp, (lengths, centres, scales) = namespace(stacked, y), constant(stacked)
    target = xp.where(xp.isfinite(y), y, 0)
    unit = xp.where(lengths > 0, scales, scales.max(axis=-1, keepdims=True)).min(axis=-1)

    def excess(parameters: tuple, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        stacked, target, unit = parameters
        value, slope = _with_slope(stacked, target + z * unit)
        return (value - target) / unit, slope

    # The start is the answer for peaks of no width, each of which would be a jump from here.
    jumps = centres + (lengths[..., None, :] * (centres[..., None, :] < centres[..., None])).sum(-1)
    start = -(constant(target)[..., None] - jumps).clip(0, lengths).sum(axis=-1) / unit
    solve = bracketed_newton if xp is np else rising_root
    return y + unit * solve(excess, (stacked, target, unit), start, -lengths.sum(-1) / unit, 0.0)


def in_use(peaks: Peaks) -> Peaks:
    """Those that may have a length."""
    return tuple(peak for peak in peaks if may_be_set(peak[0] > 0))


def _stacked(peaks: Peaks) -> Stacked | None:
    if not (used := in_use(peaks)):
        return None
    lengths, centres, scales = stacked_columns(used)
    return lengths, centres, scales


def _with_slope(stacked: Stacked, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp, (lengths, centres, scales) = namespace(stacked, x), stacked
    z = xp.clip(x[..., None] - centres, -_FAR * scales, _FAR * scales) / scales
    steps = lengths * (1 + special(z).erf(z / math.sqrt(2))) / 2
    heights = lengths / scales * xp.exp(-z * z / 2) / ROOT_TWO_PI
    return x + steps.sum(axis=-1), 1 + heights.sum(axis=-1)
