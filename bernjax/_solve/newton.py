"""Newton's method for free or bounded parameters, and the derivative of its maximum.

Each pass of the one loop evaluates a trial point, keeps it if it gained a fair share of what the
quadratic model promised, and proposes the next. A trial that fails raises the *damping* d.

- For any smooth objective the step is Levenberg and Marquardt's. It solves (C + d M) step = g,
  where g is the gradient, C the information with each eigenvalue replaced by its size, and M the
  outer products of the rows' scores.
- For a concave objective in closed form, C and M are both the information. The step is then
  Newton's over 1 + d: a backtracking line search.

With bounds, the step goes to the maximum of the same quadratic model within them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from bernjax._core.arrays import AnyArray, Scalar, matmul, namespace, rounding, while_loop

from .objective import Objective, Point
from .quadratic import bounded_minimum, positive_solve, principal_directions

MAX_STEPS = 200  # a start that is wrong by a factor of 1e6 takes up to 100

# The usual rules of a trust region, on the gain of a step over the gain that was expected.
_ACCEPTED, _TRUSTED = 0.1, 0.5
# Along exp(-x), as when a logit runs to minus infinity, Newton's step gains 1.26 times as much.
_TOO_SHORT = 1.15
_LONGEST_STRETCH = 8
# These took the fewest steps on peaks, mixtures and badly scaled regressions. Others do nearly
# as well.
_EASING, _STIFFENING, _LEAST_RETRY = 5, 10, 0.03
_MOST_BACKTRACKING = 2.0**40  # a step that gains nothing when this much shorter never will
# Squared scores over curvature: 1 to sqrt(n) at a saddle, and `tol` or 1 / `tol` for a logit that
# is far out.
_AT_A_SADDLE = 1e-2, 1e4


class Ascent(NamedTuple):
    point: Point  # the best that was evaluated
    step: Array  # the next one from there
    gain: Array  # what Newton's step from there promises
    is_stationary: Array
    previous: Array  # the information before the last step
    is_blocked: Array  # whether the last steps had to be cut short to avoid NaN


class Bounds(NamedTuple):
    """Entries may be infinite. There are upper bounds only where there are lower ones."""

    lower: Array | None = None
    upper: Array | None = None

    def clip(self, params: AnyArray) -> Array:
        return params if self.lower is None else namespace(params).clip(params, *self)  # pyright: ignore


class _State(NamedTuple):
    ascent: Ascent
    trial: Array
    promise: Array  # the gain that is expected at the trial
    scales: Array
    damping: Array
    stretch: Array
    is_last: Array
    is_done: Array
    steps: Array


class _Verdict(NamedTuple):
    """On a trial."""

    is_finite: Array
    is_accepted: Array
    has_moved: Array
    gain: Array


@np.errstate(all="ignore")
def maximise(
    objective: Objective,
    start: Array,
    tol: Scalar,
    max_steps: AnyArray | int,
    lower: Array | None = None,
    upper: Array | None = None,
    *,
    damping: Scalar = 1.0,
) -> Ascent:
    """Climb until Newton's step promises at most `tol`, within any `Bounds`.

    `damping` is that of the first step. A start that is near the maximum needs none.

    A closed form runs in NumPy, and so compiles nothing, if the start and its weights are NumPy's.
    """
    is_concave, bounds = objective.closed_form is not None, Bounds(lower, upper)
    xp = namespace(start, objective.weights) if is_concave else jnp

    def advance(state: _State) -> _State:
        before, is_first = state.ascent.point, state.steps == 0
        trial = objective.at(state.trial)
        gain = _gain(objective, before, trial) + tol
        is_accepted = is_first | (trial.is_finite() & (gain >= _ACCEPTED * state.promise))
        has_moved = is_first | (trial.params != before.params).any()
        point, previous = jax.tree.map(
            partial(xp.where, is_accepted),
            (trial, before.information),
            (before, state.ascent.previous),
        )
        state = state._replace(ascent=state.ascent._replace(point=point, previous=previous))
        verdict = _Verdict(trial.is_finite(), is_accepted, has_moved, gain)
        state = (_backtracking if is_concave else _levenberg_marquardt)(state, verdict, bounds, tol)
        is_done = state.is_done | ~point.is_finite() | (state.steps >= max_steps)
        return state._replace(is_done=is_done, steps=state.steps + 1)

    # The first pass evaluates the start, so that the objective is compiled only once.
    vector, matrix = xp.zeros_like(start), xp.zeros((len(start), len(start)), start.dtype)
    blank = Point(
        start, xp.zeros_like(objective.weights), vector, matrix, None if is_concave else matrix
    )
    one, no = xp.ones((), start.dtype), xp.array(False)
    ascent = Ascent(blank, vector, one, no, matrix, no)
    state = _State(ascent, start, one, vector, one * damping, one, no, no, xp.array(0))
    return while_loop(lambda state: ~state.is_done, advance, state, start, objective.weights).ascent


def _backtracking(state: _State, verdict: _Verdict, bounds: Bounds, tol: Scalar) -> _State:
    """The next trial is Newton's step, or half of one that failed. The last step is not taken."""
    point, xp = state.ascent.point, namespace(state.trial)
    target, gain = _bounded_maximum(point, point.information, bounds)
    damping, step = xp.where(verdict.is_accepted, 0, 2 * state.damping + 1), target - point.params
    return state._replace(
        ascent=state.ascent._replace(step=step, gain=gain, is_stationary=gain <= tol),
        trial=target - damping / (1 + damping) * step,
        promise=gain / (1 + damping),
        damping=damping,
        is_done=~(gain > tol) | (damping > _MOST_BACKTRACKING),
    )


