"""What may be wrong with the fit of a density: each finding, and its cause and remedy in words."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar, namespace
from bernjax._core.checks import MAX_DEGREE
from bernjax._core.status import Status
from bernjax._data.heaps import find_heaps
from bernjax._data.intake import few_clusters, large_counts, weights_taken_as_counts
from bernjax._data.sample import Sample
from bernjax._data.sampling import Design, quantiles
from bernjax._distribution.scale import Support
from bernjax._report.findings import Finding, Findings, messages
from bernjax._report.tables import first_few

from .options import Options
from .outcome import Outcome

_CHANCE = 1.36  # over sqrt(n): the distance that one sample in 20 has from its true cdf
NEGLIGIBLE = 0.03  # in a huge sample, a smaller distance can be told from chance, but is harmless
# A short stretch is a misfit if its two masses differ by this many standard errors, by this factor,
# and by this much. The stretches run between quantiles, and hold from 0.4% to 12.5% of the values.
_LOCAL_ERRORS, _LOCAL_RATIO, _LOCAL_MASS = 6.0, 1.3, 0.005
_LEVELS = (np.arange(256) + 0.5) / 256
_STRETCHES = np.array([(k, k + 2**e) for e in range(6) for k in range(256 - 2**e)], np.int32).T
# A standard deviation that a few rows raise by this factor rests on them. In a small sample, more.
_MOST_INFLATION = 2.0
_FEWEST, _FEWEST_DRAWS = 5, 100  # effective sizes: of any sample, and of a chain


class Context(NamedTuple):
    """What the words of a finding draw on."""

    outcome: Outcome
    options: Options

    def messages(self) -> list[str]:
        return messages(self.outcome.findings, self)

    def values(self) -> tuple[AnyArray, AnyArray]:
        """Those of a sample that is known to have exact values."""
        return self.outcome.sample.values()  # pyright: ignore


class Misfit(NamedTuple):
    """Where the fit is furthest from distinct, rising values, and the mass that both have there."""

    row: AnyArray | int = 0
    fitted: Scalar = 0.0
    observed: Scalar = 0.0
    first: AnyArray | int = -1  # the mass lies between this row and `row`; for -1, all below `row`
    is_large: Flag = False

    @classmethod
    def largest(cls, counts: AnyArray, cdf: AnyArray) -> Self:
        """Kolmogorov's distance. Within a step there is none."""
        after = counts.cumsum() / counts.sum()
        nearest = cdf.clip(after - counts / counts.sum(), after)
        row = (abs(cdf - nearest) * (counts > 0)).argmax()
        return cls(row, cdf[row], nearest[row])  # pyright: ignore

    @classmethod
    def worst(cls, counts: AnyArray, cdf: AnyArray, design: Design) -> Self:
        """Kolmogorov's if that is large, and otherwise the worst over short stretches."""
        xp, n, whole = namespace(counts, cdf), counts.sum(), cls.largest(counts, cdf)
        distance = abs(whole.fitted - whole.observed)
        is_large = (distance > NEGLIGIBLE) & (
            distance**2 * n * design.error_efficiency > _CHANCE**2
        )

        cdf, after = xp.asarray(cdf), xp.asarray(counts.cumsum() / n)
        before = after - counts / n
        first, last = xp.searchsorted(after, _LEVELS.astype(after.dtype))[_STRETCHES]
        fitted = cdf[last] - cdf[first]
        # The steps at the two ends may count or not, whichever is nearer.
        observed = fitted.clip(before[last] - after[first], after[last] - before[first])
        least, most = xp.minimum(fitted, observed), xp.maximum(fitted, observed)
        size = n * xp.minimum(design.error_efficiency, design.efficiency)
        is_far = (most - least - design.heaviest).clip(min=0) ** 2 * size > _LOCAL_ERRORS**2 * most
        excess = (most - least) * (is_far & (most > _LOCAL_RATIO * least))
        k = excess.argmax()
        local = last[k], fitted[k], observed[k], first[k], excess[k] > _LOCAL_MASS
        return cls(
            *(xp.where(is_large, a, b)[()] for a, b in zip((*whole[:4], True), local, strict=True))
        )

    def finding(self) -> Finding:
        return Finding(Status.MISFIT, _misfit, self.is_large, self[:4])


