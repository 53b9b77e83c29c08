"""Signs that a regression may be wrong, as numbers; the status that follows; and its warnings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar
from bernjax._core.columns import listing
from bernjax._core.compiling import program
from bernjax._core.status import Status
from bernjax._data.table import Term, owners

from .check import LEVELS, Check
from .likelihood import MAX_DEGREE, Maximum
from .rows import OUTLYING, Responses, Rounding, Rows, Units, tally

# With no maximum the gain dies away, while Newton's steps stay about 1 long. At a maximum they are
# a thousand times shorter than this.
_RUNAWAY_STEP, _SPENT_GAIN = 0.02, 1e-3
# A smooth cdf passes through the middle of a step, and half of this one would be a misfit.
_COARSE_SHARE, _LEAST_TIES = 0.1, 10
_DOMINANT = 0.9  # a row that holds this share of a column's variance settles its coefficient
# Counts this large belong to a table of a few distinct responses. With more they suggest a survey.
_LARGE_COUNT, _TABLE_SIZE = 5, 50
_FEW_CLUSTERS = 10  # below this a sandwich's 95% intervals cover less than about 88%


class Diagnostics(NamedTuple):
    """All are floats, so that `jax.grad` accepts a model that holds them."""

    gain: Scalar  # what a further step promises; 0 if the fit converged
    steps: AnyArray  # that step in each coefficient
    is_at_edge: Scalar
    tie_share: Scalar  # of the rows, at the commonest value; 0 if that does no harm
    tie_value: Scalar
    inflation: Scalar
    outlier_row: Scalar
    outlier_value: Scalar
    dominant_rows: AnyArray  # for each code, the row that settles its coefficient, or -1
    suspect_weight: Scalar  # the mean of counts that look like survey weights; or 0
    clusters: Scalar  # how many; 0 if none were given
    check: Check

    def for_coefficients(self, size: int) -> "Diagnostics":
        """Without the columns of padding."""
        check = Check(self.check.gaps[: 2 + size], self.check.limits[: 2 + size])
        steps, dominant_rows = self.steps[:size], self.dominant_rows[:size]
        return self._replace(steps=steps, dominant_rows=dominant_rows, check=check)

    @property
    def are_separating(self) -> AnyArray:
        return (abs(self.steps) > _RUNAWAY_STEP) & (self.gain < _SPENT_GAIN)

    @property
    def has_few_clusters(self) -> Flag:
        return (self.clusters > 0) & (self.clusters < _FEW_CLUSTERS)

    def status(self) -> AnyArray:
        is_separated = self.are_separating.any()
        flags = {
            Status.NOT_CONVERGED: (self.gain != 0) | is_separated,
            Status.DEGENERATE: is_separated,
            Status.AT_EDGE: self.is_at_edge > 0,
            Status.COARSE_ROUNDING: self.tie_share > 0,
            Status.HEAVY_TAIL: (self.inflation > OUTLYING) | (self.dominant_rows >= 0).any(),
            Status.NOT_INDEPENDENT: (self.suspect_weight > 0) | self.has_few_clusters,
            Status.MISFIT: (self.check.excess > 1).any() & (self.gain == 0),
        }
        return sum(bit.value * is_set for bit, is_set in flags.items())  # pyright: ignore


@program
def count_clusters(clusters: AnyArray, weights: AnyArray) -> Array:
    return jnp.sum(jax.ops.segment_sum(weights, clusters, len(weights)) > 0)


@program
def diagnose(
    data: Responses,
    rounding: Rounding,
    rows: Rows,
    units: Units,
    best: Maximum,
    is_at_edge: Flag,
    clusters: Scalar,
    check: Check,
) -> Diagnostics:
    data, rows, units = jax.lax.stop_gradient((data, rows, units))
    weights, present = jnp.asarray(rows.weights), rows.weights > 0
    # A value at an end of the support is already an interval, and only a grid leaves it in doubt.
    is_point = (data.lower == data.upper) & ((rows.lower == rows.upper) | (rounding.step > 0))
    values, ties = tally(data.lower, jnp.where(is_point, weights, 0))
    share = ties.max() / weights.sum()
    # Values on a grid that were centred in their intervals leave nothing to be asked.
    is_coarse = (share > _COARSE_SHARE) & (ties.max() >= _LEAST_TIES) & (rounding.above == 0)

    is_event = jnp.isfinite(rows.lower) & jnp.isfinite(rows.upper)
    outlier = jnp.where(is_event, abs(rows.lower + rows.upper), 0).argmax()
    distances = abs(jnp.stack([rows.lower[outlier], rows.upper[outlier]]))
    is_far = distances.min() > distances.max() / 2  # an interval that is merely wide does no harm
    mean_weight = weights.sum() / present.sum()
    is_suspect = rows.are_counts & (mean_weight > _LARGE_COUNT) & ((ties > 0).sum() > _TABLE_SIZE)
    is_suspect &= clusters == 0  # then the errors are a sandwich, whatever the weights are
    found = Diagnostics(
        gain=jnp.where(best.converged, 0, best.gain),
        steps=best.step[len(best.step) - len(rows.design) :],
        is_at_edge=is_at_edge,  # pyright: ignore
        tie_share=jnp.where(is_coarse, share, 0),
        tie_value=values[ties.argmax()],
        inflation=jnp.where(is_far, units.inflation, 1),
        outlier_row=outlier,
        outlier_value=data.lower[outlier],
        dominant_rows=_dominant_rows(rows),
        suspect_weight=jnp.where(is_suspect, mean_weight, 0),
        clusters=clusters,
        check=check,
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, weights.dtype), found)


def _dominant_rows(rows: Rows) -> Array:
    present, design = rows.weights > 0, jnp.asarray(rows.design)
    squares = jnp.where(present, design**2, 0)
    least = design.min(axis=1, where=present, initial=jnp.inf, keepdims=True)
    most = design.max(axis=1, where=present, initial=-jnp.inf, keepdims=True)
    # A level with one row is dominated by it too, and its error says so.
    is_measured = (present & (design > least) & (design < most)).any(axis=1)
    is_dominated = is_measured & (squares.max(axis=1) > _DOMINANT * squares.sum(axis=1))
    return jnp.where(is_dominated, squares.argmax(axis=1), -1)


def messages(found: Diagnostics, terms: tuple[Term, ...], degree: int, step: float) -> list[str]:
    """Each fault of one concrete fit, with its remedy."""
    status, lines = Status(int(found.status())), _faults_in_the_data(found, terms, step)
    # These also drive the degree up and spoil the fit, which no other model would mend.
    is_explained = (
        found.inflation > OUTLYING or found.suspect_weight or (found.tie_share and not step)
    )
    if Status.NOT_CONVERGED in status and Status.DEGENERATE not in status:
        remedy = " There may be too few events. Use a lower degree or fewer covariates."
        lines.append(
            f"The fit did not converge: a further step promises {found.gain:.2g} in "
            f"log-likelihood.{'' if is_explained else remedy}"
        )
    if Status.AT_EDGE in status and not is_explained:
        lines.append(
            f"Degree {degree} is the highest candidate, so the baseline may have more detail. Pass "
            f"higher ones as `degree`, up to {MAX_DEGREE}."
        )
    if Status.MISFIT in status and not is_explained:
        lines.append(_misfit(found.check, terms))
    return lines


def _faults_in_the_data(found: Diagnostics, terms: tuple[Term, ...], step: float) -> list[str]:
    names = np.array(owners(terms), object)
    labels = np.array([label for term in terms for label in term.labels], object)
    lines = []
    if (away := found.are_separating).any():
        lines.append(
            f"The responses are separated by {listing(list(dict.fromkeys(names[away])))}, as by a "
            f"level with no events, so the likelihood rises without end in "
            f"{', '.join(labels[away])}. Such a coefficient and its error mean nothing. Merge the "
            "level with another, or leave the column out."
        )
    if found.inflation > OUTLYING:
        lines.append(
            f"The standard deviation of the response is {found.inflation:.3g} times what its "
            f"quartiles imply. The furthest value is {found.outlier_value:.10g}, in row "
            f"{found.outlier_row:.0f}, and such values can distort the coefficients and the tails. "
            'If they stand for "missing", make them NaN and pass nan_policy="omit". If they are '
            "real and the response is positive, pass support=(0, np.inf)."
        )
    lines += [
        f"Row {row:.0f} is so far out in column {name!r} that it settles the coefficient alone. "
        "Correct it, leave it out, or use the column's logarithm."
        for name, row in zip(names, found.dominant_rows, strict=True)
        if row >= 0
    ]
    if found.tie_share:
        lines.append(_ties(found, step))
    if found.suspect_weight:
        lines.append(
            f"The sample weights average {found.suspect_weight:.3g}, and are taken as counts of "
            "equal rows. If they are survey weights the errors are far too small: pass "
            'sampling="weighted".'
        )
    if found.has_few_clusters:
        lines.append(
            f"There are only {found.clusters:.0f} clusters, so the errors are rough, and often too "
            "small. Pass so few groups as a covariate of categories, in place of `clusters`."
        )
    return lines


def _ties(found: Diagnostics, step: float) -> str:
    tied = f"{found.tie_share:.0%} of the responses are {found.tie_value:.10g}"
    if step:
        return (
            f"{tied}, so it matters how they were rounded. Each y was taken as the end of its "
            f"period, `Censored(y - {step:.6g}, y)`. If it is the start, pass `Censored(y, y + "
            f"{step:.6g})`. Giving the intervals yourself, with an upper limit of inf for a "
            "censored row, ends this warning."
        )
    return (
        f"{tied}, and a smooth density cannot hold ties. Give each rounded y as its interval, as "
        "`Censored(y - 1, y)` for whole periods. Give values below a limit of detection as "
        "`Censored(np.where(y <= limit, -np.inf, y), y)`."
    )


def group_names(terms: tuple[Term, ...], column: int) -> tuple[str, str, str]:
    """What to call the three groups of a column of a `Check`."""
    if column == 0:
        return "all rows", "all rows", "all rows"
    labels = ["predicted response", *(label for term in terms for label in term.labels)]
    levels = [None, *((term, level) for term in terms for level in term.levels[1:] or [None])]
    term, level = levels[column - 1] or (None, None)
    if term is None or level is None:
        low, middle, high = (f"{size} {labels[column - 1]}" for size in ("low", "middling", "high"))
        return low, middle, high
    other = f"= {term.levels[0]}" if len(term.levels) == 2 else f"other than {level}"
    return f"{term.name} {other}", f"the usual {term.name}", f"{term.name} = {level}"


def worst_column(check: Check) -> int:
    """All the rows if they are missed; else the code that is missed most, if any is."""
    excess = np.nan_to_num(check.excess).max(axis=1)
    if excess[0] > 1 or len(excess) == 2:
        return 0
    return 2 + int(excess[2:].argmax()) if excess[2:].max() > 1 else 1


def _misfit(check: Check, terms: tuple[Term, ...]) -> str:
    column = worst_column(check)
    group = int(check.excess[column].argmax())
    place = abs(check.gaps[column, group]).argmax()
    share = LEVELS[place] + check.gaps[column, group, place]
    rows = f"the rows with {group_names(terms, column)[group]}" if column else "all rows"
    found = (
        f"The model misses its data: {share:.0%} of {rows} lie below their fitted "
        f"{LEVELS[place]:.0%} quantile."
    )
    if column == 0:
        return f"{found} If you gave `degree`, leave it out. If not, try another link or support."
    excess = check.excess[2:].max(axis=1)
    names = [owners(terms)[k] for k in np.argsort(-excess) if excess[k] > 1]
    subject = listing(list(dict.fromkeys(names))) if names else "the covariates"
    return (
        f"{found} The effect of {subject} is not one linear shift: it may curve, change the "
        "spread, or change over time. Add a square or an interaction, try another link, or fit "
        'the groups apart. `plot("check")` shows the gaps.'
    )
