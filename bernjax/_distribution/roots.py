"""The root of a rising function, at an array of points at once."""

from collections.abc import Callable

import numpy as np

from bernjax._runtime.arrays import AnyArray, Scalar, T, constant, in_jax, loop, namespace


def rising_root(
    function: Callable[[T, AnyArray], tuple[AnyArray, AnyArray]],
    parameters: T,
    start: AnyArray,
    low: Scalar,
    high: Scalar,
) -> AnyArray:
    """Where `function(parameters, z)`, a value and its slope, is 0 between `low` and `high`.

    Newton's method finds it, with bisection where that strays. Derivatives come from two last
    steps, since each doubles the number of orders that are right.
    """
    xp, fixed = namespace(parameters, start), constant(parameters)
    small = float(np.finfo(start.dtype).eps ** 0.75)

    def step(state: tuple) -> tuple:
        z, left, right, before, steps = state
        value, slope = function(fixed, z)
        left, right = xp.where(value < 0, z, left), xp.where(value < 0, right, z)
        newton = z - value / slope
        trusted = (newton >= left) & (newton <= right) & (abs(newton - z) <= 0.9 * before)
        following = xp.where(trusted, newton, (left + right) / 2)
        following = xp.where(before <= small * (1 + abs(z)), z, following)
        return following, left, right, abs(following - z), steps + 1

    def unfinished(state: tuple) -> AnyArray:
        z, _, _, change, steps = state
        return xp.any(change > small * (1 + abs(z))) & (steps < 100)

    z, left, right = xp.broadcast_arrays(*constant((start, low + 0 * start, high + 0 * start)))
    z = loop(unfinished, step, (z, left, right, right - left, 0), fixed)[0]
    for _ in range(2 * in_jax(parameters, start)):
        value, slope = function(parameters, z)
        value = xp.where(abs(value) < 1e-2 * slope, value, value - constant(value))
        z = z - value / xp.where(slope > small**3, slope, np.inf)
    return z
