"""Each flag of a fit's status, in words that give the cause and a remedy."""

from collections.abc import Sequence

import jax
import numpy as np

from bernjax._core.checks import MAX_DEGREE
from bernjax._core.compression import on_host
from bernjax._core.status import Status
from bernjax._data.sampling import quantiles
from bernjax._distribution.scale import Support

from .options import Options
from .outcome import Outcome
from .smooth_outcome import AnyOutcome, SmoothOutcome


def in_words(outcome: AnyOutcome, options: Options) -> list[str]:
    """A message for each flag in the status of a concrete fit."""
    writers = {
        Status.NOT_CONVERGED: _not_converged,
        Status.MISFIT: _misfit,
        Status.SPIKE: _pile,
        Status.HEAVY_TAIL: _heavy_tail,
        Status.AT_EDGE: _edge,
        Status.NOT_INDEPENDENT: _not_independent,
        Status.SMALL_WEIGHTS: _small_weights,
        Status.COARSE_ROUNDING: _coarse_rounding,
    }
    status = int(outcome.status)
    return [write(outcome, options) for flag, write in writers.items() if status & flag]


def _not_converged(outcome: AnyOutcome, options: Options) -> str:
    if isinstance(outcome, SmoothOutcome):
        return (
            f"The fit did not converge: its last step promised a gain of {outcome.gap:.2g}, which "
            "is above tol. Raise max_steps or tol."
        )
    (degrees, _, gaps, _), degree = outcome.path, outcome.solution.degree
    solver, (short, worst, *_) = options.effort.solver, outcome.diagnostics
    rough = solver.together and not solver.polish
    remedy = "Pass polish=True, or raise max_steps." if rough else "Raise max_steps or tol."
    chosen = f"At degree {degree} the gap is {gaps[degrees == degree][0]:.2g}"
    if len(degrees) == 1:
        return f"The fit did not converge. {chosen}, which is above tol. {remedy}"
    return (
        f"The fit did not converge at {short} of {len(degrees)} degrees, so their "
        f"log-likelihoods may be up to {worst:.2g} short. {chosen}. {remedy}"
    )


def _edge(outcome: Outcome, options: Options) -> str:
    degrees, higher = outcome.path.degrees, outcome.diagnostics.at_upper
    first, last = int(degrees[0]), int(degrees[-1])
    stop = min(2 * last, MAX_DEGREE) + 1 if higher else last + 1
    if options.candidates is None and outcome.diagnostics.pile.found:
        return "The search went no higher."
    if options.candidates is None:
        return (
            f"The search for the degree reached its limit of {last}: the data have finer detail "
            f"than that degree can show. Pass {_smooth_fit(options)}, "
            f"or search higher with degree=range({last}, {stop}, {last // 10})."
        )
    start = 0 if outcome.diagnostics.at_lower else first
    listed = f"{first} and {last}" if len(degrees) == 2 else f"{first}..{last}"
    return (
        f"Degree {outcome.solution.degree} is at the {'upper' if higher else 'lower'} edge of the "
        f"candidates {listed}, so a better one may lie beyond. Widen them, as in "
        f"degree=range({start}, {stop}), or pass degree=None."
    )


def _smooth_fit(options: Options) -> str:
    return "smooth=True" if options.warp == "auto" else 'smooth=True and warp="auto"'


def _or_warp(options: Options) -> str:
    return "" if options.warp == "auto" else ' or pass warp="auto"'


def _misfit(outcome: AnyOutcome, options: Options) -> str:
    place, fitted, observed = outcome.diagnostics.misfit
    if isinstance(outcome, Outcome):
        place = outcome.sample.support.at(np.asarray(place), np.asarray(1 - place))
    remedy = f"For finer detail, pass {_smooth_fit(options)}."
    if options.constraint != Options.constraint:
        remedy = f"The data may not meet {options.constraint}: fit without it to see."
    elif options.smooth and options.warp != "auto":
        remedy = 'Pass warp="auto", which suits the scale to the data.'
    elif options.smooth:
        remedy = (
            "The data have a spike, or clusters of very different widths. See `plot()`, and fit "
            "each part apart."
        )
    return (
        f"The fit misses its own data: it puts {fitted:.1%} of its mass below {float(place):.6g}, "
        f"where the data have {observed:.1%}. {remedy}"
    )


