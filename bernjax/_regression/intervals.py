"""Intervals for a function of a regression, and what the end of follow-up does to them.

After the last time that was seen, the fitted tail is an assumption. The data would be the same if
every remaining event came at once, or if none ever did. A quantity that differs between those two
gets an interval that holds both.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, Flag, T, is_traced
from bernjax._core.compiling import float64, lenient
from bernjax._errors.intervals import called, estimate_of, same_shape
from bernjax._report.tables import Estimate

from .details import Wider

_AT_ONCE, _NEVER = 1e6, 0.0  # paces of time after follow-up


@np.errstate(all="ignore")
def interval(
    fn: Callable[[T], object],
    fitted: T,
    build: Callable[[AnyArray], T],
    wider: Wider,
    with_pace: Callable[[float, T], T] | None,
    level: float,
    simultaneous: bool,
) -> tuple[Estimate, Flag]:
    """The estimate, and which of its entries rest on the tail after follow-up.

    Args:
        fn: The user's function of a model.
        fitted: The model, which gives the value.
        build: A model from parameters like those of `wider`, which gives the interval.
        wider: The refit at a higher degree.
        with_pace: The same model with time running at another pace after follow-up; or None if
            the fitted tail is to be trusted.
        level: The confidence level.
        simultaneous: Whether the intervals should hold for all entries at once.
    """
    is_concrete = not is_traced(fitted)
    xp, dtype = (np, np.dtype(float)) if is_concrete else (jnp, wider.parameters.dtype)

    def value_of(model: T) -> AnyArray:
        with float64() if is_concrete else lenient():
            return xp.asarray(called(fn, model, dtype))

    def around(change: Callable[[T], T]) -> Estimate:
        """The interval of the wider fit, stretched to hold the value of the chosen one."""
        changed = partial(_composed, change, build)
        found = estimate_of(
            fn, changed, wider.parameters, wider.covariance, level, simultaneous, widen=True
        )
        same_shape(value := value_of(change(fitted)), found.value)
        return Estimate(value, found.se, xp.fmin(found.lower, value), xp.fmax(found.upper, value))

    found = around(lambda model: model)
    if with_pace is None:
        return _scalars(found), False
    change = abs(value_of(with_pace(_AT_ONCE, fitted)) - found.value)
    rests_on_tail = change > xp.finfo(dtype).eps ** 0.5 * abs(found.value)
    rests_on_tail |= xp.isinf(found.value) & (change > 0)

    # A value within follow-up may still have a limit beyond it, as a late median does.
    never = around(partial(with_pace, _NEVER))
    found = found._replace(
        lower=xp.where(rests_on_tail, found.lower, xp.fmin(found.lower, never.lower)),
        upper=xp.where(rests_on_tail, found.upper, xp.fmax(found.upper, never.upper)),
    )
    if is_concrete and not rests_on_tail.any():
        return _scalars(found), False

    soon = around(partial(with_pace, _AT_ONCE))
    # A dependence that is lost in the sampling error, as a mean's often is, does not count.
    rests_on_tail &= change > xp.where(soon.se < np.inf, soon.se, 0)
    # An infinite or a vanishing value has no error to add. NaN may be anything.
    ends = [
        xp.where(e.se < np.inf, end, e.value) for e in (soon, never) for end in (e.lower, e.upper)
    ]
    ends = xp.stack([found.value, *ends])
    lower = xp.where(xp.isnan(ends), -np.inf, ends).min(axis=0)
    upper = xp.where(xp.isnan(ends), np.inf, ends).max(axis=0)
    unknown = Estimate(found.value, np.inf, lower, upper)  # pyright: ignore
    return _scalars(jax.tree.map(partial(xp.where, rests_on_tail), unknown, found)), rests_on_tail


def _composed(change: Callable[[T], T], build: Callable[[AnyArray], T], parameters: AnyArray) -> T:
    return change(build(parameters))


def _scalars(found: Estimate) -> Estimate:
    return Estimate(*(field[()] for field in found))
