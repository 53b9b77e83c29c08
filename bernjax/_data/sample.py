"""From what the user passed to one checked sample."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._distribution.foreign import AnyWarp, same_warp
from bernjax._distribution.support import Support
from bernjax._distribution.warped import Scale, Warped
from bernjax._problem.observations import Observations
from bernjax._runtime.arrays import (
    AnyArray,
    Flag,
    Scalar,
    cast,
    constant,
    in_jax,
    is_traced,
    namespace,
    precision,
)
from bernjax._runtime.checks import STRICT, Audit, real_or_traced, same_length, vector
from bernjax._runtime.status import warn

from .data import Data, column
from .ends import given_support, warped
from .sampling import LONGEST_CHAIN, Design, design
from .sketch import Sketch
from .thinning import Source, summarised, thinned
from .ties import distinct
from .values import Values, in_order, refuse_missing, refuse_outside, refuse_unreached

# Values are sketched when there are more than this many, and their rows would be large too.
_ALWAYS_EXACT = 20_000
_EXACT_ENTRIES = 2**23


class Admitted(NamedTuple):
    """Checked rows, which have yet to be put on a scale."""

    data: Data
    counts: AnyArray
    given: Support
    n: Scalar
    design: Design = Design()
    source: Source | None = None
    sketched: Flag = False


class Sample(NamedTuple):
    """Observations, with what ties them to the data's units."""

    observations: Observations
    support: Scale
    base_log_likelihood: Scalar  # of degree 0, in the data's units
    n: Scalar
    design: Design = Design()
    source: Source | None = None
    sketched: Flag = False
    valid: Flag = True  # under a trace, where an invalid sample holds something harmless


class Intake(NamedTuple):
    """How data are to be read."""

    nan_policy: str = "raise"
    sampling: str | None = None  # None if the rows are to be taken at their face value
    top: int | None = None  # the highest degree, if many values may be sketched for it
    is_warped: bool = False


def prepare(
    data: Any,
    support: Any,
    sample_weight: Any = None,
    warp: AnyWarp | None = None,
    intake: Intake = Intake(),  # noqa: B008
    *,
    traced: bool = False,
) -> Sample:
    """Check the data, settle the support, and move both to the unit scale."""
    audit = Audit(strict=not traced)
    return placed(admit(data, support, sample_weight, intake, audit), warp, audit)


@np.errstate(all="ignore")
def admit(data: Any, support: Any, sample_weight: Any, intake: Intake, audit: Audit) -> Admitted:
    given, sampling = given_support(support), intake.sampling
    _mention_order(data, sample_weight)
    if not isinstance(data, Data):
        data = Values(_one_column(real_or_traced(data, "data"), sampling))
    elif not is_traced(data):
        data = cast(data, float, np)  # it may have come out of a jitted function
    weights = None if sample_weight is None else column(sample_weight, "sample weights")
    data._check(audit)
    counts = _counts(data, weights, intake.nan_policy, audit)

    is_sampled = sampling in ("weighted", "chain")
    if is_sampled and (data._limits() is None or (data._is_tally and sampling == "chain")):
        raise ValueError(
            f'sampling="{sampling}" needs the rows as they were drawn, which a '
            f"{type(data).__name__} does not keep. Pass the values themselves."
        )
    if is_sampled and weights is not None:  # their scale means nothing
        weights = weights / constant(weights.max())
        present = (counts > 0) * data._counts()
        weights = weights * present.sum() / (weights * present).sum()
        counts = weights * present
    found = Design() if sampling is None else design(data, counts, weights, sampling)
    n = data._moments[:, 0].sum() if isinstance(data, Sketch) else counts.sum()
    rows = Admitted(data, counts, given, n, found, sketched=isinstance(data, Sketch))

    size, top = len(counts), intake.top if audit.strict else None
    is_long = top is not None and size > _ALWAYS_EXACT and size * (top + 1) > _EXACT_ENTRIES
    if is_long and isinstance(data, Values):
        uneven = None if n == size and weights is None else np.asarray(counts)
        rows = _sketched(rows, np.asarray(data.values), uneven, intake)
    if is_sampled:
        variances = counts if weights is None else counts * weights
        return rows._replace(source=_kept(Source(data, counts, variances), sampling == "chain"))
    if intake.is_warped and rows.data._limits() is not None:
        return rows._replace(source=_kept(Source(rows.data, rows.counts, rows.counts), False))
    return rows


