"""The fit of one sample under `jit`, `vmap` or `grad`, in the caller's precision.

Nothing can be raised or warned of here, and no shape can depend on the data.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _selection
from .._basis import elevate, matmul, resize
from .._checks import real_array, same_length, vector
from .._constraint import on_unit_scale
from .._data.kind import Kind
from .._data.sample import Sample, row_counts
from .._data.support import Ends, beyond
from .._distribution.dispatch import cast, place, precision
from .._host import is_traced
from .._likelihood import log_likelihood
from .._observations import Observations, Points
from .._region import Region
from .._solvers.implicit import differentiable
from .._solvers.path import Plan, Solutions, Task, solve_path
from .._status import Status
from .jobs import stages
from .options import Options
from .outcome import Outcome, Path, Solution

_LADDER = np.concatenate([s for s in _selection.ladder() if s[-1] <= _selection.TRACED_LIMIT])


def prepare(data: Any, given: Ends, sample_weight: Any, nan_policy: str) -> tuple[Sample, Array]:
    """The sample and whether it is valid. An invalid one is replaced by something harmless."""

    def as_vector(array: Any, name: str) -> Any:
        return vector(jnp.asarray(array) if is_traced(array) else real_array(array, name), name)

    weights = None if sample_weight is None else as_vector(sample_weight, "sample_weight")
    if isinstance(data, Kind):
        if is_traced(given):
            raise TypeError(
                f"{type(data).__name__} data need a concrete support, not a traced one."
            )
        dtype, own = precision(*jax.tree.leaves(weights)), row_counts(data, None, nan_policy)
        counts, valid = _weighted(own, weights, dtype)
        low, high = data._support(given, own)
        observations, uniform = cast(data._observe(low, high, own), dtype)
    else:
        values = as_vector(data, "data")
        dtype = precision(values, *jax.tree.leaves((weights, given)))
        counts, valid = _weighted(np.ones(len(values)), weights, dtype)
        if nan_policy == "omit":
            counts = jnp.where(jnp.isnan(values), 0, counts)
        observations, low, high, inside = _points(values, counts, given, dtype)
        valid &= inside
        uniform = -jnp.log(jnp.asarray(high - low, dtype))
    valid &= counts.sum() > 0
    counts = jnp.where(valid, counts, 1)
    observations = observations._replace(counts=counts)
    return Sample(observations, low, high, jnp.sum(counts * uniform), counts.sum()), valid


def _weighted(counts: np.ndarray, weights: Any, dtype: np.dtype) -> tuple[Array, Array]:
    if not len(counts):
        raise ValueError("There is no data to fit. Pass at least one observation.")
    if weights is None:
        return jnp.asarray(counts, dtype), jnp.asarray(True)
    same_length(data=counts, sample_weight=weights)
    usable = (weights >= 0) & (weights < np.inf)
    return jnp.asarray(counts, dtype) * jnp.where(usable, weights, 0).astype(dtype), jnp.all(usable)


def _points(
    values: Any, counts: Array, given: Ends, dtype: np.dtype
) -> tuple[Points, Any, Any, Array]:
    xp = jnp if is_traced(values) else np
    finite = xp.isfinite(values)
    values = xp.where(finite, values, 0)
    low, high = given
    proper = jnp.asarray(True)
    if low is None or high is None or is_traced(given):
        low, high = beyond(jnp.asarray(values, dtype), counts * finite, given)
        proper = (low < high) & jnp.isfinite(high - low)
        low, high = (
            jnp.where(proper, low, 0).astype(dtype),
            jnp.where(proper, high, 1).astype(dtype),
        )
    x = cast(place(values, low, high), dtype)
    inside = finite & ~x.outside
    points = Points(jnp.where(inside, x.t, 0.5), jnp.where(inside, x.u, 0.5), counts)
    return points, low, high, proper & jnp.all(inside | (counts == 0))


def solve(
    observations: Observations,
    region: Region,
    options: Options,
    degrees: Any,
    start: Array,
    width: int,
) -> Solutions:
    """Solve `degrees` from the weights `start`, with no derivative."""
    # A working set cannot grow under a trace, so it starts at twice what is usually needed.
    capacity = min(8 * round(0.6 * width**0.5) + 8, len(observations.counts) + 16)
    plan = Plan(width, capacity, options.solver, options.init)
    tol, start = jnp.asarray(options.tol, start.dtype), start[:width]
    limits = map(jnp.asarray, (len(start) - 1, tol, options.max_steps, options.polish))
    task = Task(observations, region, jnp.asarray(degrees), resize(start, width), *limits)
    return solve_path(plan, jax.lax.stop_gradient(task))


@partial(jax.jit, static_argnames="options")
def search(
    sample: Sample, valid: Array, region: Region, start: Array | None, options: Options
) -> Outcome:
    observations, dtype = sample.observations, sample.observations.counts.dtype
    degrees = _LADDER if options.candidates is None else np.array(options.candidates)
    top, rows = int(degrees[-1]), len(observations.counts)
    width, parts = top + 1, []
    size = int(degrees[0]) + 1
    last = jnp.full(size, 1 / size, dtype) if start is None else start.astype(dtype)
    for group in stages(degrees, options, rows, span=jnp.finfo(dtype).maxexp // 2):
        parts.append(solve(observations, region, options, group, last, width))
        last = parts[-1].weights[-1, : group[-1] + 1]
    solved = jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)

    def maximum(k: Array) -> tuple[Solution, Array, Array]:
        """Candidate k's solution and log-likelihood, differentiable, and its elevated weights."""
        degree, mode = jnp.asarray(degrees)[k], solved.mode[k]
        frame = region.frame(degree, jnp.stack([mode, mode]), width, dtype)
        rows, counts = observations.rows(degree, width), observations.counts
        shares = differentiable(rows, counts, frame, solved.shares[k], solved.multipliers[k])
        weights = frame.weights(shares)
        value = log_likelihood(matmul(weights, rows), counts)
        common = weights if len(degrees) == 1 else elevate(weights, degree, top, width)
        return Solution(degree, weights, shares, mode), value, common

    values = solved.log_likelihood
    feasible = values > -jnp.inf
    scores = _selection.scores(options.criterion, degrees, values, sample.n).astype(dtype)
    best = _selection.choose(scores, values)
    solution, value, _ = maximum(best)
    weights, weights_degree, used = (
        solution.weights,
        solution.degree,
        jnp.arange(len(degrees)) == best,
    )
    if options.averages:
        _, each, elevated = jax.lax.map(
            maximum, jnp.where(feasible, jnp.arange(len(degrees)), best)
        )
        each = jnp.where(feasible, each, -jnp.inf)
        mixing = _selection.mixing_shares(_selection.scores("average", degrees, each, sample.n))
        weights, weights_degree, used = matmul(mixing.astype(dtype), elevated), top, mixing > 0
        value = log_likelihood(matmul(weights, observations.rows(top, width)), observations.counts)

    lower, higher = _selection.at_edges(options.criterion, degrees, best)
    status = (
        Status.NOT_CONVERGED.value * jnp.any(feasible & ~solved.converged)
        + Status.AT_EDGE.value * (lower | higher)
        + Status.SMALL_WEIGHTS.value * (options.selects & (rows > 1) & (sample.n < 1.999))
    )
    status = jnp.where(feasible.any(), status, Status.INFEASIBLE.value)
    good = valid & feasible.any()

    def or_nan(value: Array) -> Array:
        return jnp.where(good, value, jnp.nan)

    path = (
        values + jax.lax.stop_gradient(sample.uniform),
        solved.gap,
        jax.lax.stop_gradient(scores),
    )
    return Outcome(
        sample=sample._replace(n=jnp.where(valid, sample.n, 0)),
        solution=solution._replace(
            weights=or_nan(solution.weights), shares=or_nan(solution.shares)
        ),
        weights=or_nan(weights),
        weights_degree=jnp.asarray(weights_degree),
        log_likelihood=or_nan(value + sample.uniform),
        gap=jnp.where(good, jnp.where(used, solved.gap, 0).max(), jnp.inf),
        converged=good & jnp.all(solved.converged | ~used),
        status=jnp.where(valid, status, Status.INVALID_INPUT.value),
        path=Path(jnp.asarray(degrees), *map(or_nan, path)),
        step=jnp.zeros((), dtype),
    )


def region_for(sample: Sample, options: Options) -> Region:
    region = on_unit_scale(options.constraint, sample.low, sample.high)
    return cast(region, sample.observations.counts.dtype)
