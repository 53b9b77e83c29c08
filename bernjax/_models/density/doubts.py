"""What is doubtful about a fit, in words that give the cause and a remedy."""

from collections.abc import Sequence

import jax
import numpy as np

from bernjax._data.thinning import quantiles
from bernjax._distribution.support import Support
from bernjax._runtime.checks import MAX_DEGREE
from bernjax._runtime.status import Status

from .options import Options
from .outcome import Outcome


def in_words(outcome: Outcome, options: Options) -> list[str]:
    """A message for each flag in the status of a concrete fit."""
    writers = {
        Status.NOT_CONVERGED: _not_converged,
        Status.SPIKE: _pile,
        Status.HEAVY_TAIL: _heavy_tail,
        Status.AT_EDGE: _edge,
        Status.NOT_INDEPENDENT: _not_independent,
        Status.SMALL_WEIGHTS: _small_weights,
        Status.COARSE_ROUNDING: _coarse_rounding,
    }
    status = int(outcome.status)
    return [write(outcome, options) for flag, write in writers.items() if status & flag]


def _not_converged(outcome: Outcome, options: Options) -> str:
    (degrees, _, gaps, _), degree = outcome.path, outcome.solution.degree
    solver, (short, worst, *_) = options.effort.solver, outcome.doubts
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
    degrees, higher = outcome.path.degrees, outcome.doubts.at_upper
    first, last = int(degrees[0]), int(degrees[-1])
    stop = min(2 * last, MAX_DEGREE) + 1 if higher else last + 1
    if options.candidates is None and outcome.doubts.pile.found:
        return "The search went no higher."
    if options.candidates is None:
        return (
            f"The search for the degree reached its limit of {last}: the data have detail that is "
            f"fine for this support. Narrow the support{_or_warp(options)}, "
            f"or search higher with degree=range({last}, {stop}, {last // 10})."
        )
    listed = f"{first} and {last}" if len(degrees) == 2 else f"{first}..{last}"
    return (
        f"Degree {outcome.solution.degree} is at the {'upper' if higher else 'lower'} edge of the "
        f"candidates {listed}, so a better one may lie beyond. Widen them, as in "
        f"degree=range({0 if outcome.doubts.at_lower else first}, {stop}), or pass degree=None."
    )


def _or_warp(options: Options) -> str:
    return "" if options.warp == "auto" else ' or pass warp="auto"'


def _pile(outcome: Outcome, options: Options) -> str:
    sample, pile, scale = outcome.sample, outcome.doubts.pile, outcome.sample.support
    counts, t, u = jax.tree.leaves(sample.observations)
    bent = f"The degree chosen, {outcome.solution.degree}, is bent by it."
    if not pile.spike:
        return (
            f"The values pile up at {scale.low if pile.at_low else scale.high:.10g}, an end of the "
            "support: the density looks unbounded there, which no polynomial is. Fit the logarithm "
            f"of the distance from that end{_or_warp(options)}, or fix the degree. {bent}"
        )
    x = scale.at(t, u)
    length = scale.length if isinstance(scale, Support) else np.ptp(x) or 1
    digits = (4 if sample.sketched else 12) - int(np.floor(np.log10(length))) - 1
    value = round(float(x[counts.argmax()]), digits) + 0.0
    return (
        f"{counts.max():.0f} of {sample.n:.10g} values are {'about ' * bool(sample.sketched)}"
        f"{value:.12g}: a spike, which no density has. Fit the other values apart from it, use "
        f"`Grouped` or `Censored` if it stands for a range, or fix the degree. {bent}"
    )


def _heavy_tail(outcome: Outcome, options: Options) -> str:
    counts, t, u = jax.tree.leaves(outcome.sample.observations)
    x = outcome.sample.support.at(t, u)
    lower, upper = quantiles(x, counts, np.array([0.25, 0.75]))
    return (
        f"Half of the values lie between {lower:.6g} and {upper:.6g}, but they reach "
        f"{x[0] if lower - x[0] > x[-1] - upper else x[-1]:.6g}. Such a heavy tail or outlier "
        'stretches the support, which flattens the peak or leaves lumps. Pass warp="auto".'
    )


def _not_independent(outcome: Outcome, options: Options) -> str:
    if outcome.sample.design.chained:
        return (
            "Each row is close to the one before, as in a Markov chain or a time series, so the "
            'rows say less than their number. Pass sampling="chain", or shuffle them if the order '
            "means nothing."
        )
    return (
        "The sample weights are not whole numbers, so they cannot be counts. The degree allows for "
        "that, but the errors still count them as copies. For survey or importance weights, pass "
        'sampling="weighted".'
    )


def _small_weights(outcome: Outcome, options: Options) -> str:
    return (
        f"The sample weights sum to {outcome.sample.n:.3g}, so the errors are those of one "
        'observation. For survey or importance weights, pass sampling="weighted". Otherwise they '
        "count copies: rescale them to sum to the sample size, as in w * len(w) / sum(w)."
    )


def _coarse_rounding(outcome: Outcome, options: Options) -> str:
    size, loss = f"{outcome.step:.6g}", outcome.doubts.rounding_loss
    return (
        f"The values are rounded to a step of {size}, which is coarse enough to bend the fit: "
        f"it is {loss:.3g} below the best log-likelihood of the rounding cells. "
        f"Fit bernjax.Grouped.from_rounded(values, {size}) instead."
    )


def about_rows(statuses: np.ndarray, messages: Sequence[list[str]]) -> str:
    """One message for a batch: the rows with each status, and the first such row's reasons."""
    lines = [f"{np.count_nonzero(statuses)} of {len(statuses)} rows are doubtful; see `status`."]
    for status in np.unique(statuses[statuses > 0]):
        rows = np.flatnonzero(statuses == status)
        listed = ", ".join(map(str, rows[:20])) + f" and {len(rows) - 20} more" * (len(rows) > 20)
        reasons = " ".join(messages[rows[0]])
        example = f"In row {rows[0]}: " * (len(rows) > 1)
        lines.append(
            f"{Status(int(status)).name}, row{'s' * (len(rows) > 1)} {listed}. {example}{reasons}"
        )
    return "\n".join(lines)
