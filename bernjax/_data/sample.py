"""From what the user passed to one checked sample."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._distribution.support import Support
from bernjax._problem.observations import Observations
from bernjax._runtime.arrays import (
    AnyArray,
    Flag,
    Scalar,
    cast,
    in_jax,
    is_traced,
    namespace,
    precision,
)
from bernjax._runtime.checks import Audit, real_or_traced, same_length, vector

from .data import Data, column
from .ends import given_support
from .sketch import Sketch
from .ties import distinct
from .values import Values, refuse_missing

# Values are sketched when there are more than this many, and their rows would be large too.
_ALWAYS_EXACT = 20_000
_EXACT_ENTRIES = 2**23


class Sample(NamedTuple):
    """Observations, with what ties them to the data's units."""

    observations: Observations
    support: Support
    base_log_likelihood: Scalar  # of degree 0, in the data's units
    n: Scalar
    sketched: Flag = False
    valid: Flag = True  # under a trace, where an invalid sample holds something harmless


@np.errstate(all="ignore")
def prepare(
    data: Any,
    support: Any,
    sample_weight: Any = None,
    nan_policy: str = "raise",
    *,
    top: int | None = None,
    traced: bool = False,
) -> Sample:
    """Check the data, settle the support, and move both to the unit scale.

    Concrete values are merged where they tie, and sketched if they are many for the degree `top`.
    """
    audit, given = Audit(strict=not traced), given_support(support)
    if not isinstance(data, Data):
        data = Values(vector(real_or_traced(data, "data"), "data"))
    elif not is_traced(data):
        data = cast(data, float, np)  # it may have come out of a jitted function
    weights = None if sample_weight is None else column(sample_weight, "sample weights")
    dtype = precision(data, given, weights) if traced else float
    if isinstance(data, Values) and top is not None and not traced:
        size = len(data.values)
        if size > _ALWAYS_EXACT and size * (top + 1) > _EXACT_ENTRIES:
            if given.length == np.inf:
                given = data._support(given, _counts(data, weights, nan_policy, audit), audit)
            data = Sketch(given.ends).update(data.values, weights, nan_policy=nan_policy)
            weights = None

    data._check(audit)
    counts = _counts(data, weights, nan_policy, audit)
    chosen = data._support(given, counts, audit)
    audit.ordered(*chosen.ends)
    if in_jax(chosen) or not 0 < chosen.length < np.inf:
        harmless = partial(jnp.where, (chosen.length > 0) & (chosen.length < np.inf))
        chosen = cast(jax.tree.map(harmless, chosen, Support(0.0, 1.0, 1.0)), dtype)
    observations, base = data._observe(chosen, counts, audit)
    if traced:
        counts = jnp.where(audit.passed, counts, 1).astype(dtype)
        observations, base = cast((replace(observations, counts=counts), base), dtype)
    total, sketched = (counts * base).sum(), isinstance(data, Sketch)
    n = data._moments[:, 0].sum() if isinstance(data, Sketch) else counts.sum()
    observations = observations if traced else distinct(observations)
    return Sample(observations, chosen, total, n, sketched, audit.passed)


def _counts(data: Data, weights: AnyArray | None, nan_policy: str, audit: Audit) -> AnyArray:
    counts, xp = data._counts(), namespace(data, weights)
    if not len(counts):
        raise ValueError("There is no data to fit. Pass at least one observation.")
    if weights is not None:
        if isinstance(data, Sketch):
            raise ValueError("A Sketch has no rows to weight. Pass sample_weight to its `update`.")
        audit.counts(weights, "sample weights")
        same_length(data=counts, sample_weight=weights)
        counts = counts * weights
    missing = data._missing() & (counts > 0)
    if nan_policy == "raise":
        refuse_missing(missing, audit, data._nan_remedy)
    counts = xp.where(missing, 0, counts)

    def nothing() -> str:
        if isinstance(data, Sketch):
            return (
                "There is no data to fit: the sketch is empty. `update` returns a new sketch, so "
                "write sketch = sketch.update(values)."
            )
        cause = f": all {missing.sum()} values are NaN" if missing.any() else ""
        return f"There is no data to fit{cause}. Pass at least one observation."

    audit.require(counts.any(), nothing)
    return counts
