"""The point masses of a fit, once the density of the other rows is known.

A listed value keeps its share of the rows. Of a whole number the density already gives a part, and
the mass is what that leaves.

The smooth fit of counts lists every value that was seen. It mixes its own probabilities with the
sample's frequencies, which follow heaps such as 40 hours or 12 years of school, in the share that
best predicts each row from the others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from bernjax._core.arrays import AnyArray, Scalar, in_jax, matmul, namespace
from bernjax._core.compiling import float64, lenient
from bernjax._core.status import Status
from bernjax._data.point_masses import Tally
from bernjax._data.rows import Rows
from bernjax._distribution.beta_mixture import BernsteinFormulas
from bernjax._report.findings import Finding, Findings

from .options import Options
from .outcome import Outcome

_SHARES = np.r_[0, expit(np.r_[np.linspace(-4, 5, 37), 7, 9, 11])]  # that the frequencies may get
_OF_THE_DESIGN = Status.SMALL_WEIGHTS | Status.NOT_INDEPENDENT | Status.NOT_CONVERGED


@np.errstate(all="ignore")
def with_masses(outcome: Outcome, options: Options, leverage: Scalar = 0.0) -> Outcome:
    """`leverage` is how far the log-likelihood would fall if each row were left out in its turn."""
    if (tally := outcome.sample.tally) is None:
        return outcome
    xp, dtype = namespace(outcome.weights, tally), outcome.weights.dtype
    hidden = Finding(Status.DEGENERATE, _hidden, tally.hidden < np.inf, (tally.hidden,))
    outcome = outcome._replace(findings=(*_still_true(outcome.findings, tally), hidden))
    masses = (tally.counts / tally.n * tally.is_used).astype(dtype)
    if not (options.steps.discrete and len(masses)):
        return outcome._replace(masses=masses)
    formulas = BernsteinFormulas(outcome.dist().weights, outcome.sample.support)
    edges = xp.asarray(tally.values + np.c_[[-0.5, 0.5]], dtype)
    own = xp.diff(formulas.cdf(formulas.locate(edges)), axis=0)[0].clip(min=0) * tally.is_used
    if not tally.are_mixed:
        return outcome._replace(masses=_beyond(masses, xp.where(tally.has_no_rest, 0, own)))
    design = outcome.sample.design
    least = 1 / design.error_efficiency if options.sampling == "chain" else 1.0
    least = xp.where(design.clusters > 0, 1 / design.error_efficiency, least)
    smooth = own * xp.exp(-leverage / (tally.n * design.efficiency))
    share = xp.where(tally.has_no_rest, 1, _share_of_frequencies(tally, smooth, least))
    return outcome._replace(masses=(share * masses).astype(dtype))


@np.errstate(all="ignore")
def log_likelihood(
    outcome: Outcome, options: Options, of_rest: Callable[[Outcome], Scalar]
) -> Scalar:
    """That of all the rows, given a function for those to which the density was fitted."""
    tally, masses = outcome.sample.tally, outcome.masses
    assert tally is not None and masses is not None
    xp = namespace(masses, tally)
    if source := tally.source:
        rows = Rows.of(source.data, source.counts).filled()
        with lenient() if in_jax(masses) else float64():
            logs = outcome.whole(options).log_prob(
                rows.lower if rows.are_values else rows.as_data()
            )
            return matmul(rows.counts, xp.asarray(logs))
    own = of_rest(outcome) + outcome.sample.n * xp.log(outcome.sample.n / tally.n)
    listed = matmul(tally.counts, xp.log(xp.where(masses > 0, masses, 1)))
    return listed + xp.where(tally.has_no_rest, 0, own)


def _still_true(findings: Findings, tally: Tally) -> Findings:
    """Made-up rows show nothing, and frequencies follow any detail that the density missed."""
    xp = namespace(tally)
    follows = tally.is_used.any() & tally.are_mixed

    def checked(finding: Finding) -> Finding:
        is_void = tally.has_no_rest & (finding.status not in _OF_THE_DESIGN)
        is_void |= follows & (finding.status in Status.MISFIT | Status.SPIKE)
        return replace(finding, is_found=xp.logical_and(finding.is_found, ~is_void))

    return tuple(map(checked, findings))


def _hidden(_: object, value: Scalar) -> str:
    return (
        f"Some intervals hold {value:.10g}, but no row is known to be just that. Its mass cannot "
        "be told from the density around it, and neither that estimate nor its interval means "
        "anything. Leave it out of point_masses, or estimate the `cdf` at an interval's limit."
    )


def _beyond(shares: AnyArray, own: AnyArray) -> AnyArray:
    """The masses that are most likely, given what the density has at each value by itself."""
    xp, is_positive, rest = namespace(shares, own), shares > 0, 0.0
    for _ in range(min(len(shares), 4)):  # a value that needs no mass leaves less for the others
        rest = (1 - (shares * is_positive).sum()) / (1 - (own * is_positive).sum()).clip(min=1e-6)
        is_positive &= shares > rest * own
    return xp.where(is_positive, shares - rest * own, 0)


def _share_of_frequencies(tally: Tally, smooth: AnyArray, least: Scalar) -> AnyArray:
    """Its mean, weighted by the leave-one-out likelihood; or 0, if that is best there.

    A row that is left out takes its own weight with it, and `least` times that if rows depend on
    each other.
    """
    xp, counts = namespace(tally, smooth), tally.counts * tally.is_used
    shares = _SHARES.astype(smooth.dtype)
    one = xp.maximum(tally.squares / xp.where(counts > 0, counts, 1), least)
    others = (counts - one).clip(min=0) / (tally.n - one).clip(min=1e-6)
    predicted = shares[:, None] * others + (1 - shares[:, None]) * smooth
    floor = np.finfo(smooth.dtype).eps
    scores = matmul(xp.log(predicted + floor), counts) / (matmul(counts, one) / tally.n + floor)
    weights = xp.exp(scores - scores.max())
    return xp.where(scores[0] < scores.max(), matmul(weights, shares) / weights.sum(), 0)
