"""A fit in words."""

from collections import Counter

import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import Scalar
from bernjax._core.compiling import float64
from bernjax._core.status import Status
from bernjax._distribution import beta_mixture
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import warp_of
from bernjax._distribution.warp import Warp
from bernjax._report.tables import (
    Estimate,
    Text,
    certificate,
    facts,
    intervals,
    paragraph,
    report,
    status_in_words,
    table,
    to_precision,
)
from bernjax._solve.observations import from_angle

from . import smooth
from .exact_errors import caution, of_methods, weight_errors
from .messages import in_words
from .options import Options
from .outcome import Labels, Outcome, key_in_words
from .smooth_outcome import AnyOutcome, SmoothOutcome

_SHOWN_WEIGHTS = 30
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
QUANTITIES = (
    "mean",
    "std. deviation",
    *("median" if level == 0.5 else f"{level:.0%} quantile" for level in _LEVELS),
)


def _constraint(options: Options) -> str:
    return "" if options.constraint == Options.constraint else repr(options.constraint)


def of_one(outcome: AnyOutcome, options: Options, labels: Labels, with_weights: bool) -> Text:
    sample, status = outcome.sample, Status(int(outcome.status))
    if np.isnan(outcome.weights[0]):
        return Text(f"Bernstein fit that failed: {status.name}")
    low, high = sample.support.ends
    model = {
        "observations": f"{sample.n:.12g}",
        "left out": _left_out(outcome),
        "effective size": _effective_size(outcome, options),
        "support": f"{'[('[int(np.isinf(low))]}{low:.12g}, {high:.12g}{'])'[int(np.isinf(high))]}",
        "warp": warp_in_words(warp_of(sample.support), sample.support.ends),
        "constraint": _constraint(options),
    }
    method = _exact(outcome, options) if isinstance(outcome, Outcome) else _smooth(outcome, options)
    method["status"] = status_in_words(status, in_words(outcome, options))
    weights = _weights(outcome, options) if with_weights else []
    title = "Smooth Bernstein density fit" if options.smooth else "Bernstein density fit"
    return report(
        facts(model, title + labels.subject), _findings(outcome, options), facts(method), weights
    )


def _left_out(outcome: AnyOutcome) -> str:
    count = int(np.sum(outcome.sample.design.omitted))
    return f"{count} row{'s' * (count > 1)} with a missing value" if count else ""


def _effective_size(outcome: AnyOutcome, options: Options) -> str:
    design = outcome.sample.design
    size = f"{outcome.sample.n * design.efficiency:.0f}"
    if outcome.sample.groups and options.sampling != "chain":
        return f"{size}: the clustered rows are worth that many independent ones"
    if options.sampling != "independent":
        return (
            f'{size}: the rows are worth that many independent ones (sampling="{options.sampling}")'
        )
    cause = "the weights are uneven" if design.fractional else "values repeat"
    if size == f"{outcome.sample.n:.0f}":
        return ""
    return f"{size} for choosing the smoothness, since {cause}. The errors count every row."


def _exact(outcome: Outcome, options: Options) -> dict[str, object]:
    degrees, sketched = outcome.path.degrees, outcome.sample.sketched
    how = f'"{options.criterion.name}" among {len(degrees)} candidates, {degrees[0]}..{degrees[-1]}'
    how = f"chosen by {how}" if options.selects else "fixed"
    if options.averages:
        how += f"; their mixture has degree {outcome.weights_degree}"
    return {
        "degree": f"{outcome.degree} ({how})",
        "rounding": outcome.step
        and f"values are rounded to a step of {outcome.step:.6g}; their cells chose the degree",
        **certificate(outcome.log_likelihood, outcome.gap, outcome.converged, sketched),
        "solver": options.effort.solver,
    }


def _smooth(outcome: SmoothOutcome, options: Options) -> dict[str, object]:
    count = smooth.errors(outcome, options).effective_parameters
    note = " (of a summary of the rows)" * bool(outcome.sample.sketched)
    return {
        "smoothness": f"{count:.1f} effective parameters, at degree {outcome.degree}",
        "log-likelihood": f"{outcome.log_likelihood:.3f}{note}",
        "converged": "yes" if outcome.converged else "NO",
    }


def estimates(outcome: AnyOutcome, options: Options) -> Estimate:
    """The `QUANTITIES`, with their 95% intervals."""
    if isinstance(outcome, SmoothOutcome):
        return smooth.interval(
            outcome, options, lambda d: jnp.hstack([d.mean(), d.stddev(), d.icdf(_LEVELS)])
        )
    return of_methods(
        outcome, options, (beta_mixture.mean,), (beta_mixture.stddev,), (beta_mixture.icdf, _LEVELS)
    )


def _findings(outcome: AnyOutcome, options: Options) -> list[str]:
    found = estimates(outcome, options)
    peaks, unit = _modes(outcome), float(found.value[5] - found.value[3]) / 20
    listed = ", ".join(to_precision(peak, unit) for peak in peaks[:8])
    listed += f" and {len(peaks) - 8} more" * (len(peaks) > 8)
    modes = {"mode" + "s" * (len(peaks) != 1): listed or "none: the density is flat"}
    return intervals(QUANTITIES, found) + facts(modes)


