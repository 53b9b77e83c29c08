"""From what the user passed to one sample of one variable, in two steps.

`read_sample` takes in the rows and works out what they are worth. `on_unit_scale` then puts them on
a support or under a warp, which may have been estimated in between.

Concrete faults raise. Traced ones clear the flag `valid`, and harmless numbers take their place.
"""

from functools import partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    T,
    cast,
    in_jax,
    is_traced,
    namespace,
    precision,
)
from bernjax._core.checks import check_ordered, real_or_traced, require, vector
from bernjax._core.compression import in_order, merge_ties, run_nodes, run_starts
from bernjax._distribution.foreign import AnyWarp, same_warp
from bernjax._distribution.scale import Scale, Support, Warped, given_support
from bernjax._solve.observations import Observations, Points

from .ends import warped
from .intake import Intake, check_sampling, read_rows
from .kinds import Censored, Data, Grouped, Values, check_reached
from .point_masses import Steps, Tally, all_rows, check_steps, separated, with_found_values
from .rows import Rows
from .sampling import Design, Source, cluster_efficiency, design, follow_up, source_of
from .sketch import Sketch

# Values are sketched when there are more than this many, and their rows would be large too.
_ALWAYS_EXACT = 20_000
_EXACT_ENTRIES = 2**23  # 64 MB
# A smooth fit of counts follows them as closely as it would this many. With more, it would strain
# to follow the steps between their cells.
_MOST_COUNTS = 1e5


class Reading(NamedTuple):
    """How data are to be read."""

    nan_policy: str = "raise"
    sampling: str | None = None  # None if the rows are to be taken at their face value
    top: int | None = None  # the highest degree, if many values may be sketched for it
    keeps_source: bool = False  # whether even independent rows are needed later, to move a warp
    is_traced: bool = False  # whether any argument of the fit is
    steps: Steps | None = None


class CheckedData(NamedTuple):
    """Rows that have yet to be put on a scale."""

    data: Data
    counts: AnyArray
    given: Support
    n: Scalar
    design: Design = Design()
    source: Source | None = None
    sketched: Flag = False
    valid: Flag = True
    tally: Tally | None = None  # of the point masses. The fields above are then those of the rest.


class Sample(NamedTuple, Generic[T]):
    """Compressed rows, with what ties them to the data's units."""

    observations: T  # `Observations` on the unit scale, or `Rows` that a warp may still move
    support: Scale
    base_log_likelihood: Scalar  # of degree 0, in the data's units
    n: Scalar
    design: Design = Design()
    source: Source | None = None
    sketched: Flag = False  # whether the observations only stand for the data
    valid: Flag = True
    tally: Tally | None = None

    @property
    def total(self) -> Scalar:
        """`n`, with any rows at point masses."""
        return self.n if self.tally is None else (self.n > 0) * self.tally.n

    @property
    def size(self) -> Scalar:
        """How many independent rows would give errors as small."""
        return self.n * self.design.error_efficiency

    @np.errstate(all="ignore")
    def values(self) -> tuple[AnyArray, AnyArray] | None:
        """The counts of concrete exact values, and those distinct values in the data's units."""
        rows = self.observations.merged()  # pyright: ignore
        if isinstance(rows, Rows):
            return (rows.counts, rows.lower) if rows.are_values else None
        if not isinstance(rows, Points):
            return None
        x = self.support.at(rows.t, rows.u)
        if self.source and np.isinf(x).any():  # a value so far out that its tail underflowed
            x = x.clip(self.source.limits[0].min(), self.source.limits[0].max())
        return rows.counts, x

    def all_rows(self) -> Source:
        """Of a concrete sample with a tally: the rows at its point masses, and the others."""
        assert self.tally is not None
        if self.tally.source:
            return self.tally.source
        (counts, x), tally = self.values(), self.tally  # pyright: ignore
        counts = np.r_[counts * (not tally.has_no_rest), tally.counts]
        counts, x = merge_ties(counts, np.r_[x, tally.values])
        return Source(Values(x), counts, counts)


def prepare(
    data: Any,
    support: Any,
    sample_weight: Any = None,
    warp: AnyWarp | None = None,
    is_traced: bool = False,
) -> Sample[Observations]:
    """Rows, at their face value, on the unit scale."""
    return on_unit_scale(
        read_sample(data, support, sample_weight, Reading(is_traced=is_traced)), warp
    )