def _spike(value: float, count: float, n: float, is_rough: bool) -> str:
    return (
        f"{count:.0f} of {n:.10g} values are {'about ' * is_rough}{value:.12g}: a spike, which no "
        "density has. Fit the other values apart from it, or use `Grouped` or `Censored` if it "
        "stands for a range."
    )


def _pile(outcome: AnyOutcome, options: Options) -> str:
    if isinstance(outcome, SmoothOutcome):
        rows, is_rough = outcome.sample.rows, bool(outcome.sample.sketched)
        x, counts = on_host(np.asarray(rows.lower), np.asarray(rows.counts))
        value = float(f"{x[counts.argmax()]:.{4 if is_rough else 12}g}")
        return _spike(value, counts.max(), float(outcome.sample.n), is_rough)
    sample, pile, scale = outcome.sample, outcome.diagnostics.pile, outcome.sample.support
    counts, t, u = jax.tree.leaves(sample.observations)
    bent = f"The degree, {outcome.solution.degree}, follows it. To avoid that, fix the degree."
    if not pile.spike:
        return (
            f"The values pile up at {scale.low if pile.at_low else scale.high:.10g}, an end of the "
            "support: the density looks unbounded there, which no polynomial is. Fit the logarithm "
            f"of the distance from that end{_or_warp(options)}. {bent}"
        )
    x = scale.at(t, u)
    length = scale.length if isinstance(scale, Support) else np.ptp(x) or 1
    digits = (4 if sample.sketched else 12) - int(np.floor(np.log10(length))) - 1
    value = round(float(x[counts.argmax()]), digits) + 0.0
    return f"{_spike(value, counts.max(), float(sample.n), bool(sample.sketched))} {bent}"


def _heavy_tail(outcome: Outcome, options: Options) -> str:
    counts, t, u = jax.tree.leaves(outcome.sample.observations)
    x = outcome.sample.support.at(t, u)
    lower, upper = quantiles(x, counts, np.array([0.25, 0.75]))
    return (
        f"Half of the values lie between {lower:.6g} and {upper:.6g}, but they reach "
        f"{x[0] if lower - x[0] > x[-1] - upper else x[-1]:.6g}. Such a heavy tail or outlier "
        'stretches the support, which flattens the peak or leaves lumps. Pass warp="auto".'
    )


def _not_independent(outcome: AnyOutcome, options: Options) -> str:
    if outcome.sample.design.chained:
        return (
            "Each row is close to the one before, as in a Markov chain or a time series, so the "
            'errors may be too small. Pass sampling="chain", or shuffle the rows if their order '
            "means nothing."
        )
    return (
        "The sample weights are not whole numbers, so they cannot be counts. The smoothness allows "
        "for that, but the errors still count them as copies. For survey or importance weights, "
        'pass sampling="weighted".'
    )


def _small_weights(outcome: AnyOutcome, options: Options) -> str:
    return (
        f"The sample weights sum to {outcome.sample.n:.3g}, so the errors are those of one "
        'observation. For survey or importance weights, pass sampling="weighted". Otherwise they '
        "count copies: rescale them to sum to the sample size, as in w * len(w) / sum(w)."
    )


def _coarse_rounding(outcome: Outcome, options: Options) -> str:
    size, loss = f"{outcome.step:.6g}", outcome.diagnostics.rounding_loss
    return (
        f"The values are rounded to a step of {size}, which is coarse enough to bend the fit: "
        f"it is {loss:.3g} below the best log-likelihood of the rounding cells. "
        f"Fit bernjax.Grouped.from_rounded(values, {size}) instead."
    )


def about_rows(statuses: np.ndarray, messages: Sequence[list[str]], keys: tuple | None) -> str:
    """One message for a batch: the rows with each status, and the first such row's reasons."""
    noun, names = ("row", range(len(statuses))) if keys is None else ("group", keys)
    flagged = f"{np.count_nonzero(statuses)} of {len(statuses)} {noun}s"
    lines = [f"{flagged} failed or are doubtful; see `status`."]
    for status in np.unique(statuses[statuses > 0]):
        rows = np.flatnonzero(statuses == status)
        listed = ", ".join(str(names[row]) for row in rows[:20])
        listed += f" and {len(rows) - 20} more" * (len(rows) > 20)
        reasons = " ".join(messages[rows[0]])
        example = f"In {noun} {names[rows[0]]}: " * (len(rows) > 1)
        plural = "s" * (len(rows) > 1)
        lines.append(f"{Status(int(status)).name}, {noun}{plural} {listed}. {example}{reasons}")
    return "\n".join(lines)
