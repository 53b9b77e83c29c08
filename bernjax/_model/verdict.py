"""Whether Newton's method ended at a maximum; if not, why, and where another search might begin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, matmul, rounding, varying
from bernjax._core.status import Status
from bernjax._errors.covariance import Covariance, from_information
from bernjax._report.findings import Finding, Findings, unless
from bernjax._solve.newton import Ascent, Bounds
from bernjax._solve.objective import Objective, Point
from bernjax._solve.quadratic import following, principal_directions, restricted, scales_of

from . import diagnostics
from .parameters import Layout

# Where the likelihood levels off towards infinity, a Newton step multiplies a parameter's variance
# by e or more. At a true maximum the last step leaves it as it was.
_GROWTH = 1.5
_LEVEL = 0.01  # a drop this small is none: one standard error from a maximum, it is near 1/2
_SHORTER = 0.25 ** np.arange(8)  # in standard errors: the steps that look for a way up
_CERTAIN = 1e-3  # a row whose log-likelihood is this close to 0 has a probability of 1
_MERGED, _PARTED = 1e-5, 1e-3  # 1 less the correlation of two parameters' scores
_BACK = 1 - 0.5 ** np.arange(1, 9)  # shares of the way to 0, for a logit that was thrown far out
_JUMPS = 10.0 ** np.arange(-3, 5)  # times a parameter's size: steps that look for a jump

_Probe = tuple[AnyArray, Array]  # steps, and whether each is needed


class Verdict(NamedTuple):
    findings: Findings  # the evidence of each is a flag for each parameter that it concerns
    diverging: AnyArray  # flags: best at infinity, as the logit of a weight of 0 is; no fault
    at_limit: AnyArray  # flags: held by a limit
    has_profile: Flag  # separated data have no maximum, but their likelihood has a bound


class Retry(NamedTuple):
    """What another search could do better. Each is all zeros if there is nothing."""

    step: Array  # to a higher point
    # Row j is how the others should follow parameter j, where rounding hid what it alone does. So
    # it is with the slope of a timestamp, which the intercept imitates to twelve digits.
    shear: Array


def diagnose(
    objective: Objective,
    ascent: Ascent,
    start: Array,
    tol: Scalar,
    bounds: Bounds,
    layout: Layout,
) -> tuple[Verdict, Retry]:
    is_fixed, is_smooth = layout.flags(layout.fixed), layout.flags(layout.smooth)
    may_follow = jnp.asarray(~is_smooth)
    if bounds.lower is not None:
        may_follow &= jnp.isinf(jnp.stack(bounds)).all(axis=0)  # pyright: ignore
    at_limit, none = _at_limit(ascent.point, bounds) & ~is_fixed, jnp.zeros(len(start), bool)
    is_free, point = ~(at_limit | is_fixed), ascent.point
    point = point._replace(
        gradient=jnp.where(is_free, point.gradient, 0),
        information=restricted(point.information, is_free),
        products=restricted(point.score_products(), is_free),
    )
    factor, signs = principal_directions(point.information)
    before = principal_directions(restricted(ascent.previous, is_free))
    has_grown = ascent.is_stationary & (_variances(factor, signs) > _GROWTH * _variances(*before))
    diagonal = point.information.diagonal()
    scales = scales_of(jnp.maximum(abs(diagonal), point.score_products().diagonal()))
    rising = ~ascent.is_stationary & _largest(point.gradient / scales)

    # Derivatives can mislead, so the values must confirm each suspicion. Rounding can give a flat
    # direction a negative curvature, and a weak maximum a variance that grows.
    covariance = Covariance(factor, signs <= 0)
    is_idle = ~point.information.any(axis=0) & (point.gradient == 0) & jnp.isfinite(start)
    is_stuck = is_idle & (point.params == start)
    is_lost = jnp.where((diagonal < 0).any(), diagonal < 0, is_idle & ~is_stuck)
    back = _BACK.astype(start.dtype)[:, None] * jnp.where(is_lost, -point.params, 0)
    jumps = _JUMPS.astype(start.dtype)[:, None] * jnp.where(is_stuck, abs(start) + 1, 0)
    is_collinear, directions = _collinear(point.information, may_follow & is_free)
    is_collinear &= (signs == 0).any() & (diagonal > 0)
    far = directions / (rounding(start.dtype) ** 0.5 * scales_of(diagonal))[:, None]
    of_growth, of_saddle, of_back, of_jumps, of_far, of_half = _gains(
        objective,
        point,
        bounds,
        (shifts(covariance), has_grown),
        (_SHORTER.astype(start.dtype)[:, None] * factor[:1], ascent.is_stationary & (signs[0] < 0)),
        (back, ascent.is_stationary & is_lost.any()),
        (jumps, is_stuck.any()),
        (far, is_collinear),
        (far / 2, is_collinear),
    )
    noise = objective.noise(point.terms)
    diverging = has_grown & ~(of_growth < -_LEVEL).all(axis=1)
    is_saddle = (of_saddle > tol + noise).any()
    has_jumps = ((abs(of_jumps) > tol + noise) & jnp.isfinite(of_jumps)).any()
    of_back = jnp.nan_to_num(of_back[:, 0])
    is_lost &= of_back.max() > tol + noise
    # A true curvature is a parabola's, and stands clear of rounding.
    drop, quarter = -of_far.sum(axis=1), -of_half.sum(axis=1)
    is_weak = drop > jnp.maximum(10 * noise, jnp.finfo(start.dtype).eps ** (1 / 3))
    is_weak &= abs(drop - 4 * quarter) < drop / 8
    retry = Retry(
        jnp.where(is_lost, back[of_back.argmax()], 0),
        jnp.where(is_weak[:, None] & ~is_collinear, directions, 0),
    )

    # Two more causes show only in the scores at another point, which few fits need.
    is_certain = abs(point.terms) < _CERTAIN
    may_separate = is_certain.any() & (has_grown.any() | (signs <= 0).any())
    apart = _parting_step(point, abs(objective.weights).sum(), ~is_smooth)
    twins = (apart != 0) & ascent.is_stationary & ~may_separate

    def look_elsewhere() -> tuple[Array, Array]:
        scores = objective.scores(jnp.where(twins.any(), bounds.clip(point.params + apart), start))
        scores = jnp.where(is_free, scores, 0)
        products = matmul(scores.T * abs(objective.weights)[None, :], scores)
        has_parted = jnp.where(twins[:, None] & twins[None, :], _unlikeness(products), 0) > _PARTED
        return _separating(scores, objective.weights, is_certain), has_parted.any(axis=0)

    separating, merged = jax.lax.cond(
        may_separate | twins.any(), look_elsewhere, lambda: varying((none, none), point)
    )
    separating &= may_separate & (has_grown | jnp.isinf(covariance.standard_errors()))
    saddle = (is_saddle & _largest(factor[0] * scales)) | merged
    # Only the first cause that is found is named.
    causes = [
        (Status.NOT_CONVERGED | Status.DEGENERATE, diagnostics.separated, separating),
        (Status.NOT_CONVERGED, diagnostics.blocked, rising & ascent.is_blocked),
        (Status.NOT_CONVERGED, diagnostics.rising, rising | is_lost),
        (Status.NOT_CONVERGED, diagnostics.saddle, saddle),
        (Status.NOT_CONVERGED, diagnostics.no_gradient, is_stuck & has_jumps),
    ]
    findings: Findings = ()
    for status, words, flags in reversed(causes):
        findings = unless(Finding(status, words, flags.any(), (flags,)), findings)
    has_profile = ~(rising | is_lost | saddle).any()
    return Verdict(findings, diverging | (separating & has_grown), at_limit, has_profile), retry


def _at_limit(point: Point, bounds: Bounds) -> Array:
    """Whether a parameter's own Newton step would pass a limit.

    It may rest just short of one, if the derivatives at the limit itself are not finite.
    """
    if bounds.lower is None or bounds.upper is None:
        return jnp.zeros(len(point.params), bool)
    room = jnp.where(point.gradient > 0, bounds.upper - point.params, point.params - bounds.lower)
    return room * abs(point.information.diagonal()) < abs(point.gradient)


def _variances(factor: Array, signs: Array) -> Array:
    return jnp.where(signs[:, None] > 0, factor**2, 0).sum(axis=0)


def _largest(sizes: Array) -> Array:
    sizes = jnp.nan_to_num(abs(sizes), nan=jnp.inf)
    return sizes >= sizes.max() / 2


def shifts(covariance: Covariance) -> Array:
    """Row j moves parameter j by one standard error, and the others as their best values follow."""
    factor = covariance.determined()
    inverse = matmul(factor.T, factor)
    variances = inverse.diagonal()
    return inverse * jax.lax.rsqrt(jnp.where(variances > 0, variances, 1))[:, None]


def _gains(objective: Objective, point: Point, bounds: Bounds, *probes: _Probe) -> list[Array]:
    """For each probe, the (steps, 2) gains forward and back; 0 for steps that are not needed.

    One loop serves them all, so that the objective is compiled once.
    """

    def gain(step: Array) -> Array:
        return objective.change(point.terms, objective.terms(bounds.clip(point.params + step)))

    def if_needed(task: tuple[Array, Array]) -> Array:
        return jax.lax.cond(task[0], gain, lambda step: jnp.zeros_like(step[0]), task[1])

    steps = jnp.concatenate([own for own, _ in probes], dtype=point.params.dtype)
    is_needed = jnp.concatenate([jnp.broadcast_to(flags, len(own)) for own, flags in probes])
    tasks = jnp.tile(is_needed, 2), jnp.concatenate([steps, -steps])
    gains = jax.lax.map(if_needed, tasks).reshape(2, -1).T
    return jnp.split(gains, np.cumsum([len(own) for own, _ in probes[:-1]]))


def _collinear(information: Array, may_follow: Array) -> tuple[Array, Array]:
    """Flags for the parameters that those before them all but imitate, and a direction for each.

    Along it the others follow, so only the part that they cannot imitate is left.
    """
    least, scales = rounding(information.dtype), scales_of(information.diagonal())
    identity = jnp.eye(len(scales), dtype=scales.dtype)
    scaled = information / scales / scales[:, None] + 4 * least * identity
    flags = jnp.linalg.cholesky(scaled).diagonal() ** 2 < 100 * least
    return flags, following(information, may_follow & ~flags, least)


def _unlikeness(products: Array) -> Array:
    """1 less the correlation of each two parameters' scores; NaN if either has none."""
    lengths = jnp.sqrt(products.diagonal())
    return 1 - products / lengths[:, None] / lengths[None, :]


