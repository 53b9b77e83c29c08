"""The exact fit: solve the candidate degrees, choose one, and certify its maximum.

Concrete samples are searched with room for degrees up to 63, and again with more while the
log-likelihood is still rising. Every step takes a list of samples, and a single fit is a list of
one. The fits that are one program are in `exact_traced.py`. All end in `outcome_of`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar, namespace, padded
from bernjax._core.basis import Degree, basis, elevate
from bernjax._core.parallel import map_rows
from bernjax._core.status import Status
from bernjax._data.patterns import MOST_CELLS, Patterns, Pile, cells, find_patterns, rounding_step
from bernjax._data.sample import Sample
from bernjax._data.sampling import Design
from bernjax._distribution.beta_mixture import unit_cdf
from bernjax._distribution.scale import Place, Support
from bernjax._report.findings import Finding
from bernjax._solve.criteria import mixing_shares
from bernjax._solve.observations import Intervals, Observations, Points
from bernjax._solve.path import Solutions
from bernjax._solve.region import Restriction

from . import diagnostics
from .constraint import contradiction, restriction_of, unmet
from .degrees import LADDER, Pruning, past_plateau
from .diagnostics import Misfit, about_sampling
from .masses import with_masses
from .options import Options
from .outcome import Outcome, Path, Solution
from .programs import (
    MAX_ENTRIES,
    Request,
    in_chunks,
    least_width,
    solve_all,
    width_for,
    with_padding,
)

# The automatic search has programs for these highest degrees, and tries them in turn.
TOPS = (63, 255, 511, 1000)
_TOP_FOR_A_PILE = 255  # no degree suits a spike or a pole, and the highest ones are the slowest

_SMALL_TABLE = 2**16  # entries: up to here, a plain table gives the cdf ten times as quickly


_NO_WEIGHTS = (
    "no weights of degree {} satisfy all its parts and leave every observation possible (a density "
    "of 0 at an end rules out a value there)"
)


class Case(NamedTuple):
    """One sample, ready to be solved."""

    sample: Sample
    options: Options
    restriction: Restriction
    step: float  # of the rounding that was noticed, or 0
    cells: Intervals | None  # of that rounding
    patterns: Patterns = Patterns()

    @property
    def efficiency(self) -> float:
        """The effective sample size over the total weight: below 1 if rows repeat each other."""
        return float(self.sample.design.efficiency)

    @property
    def tie_efficiency(self) -> float:
        return float(self.sample.design.tie_efficiency(self.sample.n))

    @property
    def for_search(self) -> Observations:
        """What chooses the degree: for rounded values their cells, whose likelihood levels off."""
        return self.cells or self.sample.observations

    def penalties(self, degrees: np.ndarray) -> np.ndarray:
        n = self.efficiency * self.sample.n
        return np.asarray(self.options.criterion.penalties(degrees, n), float)


class _Search(NamedTuple):
    observations: Observations  # those that it ran on
    degrees: np.ndarray
    solutions: Solutions


def fit_cases(
    cases: list[Case], options: Options, start: AnyArray | None, stacked: bool
) -> list[Outcome | Exception]:
    if options.selects:
        cases = _with_patterns(cases, stacked)
    prunes = options.prunes and start is None
    if options.candidates:
        searches = _listed_search(cases, options, start, stacked)
    else:
        searches = _automatic_search(cases, options, start, stacked, prunes)

    # A search that ran on cells or on nodes is followed by the fit of the observations themselves.
    refits = {
        k: _refit(case, search, start, prunes)
        for k, (case, search) in enumerate(zip(cases, searches, strict=True))
        if search.observations is not case.sample.observations
    }
    found = solve_all(list(refits.values()), options.effort, stacked)
    refitted = dict(zip(refits, found, strict=True))
    return [
        _concrete_outcome(case, searches[k], refitted.get(k), prunes)
        for k, case in enumerate(cases)
    ]


def case_of(sample: Sample, options: Options) -> Case:
    observations = sample.observations
    if reason := contradiction(options.constraint, sample.support, options.top):
        raise unmet(options.constraint, reason)
    if not _has_room(observations, top := options.top if options.candidates else TOPS[0]):
        size = len(observations.counts)
        raise ValueError(
            f"{size:,} distinct observations at degree {top} need a table of "
            f"{size * width_for(top):,} entries, and the limit is {MAX_ENTRIES:,}. Use a lower "
            "degree, or round the data so that equal rows merge."
        )
    step, grid = 0.0, None
    if options.allows_for_rounding and isinstance(observations, Points):
        # Tiny weights would hide their ties.
        counts = observations.counts * max(float(sample.design.efficiency), 1)
        if 3 <= len(counts) <= MOST_CELLS and counts.max() >= 2:
            step = float(rounding_step(replace(observations, counts=counts), sample.support))
        grid = cells(observations, step, sample.support) if step else None
    return Case(sample, options, restriction_of(options.constraint, sample.support), step, grid)


def _has_room(observations: Observations, degree: int) -> bool:
    return len(observations.counts) * width_for(degree) <= MAX_ENTRIES


def _with_patterns(cases: list[Case], stacked: bool) -> list[Case]:
    rows = {
        k: (None, with_padding(case.sample.observations), case.step, case.tie_efficiency)
        for k, case in enumerate(cases)
        if isinstance(case.sample.observations, Points)
    }
    calls = list(rows.values())
    found = map_rows(_patterns, calls, stacked) if stacked else [_patterns(*own) for own in calls]
    found = dict(zip(rows, found, strict=True))
    return [case._replace(patterns=found.get(k, case.patterns)) for k, case in enumerate(cases)]


def _patterns(_: None, points: Points, step: Scalar, efficiency: Scalar) -> Patterns:
    return find_patterns(points, step, efficiency)


def _listed_search(
    cases: list[Case], options: Options, start: AnyArray | None, stacked: bool
) -> list[_Search]:
    degrees = np.array(options.candidates)
    requests = [Request(case.for_search, case.restriction, degrees, start) for case in cases]
    found = solve_all(requests, options.effort, stacked)
    return [_Search(r.observations, degrees, s) for r, s in zip(requests, found, strict=True)]


def _automatic_search(
    cases: list[Case], options: Options, start: AnyArray | None, stacked: bool, prunes: bool
) -> list[_Search]:
    """Search to each of the `TOPS` in turn, for the samples whose likelihood is still rising."""
    searches: dict[int, _Search] = {}
    tops = {k: _tops(case, stacked) for k, case in enumerate(cases)}
    penalties = [case.penalties(LADDER) / case.efficiency for case in cases]
    while tops:
        requests = {}
        for k, (top, *higher) in tops.items():
            case, degrees = cases[k], LADDER[: LADDER.searchsorted(top) + 1]
            nodes = case.for_search.coarse(_bins(case, top)) if prunes else case.for_search
            pruning = Pruning(prunes, penalties[k], is_last=not higher)
            earlier = searches[k].solutions if prunes and k in searches else None
            requests[k] = Request(nodes, case.restriction, degrees, start, pruning, earlier)
        found = solve_all(list(requests.values()), options.effort, stacked)
        for (k, request), solutions in zip(requests.items(), found, strict=True):
            values = padded(solutions.optimum.log_likelihood, len(LADDER), -np.inf)
            beyond = past_plateau(values, penalties[k])
            degrees = request.degrees[~beyond[: len(request.degrees)]]
            searches[k] = _Search(request.observations, degrees, solutions)
            tops[k] = [] if beyond.any() else tops[k][1:]
        tops = {k: higher for k, higher in tops.items() if higher}
    return [searches[k] for k in range(len(cases))]


def _tops(case: Case, stacked: bool) -> list[int]:
    """The `TOPS` that memory allows. One is skipped if its program is wide enough for the next."""
    highest = _TOP_FOR_A_PILE if case.patterns.pile(case.sample.support).found else TOPS[-1]
    tops = [top for top in TOPS if top <= highest and _has_room(case.sample.observations, top)]
    width = least_width(case.for_search, case.restriction, case.options.effort.solver, stacked)
    return tops[max(sum(top < width for top in tops) - 1, 0) :]


def _bins(case: Case, top: int) -> int:
    """How many cells the nodes come from. Their error in the log-likelihood goes as n / bins^4."""
    for_size = np.clip(np.log2(case.efficiency * case.sample.n / 2000) // 4, 0, 2)
    for_degree = top > 255  # its components are half as wide
    return 128 * 2 ** int(for_size + for_degree)


def _choice(case: Case, search: _Search) -> tuple[np.ndarray, np.ndarray, int]:
    """The search's log-likelihoods and scores, and the index of the best."""
    degrees = search.degrees
    values = search.solutions.optimum.log_likelihood[: len(degrees)]
    scores, best = case.options.criterion.rank(
        degrees, case.efficiency * values, case.penalties(degrees)
    )
    return np.asarray(values), np.asarray(scores), int(best)