@np.errstate(all="ignore")
def _modes(outcome: AnyOutcome) -> list[float]:
    """Peaks that stand out from the valleys around them by 2% of a typical high density."""
    weights, scale = outcome.weights, outcome.sample.support
    x = scale.at(*from_angle(np.linspace(0, 1, 1001)))
    x = x[np.isfinite(x)]
    heights = np.r_[0, beta_mixture.prob(weights, scale, beta_mixture.locate(scale, x)), 0]
    if np.ptp(heights[1:-1]) <= 1e-9 * heights.max():
        return []
    cdf = beta_mixture.cdf(weights, scale, beta_mixture.locate(scale, x))
    typical, peaks = heights[1:-1][(cdf > 0.01) & (cdf < 0.99)].max(initial=0), []
    for k in 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])):
        sides = heights[k::-1], heights[k:]
        valley = max(side[np.maximum.accumulate(side) <= heights[k]].min() for side in sides)
        if heights[k] - valley > 0.02 * typical:
            near = np.linspace(x[max(k - 2, 0)], x[min(k, len(x) - 1)], 41)
            peaks.append(
                near[beta_mixture.prob(weights, scale, beta_mixture.locate(scale, near)).argmax()]
            )
    return peaks


def warp_in_words(warp: AnyWarp | None, ends: tuple[Scalar, Scalar]) -> str:
    if not isinstance(warp, Warp):
        return "" if warp is None else f"a given {warp}"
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
    axis = axis or f"an asinh scale around {warp.centre:.6g}, which allows heavy tails"
    return f"{'flat' if warp.flat else warp.shoulder} on {axis}"


def _weights(outcome: AnyOutcome, options: Options) -> list[str]:
    weights = outcome.weights
    if isinstance(outcome, SmoothOutcome):
        factor, flags = smooth.errors(outcome, options).of_weights.factor, (False, False)
    else:
        factor, *flags = weight_errors(outcome, options, len(weights) - 1)
    errors = np.sqrt(np.sum(factor**2, axis=0))
    largest = np.sort(np.argsort(-weights, kind="stable")[:_SHOWN_WEIGHTS])
    shown = largest if len(weights) <= 12 else largest[weights[largest] > 0]
    lines = [f"  {'index':>5}  {'weight':>8}  {'std. error':>10}"]
    lines += [f"  {index:>5}  {weights[index]:>8.6f}  {errors[index]:>10.6f}" for index in shown]
    notes = [caution(*flags)]
    if len(rest := np.delete(weights, shown)):
        size = f"at most {rest.max():.2g}" if rest.any() else "zero"
        notes.insert(0, f"The other {len(rest)} weights are {size}.")
    if options.selects:
        notes.append("The errors take the degree as given. For the density itself, see `estimate`.")
    return lines + paragraph(" ".join(notes).strip())


def of_batch(outcome: AnyOutcome, options: Options, dist: Bernstein, labels: Labels) -> Text:
    statuses, fitted = np.ravel(outcome.status), ~np.isnan(outcome.weights[..., 0])

    def span(values: Scalar) -> str:
        values = np.asarray(values)[fitted]
        if not len(values):
            return ""
        return f"{values.min():.10g} to {values.max():.10g}, median {np.median(values):.10g}"

    is_exact = not options.smooth
    tally = Counter(Status(int(status)).name for status in statuses)
    rounded = isinstance(outcome, Outcome) and np.count_nonzero(outcome.step)
    rows = {
        "observations": span(outcome.sample.n),
        "left out": _left_out(outcome),
        "effective size": (options.sampling != "independent" or outcome.sample.groups)
        and span(outcome.sample.n * outcome.sample.design.efficiency),
        "warp": options.warp,
        "constraint": _constraint(options),
        "degree": is_exact and span(outcome.degree),
        "certified" if is_exact else "converged": f"{np.sum(outcome.converged)} of {len(statuses)}",
        "largest gap": is_exact and fitted.any() and f"{np.asarray(outcome.gap)[fitted].max():.1e}",
        "rounding": rounded and f"noticed in {rounded} rows",
        "sketch": is_exact
        and np.any(outcome.sample.sketched)
        and "some gaps are for a sketch, not the raw values",
        "solver": is_exact and options.effort.solver,
        "status": ", ".join(f"{count} {name}" for name, count in tally.most_common()),
    }
    groups = _groups(outcome, dist, labels) if labels.keys else []
    kind = "smooth " * options.smooth + "Bernstein density fits"
    return report(facts(rows, f"Batch of {len(statuses)} {kind}{labels.subject}"), groups)


def _groups(outcome: AnyOutcome, dist: Bernstein, labels: Labels) -> list[str]:
    """A line for each group."""
    with float64():
        quartiles = np.asarray(dist.icdf(_LEVELS[1:4, None])).T
    lines: list[tuple[str, ...]] = [(labels.grouped_by or "group", "n", *QUANTITIES[3:6], "status")]
    columns = labels.keys or (), quartiles, np.ravel(outcome.sample.n), np.ravel(outcome.status)
    for key, own, n, status in zip(*columns, strict=True):
        found = f"{n:.10g}", *(to_precision(x, (own[2] - own[0]) / 20) for x in own)
        cells = [""] * len(found) if np.isnan(own[0]) else found
        lines.append((key_in_words(key), *cells, str(Status(int(status)).name)))
    return table(*lines)
