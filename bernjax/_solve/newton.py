"""Newton's method with Levenberg-Marquardt damping, for any smooth weighted sum of terms.

The derivative of a maximum, by the implicit function theorem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike

from bernjax._core.arrays import Scalar, matmul
from bernjax._errors.covariance import Covariance, principal_directions, rounding

from .objective import Objective, Point

MAX_STEPS = 200  # a start that is wrong by a factor of 1e6 takes up to 100

# The usual rules of a trust region, on the gain of a step over the gain that was expected.
_ACCEPTED, _TRUSTED = 0.1, 0.5
# Along exp(-x), as when a logit runs to minus infinity, Newton's step gains 1.26 times as much.
_TOO_SHORT = 1.15
_LONGEST_STRETCH = 8
# These took the fewest steps on peaks, mixtures and badly scaled regressions. Others do nearly
# as well.
_EASING, _STIFFENING, _LEAST_RETRY = 5, 10, 0.03
# Squared scores over curvature: 1 to sqrt(n) at a saddle, and `tol` or 1 / `tol` for a faded logit.
_ORDINARY = 1e-2, 1e4


class Quadratic(NamedTuple):
    curvature: Array  # the information, with each eigenvalue replaced by its size
    gain: Array  # what Newton's step promises
    is_reviving: Array  # whether it curves up along a parameter whose effect had faded


def quadratic(point: Point) -> Quadratic:
    directions, signs = principal_directions(point.information)
    root, least = matmul(directions, point.information), rounding(signs.dtype)
    curvature = matmul(root.T, root) + jnp.diag(least * _positive(point.information.diagonal()))
    gains = matmul(directions, point.gradient) ** 2 / 2
    # Along a flat direction a gain is one rounding error over another, unless it is large.
    gain = jnp.where(signs == 0, least**0.5 * gains, gains).sum()
    # The objective curves up at a saddle, and also along a logit that has fallen too far and is
    # coming back. Only at a saddle is that curvature as large as the scores lead one to expect.
    expected = matmul(directions**2, point.products.diagonal())
    is_saddle = ((signs < 0) & (_ORDINARY[0] < expected) & (expected < _ORDINARY[1])).any()
    return Quadratic(curvature, gain, (signs < 0).any() & ~is_saddle)


def default_tolerance(dtype: DTypeLike) -> float:
    """The last step then starts 1e-4 standard errors from the maximum, or 5e-3 in float32."""
    return 1e-8 if dtype == jnp.float64 else 1e-5


class Ascent(NamedTuple):
    point: Point
    previous: Array  # the information before the last step
    is_stationary: Array
    is_blocked: Array  # whether the last steps had to be cut short to avoid NaN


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


def maximise(objective: Objective, start: Array, tol: Scalar, max_steps: Array | int) -> Ascent:
    """Climb until Newton's step promises at most `tol`, and then take that step.

    A step that gains too little, or that meets a NaN, is taken back and damped more.
    """
    eps = jnp.finfo(start.dtype).eps

    def advance(state: _State) -> _State:
        before, is_first = state.ascent.point, state.steps == 0
        trial = objective.at(state.trial)
        gain = _gain(objective, before, trial) + tol
        has_not_moved = ~is_first & (trial.params == before.params).all()
        is_accepted = is_first | (trial.is_finite() & (gain >= _ACCEPTED * state.promise))
        point, previous = jax.tree.map(
            lambda new, old: jnp.where(is_accepted, new, old),
            (trial, before.information),
            (before, state.ascent.previous),
        )

        is_trusted = is_accepted & ~is_first & (gain >= _TRUSTED * state.promise)
        is_retried = ~is_accepted & (state.stretch == 1)
        damping = jnp.select(
            [is_trusted | has_not_moved, is_retried],
            [state.damping / _EASING, jnp.maximum(_STIFFENING * state.damping, _LEAST_RETRY)],
            state.damping,
        )
        is_short = is_trusted & (gain > _TOO_SHORT * state.promise)
        stretch = jnp.where(is_short, jnp.minimum(2 * state.stretch, _LONGEST_STRETCH), 1)
        # A scale falls by at most half in a step. Otherwise a parameter whose curvature is fading
        # would be thrown far out, where its gradient vanishes too.
        diagonal = abs(point.information.diagonal())
        scales = jnp.maximum(diagonal, state.scales / 2)
        is_blocked = (state.ascent.is_blocked | ~trial.is_finite()) & (damping > 1)

        model = quadratic(point)
        spacing = eps * jnp.where(jnp.isfinite(point.params), point.params, 0)
        # Rounding the parameters may cost more than `tol`. Up to one standard error is excused.
        is_stationary = model.gain <= tol + jnp.minimum(jnp.sum(spacing**2 * diagonal), 0.5)
        is_last = is_stationary & ~model.is_reviving
        step, promise = _damped_step(point, model, scales, jnp.where(is_last, 0, damping))
        is_done = (state.is_last & is_last) | (is_stationary & has_not_moved)
        return _State(
            ascent=Ascent(point, previous, is_stationary, is_blocked),
            trial=point.params + jnp.where(is_last, 1, stretch) * step,
            promise=promise,
            scales=scales,
            damping=damping,
            stretch=stretch,
            is_last=is_last,
            is_done=is_done | ~point.is_finite() | (state.steps >= max_steps),
            steps=state.steps + 1,
        )

    # The first pass evaluates the start, so that the objective is compiled only once.
    vector, matrix = jnp.zeros_like(start), jnp.zeros((len(start), len(start)), start.dtype)
    blank = Point(start, jnp.zeros_like(objective.weights), vector, matrix, matrix)
    one, no = jnp.ones((), start.dtype), jnp.array(False)
    state = _State(
        Ascent(blank, matrix, no, no), start, one, vector, one, one, no, no, jnp.array(0)
    )
    return jax.lax.while_loop(lambda state: ~state.is_done, advance, state).ascent


def _gain(objective: Objective, before: Point, after: Point) -> Array:
    """From the gradients if that agrees with the values, which rounding blurs near the maximum."""
    by_values = objective.change(before.terms, after.terms)
    step = jnp.where(after.params == before.params, 0, after.params - before.params)
    by_gradients = matmul(before.gradient + after.gradient, step) / 2
    agree = abs(by_values - by_gradients) <= objective.noise(before.terms)
    return jnp.where(agree, by_gradients, by_values)


def _damped_step(
    point: Point, model: Quadratic, scales: Array, damping: Array
) -> tuple[Array, Array]:
    """The step, and the gain that is expected of it. Neither depends on the parameters' units.

    Damping first blends the curvature with the outer products of the scores, as in the method of
    Berndt, Hall, Hall and Hausman, which is the safer guide far from the maximum.
    """
    # Far out the products may have rank 1, and be so large that rounding them swamps the scales.
    ridge = _positive(scales) + rounding(scales.dtype) * point.products.diagonal()
    blend, metric = jnp.minimum(damping, 1), point.products + jnp.diag(ridge)
    matrix = (model.curvature + damping * metric) / (1 + blend)
    step = cho_solve((jnp.linalg.cholesky(matrix), True), point.gradient)
    curvature = (model.curvature + blend * point.products) / (1 + blend)
    return step, matmul(step, point.gradient - matmul(curvature, step) / 2)


def _positive(scales: Array) -> Array:
    return jnp.where(scales != 0, abs(scales), 1)


def differentiable_maximum(
    gradient: Callable[[Array], Array], maximum: Array, covariance: Covariance
) -> Array:
    """`maximum`, made differentiable in whatever `gradient` closes over.

    The gradient g stays 0 as the data move, so the maximum moves by I^-1 dg. It does not move in
    flat directions. Nothing is computed unless a derivative is taken.

    Args:
        gradient: That of the objective, as a function of the (p,) parameters.
        maximum: Where it is 0. Find it from inputs under `jax.lax.stop_gradient`.
        covariance: `from_information` of minus the objective's Hessian there; not a sandwich.
    """
    maximum, covariance = jax.lax.stop_gradient((maximum, covariance))

    def solve_tangent(times_hessian: Callable[[Array], Array], change: Array) -> Array:
        # A linear solve that knows its own matrix gives higher derivatives too.
        return jax.lax.custom_linear_solve(
            times_hessian, change, lambda _, vector: -covariance.solve(vector), symmetric=True
        )

    return jax.lax.custom_root(gradient, maximum, lambda _, found: found, solve_tangent)
