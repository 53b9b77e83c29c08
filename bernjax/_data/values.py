"""Plain, exact values."""

import numpy as np

from bernjax._distribution.support import Support
from bernjax._distribution.warp import NOTHING
from bernjax._distribution.warped import Scale
from bernjax._problem.observations import Points
from bernjax._runtime.arrays import AnyArray, Scalar, constant, namespace, perhaps
from bernjax._runtime.checks import Audit

from .data import Data
from .ends import ends_around


class Values(Data):
    def __init__(self, values: AnyArray) -> None:
        self.values = values

    def _missing(self) -> AnyArray:
        return namespace(self).isnan(self.values)

    def _counts(self) -> AnyArray:
        return np.broadcast_to(1.0, len(self.values))  # which takes no memory

    def _support(self, given: Support, counts: AnyArray, audit: Audit) -> Support:
        refuse_infinite(self.values, counts, audit)
        return ends_around(self.values, counts, given, audit)

    def _observe(self, support: Scale, counts: AnyArray, audit: Audit) -> tuple[Points, Scalar]:
        xp = namespace(self, support)
        refuse_outside(self.values, counts, support, audit)
        values = self.values.astype(float, copy=False) if xp is np else self.values
        (t, u, _, _), base = support.observe(harmless(values, support))
        return Points(counts, t, u), base

    def _limits(self) -> tuple[AnyArray, AnyArray]:
        return self.values, self.values


def harmless(values: AnyArray, support: Scale) -> AnyArray:
    """`values`, with the middle of the support in place of any that is not finite."""
    xp = namespace(values, support)
    if not perhaps((bad := ~xp.isfinite(values)).any()):
        return values
    half = xp.asarray(0.5, values.dtype)
    return xp.where(bad, constant(support.at(half, half)), values)


def refuse_infinite(values: AnyArray, counts: AnyArray, audit: Audit) -> None:
    remedy = "Remove them, or use `Censored` for values known only to lie beyond a limit."
    infinite = namespace(values).isinf(values) & (counts > 0)
    audit.refuse(infinite, values, "values are infinite", remedy)


def refuse_outside(values: AnyArray, counts: AnyArray, support: Scale, audit: Audit) -> None:
    refuse_infinite(values, counts, audit)
    low, high = support.tolerant(values.dtype)
    below, above = (values < low) & (counts > 0), (values > high) & (counts > 0)

    def message() -> str:
        extremes = [f"the smallest is {values[below].min()}"] if below.any() else []
        extremes += [f"the largest is {values[above].max()}"] if above.any() else []
        return (
            f"{np.sum(below | above)} of {len(values)} values lie outside the support {support}, "
            f"the first in row {np.argmax(below | above)}; {' and '.join(extremes)}. Widen the "
            "support, or pass support=None."
        )

    audit.require(~(below | above).any(), message)


def refuse_missing(missing: AnyArray, audit: Audit, remedy: str = Data._nan_remedy) -> None:
    audit.refuse(missing, np.broadcast_to(np.nan, missing.shape), "values are NaN", remedy)


def refuse_unreached(logs: Scalar, shown: AnyArray, counts: AnyArray, audit: Audit) -> None:
    """No row may have a log-likelihood of -inf under the warp itself."""
    remedy = 'Pass warp="auto", or a warp that covers them.'
    bad = (logs < NOTHING / 2) & (counts > 0)
    audit.refuse(bad, shown, "values lie where the warp has no density", remedy)


def in_order(values: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The values that count, sorted, with their counts. None stands for counts of 1."""
    if counts is None:
        return np.sort(values), None
    order = np.argsort(values)
    order = order[counts[order] > 0]
    return values[order], counts[order]
