"""A fit in words."""

from collections.abc import Callable, Sequence

import numpy as np

from bernjax._core.arrays import Scalar
from bernjax._core.basis import from_angle
from bernjax._core.compiling import float64
from bernjax._core.compression import merge_ties
from bernjax._core.status import Status
from bernjax._data.kinds import Values
from bernjax._data.sample import Sample
from bernjax._distribution.beta_mixture import BernsteinFormulas
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import warp_of
from bernjax._distribution.stretch import in_use
from bernjax._distribution.warp import Warp
from bernjax._errors.intervals import estimate
from bernjax._report.tables import (
    Estimate,
    Report,
    about_rows,
    estimates_table,
    facts,
    first_few,
    paragraph,
    table,
    to_precision,
)

from .derivatives import Methods
from .estimators import Estimator
from .exact_errors import caution
from .options import Options
from .outcome import Fitted, Labels, Outcome, key_in_words

_SHOWN_WEIGHTS, _SHOWN_GROUPS = 30, 100
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
QUANTITIES = (
    "mean",
    "std. deviation",
    *("median" if level == 0.5 else f"{level:.0%} quantile" for level in _LEVELS),
)

SUMMARIES = Methods(("mean",), ("stddev",), ("icdf", _LEVELS))
_WITH_MASSES = Methods(*SUMMARIES.calls, ("masses",))


def quantities(outcome: Outcome, options: Options) -> tuple[Sequence[str], Methods]:
    """The rows of the table of estimates. Masses are among them if all fits list the same ones."""
    tally, listed = outcome.sample.tally, options.steps.values
    if tally is None or tally.are_mixed or not (count := tally.values.shape[-1]):
        return QUANTITIES, SUMMARIES
    if np.ndim(outcome.gap) and count != len(listed or ()):
        return QUANTITIES, SUMMARIES
    values = listed if np.ndim(outcome.gap) else np.asarray(tally.values).tolist()
    return (*QUANTITIES, *(f"mass at {value:.10g}" for value in values or ())), _WITH_MASSES


def _constraint(options: Options) -> str:
    return "" if options.constraint == Options.constraint else repr(options.constraint)


def of_one(outcome: Outcome, estimator: Estimator, labels: Labels, with_weights: bool) -> Report:
    sample, options = outcome.sample, estimator.options
    low, high = outcome.whole(options).support
    model = {
        **about_rows(sample.total, sample.design.omitted),
        "effective size": _effective_size(outcome, options),
        "support": f"{'[('[int(np.isinf(low))]}{low:.12g}, {high:.12g}{'])'[int(np.isinf(high))]}"
        + ", whole numbers" * options.steps.discrete,
        "warp": _has_rest(sample) and warp_in_words(warp_of(sample.support), sample.support.ends),
        "point masses": _about_masses(outcome, options),
        "constraint": _constraint(options),
    }
    weights = _weights(outcome, estimator) if with_weights else []
    notes: list[str] = []
    names, methods = quantities(outcome, options)
    found = estimate(methods, estimator.uncertainty(outcome), tell=notes.append)
    lines = _table(outcome, options, names, found) + paragraph(" ".join(notes))
    method = estimator.about_method(outcome)
    if not _has_rest(sample):
        method = {"log-likelihood": method["log-likelihood"]}
    return Report(estimator.title + labels.subject, model, [lines], method, weights)


def _has_rest(sample: Sample) -> bool:
    return sample.tally is None or not sample.tally.has_no_rest


def _about_masses(outcome: Outcome, options: Options) -> str:
    """What the table does not show."""
    tally, masses = outcome.sample.tally, outcome.masses
    if tally is None or masses is None:
        return ""
    if not len(masses):
        return "none were found" * (options.steps.values is None)
    largest = np.argsort(-masses, stable=True)
    listed = first_few([f"{masses[k]:.3g} at {tally.values[k]:.10g}" for k in largest], 6)
    if tally.has_no_rest:
        return f"the sample's own frequencies, since it has so few distinct values: {listed}"
    if not tally.are_mixed:
        return ""
    return (
        f"the sample's own frequencies have {masses.sum():.0%} of the probability, and the smooth "
        f"fit has the rest: {listed}"
    )


def _effective_size(outcome: Outcome, options: Options) -> str:
    sample, design = outcome.sample, outcome.sample.design
    worth = sample.total * design.error_efficiency
    size = f"{worth:.{int(worth < 10)}f}"
    if design.clusters:
        return f"{size}: the clustered rows are worth that many independent ones"
    if options.sampling != "independent":
        return (
            f'{size}: the rows are worth that many independent ones (sampling="{options.sampling}")'
        )
    if options.steps.discrete or not _has_rest(sample):  # whose values are meant to repeat
        return ""
    cause = "the weights are uneven" if design.fractional else "values repeat"
    if (size := f"{sample.n * design.efficiency:.0f}") == f"{sample.n:.0f}":
        return ""
    return f"{size} for choosing the smoothness, since {cause}. The errors count every row."


