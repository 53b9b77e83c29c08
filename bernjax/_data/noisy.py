"""Values with Gaussian measurement error."""

from typing import Any

import numpy as np
from scipy.special import erf, log_ndtr

from .._checks import real_vector, refuse, same_length
from .._observations import Blurred
from .kind import Kind, frozen
from .support import Ends, chosen
from .values import refuse_infinite, refuse_outside


class Noisy(Kind):
    """Values measured with Gaussian error. The fit is the density of the values without it.

    Args:
        values: The measurements, which may fall outside the support.
        sigma: The error's standard deviation: one number, or one for each value. 0 means exact.

    >>> measured = bj.Noisy([-0.05, 0.2, 0.3, 0.35, 0.6], sigma=0.1)
    >>> print(bj.fit(measured, (0, 1), degree=3).converged)
    True
    """

    def __init__(self, values: Any, sigma: Any) -> None:
        self.values, sigmas = frozen(real_vector(values, "values")), real_vector(sigma, "sigma")
        if np.ndim(sigma):
            same_length(values=self.values, sigma=sigmas)
        remedy = "sigma is a standard deviation: finite, and 0 or more."
        refuse(
            ~((sigmas >= 0) & (sigmas < np.inf)),
            sigmas,
            "sigmas are negative or not finite",
            remedy,
        )
        self.sigma = frozen(np.broadcast_to(sigmas, self.values.shape))

    def __repr__(self) -> str:
        return f"Noisy({len(self.values)} values)"

    def _counts(self) -> np.ndarray:
        return np.ones(len(self.values))

    def _missing(self) -> np.ndarray:
        return np.isnan(self.values)

    def _support(self, given: Ends, counts: np.ndarray) -> tuple[float, float]:
        refuse_infinite(self.values, counts)
        return chosen(self.values, counts, given)

    def _observe(self, low: float, high: float, counts: np.ndarray) -> tuple[Blurred, np.ndarray]:
        exact, length = self.sigma == 0, high - low
        refuse_outside(self.values, counts * exact, low, high)
        values = np.where(np.isfinite(self.values), self.values, low)
        t, u, sigma = (values - low) / length, (high - values) / length, self.sigma / length
        scale = np.where(exact, 1, sigma)
        mass = _log_normal_mass(np.minimum(t, u) / scale, np.maximum(t, u) / scale)
        return Blurred(t, u, sigma, counts), np.where(exact, 0, mass) - np.log(length)


def _log_normal_mass(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """log P(-far < Z < near), for far >= |near|."""
    central = (erf(np.maximum(near, -1) / 2**0.5) + erf(np.maximum(far, -near) / 2**0.5)) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = log_ndtr(near) + np.log(-np.expm1(log_ndtr(-far) - log_ndtr(near)))
        return np.where(near > -1, np.log(central), tail)