@np.errstate(all="ignore")
def placed(rows: Admitted, warp: AnyWarp | None, audit: Audit) -> Sample:
    """The rows on the unit scale. Concrete ones are merged where they tie."""
    data, counts, traced = rows.data, rows.counts, not audit.strict
    dtype = precision(data, rows.given, counts, warp) if traced else float
    scale = _scale(rows, warp, audit)
    if in_jax(scale):
        scale = cast(scale, dtype)
    observations, base = data._observe(scale, counts, audit)
    if isinstance(scale, Warped):
        refuse_unreached(base, (data._limits() or (counts,))[0], counts, audit)
        base = namespace(base, counts).where((counts > 0) & audit.passed, base, 0)
    if traced:
        counts = jnp.where(audit.passed, counts, 1).astype(dtype)
        observations, base = cast((replace(observations, counts=counts), base), dtype)
    observations, total = observations if traced else distinct(observations), (counts * base).sum()
    n = counts.sum() if traced and not isinstance(data, Sketch) else rows.n
    return Sample(observations, scale, total, n, *rows[4:], audit.passed)


def _scale(rows: Admitted, warp: AnyWarp | None, audit: Audit) -> Scale:
    data = rows.data
    if isinstance(data, Sketch):
        if warp is not None and not is_traced(data, warp) and not same_warp(warp, data._warp):
            raise ValueError(
                "A Sketch lays out its bins before it sees data, so a fit has the sketch's own "
                "warp. Give it there, as in Sketch(support, warp=bernjax.Warp.normal(0, 1))."
            )
        data._support(rows.given, rows.counts, audit)
        return data._scale
    if warp is not None:
        return warped(rows.given, warp, audit)
    chosen = data._support(rows.given, rows.counts, audit)
    audit.ordered(*chosen.ends)
    if in_jax(chosen) or not 0 < chosen.length < np.inf:
        is_sound = (chosen.length > 0) & (chosen.length < np.inf)
        return jax.tree.map(partial(jnp.where, is_sound), chosen, Support(0.0, 1.0, 1.0))
    return chosen


def _sketched(
    rows: Admitted, values: np.ndarray, counts: np.ndarray | None, intake: Intake
) -> Admitted:
    if intake.is_warped:
        refuse_outside(values, rows.counts, rows.given, STRICT)
        counts, nodes = summarised(*in_order(values, counts))
        return rows._replace(
            data=Values(nodes.clip(*rows.given.ends)), counts=counts, sketched=True
        )
    given = rows.given
    if given.length == np.inf:
        given = rows.data._support(given, rows.counts, STRICT)
    sketch = Sketch(given.ends).update(values, counts, nan_policy="omit")
    return rows._replace(data=sketch, counts=sketch._counts(), given=given, sketched=True)


def _kept(source: Source, is_chain: bool) -> Source:
    """A copy, of bounded size if it is concrete. A chain keeps its order."""
    if in_jax(source):
        return source.select(slice(None))
    if is_chain:
        step = -(-len(source.counts) // LONGEST_CHAIN)
        data, counts, variances = source.select(np.flatnonzero(source.counts > 0)[::step])
        source = Source(data, counts * step, variances * step**2)
    return cast(source if is_chain else thinned(source, 4096), float, np)


def _one_column(array: AnyArray, sampling: str | None) -> AnyArray:
    if sampling == "chain" and sum(length > 1 for length in array.shape) > 1:
        raise ValueError(
            f"data has shape {array.shape}, but must be one-dimensional. Put several chains one "
            "after another: for shape (chains, draws), pass draws.ravel()."
        )
    return vector(array, "data")


def _mention_order(data: Any, weights: Any) -> None:
    """pandas would match two Series by their labels, and we match them by position."""
    own, other = (getattr(series, "index", None) for series in (data, weights))
    if not (hasattr(own, "equals") and hasattr(other, "equals")) or own.equals(other):  # pyright: ignore
        return
    if len(own) == len(other) and own.isin(other).all():  # pyright: ignore
        warn(
            "The sample weights have the data's index in another order, and were matched by "
            "position. To match by label, pass sample_weight=weights.loc[data.index]."
        )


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
    missing = data._missing()
    if xp is np and not missing.any() and counts[0] > 0:
        return counts
    missing = missing & (counts > 0)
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
