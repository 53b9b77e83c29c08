"""The ends of the support: given, half given, or chosen from the data."""

import math
from typing import Any

import numpy as np

from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.support import Support
from bernjax._distribution.warped import Warped
from bernjax._runtime.arrays import AnyArray, Scalar, is_traced, namespace, perhaps
from bernjax._runtime.checks import STRICT, Audit, number_or_array, pair


def given_support(support: Any) -> Support:
    """The ends that the user passed. One that is left open is infinite."""

    def end(value: Any, open_: float) -> Scalar:
        number = open_ if value is None else number_or_array(value, "support")
        if np.ndim(number) or (not is_traced(number) and (math.isnan(number) or number == -open_)):
            raise ValueError(
                f"support must be two numbers a < b, not {support!r:.60}. An end that is None or "
                "infinite is chosen from the data."
            )
        return number

    low, high = (None, None) if support is None else pair(support)
    given = Support.between(end(low, -math.inf), end(high, math.inf))
    if not is_traced(given) and all(map(math.isfinite, given.ends)):
        STRICT.ordered(*given.ends)
    return given


def ends_around(values: AnyArray, counts: AnyArray, given: Support, audit: Audit) -> Support:
    """`given`, with each open end put strictly beyond the values whose counts are positive.

    The margin is the distance from the extreme value to the fourth, which is short at a sharp edge
    and long in a thin tail. It is at least half the step to the next distinct value and range / n,
    and at most a quarter of the range.
    """
    open_low, open_high = given.low == -np.inf, given.high == np.inf
    if not perhaps(open_low | open_high):
        return given
    xp, present = namespace(values, counts, given), counts > 0
    values = values.astype(float, copy=False) if xp is np else values
    n = counts.sum()
    if xp is np and len(values) > 4096:
        values, counts = _outermost(values, counts)
        present = counts > 0
    least, most = xp.where(present, values, np.inf).min(), xp.where(present, values, -np.inf).max()
    spread = xp.where(open_high, most, xp.maximum(given.high, most))
    spread -= xp.where(open_low, least, xp.minimum(given.low, least))
    rounding = 2 * xp.finfo(values.dtype).eps * xp.maximum(abs(least), abs(most)) * (spread > 0)

    def margin(distances: AnyArray) -> AnyArray:
        distances = xp.where(present, distances, np.inf)
        steps = [0 * spread]
        for _ in range(3):  # the next three distinct values
            steps.append(xp.where(distances > steps[-1], distances, np.inf).min())
        fourth = steps[3]
        for step in steps[2::-1]:
            fourth = xp.where(xp.where(distances <= step, counts, 0).sum() >= 4, step, fourth)
        floor = xp.maximum(steps[1] / 2, spread / n)
        return xp.maximum(xp.minimum(xp.maximum(fourth, floor), spread / 4), rounding)

    low, high = given.ends
    if perhaps(open_low):
        low = xp.where(open_low, least - margin(values - least), low)[()]
    if perhaps(open_high):
        high = xp.where(open_high, most + margin(most - values), high)[()]
    audit.require(
        low != high,
        lambda: (
            f"All {present.sum()} values are {low:.10g}, so no support can be chosen from them. "
            "Pass support=(a, b)."
        ),
    )
    audit.require(
        low < high,
        lambda: (
            f"All {present.sum()} values lie outside the support {given}. Move its end, or pass "
            "support=None."
        ),
    )
    return Support.between(low, high)


def _outermost(values: AnyArray, counts: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Some of the rows, among them those with the four least and the four greatest values."""
    step = len(values) // 1024
    some = np.unique(values[::step][counts[::step] > 0])
    if len(some) < 16:
        return values, counts
    rows = np.flatnonzero((values <= some[3]) | (values >= some[-4]))
    return values[rows], counts[rows]


def warped(given: Support, warp: AnyWarp, audit: Audit) -> Warped:
    """The part of the given support that the warp covers."""
    if warp.batch_shape:
        raise ValueError(
            f"One sample takes one warp, not a batch of shape {warp.batch_shape}. Pick one, or "
            "use `fit_batch`."
        )
    scale = Warped.within(*given.ends, warp)
    audit.require(
        scale.low < scale.high,
        lambda: f"The support {given} holds no part of the warp's own, {warp.support}. Widen it.",
    )
    return scale
