"""The exact fit of concrete samples: in NumPy if it is short, and else in a few programs.

A program serves one shape. So rows are padded to a few sizes and degrees to a few widths, and more
rows than one program should hold are summed in chunks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, bucket, in_jax, matmul, padded
from bernjax._core.basis import Degree
from bernjax._core.compiling import program
from bernjax._core.parallel import map_rows
from bernjax._solve.observations import Observations, Points
from bernjax._solve.path import Newton, Solutions, Solver, Task
from bernjax._solve.region import Restriction
from bernjax._solve.simplex import Matrix, gap, log_likelihood, scores

from .degrees import LADDER, Plan, Pruning, search
from .options import Effort

# The most entries in one matrix: 1 GiB, of which a solver holds up to three.
MAX_ENTRIES = 2**27
# For a few values a smaller table would save milliseconds, and take a second to compile.
_FEW, _LEAST_ENTRIES = 512, 2**16
_MOST_WORK = 2**34  # in one call of a program: a few seconds
_FEW_DEGREES = 4
_WIDE = 255  # a search beyond this degree spends its time on the arithmetic, and not in Python
_MANY_ROWS = 4096  # beyond this, time spent on padding outweighs that of compiling more sizes
_NO_PRUNING = Pruning(is_on=False, penalties=np.zeros(len(LADDER)), is_last=True)

Some = TypeVar("Some", bound=Observations)

_CHUNK_ENTRIES = 2**21  # 16 MB of rows at a time


class Request(NamedTuple):
    """Degrees to be solved for one sample."""

    observations: Observations
    restriction: Restriction
    degrees: np.ndarray
    start: AnyArray | None = None  # weights of any degree
    pruning: Pruning = _NO_PRUNING
    earlier: Solutions | None = None


def solve_all(requests: Sequence[Request], effort: Effort, stacked: bool) -> list[Solutions]:
    """Each request's solutions, with an entry for each of its degrees."""
    if not stacked and all(_is_short(request, effort) for request in requests):
        return [_in_numpy(request, effort) for request in requests]
    stacked = stacked and all(_work(request, effort) <= _MOST_WORK / 16 for request in requests)
    groups = [_groups(request, effort, stacked) for request in requests]
    rows = [
        _arguments(request, degrees, effort, stacked)
        for request, own in zip(requests, groups, strict=True)
        for degrees in own
    ]
    found = map_rows(search, rows, stacked)
    while crowded := [k for k, solutions in enumerate(found) if solutions.optimum.crowded.any()]:
        for k in crowded:
            plan, *arrays = rows[k]
            rows[k] = (plan._replace(capacity=2 * plan.capacity), *arrays)
        again = map_rows(search, [rows[k] for k in crowded], stacked)
        for k, solutions in zip(crowded, again, strict=True):
            found[k] = solutions
    parts = iter(found)
    return [_joined([entries(next(parts), slice(len(d))) for d in own]) for own in groups]


def _is_short(request: Request, effort: Effort) -> bool:
    """Whether it takes NumPy about as long as a program, which would first have to compile."""
    is_plain = isinstance(request.observations, Points) and request.restriction.is_free
    is_wide = request.pruning.is_on and request.degrees[-1] > _WIDE
    is_short = is_wide or len(request.degrees) <= _FEW_DEGREES
    return bool(is_plain and is_short and effort.solver == Newton() and effort.init is None)


def _in_numpy(request: Request, effort: Effort) -> Solutions:
    width = max(request.degrees[-1] + 1, len(start_or_uniform(request.start, request.degrees)))
    task = _task(request, request.degrees, len(LADDER), width)
    tol = effort.tolerance(task.observations.counts, task.restriction)
    plan = Plan(effort.solver, effort.init, width + 2)
    return entries(
        search(plan, task, tol, effort.steps, request.pruning), slice(len(request.degrees))
    )


