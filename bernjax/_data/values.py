"""Plain, exact values."""

import numpy as np

from bernjax._distribution.support import Support
from bernjax._distribution.warp import NOTHING
from bernjax._distribution.warped import Scale
from bernjax._problem.observations import Points
from bernjax._runtime.arrays import AnyArray, Scalar, is_traced
from bernjax._runtime.checks import refuse

from .data import Data
from .ends import ends_around


class Values(Data):
    def __init__(self, values: AnyArray) -> None:
        self.values = values

    def _missing(self) -> AnyArray:
        return self.values != self.values

    def _impossible(self, scale: Scale) -> AnyArray:
        return ~is_inside(self.values, scale)

    def _refuse_impossible(self, scale: Scale, counts: AnyArray) -> None:
        refuse_outside(self.values, counts, scale)

    def _counts(self) -> AnyArray:
        return np.broadcast_to(1.0, len(self.values))  # which takes no memory

    def _support(self, given: Support, counts: AnyArray) -> Support:
        if not is_traced(self, counts):
            refuse_infinite(self.values, counts)
        return ends_around(self.values, self.values, counts, given)

    def _observe(self, scale: Scale, counts: AnyArray) -> tuple[Points, Scalar]:
        values = self.values
        (t, u, _, _), base = scale.observe(
            values.astype(float, copy=False) if isinstance(values, np.ndarray) else values
        )
        return Points(counts, t, u), base

    def _limits(self) -> tuple[AnyArray, AnyArray]:
        return self.values, self.values


def is_inside(values: AnyArray, scale: Scale) -> AnyArray:
    low, high = scale.tolerant(values.dtype)
    return (values >= low) & (values <= high) & (abs(values) < np.inf)


def refuse_infinite(values: AnyArray, counts: AnyArray) -> None:
    remedy = "Remove them, or use `Censored` for values known only to lie beyond a limit."
    refuse(np.isinf(values) & (counts > 0), values, "values are infinite", remedy)


def refuse_outside(values: AnyArray, counts: AnyArray, scale: Scale) -> None:
    refuse_infinite(values, counts)
    low, high = scale.tolerant(values.dtype)
    below, above = (values < low) & (counts > 0), (values > high) & (counts > 0)
    if (below | above).any():
        extremes = [f"the smallest is {values[below].min()}"] if below.any() else []
        extremes += [f"the largest is {values[above].max()}"] if above.any() else []
        raise ValueError(
            f"{np.sum(below | above)} of {len(values)} values lie outside the support {scale}, "
            f"the first in row {np.argmax(below | above)}; {' and '.join(extremes)}. Widen the "
            "support, or pass support=None."
        )


def refuse_missing(missing: AnyArray, remedy: str = Data._nan_remedy) -> None:
    refuse(missing, np.broadcast_to(np.nan, missing.shape), "values are NaN", remedy)


def unreached(logs: Scalar, counts: AnyArray) -> AnyArray:
    """Which rows count, and have a log-likelihood of -inf under the warp itself."""
    return (counts > 0) & (logs < NOTHING / 2)


def refuse_unreached(logs: Scalar, shown: AnyArray, counts: AnyArray) -> None:
    remedy = 'Pass warp="auto", or a warp that covers them.'
    refuse(unreached(logs, counts), shown, "values lie where the warp has no density", remedy)


def in_order(values: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The values that count, sorted, with their counts. None stands for counts of 1."""
    if counts is None:
        return np.sort(values), None
    order = np.argsort(values)
    order = order[counts[order] > 0]
    return values[order], counts[order]
