"""The fit of one sample, concrete or traced: solve the candidates, choose, and note the doubts.

Concrete values add three things: the search stops early, skips what `perhaps` rules out, and
raises where a trace can only set a status.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._data.sample import Sample
from bernjax._data.ties import MOST_CELLS, Pile, cells, distinct, find_pile, grid_step
from bernjax._distribution.dispatch import elevated
from bernjax._models.criteria import (
    PILE_LIMIT,
    SEARCH_LIMIT,
    TRACED_LIMIT,
    choose,
    ladder,
    mixing_shares,
)
from bernjax._models.jobs import MAX_ENTRIES, Work, joined, solve_stage, stages, width_for
from bernjax._models.status import Status
from bernjax._problem.likelihood import Problem
from bernjax._problem.observations import Intervals, Observations, Points
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import (
    AnyArray,
    Flag,
    Scalar,
    constant,
    each,
    in_jax,
    namespace,
    perhaps,
)
from bernjax._solvers.path import Solutions
from bernjax._solvers.solver import differentiable

from .certificate import certify
from .constraint import contradiction, unmet
from .doubts import Doubts
from .options import Options
from .outcome import Outcome, Path, Solution

_LADDER = ladder()


def search(
    sample: Sample, restriction: Restriction, options: Options, start: AnyArray | None = None
) -> Work[tuple[Outcome, Doubts]]:
    observations, criterion, xp = sample.observations, options.criterion, namespace(sample)
    if xp is np and (reason := contradiction(options.constraint, sample.support, options.top)):
        raise unmet(options.constraint, reason)
    climb = partial(_climb, restriction=restriction, options=options, start=start)
    points, step = _rounding(observations, options)
    pile = find_pile(points, step) if points and options.candidates is None else Pile()
    groups, patient = _groups(observations, restriction, options, pile), bool(options.candidates)

    # On rounded values the likelihood never stops rising, so their cells choose the degree.
    judge = None
    if points and perhaps(step > 0):
        grid = cells(points.select(slice(MOST_CELLS)), step)
        groups, judged = yield from climb(grid, groups, patient, wanted=step > 0)
        judge, patient = _Judge(grid, judged, step > 0), True
    groups, solved = yield from climb(observations, groups, patient)

    degrees, own, gaps = np.concatenate(groups), solved.optimum.log_likelihood, solved.optimum.gap
    feasible = own > -np.inf
    if not perhaps(feasible.any()):
        raise unmet(options.constraint, _NO_WEIGHTS.format(degrees[-1]))
    values = own
    if judge:
        values = xp.where(judge.applies & feasible, judge.solved.optimum.log_likelihood, own)
    scores = criterion.scores(degrees, values, sample.n).astype(own.dtype)
    best = choose(constant(scores), values)

    maximum = partial(_maximum, observations, restriction, degrees, solved)
    solution, value = maximum(best)
    weights, weights_degree, used = solution.weights, solution.degree, xp.arange(len(own)) == best
    if options.averages:
        weights, weights_degree, used = _average(maximum, degrees, scores, judge)
        value = certify(observations, weights, weights_degree)[0]

    converged = gaps <= options.effort.tolerance(observations.counts, restriction)
    lower, higher = criterion.at_edges(degrees, best)
    if points and options.candidates and perhaps(higher):
        # Among candidates that the user listed, a pile matters if it drives the choice to the top.
        pile = Pile(*(found & higher for found in find_pile(points, step)))
    loss = 0.0
    if judge:
        loss = (
            values[best] - certify(judge.cells, *constant((solution.weights, solution.degree)))[0]
        )
    few = (sample.n < 2 - max(1e-9, 64 * xp.finfo(own.dtype).eps)) & options.selects
    doubts = Doubts(
        short=feasible & ~converged,
        at_lower=lower,
        at_upper=higher,
        pile=pile,
        rounding_loss=xp.where(step > 0, loss, 0),
        small_weights=few & ((observations.counts > 0).sum() > 1),
    )
    outcome = Outcome(
        sample=sample,
        restriction=restriction,
        solution=solution,
        weights=weights,
        weights_degree=weights_degree,
        log_likelihood=value + sample.base_log_likelihood,
        gap=xp.where(used, gaps, 0).max(),
        converged=(converged | ~used).all(),
        status=doubts.status,
        path=constant(Path(xp.asarray(degrees), own + sample.base_log_likelihood, gaps, scores)),
        step=step,
    )
    return outcome if xp is np else _unless_failed(outcome, feasible.any()), doubts


_NO_WEIGHTS = (
    "no weights of degree {} satisfy all its parts and leave every observation possible (a density "
    "of 0 at an end rules out a value there)"
)


class _Judge(NamedTuple):
    """The rounding cells, and the path on them."""

    cells: Intervals
    solved: Solutions
    applies: Flag


def _rounding(observations: Observations, options: Options) -> tuple[Points | None, Scalar]:
    """The distinct values and the step of their grid, if ties could mislead a choice of degree."""
    if not (isinstance(observations, Points) and options.selects):
        return None, 0.0
    points = distinct(observations) if in_jax(observations) else observations
    heeded = options.criterion.allows_for_rounding
    return points, grid_step(*constant((points.t, points.counts))) if heeded else 0.0


def _groups(
    observations: Observations, restriction: Restriction, options: Options, pile: Pile
) -> list[np.ndarray]:
    """The candidates, split into jobs. The automatic search stops short of the memory limit."""
    counts, automatic = observations.counts, options.candidates is None

    def fits(degree: int) -> bool:
        return len(counts) * width_for(_room(degree, options), observations) <= MAX_ENTRIES

    if automatic and not in_jax(counts):
        limit = PILE_LIMIT if pile.found else SEARCH_LIMIT
        groups = [_LADDER[0], *(s for s in _LADDER[1:] if s[-1] <= limit and fits(s[-1]))]
    else:
        degrees = np.array(options.candidates or np.concatenate(_LADDER))
        degrees = degrees[degrees <= TRACED_LIMIT] if automatic else degrees
        groups = stages(degrees, options.effort.solver, counts, restriction.is_free)
    if not in_jax(counts) and not fits(top := groups[-1][-1]):
        raise ValueError(
            f"{len(counts):,} distinct observations at degree {top} need a table of "
            f"{len(counts) * (top + 1):,} entries, and the limit is {MAX_ENTRIES:,}. Use a lower "
            "degree, or round the data so that equal rows merge."
        )
    return groups


def _room(degree: int, options: Options) -> int:
    """One automatic search may visit every stage, so the stages share three programs."""
    return (
        int(degree)
        if options.candidates
        else 127
        if degree < 128
        else 255
        if degree < 256
        else 1023
    )


def _climb(
    observations: Observations,
    groups: list[np.ndarray],
    patient: bool,
    restriction: Restriction,
    options: Options,
    start: AnyArray | None,
    wanted: AnyArray | bool = True,
) -> Work[tuple[list[np.ndarray], Solutions]]:
    """Solve group after group, each from the last solution, while a higher degree could win."""
    parts, n = [], observations.counts.sum()
    for group in groups:
        arguments = options.effort, group, start, _room(group[-1], options), wanted
        parts.append((yield from solve_stage(observations, restriction, *arguments)))
        start = parts[-1].weights[-1, : group[-1] + 1]
        if not patient and not in_jax(observations):
            values = np.concatenate([part.optimum.log_likelihood for part in parts])
            if not options.criterion.goes_on(np.concatenate(groups[: len(parts)]), values, n):
                break
    return groups[: len(parts)], joined(parts)


def _maximum(
    observations: Observations,
    restriction: Restriction,
    degrees: np.ndarray,
    solved: Solutions,
    index: AnyArray,
) -> tuple[Solution, Scalar]:
    """One candidate's solution and log-likelihood; under a trace, with their derivatives."""
    optimum, weights, mode = jax.tree.map(lambda entries: entries[index], solved)
    degree = namespace(index).asarray(degrees)[index]
    if in_jax(index):
        region = restriction.region(degree, (mode, mode), len(weights), weights.dtype)
        rows = observations.rows(degree, len(weights))
        optimum = differentiable(Problem(rows, observations.counts, region), optimum)
        weights, shares = region.weights(optimum.shares), optimum.shares
    else:
        weights = weights[: degree + 1].copy()
        shares = optimum.shares[: restriction.size(degree + 1)].copy()
    return Solution(degree, weights, shares, mode), optimum.log_likelihood