@np.errstate(all="ignore")
def read_sample(
    data: Any, support: Any, sample_weight: Any, reading: Reading, clusters: Any = None
) -> CheckedData:
    given = given_support(support)
    sampling = check_sampling(reading.sampling or "independent", clusters)
    kind = _as_kind(data, sample_weight, sampling, clusters)
    intake = read_rows(
        {"values": kind._missing()},
        sample_weight,
        sampling,
        clusters,
        reading.nan_policy,
        given={"data": data},
        remedy=kind._nan_remedy,
    )
    counts, weights, valid = _counts(kind, intake)
    counts = jnp.asarray(counts) if reading.is_traced else counts
    if intake.clusters is not None:  # the clusters account for copies and for autocorrelation
        sampling = "weighted"
    n = kind._moments[:, 0].sum() if isinstance(kind, Sketch) else counts.sum()
    rows = CheckedData(kind, counts, given, n, sketched=isinstance(kind, Sketch), valid=valid)
    if reading.steps:
        rows, counts = _without_masses(rows, weights, intake, reading.steps)
    found = (
        design(kind, counts, weights, sampling)
        if reading.sampling or intake.is_dependent
        else Design()
    )
    found = found._replace(
        omitted=intake.omitted,
        clusters=intake.cluster_count(),
        # An end at a half shows that the user knows of the whole numbers, and wants a density.
        are_counts=found.are_counts & (given.low % 1 != 0.5),
    )
    if reading.steps and reading.steps.discrete:  # whose ties are no sign of copies
        most = _MOST_COUNTS / n if reading.steps.as_values else 1
        efficiency = found.error_efficiency if intake.are_copies else found.efficiency
        found = found._replace(efficiency=namespace(efficiency, most).minimum(efficiency, most))
    kind, counts, given, n = rows[:4]
    if isinstance(kind, Censored | Grouped):
        found = found._replace(follow_up=follow_up(*kind._limits(), counts, given.ends))
    rows = rows._replace(design=found)

    size, top = len(counts), reading.top
    is_long = top is not None and size > _ALWAYS_EXACT and size * (top + 1) > _EXACT_ENTRIES
    if is_long and isinstance(kind, Values) and not reading.is_traced:
        uneven = None if n == size and weights is None else np.asarray(counts)
        rows = _sketched(rows, np.asarray(kind.values), uneven, reading)
    if sampling != "independent":
        source = source_of(kind, counts, counts if weights is None else counts * weights, intake)
        if intake.clusters is not None:
            efficiency = cluster_efficiency(source).clip(max=found.efficiency)
            found = found._replace(efficiency=efficiency, error_efficiency=efficiency)
        return rows._replace(design=found, source=source)
    if reading.keeps_source and rows.data._limits() is not None:
        return rows._replace(source=source_of(rows.data, rows.counts, rows.counts, intake))
    return rows


def _without_masses(
    rows: CheckedData, weights: AnyArray | None, intake: Intake, steps: Steps
) -> tuple[CheckedData, AnyArray]:
    """The rows that are left for the density, and the counts from which to judge their design."""
    data, counts, are_copies = rows.data, rows.counts, intake.are_copies
    weights = None if are_copies else weights
    valid = rows.valid & check_steps(data, counts, rows.given, steps)
    steps = with_found_values(steps, data, counts, intake)
    rest = separated(data, counts, weights, rows.given, steps, are_copies)
    tally, examined = rest.tally, counts
    if are_copies and isinstance(data, Values) and not steps.discrete:  # a mass is no set of copies
        if len(rest.counts) == len(counts):
            examined = namespace(rest).where(tally.has_no_rest, counts, rest.counts)
    else:
        tally = tally._replace(source=all_rows(data, counts, weights, intake, tally))
    return CheckedData(*rest[:3], rest.counts.sum(), valid=valid, tally=tally), examined


def _as_kind(data: Any, sample_weight: Any, sampling: str, clusters: Any) -> Data:
    """The data as a kind that can be sampled in that way."""
    if not isinstance(data, Data):
        array = real_or_traced(data, "data")
        if sampling == "chain" and sum(length > 1 for length in array.shape) > 1:
            raise ValueError(
                f"data has shape {array.shape}, but must be one-dimensional. Put several chains "
                "one after another: for shape (chains, draws), pass draws.ravel()."
            )
        return Values(vector(array, "data"))
    if not is_traced(data):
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
    if isinstance(data, Sketch) and sample_weight is not None:
        raise ValueError("A Sketch has no rows to weight. Pass sample_weight to its `update`.")
    data._check()
    return data


