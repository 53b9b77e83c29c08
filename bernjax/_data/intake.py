"""The one intake of rows: their weights, their clusters, their missing values and their labels.

Rows are never dropped here. One that is left out gets a weight of 0, and may then hold anything.
That keeps the shapes fixed for a trace, and lets a message count rows as the user does.

Each check is an array of flags, handed to `require`: concrete flags raise, and traced ones clear
`is_valid`. So the same code reads both.
"""

import operator
import re
from collections.abc import Mapping
from dataclasses import field, replace
from functools import partial, reduce
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    cast,
    is_traced,
    may_be_set,
    namespace,
    padded,
    record,
    segment_sum,
)
from bernjax._core.checks import check_counts, column, one_of, refuse, require, same_length
from bernjax._core.frames import is_null, plain_array, same_rows
from bernjax._core.status import Status
from bernjax._errors.covariance import Dependence, Groups
from bernjax._report.findings import Finding, Findings
from bernjax._report.tables import about_errors

SAMPLINGS = ("independent", "weighted", "chain")
NAN_POLICIES = ("raise", "omit")
OMIT_OR_FILL = 'Remove them or fill them in, or pass nan_policy="omit".'
_FEW_CLUSTERS = 10  # below this a sandwich's 95% intervals cover less than about 88%
# Counts this large belong to a table of a few distinct values. With more they suggest a survey.
LARGE_COUNT, TABLE_SIZE = 5, 50


@record
class Intake:
    """How much each row counts, and how the rows were drawn."""

    weights: AnyArray
    clusters: AnyArray | None  # for each row, a code below the number of rows
    omitted: Scalar  # how many rows lacked a value
    is_valid: Flag  # False if traced input would have been refused
    sampling: str = field(metadata={"static": True})
    is_weighted: bool = field(metadata={"static": True})  # whether sample weights were given

    @property
    def is_dependent(self) -> bool:
        return self.sampling == "chain" or self.clusters is not None

    @property
    def are_copies(self) -> bool:
        """Whether the rows were said to be independent, with weights that count copies."""
        return self.sampling == "independent" and self.clusters is None

    def are_counts(self) -> Flag:
        """Whether a weight of 2 can stand for two rows. If not, their scale means nothing."""
        return (self.sampling != "weighted") & are_whole(self.weights)

    def efficiency(self, are_counts: Flag) -> Scalar:
        """What scales the weights to the rows that they are worth: 1 for counts, or else Kish's."""
        kish = kish_efficiency(self.weights)
        return namespace(are_counts, kish).where(are_counts, 1, kish)[()]

    def cluster_count(self) -> Scalar:
        """How many clusters have a row that counts; 0 if none were given."""
        if self.clusters is None:
            return 0
        return (segment_sum(abs(self.weights), self.clusters, len(self.weights)) > 0).sum()

    def dependence(
        self, scale: Scalar = 1.0, are_counts: Flag = False, is_poisson: bool = False
    ) -> Dependence:
        """For a sandwich, with the weights times `scale`. Groups make the `variances` unused."""
        counts, rows = scale * self.weights, np.arange(len(self.weights))
        if self.is_dependent:
            group = rows if self.clusters is None else self.clusters
            groups = Groups(rows, group, counts, segment_sum(counts, group, len(rows)))
            return Dependence(counts, counts, groups, self.sampling == "chain", is_poisson)
        xp = namespace(counts, are_counts)
        size = xp.where(are_counts, counts.sum(), (counts != 0).sum(dtype=counts.dtype))
        variances = xp.where(are_counts, counts, counts**2)
        if is_poisson:
            return Dependence(counts, variances, is_poisson=True)
        return Dependence(counts, variances * size / (size - 1))  # the mean takes one row's worth

    def findings(self) -> Findings:
        return (few_clusters(self.cluster_count()),)

    def about_errors(self, are_copies: Flag) -> str:
        """How the errors of a concrete fit were found."""
        effective = 0 if are_copies else kish_efficiency(self.weights) * self.weights.sum()
        return about_errors(self.sampling, self.cluster_count(), effective)

    def cast(self, dtype: DTypeLike) -> Self:
        """For a program in that precision."""
        weights, omitted = cast((self.weights, self.omitted), dtype)
        return replace(self, weights=weights, omitted=omitted)

    def padded(self, size: int) -> Self:
        """With absent rows up to that size."""
        clusters = None if self.clusters is None else padded(self.clusters, size)
        return replace(self, weights=padded(self.weights, size), clusters=clusters)