def _parting_step(point: Point, count: Array, may_merge: np.ndarray) -> Array:
    """A step that parts two parameters with the same scores; zeros if there are none.

    Those of a * b stay the same after it. The means of two components of a mixture do not: they
    had merged, at a saddle that is too flat to show in the curvature.
    """
    size, spread = len(point.params), point.score_products().diagonal()
    has_effect = spread > _PARTED * abs(point.information.diagonal())  # unlike a logit far out
    has_effect &= may_merge
    is_pair = jnp.triu(has_effect[:, None] & has_effect[None, :], 1)
    unlikeness = jnp.where(is_pair, _unlikeness(point.score_products()), 1)
    first, second = jnp.divmod(unlikeness.argmin(), size)
    signs = jnp.zeros_like(spread).at[first].add(1).at[second].add(-1)
    lengths = jnp.sqrt(count / spread) / 10  # a tenth of the error that one row would give
    return jnp.where((unlikeness.min() < _MERGED) & (signs != 0), signs * lengths, 0)


def _separating(scores: Array, weights: AnyArray, is_certain: Array) -> Array:
    """The parameters of a direction on which only the rows that have become certain depend.

    Give the scores at the start, since these rows' scores have vanished by the end.
    """
    whole, rest = (
        from_information(matmul(scores.T * abs(used)[None, :], scores))
        for used in (weights, jnp.where(is_certain, 0, weights))
    )
    is_open = jnp.isinf(rest.standard_errors())
    has_opened = is_open & jnp.isfinite(whole.standard_errors())
    return (rest.flat.sum() > whole.flat.sum()) & jnp.where(has_opened.any(), has_opened, is_open)