def _counts(data: Data, intake: Intake) -> tuple[AnyArray, AnyArray | None, Flag]:
    """What each row counts for; the sample weights in that, if any; and whether all is valid."""
    own, weights, valid = data._counts(), intake.weights, intake.is_valid
    if intake.is_weighted and intake.sampling != "independent":  # their scale means nothing
        present, weights = (weights > 0) * (1 if own is None else own), weights / weights.max()
        weights = weights * present.sum() / (weights * present).sum()
    counts = weights if own is None else own * weights
    if own is not None:
        remedy = "Pass at least one observation."
        if isinstance(data, Sketch):
            remedy = (
                "The sketch is empty: `update` returns a new sketch, so write sketch = "
                "sketch.update(values)."
            )
        is_met = counts.any() & ((own >= 0) & (own < np.inf)).all()
        valid &= require(is_met, lambda: f"There is no data to fit. {remedy}")
    return counts, weights if intake.is_weighted else None, valid


def _sketched(
    rows: CheckedData, values: np.ndarray, counts: np.ndarray | None, reading: Reading
) -> CheckedData:
    if reading.keeps_source:  # a sketch's bins would fix the scale
        rows.data._check_on(rows.given, rows.counts)
        rising, counts = in_order(values, counts)
        starts = run_starts(rising, 2048)  # as many as a sketch has bins
        counts, nodes = run_nodes(rising.astype(float, copy=False), counts, starts)
        return rows._replace(
            data=Values(nodes.clip(*rows.given.ends)), counts=counts, sketched=True
        )
    given = rows.given
    if given.length == np.inf:
        given = rows.data._support(given, rows.counts)
    sketch = Sketch(given.ends).update(values, counts, nan_policy="omit")
    return rows._replace(data=sketch, counts=sketch._counts(), given=given, sketched=True)


@np.errstate(all="ignore")
def checked_scale(rows: CheckedData, warp: AnyWarp | None) -> tuple[Scale, Flag]:
    """The support or the warped scale, and whether every row that counts is possible on it."""
    data, valid = rows.data, rows.valid
    if isinstance(data, Sketch):
        if warp is not None and not is_traced(data, warp) and not same_warp(warp, data._warp):
            raise ValueError(
                "A Sketch lays out its bins before it sees data, so a fit has the sketch's own "
                "warp. Give it there, as in Sketch(support, warp=bernjax.Warp.normal(0, 1))."
            )
        return data._scale, valid & data._check_support(rows.given)
    scale = data._support(rows.given, rows.counts) if warp is None else warped(rows.given, warp)
    is_interval = (
        check_ordered(*scale.ends) if isinstance(scale, Support) else scale.low < scale.high
    )
    if in_jax(scale):
        scale = cast(scale, precision(data, rows.given, rows.counts, warp))
        if isinstance(scale, Support):
            scale = jax.tree.map(partial(jnp.where, is_interval), scale, Support(0.0, 1.0, 1.0))
    return scale, valid & is_interval & data._check_on(scale, rows.counts)


@np.errstate(all="ignore")
def on_unit_scale(rows: CheckedData, warp: AnyWarp | None) -> Sample[Observations]:
    """The rows on the unit scale. Concrete ones are merged where they tie."""
    (scale, valid), data, counts, source = (
        checked_scale(rows, warp),
        rows.data,
        rows.counts,
        rows.source,
    )
    dtype = precision(data, rows.given, counts, warp) if in_jax(counts) else np.dtype(float)
    impossible = data._impossible(scale) if in_jax(counts) else None
    if (
        impossible is not None
        and (columns := data._limits() and data._select(slice(None)))
        and in_jax(columns, scale)
    ):
        # Such a row moves to the middle, or a NaN would reach the derivatives.
        middle = jax.lax.stop_gradient(scale.at(*jnp.full(2, 0.5, dtype)))
        data = jax.tree.map(partial(jnp.where, impossible, middle), columns)
        source = source and source._replace(data=data)
    observations, base = data._observe(scale, counts)
    if isinstance(scale, Warped):
        valid &= check_reached(base, (data._limits() or (counts,))[0], counts)
    base = namespace(counts).where(valid & (counts > 0), base, 0)
    if impossible is None:
        observations = observations.merged()
    else:
        observations = jax.tree.map(
            lambda a: jnp.where(valid & ~impossible, a.T, 0.5).T, observations
        )
        counts = jnp.where(valid, counts, 1)
        observations, base, counts = cast((observations.with_counts(counts), base, counts), dtype)
    n = rows.n if isinstance(data, Sketch) else counts.sum()
    return Sample(
        observations,
        scale,
        (counts * base).sum(),
        n,
        rows.design,
        source,
        rows.sketched,
        valid,
        rows.tally,
    )