def entries(solutions: Solutions, index: AnyArray | slice | int) -> Solutions:
    return jax.tree.map(lambda column: column[index], solutions)


def _joined(parts: list[Solutions]) -> Solutions:
    def joined(*columns: np.ndarray) -> np.ndarray:
        width = max(column.shape[-1] for column in columns)
        return np.concatenate([padded(a, width) if a.ndim > 1 else a for a in columns])

    return parts[0] if len(parts) == 1 else jax.tree.map(joined, *parts)


def _work(request: Request, effort: Effort) -> int:
    """About how many entries of the likelihood's rows the solver goes through."""
    count = 12 if request.pruning.is_on else len(request.degrees)
    steps = effort.steps if effort.solver.together else 10
    return count * int(request.degrees[-1] + 1) * len(request.observations.counts) * steps


def _groups(request: Request, effort: Effort, stacked: bool) -> list[np.ndarray]:
    """The degrees, in groups that can run side by side, and that Ctrl-C need not wait long for."""
    degrees, solver = request.degrees, effort.solver
    if request.pruning.is_on or len(degrees) == 1:
        return [degrees]
    groups = split(degrees, solver, request.observations.counts, request.restriction.is_free)
    is_long = len(degrees) > len(LADDER) and not stacked
    if not solver.together:
        parts = max(1 + (is_long and len(groups) == 1), _work(request, effort) // _MOST_WORK)
        if len(groups) >= parts:
            return groups
        # Each is a cold start. Higher degrees are slower, so their groups are shorter.
        cuts = len(degrees) * (np.arange(1, parts) / parts) ** 0.85
        return [own for own in np.split(degrees, cuts.astype(int)) if len(own)]
    # Each group is as wide as its own top. Two of the same area then have 0.38 of the whole's.
    area = len(degrees) * (degrees[-1] + 1)
    area *= min(0.4 if is_long else 1, _MOST_WORK / max(_work(request, effort), 1))
    narrower = []
    while groups:
        own = groups.pop()
        most = max(int(area / (own[-1] + 1)), 1)
        narrower.append(own[-most:])
        groups += [own[:-most]] * (len(own) > most)
    return narrower[::-1]


def split(degrees: np.ndarray, solver: Solver, counts: AnyArray, free: bool) -> list[np.ndarray]:
    """The degrees in as few groups as memory allows."""
    width = int(degrees[-1]) + 1
    span, most = width, 2**21 // width
    if solver.together:  # they share one matrix of powers, which must not overflow
        span = np.finfo(counts.dtype).maxexp // 2
        most = 2**23 // (len(counts) + width * (1 if free else width))
    groups, first = [], 0
    while first < len(degrees):
        last = min(np.searchsorted(degrees, degrees[first] + span), first + max(most, 1))
        groups.append(degrees[first:last])
        first = last
    return groups


def _arguments(request: Request, degrees: np.ndarray, effort: Effort, stacked: bool) -> tuple:
    """Those of `search`, for some of the request's degrees."""
    solver, pruning = effort.solver, request.pruning
    observations = with_padding(request.observations)
    start = start_or_uniform(request.start, degrees)
    last = (degrees if solver.together else request.degrees)[-1]
    rows, top = len(observations.counts), max(last, len(start) - 1)
    width = max(width_for(top), least_width(observations, request.restriction, solver, stacked))
    if rows > _MANY_ROWS or len(request.degrees) > len(LADDER):  # long work repays a close fit
        width = bucket(top + 1, 32, steps=4)

    size = len(LADDER)
    if solver.together:
        size, pruning = bucket(len(degrees), 1, steps=8), None
    elif len(request.degrees) > size:
        size, pruning = bucket(len(request.degrees), 1, steps=4), None
    task = _task(request._replace(observations=observations), degrees, size, width)
    counts = request.observations.counts  # no more weights are positive than there are rows
    plan = Plan(solver, effort.init, capacity_for(width, counts.sum() * (len(counts) > 16)))
    if solver.together and len(request.degrees) > len(LADDER) and not stacked:
        task = task._replace(observations=observations.with_halves())
    tol = effort.tolerance(observations.counts, task.restriction)
    return plan, task, tol, effort.steps, pruning


def start_or_uniform(start: AnyArray | None, degrees: np.ndarray) -> AnyArray:
    if start is None or len(start) == 1:
        return np.full(degrees[0] + 1, 1 / (degrees[0] + 1))
    return start


def _task(request: Request, degrees: np.ndarray, size: int, width: int) -> Task:
    """With room for `size` degrees, and `width` weights."""
    listed, wanted = padded(degrees, size, degrees[-1]), np.arange(size) < len(degrees)
    start = start_or_uniform(request.start, degrees)
    rest = request.observations, request.restriction
    return Task(*rest, listed, wanted, padded(start, width), len(start) - 1, request.earlier)


def least_width(
    observations: Observations, restriction: Restriction, solver: Solver, stacked: bool
) -> int:
    """One small sample gets a wide program, which serves its whole search."""
    is_plain = isinstance(observations, Points) and restriction.is_free and not solver.together
    if stacked or not is_plain or observations.counts.sum() > _FEW:
        return 0
    return min(width_for(_LEAST_ENTRIES // size_for(len(observations.counts)) - 1), _WIDE + 1)


def capacity_for(width: int, n: Scalar) -> int:
    """A working set that is seldom too small. More observations support more positive weights."""
    # Over sqrt(width), about the most that were positive for 16 test densities at such sizes.
    per_root = 1.75 if n <= _FEW else 3 if n < 1e5 else 4
    return max(24, 8 * round(per_root * width**0.5 / 8))


def width_for(degree: int) -> int:
    """Room for the weights, in one of a few sizes."""
    return bucket(int(degree) + 1, 64, steps=1 if degree < 1024 else 4)


def size_for(rows: int) -> int:
    """Room for the observations, in one of a few sizes."""
    return bucket(rows, 128, steps=1 if rows <= 512 else 2 if rows <= _MANY_ROWS else 4)


def with_padding(observations: Some) -> Some:
    """Concrete observations at such a size, with copies of the first that count nothing."""
    count = len(observations.counts)
    if in_jax(observations) or (size := size_for(count)) == count:
        return observations
    index = np.arange(size)
    index[count:] = 0
    copies = observations.select(index)
    return replace(copies, counts=padded(observations.counts, size))


@program
def value_and_gradient(
    observations: Observations, weights: AnyArray, degree: Degree
) -> tuple[Array, Array]:
    """The log-likelihood relative to the uniform density's, and its gradient in the weights."""
    rows, counts = observations.rows(degree, len(weights)), observations.counts
    densities = matmul(weights.astype(rows.dtype), rows)
    return log_likelihood(densities, counts), counts.sum() * scores(Matrix(rows), densities, counts)


def in_chunks(observations: Observations, weights: AnyArray) -> tuple[Scalar, AnyArray]:
    """`value_and_gradient` for concrete observations, in bounded memory."""
    degree = len(weights) - 1
    weights = padded(weights, width_for(degree))
    chunk = 1 << (_CHUNK_ENTRIES // len(weights)).bit_length() - 1
    parts = [
        value_and_gradient(with_padding(observations.select(slice(k, k + chunk))), weights, degree)
        for k in range(0, len(observations.counts), chunk)
    ]
    values, gradients = zip(*parts, strict=True)
    return sum(values), np.sum(gradients, axis=0)[: degree + 1]


@program
def gap_from(value: Scalar, gradient: AnyArray, n: Scalar, floor: Scalar) -> Array:
    """The gap to the best weights that keep the share `floor` uniform."""
    gradient = (1 - floor) * gradient + floor * gradient.mean()
    return jnp.where(value > -jnp.inf, gap(jnp.asarray(gradient) / n, n), jnp.inf)