def _table(outcome: Outcome, options: Options, names: Sequence[str], found: Estimate) -> list[str]:
    sample, (first, lower, _, upper, last) = outcome.sample, found.value[2:7]
    unit = float(upper - lower or last - first or found.value[1]) / 20
    if options.steps.discrete or not _has_rest(sample):
        with float64():
            modes = {"mode": f"{outcome.whole(options).mode():.10g}"}
    else:
        peaks = _modes(outcome)
        listed = first_few([to_precision(peak, unit) for peak in peaks], 8)
        listed += " (of the density beside the masses)" * bool(
            listed and len(names) > len(QUANTITIES)
        )
        modes = {"mode" + "s" * (len(peaks) != 1): listed or "none: the density is flat"}
    own, errors = _of_sample(sample), np.where(found.se < np.inf, found.se, unit)
    if own and sample.tally and not options.steps.discrete:
        own += [*sample.tally.counts / sample.total]
    own = [*map(to_precision, own, errors)] + [""] * (len(names) - len(own)) * bool(own)
    return estimates_table(names, found, {"sample": own} if own else None) + facts(modes)


def _of_sample(sample: Sample) -> list[float]:
    """The same quantities of the values themselves. Intervals and noisy values have none."""
    rows = sample.tally and sample.all_rows()
    values = (
        isinstance(rows.data, Values) and merge_ties(rows.counts, rows.limits[0])
        if rows
        else sample.values()
    )
    if not values:
        return []
    counts, x = values
    mean, totals = np.average(x, weights=counts), counts.cumsum()
    unit = abs(x - mean).max() or 1
    spread = unit * np.average(((x - mean) / unit) ** 2, weights=counts) ** 0.5
    # Equal values are a level stretch of ranks, as in `numpy.quantile`. A run of others is not.
    half = (counts - 1).clip(min=0) / 2 * (not sample.sketched)
    ranks = np.c_[-half, half] + (totals - counts / 2)[:, None]
    places = _LEVELS * totals[-1] + (0.5 - _LEVELS) * min(counts.min(), 1)
    return [mean, spread, *np.interp(places, ranks.ravel(), x.repeat(2))]


@np.errstate(all="ignore")
def _modes(outcome: Outcome) -> list[float]:
    """Peaks that stand out from the valleys around them by 2% of a typical high density."""
    formulas = BernsteinFormulas(outcome.weights, scale := outcome.sample.support)
    x = scale.at(*from_angle(np.linspace(0, 1, 1001)))
    x = x[np.isfinite(x)]
    heights = np.r_[0, formulas.prob(scale.locate(x)), 0]
    if np.ptp(heights[1:-1]) <= 1e-9 * heights.max():
        return []
    cdf = formulas.cdf(scale.locate(x))
    typical, peaks = heights[1:-1][(cdf > 0.01) & (cdf < 0.99)].max(initial=0), []
    for k in 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])):
        sides = heights[k::-1], heights[k:]
        valley = max(side[np.maximum.accumulate(side) <= heights[k]].min() for side in sides)
        if heights[k] - valley > 0.02 * typical:
            near = np.linspace(x[max(k - 2, 0)], x[min(k, len(x) - 1)], 41)
            peaks.append(near[formulas.prob(scale.locate(near)).argmax()])
    return peaks


def warp_in_words(warp: AnyWarp | None, ends: tuple[Scalar, Scalar]) -> str:
    if not isinstance(warp, Warp):
        return "" if warp is None else f"a given {warp}"
    if peaks := sorted((float(at), float(scale)) for _, at, scale in in_use(warp.peaks)):
        shape = ("flat" if warp.flat else "normal") + " with long tails" * bool(warp.bend)
        noun = "narrow peaks" if len(peaks) > 1 else "a narrow peak"
        return f"{shape}, and {noun} at {', '.join(to_precision(*peak) for peak in peaks)}"
    low, high = warp.low > -np.inf, warp.high < np.inf
    if warp._is_linear:
        centre = warp.centre + warp.loc
        if warp.shoulder != "normal" and not warp.flat:
            return f"{warp.shoulder}, with median {centre:.6g} and scale {warp.scale:.4g}"
        if not warp.flat:
            return f"normal, with mean {centre:.6g} and standard deviation {warp.scale:.4g}"
        first, last = centre - warp.flat, centre + warp.flat
        if first <= ends[0] and last >= ends[1]:
            return "none was needed: flat over the support"
        return f"flat from {first:.6g} to {last:.6g}, with thin tails"
    axis = {
        (True, True): f"the logit between {warp.low:.6g} and {warp.high:.6g}, which allows poles",
        (True, False): f"the logarithm of the distance above {warp.low:.6g}",
        (False, True): f"the logarithm of the distance below {warp.high:.6g}",
    }.get((bool(low), bool(high)))
    axis = (
        axis or f"a scale that is logarithmic far from {warp.centre:.6g}, which allows long tails"
    )
    return f"{'flat' if warp.flat else warp.shoulder} on {axis}"


