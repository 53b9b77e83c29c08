"""What may be wrong with a fit of a density, as numbers and flags that a trace can carry."""

from typing import NamedTuple, Self

import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar
from bernjax._core.status import Status
from bernjax._data.patterns import Pile
from bernjax._data.sampling import Design

_CHANCE = 1.36  # over sqrt(n): the distance that one sample in 20 has from its true cdf
_NEGLIGIBLE = 0.03  # in a huge sample, a smaller distance can be told from chance, but is harmless


class Misfit(NamedTuple):
    """The value at which the fit's cdf is furthest from the sample's, and both cdfs there."""

    place: Scalar = 0.0
    fitted: Scalar = 0.0
    observed: Scalar = 0.0

    @classmethod
    def largest(cls, values: AnyArray, counts: AnyArray, cdf: AnyArray) -> Self:
        """Kolmogorov's distance, for distinct, rising values. Within a step there is none."""
        after = counts.cumsum() / counts.sum()
        nearest = cdf.clip(after - counts / counts.sum(), after)
        row = (abs(cdf - nearest) * (counts > 0)).argmax()
        return cls(values[row], cdf[row], nearest[row])

    def is_large(self, n: Scalar) -> Flag:
        distance = abs(self.fitted - self.observed)
        return (distance > _NEGLIGIBLE) & (distance * n**0.5 > _CHANCE)


class Diagnostics(NamedTuple):
    short: Scalar = 0  # how many candidates did not converge
    shortfall: Scalar = 0.0  # the largest of their gaps
    at_lower: Flag = False  # whether the chosen degree is at that edge of the candidates
    at_upper: Flag = False
    pile: Pile = Pile()
    heavy_tail: Flag = False
    rounding_loss: Scalar = 0.0  # how far the fit is below the best for the rounding cells
    small_weights: Flag = False
    dependent: Flag = False  # whether the rows cannot be independent copies
    misfit: Misfit = Misfit()
    misses: Flag = False  # whether that is more than chance explains

    @classmethod
    def of_sample(cls, n: Scalar, design: Design, counts: AnyArray, misfit: Misfit) -> Self:
        """Those that every fit has which chose its own smoothness."""
        below_two = n < 2 - max(1e-9, 64 * np.finfo(counts.dtype).eps)
        small_weights = below_two & ((counts > 0).sum() > 1)
        return cls(
            small_weights=small_weights,
            dependent=(design.fractional & ~small_weights) | design.chained,
            misfit=misfit,
            misses=misfit.is_large(n * design.error_efficiency),
        )

    @property
    def status(self) -> AnyArray | int:
        flags = {
            Status.NOT_CONVERGED: self.short > 0,
            Status.AT_EDGE: self.at_lower | self.at_upper,
            Status.SPIKE: self.pile.found,
            Status.COARSE_ROUNDING: self.rounding_loss > 1,
            Status.SMALL_WEIGHTS: self.small_weights,
            Status.HEAVY_TAIL: self.heavy_tail,
            Status.NOT_INDEPENDENT: self.dependent,
            Status.MISFIT: self.misses,
        }
        return sum(status.value * flag for status, flag in flags.items())