def about_sampling(sample: Sample, options: Options) -> Findings:
    """Signs that the rows are worth less than was said. A fixed degree seeks fewer."""
    design, counts = sample.design, sample.observations.counts
    size, chain = sample.size, options.sampling == "chain"
    has_chosen = options.smooth or options.selects
    below_two = sample.n < 2 - max(1e-9, 64 * np.finfo(counts.dtype).eps)
    are_small = has_chosen & below_two & ((counts > 0).sum() > 1)
    is_few = (has_chosen or options.sampling == "weighted") & (size < _FEWEST - 1e-4) & ~are_small
    is_slow = chain & (size < _FEWEST_DRAWS) & (design.error_efficiency < 0.5)
    always = (
        few_clusters(design.clusters),
        Finding(Status.SMALL_WEIGHTS, _few_rows, is_few),
        Finding(Status.NOT_INDEPENDENT, _slow_chain, is_slow),
    )
    if extremes := design.extremes:
        is_heavy = extremes.inflation > _MOST_INFLATION * (1 + 50 / (sample.n + 1) ** 1.5)
        always += (Finding(Status.HEAVY_TAIL, _outlier, is_heavy),)
    if not has_chosen:
        return always
    return (
        *always,
        Finding(Status.NOT_INDEPENDENT, _chain, design.chained),
        large_counts(design.large_count > 0, design.large_count),
        weights_taken_as_counts(design.fractional & ~are_small),
        Finding(Status.SMALL_WEIGHTS, small_weights, are_small),
        Finding(
            Status.COARSE_ROUNDING, _whole_numbers, design.are_counts & _may_be_discrete(options)
        ),
    )


def _may_be_discrete(options: Options) -> bool:
    return options.offers_steps and not options.steps.discrete


def _whole_numbers(context: Context) -> str:
    heaps = "" if context.options.smooth else " If some are heaped, pass smooth=True too."
    return (
        "The values are small whole numbers, which have probabilities and no density. Pass "
        f"discrete=True.{heaps}"
    )


def _for_masses(context: Context) -> str:
    """The remedy for values with far more copies than their neighbours, if there are any."""
    options, sample = context.options, context.outcome.sample
    if not options.offers_steps or options.steps.values is None:
        return ""
    if sample.design.are_counts and _may_be_discrete(options):
        return "Pass discrete=True."
    counts, x = context.values()
    if not len(values := np.r_[options.steps.values, find_heaps(counts, x)]) > len(
        options.steps.values
    ):
        return ""
    # Values come back from the unit scale with a rounding error, and must be typed exactly.
    short = [
        float(f"{value:.6g}") for value in values.round(9 - int(np.log10(np.ptp(x) or 1))) + 0.0
    ]
    is_listed = len(values) <= 3 and np.allclose(short, values, 0, 1e-12 * abs(x).max())
    listed = f"[{', '.join(f'{value:g}' for value in sorted(short))}]" if is_listed else '"auto"'
    return f"Pass point_masses={listed}, which gives such a value a probability of its own."


def uncertified(context: Context, short: Scalar, worst: Scalar) -> str:
    (degrees, _, gaps, _), degree = context.outcome.path, context.outcome.degree
    solver = context.options.effort.solver
    rough = solver.together and not solver.polish
    remedy = "Pass polish=True, or raise max_steps." if rough else "Raise max_steps or tol."
    chosen = f"At degree {degree} the gap is {gaps[degrees == degree][0]:.2g}"
    if len(degrees) == 1:
        return f"The fit did not converge. {chosen}, which is above tol. {remedy}"
    return (
        f"The fit did not converge at {short} of {len(degrees)} degrees, so their "
        f"log-likelihoods may be up to {worst:.2g} short. {chosen}. {remedy}"
    )


def not_converged(context: Context) -> str:
    return (
        f"The fit did not converge: its last step promised a gain of {context.outcome.gap:.2g}, "
        "which is above tol. Raise max_steps or tol."
    )


def at_edge(context: Context, lower: Flag, higher: Flag, has_pile: Flag) -> str:
    outcome, options = context
    degrees = outcome.path.degrees
    first, last = int(degrees[0]), int(degrees[-1])
    stop = min(2 * last, MAX_DEGREE) + 1 if higher else last + 1
    if options.candidates is None and has_pile:
        return "The search went no higher."
    if options.candidates is None:
        return (
            f"The search for the degree reached its limit of {last}: the data have finer detail "
            f"than that degree can show. Pass {_smooth_fit(options)}, "
            f"or search higher with degree=range({last}, {stop}, {last // 10})."
        )
    start = 0 if lower else first
    listed = f"{first} and {last}" if len(degrees) == 2 else f"{first}..{last}"
    return (
        f"Degree {outcome.degree} is at the {'upper' if higher else 'lower'} edge of the "
        f"candidates {listed}, so a better one may lie beyond. Widen them, as in "
        f"degree=range({start}, {stop}), or pass degree=None."
    )


def _smooth_fit(options: Options) -> str:
    return "smooth=True" if options.warp == "auto" else 'smooth=True and warp="auto"'


def _or_warp(options: Options) -> str:
    return "" if options.warp == "auto" else ' or pass warp="auto"'


def _misfit(context: Context, row: int, fitted: Scalar, observed: Scalar, first: int) -> str:
    options, x = context.options, context.values()[1]
    where = f"below {x[row]:.6g}" if first < 0 else f"between {x[first]:.6g} and {x[row]:.6g}"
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
    if options.constraint == Options.constraint:
        remedy = _for_masses(context) or remedy
    return (
        f"The fit misses its own data: it puts {fitted:.1%} of its mass {where}, "
        f"where the data have {observed:.1%}. {remedy}"
    )


