"""A scale whose tails are made shorter or longer, to see how much an estimate rests on them."""

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, namespace, record

from .scale import Scale, Support
from .tails import Tails, log_of


def slowed(excess: AnyArray, rate: Scalar) -> AnyArray:
    """excess / rate. At a rate of 0 that is infinite, and has no slope."""
    xp = namespace(excess, rate)
    far = xp.where(excess > 0, np.inf, -np.inf)
    return xp.where(rate > 0, excess / xp.where(rate > 0, rate, 1), far)


@record
class AcceleratedScale:
    """A warp that runs through `scale` at its usual rate between two limits, and at others beyond.

    At a rate of 0, the mass beyond a limit lies infinitely far away.
    """

    scale: Scale
    limits: tuple[Scalar, ...]  # an infinite one has no effect
    rates: tuple[Scalar, ...]

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        xp, (first, last) = namespace(self), self.limits
        low = xp.where(first > -np.inf, -np.inf, self.scale.low)
        return low[()], xp.where(last < np.inf, np.inf, self.scale.high)[()]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def _tails(self, x: AnyArray) -> Tails:
        xp, (limit, rate, excess) = namespace(self, x), self._beyond(x)
        place, log_slope = self.scale.observe(xp.where(excess == 0, x, limit + excess * rate))
        lower, upper = (log_of(0 * share, share) for share in (place.t, place.u))
        density = xp.where(place.outside, -np.inf, log_slope + log_of(0 * rate, rate, -np.inf))
        return Tails(lower, upper, density)

    def _inverse(self, log_t: AnyArray, log_u: AnyArray) -> AnyArray:
        xp, scale = namespace(self, log_t), self.scale
        if isinstance(scale, Support):
            x = scale.at(xp.exp(log_t), xp.exp(log_u))
        else:
            x = scale.at_logs(log_t, log_u)
        limit, rate, excess = self._beyond(x)
        return xp.where(excess == 0, x, limit + slowed(excess, rate))

    def _beyond(self, x: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The limit that a finite `x` has passed, the rate there and the excess; or 0, 1 and 0."""
        xp, (first, last) = namespace(self, x), self.limits
        below, above = (x < first) & (x > -np.inf), (x > last) & (x < np.inf)
        limit = xp.where(below, first, xp.where(above, last, 0))
        rate = xp.where(below, self.rates[0], xp.where(above, self.rates[1], 1))
        return limit, rate, xp.where(below | above, x, 0) - limit
