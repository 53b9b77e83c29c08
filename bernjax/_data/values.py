"""Plain, exact values."""

import numpy as np

from bernjax._distribution.support import Support
from bernjax._problem.observations import Points
from bernjax._runtime.arrays import AnyArray, Scalar, cast, namespace
from bernjax._runtime.checks import Audit

from .data import Data
from .ends import ends_around


class Values(Data):
    def __init__(self, values: AnyArray) -> None:
        self.values = values

    def _missing(self) -> AnyArray:
        return namespace(self).isnan(self.values)

    def _support(self, given: Support, counts: AnyArray, audit: Audit) -> Support:
        refuse_infinite(self.values, counts, audit)
        return ends_around(self.values, counts, given, audit)

    def _observe(self, support: Support, counts: AnyArray, audit: Audit) -> tuple[Points, Scalar]:
        xp = namespace(self, support)
        refuse_outside(self.values, counts, support, audit)
        values = self.values.astype(float, copy=False) if xp is np else self.values
        t, u, _, _ = support.place(xp.where(xp.isnan(values), support.low, values))
        return Points(counts, t, u), -xp.log(support.length)


def refuse_infinite(values: AnyArray, counts: AnyArray, audit: Audit) -> None:
    remedy = "Remove them, or use `Censored` for values known only to lie beyond a limit."
    infinite = namespace(values).isinf(values) & (counts > 0)
    audit.refuse(infinite, values, "values are infinite", remedy)


def refuse_outside(values: AnyArray, counts: AnyArray, support: Support, audit: Audit) -> None:
    low, high = cast(support.ends, values.dtype, namespace(values, support))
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
