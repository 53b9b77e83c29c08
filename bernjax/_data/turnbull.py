"""Turnbull's (1976) nonparametric estimate from intervals, by EM."""

import numpy as np

from bernjax._core.arrays import AnyArray, constant, namespace, segment_sum, while_loop


def completed(
    limits: tuple[AnyArray, AnyArray], counts: AnyArray, values: np.ndarray, discrete: bool
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Turnbull's estimate as counts at rising points, and how much of it each row holds.

    The points are the rows' upper limits and the `values`. An interval leaves out its lower limit.
    """
    xp = namespace(limits, counts)
    lower, upper = constant(tuple(xp.where(counts > 0, limit, np.inf) for limit in limits))
    last = xp.floor(upper) if discrete else upper
    points = xp.sort(xp.concatenate([last, values.astype(last.dtype)]))
    start = xp.where(
        lower < upper, *(xp.searchsorted(points, lower, side) for side in ("right", "left"))
    )
    stop, n = xp.searchsorted(points, upper, "right"), counts.sum()
    masses = n * self_consistent(start, stop, constant(counts / n), len(points))
    below = xp.pad(masses.cumsum(), (1, 0))
    return points, masses, below[stop] - below[start]


def self_consistent(start: AnyArray, stop: AnyArray, shares: AnyArray, size: int) -> AnyArray:
    """EM for `size` masses, of which observation j covers those in start[j]:stop[j]."""
    xp = namespace(start, shares)
    tolerance = max(1e-7, 64 * float(np.finfo(shares.dtype).eps))

    def step(state: tuple) -> tuple:
        mass, _, steps = state
        total = xp.pad(mass.cumsum(), (1, 0))
        pull = shares / xp.maximum(total[stop] - total[start], shares / 2 / size + (shares == 0))
        jumps = segment_sum(pull, start, size + 1) - segment_sum(pull, stop, size + 1)
        following = mass * jumps.cumsum()[:-1].clip(min=0)
        return following, abs(following - mass).sum(), steps + 1

    state = xp.full(size, 1 / size, shares.dtype), xp.ones((), shares.dtype), 0
    return while_loop(lambda s: (s[1] >= tolerance) & (s[2] < 3000), step, state, start, shares)[0]
