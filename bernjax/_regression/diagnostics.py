"""What may be wrong with a regression: each finding, and its cause and remedy in words."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar
from bernjax._core.columns import listing
from bernjax._core.compiling import program
from bernjax._core.compression import merge_ties
from bernjax._core.status import Status
from bernjax._data.intake import LARGE_COUNT, TABLE_SIZE, few_clusters, large_counts
from bernjax._data.table import Term, code_labels, owners
from bernjax._report.findings import Finding, Findings

from .check import LEVELS, Check
from .rows import OUTLYING, Responses, Rounding, Rows, Units
from .search import MAX_BASELINE_DEGREE, Maximum

# With no maximum the gain dies away, while Newton's steps stay about 1 long. At a maximum they are
# a thousand times shorter than this.
_RUNAWAY_STEP, _SPENT_GAIN = 0.02, 1e-3
# A smooth cdf passes through the middle of a step, and half of this one would be a misfit.
_COARSE_SHARE, _LEAST_TIES = 0.1, 10
_DOMINANT = 0.9  # a row that holds this share of a column's variance settles its coefficient


class Context(NamedTuple):
    """What the words of a finding draw on."""

    terms: tuple[Term, ...]
    degree: int
    step: float  # of the intervals that ties were taken as
    check: Check | None
    saved_warnings: str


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
) -> Findings:
    data, rows, units = jax.lax.stop_gradient((data, rows, units))
    weights, present = jnp.asarray(rows.weights), rows.weights > 0
    # A value at an end of the support is already an interval, and only a grid leaves it in doubt.
    is_point = (data.lower == data.upper) & ((rows.lower == rows.upper) | (rounding.step > 0))
    ties, values = merge_ties(jnp.where(is_point, weights, 0), data.lower)
    share = ties.max() / weights.sum()
    # Values on a grid that were centred in their intervals leave nothing to be asked.
    is_coarse = (share > _COARSE_SHARE) & (ties.max() >= _LEAST_TIES) & (rounding.above == 0)

    is_event = jnp.isfinite(rows.lower) & jnp.isfinite(rows.upper)
    outlier = jnp.where(is_event, abs(rows.lower + rows.upper), 0).argmax()
    distances = abs(jnp.stack([rows.lower[outlier], rows.upper[outlier]]))
    is_far = distances.min() > distances.max() / 2  # an interval that is merely wide does no harm
    mean_weight = weights.sum() / present.sum()
    is_suspect = rows.are_counts & (mean_weight > LARGE_COUNT) & ((ties > 0).sum() > TABLE_SIZE)
    is_suspect &= clusters == 0  # then the errors are a sandwich, whatever the weights are
    gain = jnp.where(best.converged, 0, best.gain)
    steps = best.step[len(best.step) - len(rows.design) :]
    separating, dominant = (abs(steps) > _RUNAWAY_STEP) & (gain < _SPENT_GAIN), _dominant_rows(rows)
    is_outlying, is_separated = is_far & (units.inflation > OUTLYING), separating.any()
    # These also drive the degree up and spoil the fit, which no other model would mend.
    is_explained = is_outlying | is_suspect | (is_coarse & (rounding.step == 0))
    return (
        Finding(Status.NOT_CONVERGED | Status.DEGENERATE, _separated, is_separated, (separating,)),
        Finding(
            Status.HEAVY_TAIL,
            _outlier,
            is_outlying,
            (units.inflation, data.lower[outlier], outlier),
        ),
        Finding(Status.HEAVY_TAIL, _dominated, (dominant >= 0).any(), (dominant,)),
        Finding(Status.COARSE_ROUNDING, _ties, is_coarse, (share, values[ties.argmax()])),
        large_counts(is_suspect, mean_weight),
        few_clusters(clusters),
        Finding(
            Status.NOT_CONVERGED, _not_converged, (gain != 0) & ~is_separated, (gain, is_explained)
        ),
        Finding(Status.AT_EDGE, _at_edge, is_at_edge, (is_explained,)),
        Finding(Status.MISFIT, _misfit, (check.excess > 1).any() & (gain == 0), (is_explained,)),
    )


def _dominant_rows(rows: Rows) -> Array:
    present, design = rows.weights > 0, jnp.asarray(rows.design)
    squares = jnp.where(present, design**2, 0)
    least = design.min(axis=1, where=present, initial=jnp.inf, keepdims=True)
    most = design.max(axis=1, where=present, initial=-jnp.inf, keepdims=True)
    # A level with one row is dominated by it too, and its error says so.
    is_measured = (present & (design > least) & (design < most)).any(axis=1)
    is_dominated = is_measured & (squares.max(axis=1) > _DOMINANT * squares.sum(axis=1))
    return jnp.where(is_dominated, squares.argmax(axis=1), -1)


def as_saved(context: Context) -> str:
    return context.saved_warnings


def _not_converged(_: Context, gain: Scalar, is_explained: Flag) -> str:
    remedy = (
        ""
        if is_explained
        else " There may be too few events. Use a lower degree or fewer covariates."
    )
    return (
        f"The fit did not converge: a further step promises {gain:.2g} in log-likelihood.{remedy}"
    )


def _at_edge(context: Context, is_explained: Flag) -> str:
    return (
        ""
        if is_explained
        else (
            f"Degree {context.degree} is the highest candidate, so the baseline may have more "
            f"detail. Pass higher ones as `degree`, up to {MAX_BASELINE_DEGREE}."
        )
    )


def _separated(context: Context, flags: AnyArray) -> str:
    codes = np.flatnonzero(flags)
    labels = code_labels(context.terms)
    names = list(dict.fromkeys(owners(context.terms)[k] for k in codes))
    return (
        f"The responses are separated by {listing(names)}, as by a level with no events, so the "
        f"likelihood rises without end in {', '.join(labels[k] for k in codes)}. Such a "
        "coefficient and its error mean nothing. Merge the level with another, or leave the "
        "column out."
    )


def _outlier(_: Context, inflation: Scalar, value: Scalar, row: Scalar) -> str:
    return (
        f"The standard deviation of the response is {inflation:.3g} times what its quartiles "
        f"imply. The furthest value is {value:.10g}, in row {row:.0f}, and such values can "
        'distort the coefficients and the tails. If they stand for "missing", make them NaN and '
        'pass nan_policy="omit". If they are real and the response is positive, pass '
        "support=(0, np.inf)."
    )


def _dominated(context: Context, rows: AnyArray) -> str:
    return " ".join(
        f"Row {row:.0f} is so far out in column {name!r} that it settles the coefficient alone. "
        "Correct it, leave it out, or use the column's logarithm."
        for name, row in zip(owners(context.terms), rows, strict=False)  # the rest are padding
        if row >= 0
    )


def _ties(context: Context, share: Scalar, value: Scalar) -> str:
    tied = f"{share:.0%} of the responses are {value:.10g}"
    if step := context.step:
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
    labels = ["predicted response", *code_labels(terms)]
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


def _misfit(context: Context, is_explained: Flag) -> str:
    check, terms = context.check, context.terms
    if is_explained or check is None:
        return ""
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
