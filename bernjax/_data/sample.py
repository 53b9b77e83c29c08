"""From what the user passed to one checked sample.

`admit` checks the rows and weighs them, and `placed` puts them on the unit scale. Both raise on a
fault. A trace cannot raise, so their traced twins clear the flag `valid` and go on.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar, cast, is_traced, precision
from bernjax._core.checks import check_counts, check_ordered, real_or_traced, same_length, vector
from bernjax._core.frames import same_rows
from bernjax._distribution.foreign import AnyWarp, same_warp
from bernjax._distribution.scale import Scale, Support, Warped
from bernjax._solve.observations import Observations

from .ends import given_support, warped
from .intake import check_sampling, cluster_codes
from .kinds import (
    Data,
    Values,
    column,
    in_order,
    refuse_missing,
    refuse_outside,
    refuse_unreached,
    unreached,
)
from .noisy import Noisy
from .patterns import distinct
from .sampling import (
    MOST_GROUPS,
    Design,
    Groups,
    Source,
    cluster_efficiency,
    design,
    summarised,
    thinned,
    thinned_with_index,
)
from .sketch import Sketch

# Values are sketched when there are more than this many, and their rows would be large too.
_ALWAYS_EXACT = 20_000
_EXACT_ENTRIES = 2**23  # 64 MB
_SOURCE_ROWS = 4096  # that are kept for errors: enough for the variance of any smooth score


class Admitted(NamedTuple):
    """Checked rows, which have yet to be put on a scale."""

    data: Data
    counts: AnyArray
    given: Support
    n: Scalar
    design: Design = Design()
    source: Source | None = None
    sketched: Flag = False
    valid: Flag = True
    groups: Groups | None = None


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
    groups: Groups | None = None  # if the rows are clustered, or a chain


class Intake(NamedTuple):
    """How data are to be read."""

    nan_policy: str = "raise"
    sampling: str | None = None  # None if the rows are to be taken at their face value
    top: int | None = None  # the highest degree, if many values may be sketched for it
    is_warped: bool = False


def prepare(
    data: Any, support: Any, sample_weight: Any = None, warp: AnyWarp | None = None
) -> Sample:
    """Concrete rows, at their face value, on the unit scale."""
    return placed(admit(data, support, sample_weight, Intake()), warp)


@np.errstate(all="ignore")
def admit(
    data: Any, support: Any, sample_weight: Any, intake: Intake, clusters: Any = None
) -> Admitted:
    given, (data, weights, codes) = (
        given_support(support),
        _read(data, sample_weight, intake, clusters),
    )
    data._check()
    if weights is not None:
        check_counts(weights, "sample weights")
    counts, omitted = _without_missing(data, _counts(data, weights), intake.nan_policy)
    rows, source = _weighed(data, counts, weights, given, intake, codes)
    rows = rows._replace(design=rows.design._replace(omitted=omitted))

    size, top = len(counts), intake.top
    is_long = top is not None and size > _ALWAYS_EXACT and size * (top + 1) > _EXACT_ENTRIES
    if is_long and isinstance(data, Values):
        uneven = None if rows.n == size and weights is None else np.asarray(rows.counts)
        rows = _sketched(rows, np.asarray(data.values), uneven, intake)
    if source is None and intake.is_warped and rows.data._limits() is not None:
        source = Source(rows.data, rows.counts, rows.counts)
    if source is None:
        return rows
    if codes is None and intake.sampling != "chain":
        return rows._replace(source=cast(thinned(source, _SOURCE_ROWS), float, np))

    kept, index = thinned_with_index(source, _SOURCE_ROWS)
    own = source.counts[source.counts > 0]
    if codes is None:  # the groups of a chain are consecutive stretches
        group = np.arange(len(own)) // -(-len(own) // MOST_GROUPS)
    else:
        group = cluster_codes(codes[source.counts > 0], len(own)) % MOST_GROUPS
    groups = Groups(index, group, own, np.bincount(group, own))
    return _with_groups(rows, cast(kept, float, np), groups, codes is not None)


@np.errstate(all="ignore")
def admit_traced(
    data: Any, support: Any, sample_weight: Any, intake: Intake, clusters: Any = None
) -> Admitted:
    given, (data, weights, codes) = (
        given_support(support),
        _read(data, sample_weight, intake, clusters),
    )
    counts = jnp.asarray(_counts(data, weights))
    valid = jnp.all((counts >= 0) & (counts < jnp.inf))
    if weights is not None:
        valid &= jnp.all(weights >= 0)
    if intake.nan_policy == "raise":
        valid &= ~jnp.any(data._missing() & (counts > 0))
    omitted = jnp.sum(data._missing() & (counts > 0), dtype=counts.dtype)
    counts = jnp.where(data._missing(), 0, counts)
    rows, source = _weighed(data, counts, weights, given, intake, codes)
    rows = rows._replace(valid=valid & counts.any(), design=rows.design._replace(omitted=omitted))

    if source is None and intake.is_warped and data._limits() is not None:
        source = Source(data, counts, counts)
    if source is None:
        return rows
    source, index = source.select(slice(None)), jnp.arange(len(counts))
    if codes is None and intake.sampling != "chain":
        return rows._replace(source=source)
    group = index if codes is None else jnp.asarray(codes)
    totals = jax.ops.segment_sum(rows.counts, group, len(counts))
    rows = rows._replace(valid=rows.valid & (jnp.sum(totals > 0) > 1))
    return _with_groups(rows, source, Groups(index, group, rows.counts, totals), codes is not None)


@np.errstate(all="ignore")
def placed(rows: Admitted, warp: AnyWarp | None) -> Sample:
    """The rows on the unit scale, merged where they tie."""
    data, counts, scale = rows.data, rows.counts, _scale(rows, warp)
    if isinstance(scale, Support):
        check_ordered(*scale.ends)
    data._refuse_impossible(scale, counts)
    observations, base = data._observe(scale, counts)
    if isinstance(scale, Warped):
        refuse_unreached(base, (data._limits() or (counts,))[0], counts)
    total = np.where(counts > 0, counts * base, 0).sum()
    return Sample(distinct(observations), scale, total, *rows[3:])


@np.errstate(all="ignore")
def placed_traced(rows: Admitted, warp: AnyWarp | None) -> Sample:
    """The rows on the unit scale. Any that is impossible is moved to the middle, with no count."""
    data, counts, source, scale = rows.data, rows.counts, rows.source, _scale(rows, warp)
    dtype = precision(data, rows.given, counts, warp)
    valid = scale.low < scale.high
    if isinstance(scale, Support):
        valid &= scale.length < np.inf
    if is_traced(scale):
        scale = cast(scale, dtype)
        if isinstance(scale, Support):
            scale = jax.tree.map(partial(jnp.where, valid), scale, Support(0.0, 1.0, 1.0))
    if isinstance(data, Sketch):
        valid &= data._was_built_on(rows.given)

    impossible = data._impossible(scale)
    columns = data._limits() and data._select(slice(None))
    if columns and is_traced(columns, scale):  # or a NaN would reach the derivatives
        middle = jax.lax.stop_gradient(scale.at(*jnp.full(2, 0.5, dtype)))
        data = jax.tree.map(partial(jnp.where, impossible, middle), columns)
        source = source and source._replace(data=data)
    observations, base = data._observe(scale, counts)
    valid = rows.valid & valid & ~jnp.any(impossible & (counts > 0) | unreached(base, counts))

    is_used = valid & (counts > 0)
    observations = jax.tree.map(lambda a: jnp.where(valid & ~impossible, a.T, 0.5).T, observations)
    counts = jnp.where(valid, counts, 1).astype(dtype)
    observations, base = cast(
        (replace(observations, counts=counts), jnp.where(is_used, base, 0)), dtype
    )
    n = rows.n if isinstance(data, Sketch) else counts.sum()
    total = jnp.sum(counts * base)
    return Sample(
        observations, scale, total, n, rows.design, source, rows.sketched, valid, rows.groups
    )


def _read(
    data: Any, sample_weight: Any, intake: Intake, clusters: Any
) -> tuple[Data, AnyArray | None, AnyArray | None]:
    """The rows, their weights and their clusters' codes. What is checked here needs no values."""
    sampling = check_sampling(intake.sampling or "independent", clusters)
    if sample_weight is not None or clusters is not None:
        same_rows({"data": data, "sample_weight": sample_weight, "clusters": clusters})
    if not isinstance(data, Data):
        data = Values(_one_column(real_or_traced(data, "data"), sampling))
    elif not is_traced(data):
        data = cast(data, float, np)  # it may have come out of a jitted function
    needs_order = sampling == "chain" or clusters is not None
    if (needs_order and data._is_tally) or (
        data._limits() is None and (needs_order or sampling == "weighted")
    ):
        name = f'sampling="{sampling}"' if clusters is None else "clusters"
        raise ValueError(
            f"{name} needs the rows as they were drawn, which a {type(data).__name__} does not "
            "keep. Pass the values themselves."
        )
    weights = None if sample_weight is None else column(sample_weight, "sample weights")
    codes = None if clusters is None else cluster_codes(clusters, len(data._counts()))
    return data, weights, codes