def _levenberg_marquardt(state: _State, verdict: _Verdict, bounds: Bounds, tol: Scalar) -> _State:
    """The next trial. The last step is taken too, so that the information is at the maximum."""
    point, eps = state.ascent.point, jnp.finfo(state.trial.dtype).eps
    is_trusted = (
        verdict.is_accepted & (state.steps > 0) & (verdict.gain >= _TRUSTED * state.promise)
    )
    damping = jnp.select(
        [is_trusted | ~verdict.has_moved, ~verdict.is_accepted & (state.stretch == 1)],
        [state.damping / _EASING, jnp.maximum(_STIFFENING * state.damping, _LEAST_RETRY)],
        state.damping,
    )
    is_short = is_trusted & (verdict.gain > _TOO_SHORT * state.promise)
    stretch = jnp.where(is_short, jnp.minimum(2 * state.stretch, _LONGEST_STRETCH), 1)

    # A scale falls by at most half in a step. Otherwise a parameter whose curvature is vanishing
    # would be thrown far out, where its gradient vanishes too.
    diagonal = abs(point.information.diagonal())
    scales = jnp.maximum(diagonal, state.scales / 2)
    curvature, gain, curves_up = quadratic_model(point)
    gain = gain if bounds.lower is None else _bounded_maximum(point, curvature, bounds)[1]
    spacing = eps * jnp.where(jnp.isfinite(point.params), point.params, 0)
    # Rounding the parameters may cost more than `tol`. Up to one standard error is excused.
    is_stationary = gain <= tol + jnp.minimum(jnp.sum(spacing**2 * diagonal), 0.5)
    is_last = is_stationary & ~curves_up
    step, promise = _damped_step(point, curvature, scales, jnp.where(is_last, 0, damping), bounds)
    trial = point.params + jnp.where(is_last, 1, stretch) * step
    is_blocked = (state.ascent.is_blocked | ~verdict.is_finite) & (damping > 1)
    return _State(
        ascent=Ascent(point, step, gain, is_stationary, state.ascent.previous, is_blocked),
        trial=bounds.clip(trial),
        promise=promise,
        scales=scales,
        damping=damping,
        stretch=stretch,
        is_last=is_last,
        is_done=(state.is_last & is_last) | (is_stationary & ~verdict.has_moved),
        steps=state.steps,
    )


class Quadratic(NamedTuple):
    curvature: Array  # the information, with each eigenvalue replaced by its size
    gain: Array  # what Newton's step promises
    curves_up: Array  # whether the objective does so away from a saddle, and so has more to gain


def quadratic_model(point: Point) -> Quadratic:
    directions, signs = principal_directions(point.information)
    root, least = matmul(directions, point.information), rounding(signs.dtype)
    curvature = matmul(root.T, root) + jnp.diag(least * _positive(point.information.diagonal()))
    gains = matmul(directions, point.gradient) ** 2 / 2
    # Along a flat direction a gain is one rounding error over another, unless it is large.
    gain = jnp.where(signs == 0, least**0.5 * gains, gains).sum()
    # The objective curves up at a saddle, and also along a logit that has fallen too far and is
    # coming back. Only at a saddle is that curvature as large as the scores lead one to expect.
    expected = matmul(directions**2, point.score_products().diagonal())
    is_saddle = ((signs < 0) & (_AT_A_SADDLE[0] < expected) & (expected < _AT_A_SADDLE[1])).any()
    return Quadratic(curvature, gain, (signs < 0).any() & ~is_saddle)