@np.errstate(invalid="ignore")
def read_rows(
    missing: Mapping[str, AnyArray],
    sample_weight: Any = None,
    sampling: Any = "independent",
    clusters: Any = None,
    nan_policy: Any = "raise",
    *,
    given: Mapping[str, Any],
    remedy: str = OMIT_OR_FILL,
    may_be_negative: bool = False,
) -> Intake:
    """Check what every model takes with its data.

    Args:
        missing: Flags for the rows that lack a value, by a name such as "values in column 'a'".
        sample_weight: As the user gave it, like the next three.
        sampling: One of `SAMPLINGS`.
        clusters: A label for each row.
        nan_policy: "raise" or "omit".
        given: The data as the user gave them, by name, whose row labels must agree.
        remedy: What to do about a missing value.
        may_be_negative: Whether the model can take negative weights, with sampling="weighted".
    """
    check_sampling(sampling, clusters)
    omits = one_of(nan_policy, NAN_POLICIES, "nan_policy") == "omit"
    same_rows({**given, "sample_weight": sample_weight, "clusters": clusters})
    same_length(**{re.sub("^values (in|of) ", "", name): own for name, own in missing.items()})
    flags = next(iter(missing.values()))
    if not (size := len(flags)):
        raise ValueError("There is no data to fit. Pass at least one observation.")

    weights, is_valid, codes = np.broadcast_to(1.0, size), np.True_, None  # which takes no memory
    if sample_weight is not None:
        weights = column(sample_weight, "sample weights")
        same_length(**{next(iter(given)): flags}, sample_weight=weights)
        sizes = abs(weights) if may_be_negative else weights
        is_valid = check_counts(sizes, "sample weights")
        if may_be_negative:
            is_valid &= _check_signs(weights, sampling)
    if clusters is not None:
        codes, unlabelled, are_distinct = cluster_codes(clusters, size)
        missing, is_valid = {**missing, "labels in clusters": unlabelled}, is_valid & are_distinct

    omitted = 0.0
    if lacking := {name: own & (weights != 0) for name, own in missing.items() if may_be_set(own)}:
        lacks = reduce(operator.or_, lacking.values())
        weights, omitted = namespace(lacks).where(lacks, 0, weights), 1.0 * lacks.sum()
        is_valid &= require(omits | (omitted == 0), partial(_about_missing, lacking, remedy))
        is_valid &= require(
            weights.any(),
            lambda: f"There is no data to fit: {_about_missing(lacking, 'Pass some whole rows.')}",
        )
    intake = Intake(weights, codes, omitted, is_valid, sampling, sample_weight is not None)
    if codes is not None:
        is_valid &= require(intake.cluster_count() > 1, lambda: _ONE_CLUSTER)  # pyright: ignore
    return replace(intake, is_valid=is_valid)


def _check_signs(weights: AnyArray, sampling: str) -> Flag:
    remedy = 'They count copies, unless you pass sampling="weighted".'
    are_bad = (weights < 0) & (sampling != "weighted")
    return refuse(are_bad, weights, "sample weights are negative", remedy) & require(
        weights.sum() > 0,
        lambda: (
            f"The sample weights sum to {weights.sum():.6g}, so nothing is left to fit. The "
            "positive ones must outweigh the negative ones."
        ),
    )


_ONE_CLUSTER = (
    "All rows are in one cluster, and clustered errors come from the differences between clusters. "
    "Label smaller groups, or leave `clusters` out."
)


def _about_missing(lacking: Mapping[str, AnyArray], remedy: str) -> str:
    found = (
        f"{own.sum()} of {len(own)} {name} are NaN or missing; the first is in row {own.argmax()}."
        for name, own in lacking.items()
        if own.any()
    )
    return f"{' '.join(found)} {remedy}"