def _counts(data: Data, weights: AnyArray | None) -> AnyArray:
    counts = data._counts()
    if not len(counts):
        raise ValueError("There is no data to fit. Pass at least one observation.")
    if weights is None:
        return counts
    if isinstance(data, Sketch):
        raise ValueError("A Sketch has no rows to weight. Pass sample_weight to its `update`.")
    same_length(data=counts, sample_weight=weights)
    return counts * weights


def _without_missing(data: Data, counts: AnyArray, nan_policy: str) -> tuple[AnyArray, float]:
    """The counts with 0 for each missing row, and how many of those there are."""
    missing = data._missing()
    if missing.any():
        missing = missing & (counts > 0)
        if nan_policy == "raise":
            refuse_missing(missing, data._nan_remedy)
        counts = np.where(missing, 0, counts)
    if counts[0] > 0 or counts.any():
        return counts, float(np.count_nonzero(missing))
    if isinstance(data, Sketch):
        raise ValueError(
            "There is no data to fit: the sketch is empty. `update` returns a new sketch, so "
            "write sketch = sketch.update(values)."
        )
    cause = f": all {missing.sum()} values are NaN" if missing.any() else ""
    raise ValueError(f"There is no data to fit{cause}. Pass at least one observation.")


def _weighed(
    data: Data,
    counts: AnyArray,
    weights: AnyArray | None,
    given: Support,
    intake: Intake,
    codes: AnyArray | None,
) -> tuple[Admitted, Source | None]:
    """The rows with their effective size; and if they are not independent copies, as drawn."""
    sampling, is_sampled = intake.sampling, intake.sampling in ("weighted", "chain")
    if is_sampled and weights is not None:  # their scale means nothing
        present, relative = (counts > 0) * data._counts(), weights / weights.max()
        scaled = relative * present.sum() / (relative * present).sum()
        weights, counts = scaled, scaled * present
    if codes is not None:  # the clusters account for copies and for autocorrelation
        sampling, is_sampled = "weighted", True
    found = Design() if sampling is None else design(data, counts, weights, sampling)
    n = data._moments[:, 0].sum() if isinstance(data, Sketch) else counts.sum()
    rows = Admitted(data, counts, given, n, found, sketched=isinstance(data, Sketch))
    if not is_sampled:
        return rows, None
    return rows, Source(data, counts, counts if weights is None else counts * weights)