def _refit(case: Case, search: _Search, start: AnyArray | None, prunes: bool) -> Request:
    degrees = search.degrees
    if prunes:
        best = _choice(case, search)[2]
        found, degrees = search.solutions, degrees[best : best + 1]
        start = found.optimum.shares if case.restriction.is_free else found.weights
        start = start[best, : degrees[0] + 1]
    return Request(case.sample.observations, case.restriction, degrees, start)


def _concrete_outcome(
    case: Case, search: _Search, refit: Solutions | None, pruned: bool
) -> Outcome | Exception:
    sample, options, degrees = case.sample, case.options, search.degrees
    searched, scores, best = _choice(case, search)
    optimum, weights, modes, _ = found = refit or search.solutions
    row = 0 if pruned and refit else best  # a pruned search refits its winner alone
    degree, value = degrees[best], optimum.log_likelihood[row]
    if value == -np.inf:
        return unmet(options.constraint, _NO_WEIGHTS.format(degrees[-1]))
    shares = optimum.shares[row, : case.restriction.size(degree + 1)].copy()
    solution = Solution(
        degree, weights[row, : degree + 1].copy(), shares, modes[row], case.restriction
    )

    used = np.arange(len(degrees)) == best
    values, gaps, solved = optimum.log_likelihood[: len(used)], optimum.gap[: len(used)], True
    if pruned:
        values, scores = interpolated_path(
            degrees, searched, case.penalties(degrees), case.efficiency, best
        )
        values, solved = values + (value - searched[best]), used
        gaps = np.where(used, optimum.gap[row], np.inf)
    loss = 0.0
    if case.cells:
        loss = searched[best] - in_chunks(case.cells, solution.weights)[0]
    mixture = solution.weights, degree, value
    if options.averages:
        shares = mixing_shares(scores)
        used = shares > 0
        mixture = _average(
            sample.observations, degrees[used], found.weights[: len(used)][used], shares[used]
        )
    candidates = Candidates(degrees, values, gaps, scores, solved, used, best)
    outcome = outcome_of(
        sample,
        options,
        candidates,
        solution,
        mixture,
        sample.observations if isinstance(sample.observations, Points) else None,
        case.patterns,
        case.step,
        loss,
    )
    return outcome._replace(pruned=pruned)