def check_sampling(sampling: Any, clusters: Any = None) -> str:
    if one_of(sampling, SAMPLINGS, "sampling") == "chain" and clusters is not None:
        raise ValueError(
            'Pass sampling="chain" or clusters, not both. Clusters already allow any dependence '
            "between their rows, so many short chains can be given as clusters."
        )
    return sampling


def are_whole(weights: AnyArray) -> AnyArray | np.bool_:
    """Whether the weights are whole numbers, but for the rounding of float32 work."""
    return (abs(weights - weights.round()) <= 1e-6 * weights).all()


def kish_efficiency(weights: AnyArray, counts: AnyArray | None = None) -> Scalar:
    """What scales the weights to Kish's effective size, sum(w)^2 / sum(w^2).

    Where a row stands for several, its entry of `counts` is the sum of their weights.
    """
    counts, top = weights if counts is None else counts, weights.max()
    return counts.sum() / (counts * (weights / top)).sum() / top  # squares might overflow


def cluster_codes(labels: Any, size: int) -> tuple[AnyArray, AnyArray, Flag]:
    """A code below `size` for each label, which labels are missing, and whether all is sound.

    Tracing may have rounded labels to float32, in which large whole numbers run together.
    """
    labels = jnp.asarray(labels) if is_traced(labels) else label_array(labels)
    if labels.shape != (size,):
        raise ValueError(
            f"clusters must have one label for each of the {size} rows, but has shape "
            f"{labels.shape}. Pass the column of labels itself."
        )
    if isinstance(labels, Array):
        largest = 2 / jnp.finfo(labels.dtype).eps if labels.dtype.kind == "f" else np.inf
        rising = jnp.sort(labels)
        ranks = jnp.cumsum(jnp.concatenate([jnp.zeros(1, bool), rising[1:] != rising[:-1]]))
        codes = ranks[jnp.searchsorted(rising, labels).clip(max=size - 1)]
        return codes, labels != labels, ~(abs(labels) >= largest).any()
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1].astype(np.int32), labels != labels, True
    seen: dict[object, int] = {}  # labels of mixed types cannot be sorted
    missing = np.array([is_null(label) for label in labels], bool)
    codes = [seen.setdefault(label, len(seen)) for label in np.where(missing, None, labels)]  # pyright: ignore
    return np.array(codes, np.int32), missing, True


def label_array(labels: Any) -> np.ndarray:
    """Concrete labels. Text in a list is kept as objects, or a NaN among it would become "nan"."""
    array = np.asarray(labels := plain_array(labels))
    is_listed_text = array.dtype.kind == "U" and isinstance(labels, list | tuple)
    return np.array(labels, object) if is_listed_text else array


def few_clusters(count: Scalar) -> Finding:
    is_found = (count > 0) & (count < _FEW_CLUSTERS)
    return Finding(Status.NOT_INDEPENDENT, _about_few_clusters, is_found, (count,))


def _about_few_clusters(_: object, count: Scalar) -> str:
    return (
        f"There are only {count:.0f} clusters, so the errors are rough, and often too small. In "
        "place of `clusters`, fit so few groups apart, or give them to a regression as a covariate "
        "of categories."
    )


def weights_taken_as_counts(is_found: Flag) -> Finding:
    return Finding(Status.NOT_INDEPENDENT, _about_fractions, is_found)


def _about_fractions(_: object) -> str:
    return (
        "The sample weights are not whole numbers, so they cannot be counts, but the errors still "
        'count them as copies. For survey or importance weights, pass sampling="weighted".'
    )


def large_counts(is_found: Flag, mean: Scalar) -> Finding:
    """Whole weights too large to be copies. Each model knows how often its own rows may repeat."""
    return Finding(Status.NOT_INDEPENDENT, _about_large_counts, is_found, (mean,))


def _about_large_counts(_: object, mean: Scalar) -> str:
    return (
        f"The sample weights average {mean:.3g}, and are taken as counts of equal rows. If they "
        'are survey weights the errors are far too small: pass sampling="weighted".'
    )
