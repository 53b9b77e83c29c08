"""The ends of the support: given, half given, or chosen from the data."""

import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, bucket, in_jax, is_traced, padded
from bernjax._core.checks import check_ordered, require
from bernjax._core.compiling import program
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Support, Warped


def ends_around(lower: AnyArray, upper: AnyArray, counts: AnyArray, given: Support) -> Support:
    """`given`, with each open end put strictly beyond the finite limits of the rows that count."""
    if not is_traced(given) and given.length < np.inf:
        return given
    if in_jax(lower, upper, counts, given):
        return _ends_around(lower, upper, counts, counts.sum(), given)
    counts = np.asarray(counts)
    columns = _outermost(lower, counts) if lower is upper else (lower, upper, counts)
    columns = [padded(column.astype(float), bucket(len(column), 1024)) for column in columns]
    low, high = map(float, _ends_around(*columns, counts.sum(), given).ends)
    if not low < high:
        raise ValueError(_why_no_support(lower[counts > 0], upper[counts > 0], given))
    check_ordered(low, high)
    return Support.between(low, high)


@program
def _ends_around(
    lower: AnyArray, upper: AnyArray, counts: AnyArray, n: Scalar, given: Support
) -> Support:
    """The margin is the distance from the extreme value to the fourth.

    That is short at a sharp edge and long in a thin tail. It is at least half the step to the next
    distinct value and range / n, and at most a quarter of the range. A side on which some interval
    is open gets a quarter more.
    """
    values = jnp.concatenate([lower, upper])
    halves = jnp.where(jnp.isfinite(values), jnp.tile(counts, 2) / 2, 0)
    n -= jnp.sum(jnp.tile(counts, 2) / 2 - halves)
    is_open, present = jnp.isinf(jnp.asarray(given.ends)), halves > 0
    # Row 1 is the mirror image, so that both ends are found as lower ends.
    signs = jnp.array([1, -1], values.dtype)
    mirrored = jnp.where(present, signs[:, None] * values, jnp.inf)
    least, ends = mirrored.min(axis=1), signs * jnp.asarray(given.ends, values.dtype)
    spread = -jnp.where(is_open, least, jnp.minimum(ends, least)).sum()
    rounding = 2 * jnp.finfo(values.dtype).eps * abs(least).max() * (spread > 0)

    distances, steps = mirrored - least[:, None], [jnp.zeros_like(least)]
    for _ in range(3):  # the next three distinct values
        steps.append(jnp.where(distances > steps[-1][:, None], distances, jnp.inf).min(axis=1))
    fourth = steps[3]
    for step in steps[2::-1]:
        is_reached = jnp.where(distances <= step[:, None], halves, 0).sum(axis=1) >= 4
        fourth = jnp.where(is_reached, step, fourth)
    margin = jnp.maximum(fourth, jnp.maximum(steps[1] / 2, spread / n))
    ends = jnp.where(is_open, least - jnp.maximum(jnp.minimum(margin, spread / 4), rounding), ends)

    reaches_out = (jnp.isinf(jnp.stack([lower, upper])) & (counts > 0)).any(axis=1)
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
        return (
            f"All {len(limits)} values are {limits[0]:.10g}, so no support can be chosen from "
            "them. Pass support=(a, b)."
        )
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
