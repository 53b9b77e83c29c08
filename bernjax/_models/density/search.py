"""The fit of one sample, concrete or traced: solve the candidates, choose, and note the doubts.

Concrete values add three things: the search stops early, skips what `perhaps` rules out, and
raises where a trace can only set a status.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._data.sample import Sample
from bernjax._data.ties import (
    MOST_CELLS,
    Pile,
    cells,
    distinct,
    find_pile,
    has_heavy_tail,
    rounding_step,
)
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.support import Support
from bernjax._models.criteria import choose, mixing_shares
from bernjax._models.jobs import Work
from bernjax._problem.observations import Intervals, Points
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
from bernjax._runtime.status import Status

from .candidates import Candidates, solve_candidates
from .certificate import certify
from .constraint import contradiction, unmet
from .options import Options
from .outcome import Doubts, Outcome, Path


def search(
    sample: Sample, restriction: Restriction, options: Options, start: AnyArray | None = None
) -> Work[Outcome]:
    options = options.suited_to(sample.support)
    observations, criterion, xp = sample.observations, options.criterion, namespace(sample)
    if xp is np and (reason := contradiction(options.constraint, sample.support, options.top)):
        raise unmet(options.constraint, reason)
    efficiency, grid = sample.design.efficiency, None
    points, step = _rounding(sample, options)
    pile = _pile(sample, points, step) if options.candidates is None else Pile()
    if points and perhaps(step > 0):
        grid = cells(points.select(slice(MOST_CELLS)), step, sample.support)
    found = yield from solve_candidates(
        sample, restriction, options, start, grid, step > 0, pile.found
    )

    degrees, own, gaps, solved, values, maximum, _ = found
    feasible = own > -np.inf
    if not perhaps(feasible.any()):
        raise unmet(options.constraint, _NO_WEIGHTS.format(degrees[-1]))
    scores = criterion.scores(degrees, efficiency * values, efficiency * sample.n).astype(own.dtype)
    best = choose(xp.where(solved, constant(scores), -np.inf), values)
    scores = xp.where(solved, scores, xp.minimum(scores, scores[best] - 1e-9))
    solution, value = maximum(best)
    weights, weights_degree, used = solution.weights, solution.degree, xp.arange(len(own)) == best
    if options.averages:
        weights, weights_degree, used = _average(found, scores, efficiency, grid, step > 0)
        value = certify(observations, weights, weights_degree)[0]

    converged = gaps <= options.effort.tolerance(observations.counts, restriction)
    lower, higher = criterion.at_edges(degrees, best)
    if options.candidates and perhaps(higher):
        # Among candidates that the user listed, a pile matters if it drives the choice to the top.
        pile = Pile(*(found & higher for found in _pile(sample, points, step)))
    loss, heavy = 0.0, False
    if grid:
        loss = values[best] - certify(grid, *constant((solution.weights, solution.degree)))[0]
    if points and isinstance(sample.support, Support):
        heavy = has_heavy_tail(constant(points), efficiency * sample.n, solution.degree)
    few = (sample.n < 2 - max(1e-9, 64 * xp.finfo(own.dtype).eps)) & options.selects
    few, short = few & ((observations.counts > 0).sum() > 1), solved & feasible & ~converged
    doubts = Doubts(
        short=short.sum(),
        shortfall=xp.where(short, gaps, 0).max(),
        at_lower=lower,
        at_upper=higher,
        pile=pile,
        heavy_tail=heavy & xp.logical_not(pile.found),
        rounding_loss=xp.where(step > 0, efficiency * loss, 0),
        small_weights=few,
        dependent=(sample.design.fractional & ~few) | sample.design.chained,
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
        doubts=doubts,
        scouted=solved is not True,
    )
    return outcome if xp is np else _unless_failed(outcome, feasible.any())


_NO_WEIGHTS = (
    "no weights of degree {} satisfy all its parts and leave every observation possible (a density "
    "of 0 at an end rules out a value there)"
)


def _rounding(sample: Sample, options: Options) -> tuple[Points | None, Scalar]:
    """The distinct values and the step of their grid, if ties could mislead a choice of degree."""
    observations = sample.observations
    if not (isinstance(observations, Points) and options.selects):
        return None, 0.0
    points = distinct(observations) if in_jax(observations) else observations
    if not options.criterion.allows_for_rounding:
        return points, 0.0
    scale = namespace(sample).maximum(sample.design.efficiency, 1)  # tiny weights hide their ties
    scaled = replace(points, counts=points.counts * scale)
    return points, rounding_step(*constant((scaled, sample.support)))


def _pile(sample: Sample, points: Points | None, step: Scalar) -> Pile:
    if points is None:
        return Pile()
    pile = find_pile(replace(points, counts=points.counts * sample.design.efficiency), step)
    if isinstance(sample.support, Support):
        return pile
    # Under a warp, the same pattern at an open end is only a tail that the warp has too little of.
    low, high = sample.support.ends
    return Pile(pile.at_low & (low > -np.inf), pile.at_high & (high < np.inf), pile.spike)


def _average(
    found: Candidates,
    scores: AnyArray,
    efficiency: Scalar,
    grid: Intervals | None,
    is_rounded: Flag,
) -> tuple[AnyArray, int, AnyArray]:
    """The mixture of the candidates, its degree, and which of them are in it."""
    xp, used = namespace(scores), mixing_shares(scores) > 0
    indices = np.flatnonzero(used) if xp is np else np.arange(len(scores))
    top = int(found.degrees[indices[-1]])

    def part(index: AnyArray) -> tuple[AnyArray, Scalar]:
        (degree, weights, _, _), value = found.maximum(index)
        if grid and found.cell_weights is not None and xp is not np:
            # A maximum moves with the data as if its weights were fixed.
            value = xp.where(is_rounded, certify(grid, found.cell_weights[index], degree)[0], value)
        return elevated(weights, degree, top), efficiency * (value - constant(value))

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