def interpolated_path(
    degrees: np.ndarray, values: AnyArray, penalties: AnyArray, efficiency: Scalar, best: Degree
) -> tuple[AnyArray, AnyArray]:
    """Log-likelihoods and scores on a line through the solved degrees, never above the best."""
    xp, is_solved = namespace(values), values > -np.inf
    order = xp.argsort(~is_solved, stable=True)
    # The others go to the end, and far beyond the last degree.
    known = (
        xp.where(is_solved, degrees, degrees + 1e30)[order],
        xp.where(is_solved, values, 0)[order],
    )
    line = xp.where(is_solved, values, xp.interp(degrees * 1.0, *known, left=-np.inf))
    scores = efficiency * line - penalties
    return line, xp.where(is_solved, scores, scores.clip(max=scores[best] - 1e-9))


def _average(
    observations: Observations, degrees: np.ndarray, weights: AnyArray, shares: AnyArray
) -> tuple[AnyArray, int, Scalar]:
    """The weights, the degree and the log-likelihood of a mixture of candidates."""
    top = degrees[-1]
    lifted = [elevate(own, degree, top) for own, degree in zip(weights, degrees, strict=True)]
    mixed = shares @ np.array(lifted)
    return mixed, top, in_chunks(observations, mixed)[0]


class Candidates(NamedTuple):
    """What a search found, with an entry for each degree."""

    degrees: np.ndarray
    log_likelihood: AnyArray  # relative to the uniform density's
    gap: AnyArray
    score: AnyArray
    solved: Flag  # on the observations themselves; the others' log-likelihoods are estimates
    used: AnyArray  # whether it is part of the estimate
    best: Degree  # an index


