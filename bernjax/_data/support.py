"""The support: given, half given, or chosen from the data."""

import math
from typing import Any

import numpy as np

from .._checks import ordered_support, pair, real_array
from .._host import is_traced, namespace

Ends = tuple[Any, Any]  # each a number, or None where it is to be chosen


def given_ends(support: Any) -> Ends:
    def end(value: Any, open_: float) -> Any:
        if value is None or is_traced(value):
            return value
        array = real_array(value, "support")
        if array.ndim or math.isnan(array) or array == -open_:
            raise ValueError(
                f"support must be two numbers a < b, not {support!r:.60}. An end that is None or "
                "infinite is chosen from the data."
            )
        return None if array == open_ else float(array)

    low, high = (None, None) if support is None else pair(support)
    low, high = end(low, -math.inf), end(high, math.inf)
    if low is not None and high is not None and not is_traced(low, high):
        ordered_support(low, high)
    return low, high


def beyond(values: Any, counts: Any, given: Ends) -> tuple[Any, Any]:
    """Fill in `given` with ends strictly beyond the values whose counts are positive.

    The margin is the distance from the extreme value to the fourth, which is short at a sharp edge
    and long in a thin tail. It is at least half the step to the next distinct value and range / n,
    and at most a quarter of the range.
    """
    low, high = given
    if low is not None and high is not None:
        return low, high
    xp, present = namespace(values, counts, given), counts > 0
    least, most = xp.where(present, values, np.inf).min(), xp.where(present, values, -np.inf).max()
    spread = (most if high is None else xp.maximum(high, most)) - (
        least if low is None else xp.minimum(low, least)
    )

    def margin(distances: Any) -> Any:
        distances = xp.where(present, distances, np.inf)
        steps = [0 * spread]
        for _ in range(3):  # the next three distinct values
            steps.append(xp.where(distances > steps[-1], distances, np.inf).min())
        fourth = steps[3]
        for step in steps[2::-1]:
            fourth = xp.where(xp.where(distances <= step, counts, 0).sum() >= 4, step, fourth)
        floor = xp.maximum(steps[1] / 2, spread / counts.sum())
        return xp.minimum(xp.maximum(fourth, floor), spread / 4)

    rounding = 2 * xp.finfo(values.dtype).eps * xp.maximum(abs(least), abs(most)) * (spread > 0)
    if low is None:
        low = least - xp.maximum(margin(values - least), rounding)
    if high is None:
        high = most + xp.maximum(margin(most - values), rounding)
    return low, high


def chosen(values: np.ndarray, counts: np.ndarray, given: Ends) -> tuple[float, float]:
    """`beyond` for concrete values, which must have some spread."""
    low, high = map(float, beyond(values.astype(float, copy=False), counts, given))
    if low == high:
        raise ValueError(
            f"All {np.count_nonzero(counts)} values are {low:.10g}, so no support can be chosen "
            "from them. Pass support=(a, b)."
        )
    if low > high:
        raise ValueError(
            f"All {np.count_nonzero(counts)} values lie outside the support {given}. Move its end, "
            "or pass support=None."
        )
    ordered_support(low, high)
    return low, high
