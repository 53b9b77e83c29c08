"""The ends of the support: given, half given, or chosen from the data."""

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, cast, in_jax, is_traced, namespace
from bernjax._core.checks import check_ordered, require
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Support, Warped

NO_SUPPORT = "so no support can be chosen from them. Pass support=(a, b)."


def ends_around(lower: AnyArray, upper: AnyArray, counts: AnyArray, given: Support) -> Support:
    """`given`, with each open end put strictly beyond the finite limits of the rows that count."""
    if not is_traced(given) and given.length < np.inf:
        return given
    if in_jax(lower, upper, counts, given):
        return _ends_around(lower, upper, counts, counts.sum(), given)
    counts = np.asarray(counts)
    columns = _outermost(lower, counts) if lower is upper else (lower, upper, counts)
    low, high = map(float, _ends_around(*cast(columns, float, np), counts.sum(), given).ends)
    if not low < high:
        raise ValueError(_why_no_support(lower[counts > 0], upper[counts > 0], given))
    check_ordered(low, high)
    return Support.between(low, high)


@np.errstate(all="ignore")
def _ends_around(
    lower: AnyArray, upper: AnyArray, counts: AnyArray, n: Scalar, given: Support
) -> Support:
    """The margin is the distance from the extreme value to the fourth.

    That is short at a sharp edge and long in a thin tail. It is at least half the step to the next
    distinct value and range / n, and at most a quarter of the range. A side on which some interval
    is open gets a quarter more.
    """
    xp = namespace(lower, upper, counts, given)
    values = xp.concatenate([lower, upper])
    halves = xp.where(xp.isfinite(values), xp.tile(counts, 2) / 2, 0)
    n = n - xp.sum(xp.tile(counts, 2) / 2 - halves)
    is_open, present = xp.isinf(xp.asarray(given.ends)), halves > 0
    # Row 1 is the mirror image, so that both ends are found as lower ends.
    signs = xp.array([1, -1], values.dtype)
    mirrored = xp.where(present, signs[:, None] * values, np.inf)
    least, ends = mirrored.min(axis=1), signs * xp.asarray(given.ends, values.dtype)
    spread = -xp.where(is_open, least, xp.minimum(ends, least)).sum()
    rounding = 2 * xp.finfo(values.dtype).eps * abs(least).max() * (spread > 0)

    distances, steps = mirrored - least[:, None], [xp.zeros_like(least)]
    for _ in range(3):  # the next three distinct values
        steps.append(xp.where(distances > steps[-1][:, None], distances, np.inf).min(axis=1))
    fourth = steps[3]
    for step in steps[2::-1]:
        is_reached = xp.where(distances <= step[:, None], halves, 0).sum(axis=1) >= 4
        fourth = xp.where(is_reached, step, fourth)
    margin = xp.maximum(fourth, xp.maximum(steps[1] / 2, spread / n))
    ends = xp.where(is_open, least - xp.maximum(xp.minimum(margin, spread / 4), rounding), ends)

    reaches_out = (xp.isinf(xp.stack([lower, upper])) & (counts > 0)).any(axis=1)
    low, high = signs * (ends + (is_open & reaches_out) * ends.sum() / 4)
    return Support.between(low, high)


def _outermost(values: AnyArray, counts: np.ndarray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Limits and counts of few rows, among them the four least and the four greatest values."""
    if len(values) <= 1024:
        return values, values, counts
    step = len(values) // 1024
    some, rows = np.unique(values[::step][counts[::step] > 0]), counts > 0
    if len(some) >= 8:
        rows &= (values <= some[3]) | (values >= some[-4])
    values, index = np.unique(values[rows], return_inverse=True)
    kept = np.unique(np.r_[:4, len(values) - 4 : len(values)].clip(0, len(values) - 1))
    return values[kept], values[kept], np.bincount(index, counts[rows])[kept]


def _why_no_support(lower: AnyArray, upper: AnyArray, given: Support) -> str:
    limits = np.r_[lower, () if np.array_equal(lower, upper) else upper]
    if not len(limits := limits[np.isfinite(limits)]):
        return "No interval has a finite limit to choose a support from. Pass one."
    if np.ptp(limits) == 0 and given.low <= limits[0] <= given.high:
        return f"All {len(limits)} values are {limits[0]:.10g}, {NO_SUPPORT}"
    return (
        f"All {len(limits)} values lie outside the support {given}. Move its end, or pass "
        "support=None."
    )


def warped(given: Support, warp: AnyWarp) -> Warped:
    """The part of the given support that the warp covers."""
    if warp.batch_shape:
        raise ValueError(
            f"One sample takes one warp, not a batch of shape {warp.batch_shape}. Pick one, or "
            "use `fit_batch`."
        )
    scale = Warped.within(*given.ends, warp)
    require(
        scale.low < scale.high,
        lambda: f"The support {given} holds no part of the warp's own, {warp.support}. Widen it.",
    )
    return scale