def _damped_step(
    point: Point, curvature: Array, scales: Array, damping: Array, bounds: Bounds
) -> tuple[Array, Array]:
    """The step, and the gain that is expected of it. Neither depends on the parameters' units.

    Damping first blends the curvature with the outer products of the scores, as in the method of
    Berndt, Hall, Hall and Hausman, which is the safer guide far from the maximum.
    """
    # Far out the products may have rank 1, and be so large that rounding them swamps the scales.
    products = point.score_products()
    ridge = _positive(scales) + rounding(scales.dtype) * products.diagonal()
    blend = jnp.minimum(damping, 1)
    matrix = (curvature + damping * (products + jnp.diag(ridge))) / (1 + blend)
    if bounds.lower is None:
        step = positive_solve(matrix, point.gradient)
    else:
        step = _bounded_maximum(point, matrix, bounds)[0] - point.params
    curvature = (curvature + blend * products) / (1 + blend)
    return step, matmul(step, point.gradient - matmul(curvature, step) / 2)


def _bounded_maximum(point: Point, curvature: Array, bounds: Bounds) -> tuple[Array, Array]:
    """Where the quadratic model is highest, and its gain there: NaN if the point is not finite."""
    params, gradient, eps = point.params, point.gradient, np.finfo(point.params.dtype).eps
    xp, (lower, upper) = namespace(params), bounds
    if lower is None:
        return _bounded_maximum(point, curvature, Bounds(xp.full_like(params, -np.inf)))
    units, is_finite = 1 / xp.sqrt(abs(curvature.diagonal()) + eps**0.5), point.is_finite()
    hessian, pull = (
        xp.where(is_finite, a, 0) for a in (units[:, None] * curvature * units, units * gradient)
    )
    below, above = (lower - params) / units, None if upper is None else (upper - params) / units
    is_free = params > lower if upper is None else (params > lower) & (params < upper)
    moves = bounded_minimum(
        hessian, pull, below, xp.zeros_like(params), is_free, 100 * float(eps), above
    )
    target = xp.where(moves <= below, lower, bounds.clip(params + units * moves))
    if upper is not None and above is not None:
        target = xp.where(moves >= above, upper, target)
    gain = matmul(moves, pull - matmul(hessian, moves) / 2)
    return target, xp.where(is_finite, gain, xp.nan)


def _gain(objective: Objective, before: Point, after: Point) -> Array:
    """From the gradients if that agrees with the values, which rounding blurs near the maximum."""
    xp, by_values = namespace(after.params), objective.change(before.terms, after.terms)
    step = xp.where(after.params == before.params, 0, after.params - before.params)
    by_gradients = matmul(before.gradient + after.gradient, step) / 2
    agree = abs(by_values - by_gradients) <= objective.noise(before.terms)
    return xp.where(agree, by_gradients, by_values)


def _positive(scales: Array) -> Array:
    return jnp.where(scales != 0, abs(scales), 1)


def default_tolerance(dtype: DTypeLike) -> float:
    """The last step then starts 1e-4 standard errors from the maximum, or 5e-3 in float32."""
    return 1e-8 if dtype == jnp.float64 else 1e-5


def differentiable_maximum(
    gradient: Callable[[Array], Array],
    maximum: Array,
    information: Array,
    lower: Array | None = None,
) -> Array:
    """`maximum`, made differentiable in whatever `gradient` closes over.

    The gradient g stays 0 as the data move, so the maximum moves by I^-1 dg: the implicit function
    theorem. It does not move in flat directions, and a parameter at its bound moves with the bound.
    Nothing is computed unless a derivative is taken.

    Args:
        gradient: That of the objective, as a function of the (p,) parameters.
        maximum: Where it is 0. Find it from inputs under `jax.lax.stop_gradient`.
        information: Minus the objective's Hessian there.
        lower: The bounds, if there are any.
    """
    maximum, information = jax.lax.stop_gradient((maximum, information))
    if lower is not None:
        is_free = maximum > lower

        def held(params: Array) -> Array:
            return jnp.where(is_free, params, lower)

        def of_free(params: Array) -> Array:
            return jnp.where(is_free, gradient(held(params)), 0)

        information = jnp.where(is_free[:, None] & is_free[None, :], information, 0)
        return held(differentiable_maximum(of_free, maximum, information))

    def solve(_: object, vector: Array) -> Array:
        directions, signs = principal_directions(information)
        return -matmul(jnp.where(signs > 0, matmul(directions, vector), 0), directions)

    def solve_tangent(times_hessian: Callable[[Array], Array], change: Array) -> Array:
        # A linear solve that knows its own matrix gives higher derivatives too.
        return jax.lax.custom_linear_solve(times_hessian, change, solve, symmetric=True)

    return jax.lax.custom_root(gradient, maximum, lambda _, found: found, solve_tangent)