def _average(
    maximum: Callable[[AnyArray], tuple[Solution, Scalar]],
    degrees: np.ndarray,
    scores: AnyArray,
    judge: _Judge | None,
) -> tuple[AnyArray, int, AnyArray]:
    """The mixture of the candidates, its degree, and which of them are in it."""
    xp, used = namespace(scores), mixing_shares(scores) > 0
    indices = np.flatnonzero(used) if xp is np else np.arange(len(degrees))
    top = int(degrees[indices[-1]])

    def part(index: AnyArray) -> tuple[AnyArray, Scalar]:
        (degree, weights, _, _), value = maximum(index)
        if judge and xp is not np:  # a maximum moves with the data as if its weights were fixed
            judged = certify(judge.cells, judge.solved.weights[index], degree)[0]
            value = xp.where(judge.applies, judged, value)
        return elevated(weights, degree, top), value - constant(value)

    weights, changes = each(part, xp.where(used[indices], indices, scores.argmax()))
    return (mixing_shares(scores[indices] + changes)[:, None] * weights).sum(axis=0), top, used


def _unless_failed(outcome: Outcome, feasible: Flag) -> Outcome:
    """A traced outcome, which is NaN where a concrete fit would have raised."""
    sample, solution, path = outcome.sample, outcome.solution, outcome.path
    good = sample.valid & feasible
    status = jnp.where(feasible, outcome.status, Status.INFEASIBLE.value)

    def or_nan(value: Scalar) -> Array:
        return jnp.where(good, value, jnp.nan)

    return outcome._replace(
        sample=sample._replace(n=jnp.where(sample.valid, sample.n, 0)),
        solution=solution._replace(
            weights=or_nan(solution.weights), shares=or_nan(solution.shares)
        ),
        weights=or_nan(outcome.weights),
        log_likelihood=or_nan(outcome.log_likelihood),
        gap=jnp.where(good, outcome.gap, jnp.inf),
        converged=good & outcome.converged,
        status=jnp.where(sample.valid, status, Status.INVALID_INPUT.value),
        path=Path(path.degrees, *map(or_nan, path[1:])),
    )
