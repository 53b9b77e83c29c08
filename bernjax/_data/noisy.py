"""Values with Gaussian measurement error."""

from typing import Any

import numpy as np

from bernjax._distribution.support import Support
from bernjax._problem.observations import Blurred
from bernjax._runtime.arrays import AnyArray, Scalar, is_traced, namespace, special
from bernjax._runtime.checks import Audit, same_length

from .data import Data, column
from .ends import ends_around
from .values import refuse_infinite, refuse_outside


class Noisy(Data):
    """Values measured with Gaussian error. The fit is the density of the values without it.

    Args:
        values: The measurements, which may fall outside the support.
        sigma: The error's standard deviation: one number, or one for each value. 0 means exact.

    >>> measured = bj.Noisy([-0.05, 0.2, 0.3, 0.35, 0.6], sigma=0.1)
    >>> print(bj.fit(measured, (0, 1), degree=3).converged)
    True
    """

    def __init__(self, values: Any, sigma: Any) -> None:
        self.values, sigmas = column(values, "values"), column(sigma, "sigma")
        if np.iterable(sigma):
            same_length(values=self.values, sigma=sigmas)
        self.sigma = namespace(sigmas).broadcast_to(sigmas, self.values.shape)
        self._check(Audit(strict=not is_traced(self)))

    def __repr__(self) -> str:
        return f"Noisy({np.size(self.values)} values)"

    def _check(self, audit: Audit) -> None:
        bad = ~((self.sigma >= 0) & (self.sigma < np.inf))
        remedy = "sigma is a standard deviation: finite, and 0 or more."
        audit.refuse(bad, self.sigma, "sigmas are negative or not finite", remedy)

    def _missing(self) -> AnyArray:
        return namespace(self).isnan(self.values)

    def _support(self, given: Support, counts: AnyArray, audit: Audit) -> Support:
        refuse_infinite(self.values, counts, audit)
        return ends_around(self.values, counts, given, audit)

    def _observe(self, support: Support, counts: AnyArray, audit: Audit) -> tuple[Blurred, Scalar]:
        xp, (low, high, length) = namespace(self, support), support
        exact = ~((self.sigma > 0) & (self.sigma < np.inf))
        refuse_outside(self.values, counts * exact, support, audit)
        values = xp.where(xp.isfinite(self.values), self.values, low)
        t, u = (values - low) / length, (high - values) / length
        scale = xp.where(exact, length, self.sigma) / length
        mass = _log_normal_mass(xp.minimum(t, u) / scale, xp.maximum(t, u) / scale)
        return Blurred(counts, t, u, scale * ~exact), xp.where(exact, 0, mass) - xp.log(length)


def _log_normal_mass(near: AnyArray, far: AnyArray) -> AnyArray:
    """log P(-far < Z < near), for far >= |near|."""
    xp, erf, log_ndtr = namespace(near), special(near).erf, special(near).log_ndtr
    central = xp.where(near > -1, erf(near / 2**0.5) + erf(far / 2**0.5), 1) / 2
    ratio = xp.where(near > -1, -1, log_ndtr(-far) - log_ndtr(near))
    return xp.where(near > -1, xp.log(central), log_ndtr(near) + xp.log(-xp.expm1(ratio)))