def spike(context: Context) -> str:
    (counts, x), sample = context.values(), context.outcome.sample
    length = sample.support.length if isinstance(sample.support, Support) else np.ptp(x) or 1
    digits = (4 if sample.sketched else 12) - int(np.floor(np.log10(length))) - 1
    value = round(float(x[counts.argmax()]), digits) + 0.0
    remedy = _for_masses(context) or "Fit the other values apart from it."
    if context.options.steps.values is None:
        remedy = 'In place of "auto", list all such values in point_masses.'
    return (
        f"{counts.max():.0f} of {sample.total:.10g} values are "
        f"{'about ' * bool(sample.sketched)}{value:.12g}: a spike, which no density has. {remedy} "
        "If it stands for a range, use `Grouped` or `Censored`."
    )


def pile(context: Context, at_low: Flag, is_spike: Flag) -> str:
    outcome, options = context
    bent = f"The degree, {outcome.degree}, follows it. To avoid that, fix the degree."
    if is_spike:
        return f"{spike(context)} {bent}"
    return (
        f"The values pile up at {outcome.sample.support.ends[0 if at_low else 1]:.10g}, an end of "
        "the support: the density looks unbounded there, which no polynomial is. Fit the "
        f"logarithm of the distance from that end{_or_warp(options)}. {bent}"
    )


def heavy_tail(context: Context) -> str:
    counts, x = context.values()
    lower, upper = quantiles(x, counts, np.array([0.25, 0.75]))
    return (
        f"Half of the values lie between {lower:.6g} and {upper:.6g}, but they reach "
        f"{x[0] if lower - x[0] > x[-1] - upper else x[-1]:.6g}. Such a heavy tail or outlier "
        'stretches the support, which flattens the peak or leaves lumps. Pass warp="auto".'
    )


def _outlier(context: Context) -> str:
    _, farthest, inflation = context.outcome.sample.design.extremes  # pyright: ignore
    return (
        f"A few extreme values, as far out as {farthest:.6g}, make the standard deviation "
        f"{inflation:.3g} times that of the rest. The fit's mean and standard deviation rest on "
        "them. If they are errors or codes for a missing value, remove them; if not, use quantiles."
    )


def _few_rows(context: Context) -> str:
    sample, rough = context.outcome.sample, "so the fit and its intervals are rough."
    if sample.size == sample.n:
        beside = " beside the point masses" * bool(sample.total > sample.n * (1 + 1e-9))
        return f"The sample size{beside} is only {sample.n:.3g}, {rough} Add rows, or pool samples."
    if not sample.design.heaviest:
        return f"The effective sample size is only {sample.size:.2g}, {rough} Add independent rows."
    return (
        f"The effective sample size is only {sample.size:.2g}, {rough} The heaviest row has "
        f"{sample.design.heaviest:.0%} of the weight. Add rows, or trim the largest weights."
    )


def _slow_chain(context: Context) -> str:
    sample = context.outcome.sample
    return (
        f"The chain mixes slowly: its {sample.n:.10g} rows have an effective sample size of about "
        f"{sample.size:.0f}. It may have missed a part of the distribution, and the errors are "
        "rough. Run it for longer."
    )


def _chain(_: Context) -> str:
    return (
        "Each row is close to the one before, as in a Markov chain or a time series, so the "
        'errors may be too small. Pass sampling="chain", or shuffle the rows if their order '
        "means nothing."
    )


def small_weights(context: Context) -> str:
    return (
        f"The sample weights sum to {context.outcome.sample.n:.3g}, so the errors are those of one "
        'observation. For survey or importance weights, pass sampling="weighted". Otherwise they '
        "count copies: rescale them to sum to the sample size, as in w * len(w) / sum(w)."
    )


def coarse_rounding(context: Context, loss: Scalar) -> str:
    size = f"{context.outcome.step:.6g}"
    is_whole = size == "1" and abs(np.sin(np.pi * context.values()[1])).max() < 1e-6
    other = ", or pass discrete=True" * bool(is_whole and _may_be_discrete(context.options))
    return (
        f"The values are rounded to a step of {size}, which is coarse enough to bend the fit: "
        f"it is {loss:.3g} below the best log-likelihood of the rounding cells. "
        f"Fit bernjax.Grouped.from_rounded(values, {size}) instead{other}."
    )


def about_batch(
    statuses: np.ndarray, reasons_for: Callable[[int], list[str]], keys: tuple | None
) -> str:
    """One message for a batch: the rows with each status, and the first such row's reasons."""
    noun, names = ("row", range(len(statuses))) if keys is None else ("group", keys)
    flagged = f"{np.count_nonzero(statuses)} of {len(statuses)} {noun}s"
    lines = [f"{flagged} failed or are doubtful; see `status`."]
    for status in np.unique(statuses[statuses > 0]):
        rows = np.flatnonzero(statuses == status)
        listed = first_few([names[row] for row in rows], 20)
        reasons = " ".join(reasons_for(int(rows[0])))
        example = f"In {noun} {names[rows[0]]}: " * (len(rows) > 1)
        plural = "s" * (len(rows) > 1)
        lines.append(f"{Status(int(status)).name}, {noun}{plural} {listed}. {example}{reasons}")
    return "\n".join(lines)