def _weights(outcome: Outcome, estimator: Estimator) -> list[str]:
    weights = outcome.weights
    factor, *flags = estimator.weight_errors(outcome, len(weights) - 1)
    errors = np.sqrt(np.sum(factor**2, axis=0))
    largest = np.sort(np.argsort(-weights, kind="stable")[:_SHOWN_WEIGHTS])
    shown = largest if len(weights) <= 12 else largest[weights[largest] > 0]
    rows = ((str(index), f"{weights[index]:.6f}", f"{errors[index]:.6f}") for index in shown)
    lines = table(("index", "weight", "std. error"), *rows)
    notes = [caution(*flags)]
    if len(rest := np.delete(weights, shown)):
        size = f"at most {rest.max():.2g}" if rest.any() else "zero"
        notes.insert(0, f"The other {len(rest)} weights are {size}.")
    if estimator.options.selects:
        notes.append("The errors take the degree as given. For the density itself, see `estimate`.")
    return lines + paragraph(" ".join(notes).strip())


def of_batch(outcome: Outcome, estimator: Estimator, dist: Fitted, labels: Labels) -> Report:
    options = estimator.options
    design = outcome.sample.design
    fitted = ~np.isnan(outcome.weights[..., 0])

    def span(values: Scalar) -> str:
        values = np.asarray(values)[fitted]
        if not len(values):
            return ""
        return f"{values.min():.10g} to {values.max():.10g}, median {np.median(values):.10g}"

    is_sampled = options.sampling != "independent" or np.any(design.clusters)
    rows = {
        **about_rows(0, design.omitted),
        "observations": span(outcome.sample.total),
        "effective size": is_sampled and span(outcome.sample.total * design.error_efficiency),
        "values": options.steps.discrete and "whole numbers",
        "warp": options.warp,
        **_masses_of_batch(outcome, options, span),
        "constraint": _constraint(options),
    }
    title = (
        f"Batch of {np.size(outcome.gap)} "
        f"{estimator.title.replace('Smooth', 'smooth')}s{labels.subject}"
    )
    groups = _groups(outcome, dist, labels) if labels.keys else []
    return Report(title, rows, [groups], estimator.about_batch(outcome, span))


def _masses_of_batch(
    outcome: Outcome, options: Options, span: Callable[[Scalar], str]
) -> dict[str, str]:
    if (masses := outcome.masses) is None or not masses.shape[-1]:
        return {}
    if not options.steps.values:
        return {"point masses": f"in all, {span(masses.sum(axis=-1).round(3))}"}
    listed = enumerate(options.steps.values)
    return {f"mass at {value:.6g} ": span(masses[..., k].round(3)) for k, value in listed}


def _groups(outcome: Outcome, dist: Fitted, labels: Labels) -> list[str]:
    """A line for each of the first groups."""
    keys, shown = labels.keys or (), slice(_SHOWN_GROUPS)
    with float64():
        quartiles = np.asarray(dist[shown].icdf(_LEVELS[1:4, None])).T
    lines: list[tuple[str, ...]] = [(labels.grouped_by or "group", "n", *QUANTITIES[3:6], "status")]
    sizes, statuses = np.ravel(outcome.sample.total)[shown], np.ravel(outcome.status)[shown]
    columns = keys[shown], quartiles, sizes, statuses
    for key, own, n, status in zip(*columns, strict=True):
        found = f"{n:.10g}", *(to_precision(x, (own[2] - own[0]) / 20) for x in own)
        cells = [""] * len(found) if np.isnan(own[0]) else found
        lines.append((key_in_words(key), *cells, str(Status(int(status)).name)))
    if len(keys) <= _SHOWN_GROUPS:
        return table(*lines)
    return table(*lines) + paragraph(
        f"{len(keys) - _SHOWN_GROUPS:,} more groups are not shown. `to_dict()` has the estimates "
        f"of all, and `fits[{_SHOWN_GROUPS}:].summary()` the next of these lines."
    )
