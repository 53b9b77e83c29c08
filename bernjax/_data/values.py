"""Plain, exact values."""

import numpy as np

from .._checks import refuse
from .._distribution.dispatch import place
from .._observations import Points
from .kind import Kind
from .support import Ends, chosen


class Values(Kind):
    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def _counts(self) -> np.ndarray:
        return np.ones(len(self.values))

    def _missing(self) -> np.ndarray:
        return np.isnan(self.values)

    def _support(self, given: Ends, counts: np.ndarray) -> tuple[float, float]:
        refuse_infinite(self.values, counts)
        return chosen(self.values, counts, given)

    def _observe(self, low: float, high: float, counts: np.ndarray) -> tuple[Points, np.ndarray]:
        refuse_outside(self.values, counts, low, high)
        t, u, _, _ = place(np.where(np.isnan(self.values), low, self.values), low, high)
        return Points(t, u, counts), np.full(len(t), -np.log(high - low))


def refuse_infinite(values: np.ndarray, counts: np.ndarray) -> None:
    remedy = "Remove them, or use `Censored` for values known only to lie beyond a limit."
    refuse(np.isinf(values) & (counts > 0), values, "values are infinite", remedy)


def refuse_outside(values: np.ndarray, counts: np.ndarray, low: float, high: float) -> None:
    below = (values < values.dtype.type(low)) & (counts > 0)
    above = (values > values.dtype.type(high)) & (counts > 0)
    if below.any() or above.any():
        extremes = [f"the smallest is {values[below].min()}"] if below.any() else []
        extremes += [f"the largest is {values[above].max()}"] if above.any() else []
        raise ValueError(
            f"{np.sum(below | above)} of {len(values)} values lie outside the support "
            f"({low:.10g}, {high:.10g}), the first in row {np.argmax(below | above)}; "
            f"{' and '.join(extremes)}. Widen the support, or pass support=None."
        )


def refuse_missing(missing: np.ndarray, remedy: str = Kind._nan_remedy) -> None:
    refuse(missing, np.broadcast_to(np.nan, missing.shape), "values are NaN", remedy)