def _with_groups(rows: Admitted, source: Source, groups: Groups, are_clusters: bool) -> Admitted:
    found = rows.design
    if are_clusters:
        efficiency = cluster_efficiency(source, groups).clip(max=found.efficiency)
        found = found._replace(efficiency=efficiency)
    return rows._replace(design=found, source=source, groups=groups)


@np.errstate(all="ignore")
def checked_scale(rows: Admitted, warp: AnyWarp | None) -> Scale:
    """The scale of `placed`, after its checks, for a fit that puts the rows on it by itself."""
    data, counts, scale = rows.data, rows.counts, _scale(rows, warp)
    if isinstance(scale, Support):
        check_ordered(*scale.ends)
    data._refuse_impossible(scale, counts)
    if isinstance(scale, Warped) and not isinstance(data, Noisy) and (limits := data._limits()):
        refuse_unreached(data._observe(scale, counts)[1], limits[0], counts)
    return scale


def _scale(rows: Admitted, warp: AnyWarp | None) -> Scale:
    data = rows.data
    if not isinstance(data, Sketch):
        return data._support(rows.given, rows.counts) if warp is None else warped(rows.given, warp)
    if warp is not None and not is_traced(data, warp) and not same_warp(warp, data._warp):
        raise ValueError(
            "A Sketch lays out its bins before it sees data, so a fit has the sketch's own "
            "warp. Give it there, as in Sketch(support, warp=bernjax.Warp.normal(0, 1))."
        )
    data._support(rows.given, rows.counts)
    return data._scale


def _sketched(
    rows: Admitted, values: np.ndarray, counts: np.ndarray | None, intake: Intake
) -> Admitted:
    if intake.is_warped:
        refuse_outside(values, rows.counts, rows.given)
        counts, nodes = summarised(*in_order(values, counts))
        return rows._replace(
            data=Values(nodes.clip(*rows.given.ends)), counts=counts, sketched=True
        )
    given = rows.given
    if given.length == np.inf:
        given = rows.data._support(given, rows.counts)
    sketch = Sketch(given.ends).update(values, counts, nan_policy="omit")
    return rows._replace(data=sketch, counts=sketch._counts(), given=given, sketched=True)


def _one_column(array: AnyArray, sampling: str | None) -> AnyArray:
    if sampling == "chain" and sum(length > 1 for length in array.shape) > 1:
        raise ValueError(
            f"data has shape {array.shape}, but must be one-dimensional. Put several chains one "
            "after another: for shape (chains, draws), pass draws.ravel()."
        )
    return vector(array, "data")
