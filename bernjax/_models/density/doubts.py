"""What is doubtful about a fit: as a status, and in words that give the cause and a remedy."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from bernjax._data.ties import Pile
from bernjax._models.status import Status
from bernjax._runtime.arrays import AnyArray, Flag, Scalar
from bernjax._runtime.checks import MAX_DEGREE

from .options import Options
from .outcome import Outcome


class Doubts(NamedTuple):
    short: AnyArray  # the candidates that did not converge
    at_lower: Flag  # whether the choice is at that edge of the candidates
    at_upper: Flag
    pile: Pile
    rounding_loss: Scalar  # how far the fit is below the best log-likelihood of the rounding cells
    small_weights: Flag

    @property
    def status(self) -> AnyArray | int:
        flags = {
            Status.NOT_CONVERGED: self.short.any(),
            Status.AT_EDGE: self.at_lower | self.at_upper,
            Status.SPIKE: self.pile.found,
            Status.COARSE_ROUNDING: self.rounding_loss > 1,
            Status.SMALL_WEIGHTS: self.small_weights,
        }
        return sum(status.value * flag for status, flag in flags.items())


def in_words(outcome: Outcome, doubts: Doubts, options: Options) -> list[str]:
    """A message for each flag in the status of a concrete fit."""
    writers = {
        Status.NOT_CONVERGED: _not_converged,
        Status.SPIKE: _pile,
        Status.AT_EDGE: _edge,
        Status.SMALL_WEIGHTS: _small_weights,
        Status.COARSE_ROUNDING: _coarse_rounding,
    }
    status = int(outcome.status)
    return [write(outcome, doubts, options) for flag, write in writers.items() if status & flag]


def _not_converged(outcome: Outcome, doubts: Doubts, options: Options) -> str:
    (degrees, _, gaps, _), degree = outcome.path, outcome.solution.degree
    solver = options.effort.solver
    rough = solver.together and not solver.polish
    remedy = "Pass polish=True, or raise max_steps." if rough else "Raise max_steps or tol."
    chosen = f"At degree {degree} the gap is {gaps[degrees == degree][0]:.2g}"
    if len(degrees) == 1:
        return f"The fit did not converge. {chosen}, which is above tol. {remedy}"
    return (
        f"The fit did not converge at {doubts.short.sum()} of {len(degrees)} degrees, so their "
        f"log-likelihoods may be up to {gaps[doubts.short].max():.2g} short. {chosen}. {remedy}"
    )


def _edge(outcome: Outcome, doubts: Doubts, options: Options) -> str:
    degrees, higher = outcome.path.degrees, doubts.at_upper
    first, last = int(degrees[0]), int(degrees[-1])
    stop = min(2 * last, MAX_DEGREE) + 1 if higher else last + 1
    if options.candidates is None and doubts.pile.found:
        return "The search went no higher."
    if options.candidates is None:
        return (
            f"The search for the degree reached its limit of {last}: the data have detail that is "
            "fine for this support. Narrow the support or transform the data (a logarithm, say), "
            f"or search higher with degree=range({last}, {stop}, {last // 10}). If there are "
            "sample weights, see that they count copies."
        )
    listed = f"{first} and {last}" if len(degrees) == 2 else f"{first}..{last}"
    return (
        f"Degree {outcome.solution.degree} is at the {'upper' if higher else 'lower'} edge of the "
        f"candidates {listed}, so a better one may lie beyond. Widen them, as in "
        f"degree=range({0 if doubts.at_lower else first}, {stop}), or pass degree=None."
    )


def _pile(outcome: Outcome, doubts: Doubts, options: Options) -> str:
    sample, pile = outcome.sample, doubts.pile
    (low, high, length), (counts, t, _) = sample.support, jax.tree.leaves(sample.observations)
    bent = f"The degree chosen, {outcome.solution.degree}, is bent by it."
    if pile.at_low or pile.at_high:
        return (
            f"The values pile up at {low if pile.at_low else high:.10g}, an end of the support: "
            "the density looks unbounded there, which no polynomial is. Fit the logarithm of the "
            f"distance from that end, or fix the degree. {bent}"
        )
    digits = (4 if sample.sketched else 12) - int(np.floor(np.log10(length))) - 1
    value = round(float(low + length * t[counts.argmax()]), digits) + 0.0
    return (
        f"{counts.max():.0f} of {sample.n:.10g} values are {'about ' * bool(sample.sketched)}"
        f"{value:.12g}: a spike, which no density has. Fit the other values apart from it, use "
        f"`Grouped` or `Censored` if it stands for a range, or fix the degree. {bent}"
    )


def _small_weights(outcome: Outcome, doubts: Doubts, options: Options) -> str:
    return (
        f"The sample weights sum to {outcome.sample.n:.3g}, so the degree was chosen as if for one "
        "observation. Weights count copies: rescale them to sum to the sample size, as in "
        "w * len(w) / sum(w)."
    )


def _coarse_rounding(outcome: Outcome, doubts: Doubts, options: Options) -> str:
    size = f"{outcome.step * outcome.sample.support.length:.6g}"
    return (
        f"The values are rounded to a step of {size}, which is coarse enough to bend the fit: "
        f"it is {doubts.rounding_loss:.3g} below the best log-likelihood of the rounding cells. "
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
