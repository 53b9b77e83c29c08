"""What is doubtful about a concrete fit, in words that give the cause and a remedy."""

from collections.abc import Sequence

import numpy as np

from .._basis import MAX_DEGREE
from .._data.sample import Sample
from .._data.ties import has_pole, spike
from .._observations import Points
from .._selection import at_edges
from .._solvers.path import Solutions
from .._status import Status
from .options import Options


def about(
    sample: Sample,
    options: Options,
    degrees: np.ndarray,
    best: int,
    solved: Solutions,
    step: float,
) -> dict[Status, str]:
    edge = _edge(options, degrees, best)
    # Among candidates that the user listed, a pile matters only if it drives the choice to the top.
    automatic = options.candidates is None
    driven = automatic or at_edges(options.criterion, degrees, best)[1]
    piled = pile(sample, step) if driven else None
    found = {
        Status.NOT_CONVERGED: _not_converged(options, degrees, best, solved),
        Status.SPIKE: piled and f"{piled} The degree chosen, {degrees[best]}, is bent by it.",
        Status.AT_EDGE: edge and ("The search went no higher." if piled and automatic else edge),
        Status.SMALL_WEIGHTS: _small_weights(sample) if options.selects else None,
    }
    return {status: message for status, message in found.items() if message}


def _not_converged(
    options: Options, degrees: np.ndarray, best: int, solved: Solutions
) -> str | None:
    short = ~solved.converged & (solved.log_likelihood != -np.inf)
    if not short.any():
        return None
    remedy = (
        "Raise max_steps or tol." if options.polish else "Pass polish=True, or raise max_steps."
    )
    chosen = f"At degree {degrees[best]} the gap is {solved.gap[best]:.2g}"
    if len(degrees) == 1:
        return f"The fit did not converge. {chosen}, which is above tol. {remedy}"
    return (
        f"The fit did not converge at {short.sum()} of {len(degrees)} degrees, so their "
        f"log-likelihoods may be up to {solved.gap[short].max():.2g} short. {chosen}. {remedy}"
    )


def _edge(options: Options, degrees: np.ndarray, best: int) -> str | None:
    lower, higher = at_edges(options.criterion, degrees, best)
    if not (lower or higher):
        return None
    first, last = degrees[0], degrees[-1]
    stop = min(2 * last, MAX_DEGREE) + 1 if higher else last + 1
    if options.candidates is None:
        return (
            f"The search for the degree reached its limit of {last}: the data have detail that is "
            "fine for this support. Narrow the support or transform the data (a logarithm, say), "
            f"or search higher with degree=range({last}, {stop}, {last // 10}). If there are "
            "sample weights, see that they count copies."
        )
    listed = f"{first} and {last}" if len(degrees) == 2 else f"{first}..{last}"
    return (
        f"Degree {degrees[best]} is at the {'upper' if higher else 'lower'} edge of the candidates "
        f"{listed}, so a better one may lie beyond. Widen them, as in "
        f"degree=range({0 if lower else first}, {stop}), or pass degree=None."
    )


def pile(sample: Sample, step: float) -> str | None:
    """The spike or the pole among the values, if there is one."""
    if not isinstance(sample.observations, Points):
        return None
    t, u, counts = map(np.asarray, sample.observations)
    for end, distances, order in ((sample.low, t, 1), (sample.high, u, -1)):
        if not step and has_pole(distances[::order], counts[::order]):
            return (
                f"The values pile up at {end:.10g}, an end of the support: the density looks "
                "unbounded there, which no polynomial is. Fit the logarithm of the distance from "
                "that end, or fix the degree."
            )
    if (index := spike(counts, on_grid=step > 0)) is None:
        return None
    length = sample.high - sample.low
    digits = (4 if sample.sketched else 12) - int(np.floor(np.log10(length))) - 1
    value = round(float(sample.low + length * t[index]), digits) + 0.0
    return (
        f"{counts[index]:.0f} of {sample.n:.10g} values are {'about ' * bool(sample.sketched)}"
        f"{value:.12g}: a spike, which no density has. Fit the other values apart from it, use "
        "`Grouped` or `Censored` if it stands for a range, or fix the degree."
    )


def _small_weights(sample: Sample) -> str | None:
    rows = len(sample.observations.counts)
    if sample.n >= 2 - 1e-9 or rows < 2:
        return None
    return (
        f"The sample weights sum to {sample.n:.3g}, so the degree was chosen as if for one "
        "observation. Weights count copies: rescale them to sum to the sample size, as in "
        "w * len(w) / sum(w)."
    )


def coarse_rounding(sample: Sample, step: float, loss: float) -> str:
    size = f"{step * (sample.high - sample.low):.6g}"
    return (
        f"The values are rounded to a step of {size}, which is coarse enough to bend the fit: "
        f"it is {loss:.3g} below the best log-likelihood of the rounding cells. Fit "
        f"bernjax.Grouped.from_rounded(values, {size}) instead."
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