def outcome_of(
    sample: Sample,
    options: Options,
    candidates: Candidates,
    solution: Solution,
    estimate: tuple[AnyArray, Degree, Scalar],
    points: Points | None,
    patterns: Patterns,
    step: Scalar,
    rounding_loss: Scalar,
) -> Outcome:
    """The outcome with its status. `estimate` has the weights, their degree and log-likelihood.

    `points` are the distinct exact values, if the degree was chosen from any.
    """
    degrees, values, gaps, scores, solved, used, best = candidates
    counts, (weights, weights_degree, value) = sample.observations.counts, estimate
    converged = gaps <= options.effort.tolerance(counts, solution.restriction)
    short = solved & (values > -np.inf) & ~converged
    at_lower, at_upper = options.criterion.at_edges(degrees, best)
    pile = patterns.pile(sample.support)
    if options.candidates:  # then a pile matters only if it drives the choice to the top
        pile = Pile(*(flag & at_upper for flag in pile))
    is_heavy = (
        isinstance(sample.support, Support)
        and solution.degree < patterns.degree_for_tail * ~pile.found
    )
    misfit = (
        Misfit()
        if points is None or not options.selects
        else _misfit(points, weights, weights_degree, sample.design)
    )
    loss = sample.design.efficiency * rounding_loss
    findings = (
        Finding(
            Status.NOT_CONVERGED,
            diagnostics.uncertified,
            short.any(),
            (short.sum(), gaps.max(where=short, initial=0)),
        ),
        misfit.finding(),
        Finding(Status.SPIKE, diagnostics.pile, pile.found, (pile.at_low, pile.spike)),
        Finding(Status.HEAVY_TAIL, diagnostics.heavy_tail, is_heavy),
        Finding(
            Status.AT_EDGE,
            diagnostics.at_edge,
            at_lower | at_upper,
            (at_lower, at_upper, pile.found),
        ),
        *about_sampling(sample, options),
        Finding(Status.COARSE_ROUNDING, diagnostics.coarse_rounding, loss > 1, (loss,)),
    )
    outcome = Outcome(
        sample=sample,
        solution=solution,
        degree=solution.degree,
        weights=weights,
        weights_degree=weights_degree,
        log_likelihood=value + sample.base_log_likelihood,
        gap=gaps.max(where=used, initial=0),
        converged=(converged | ~used).all(),
        findings=findings,
        path=Path(degrees, values + sample.base_log_likelihood, gaps, scores),
        step=step,
    )
    return with_masses(outcome, options)


@np.errstate(all="ignore")
def _misfit(points: Points, weights: AnyArray, degree: Degree, design: Design) -> Misfit:
    weights, inside = elevate(weights, degree, len(weights) - 1), np.zeros((), bool)
    if len(weights) * len(points.t) <= _SMALL_TABLE:
        cdf = weights.cumsum() @ basis(len(weights) + 1, len(weights), points.t, points.u)[1:]
    else:
        cdf = unit_cdf(weights, Place(points.t, points.u, inside, inside))
    return Misfit.worst(points.counts, cdf, design)
