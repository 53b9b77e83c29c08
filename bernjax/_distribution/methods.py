"""The methods of a distribution, plain or warped, on NumPy's arrays or JAX's.

Each takes the weights and the scale, whose leading axes broadcast, and perhaps where to evaluate.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from bernjax._runtime.arrays import AnyArray, Scalar, constant, in_jax, namespace, special

from . import pointwise, summaries
from .dispatch import mapped
from .foreign import Foreign
from .rules import OpenRule, open_nodes
from .support import Place, Support
from .tabulated import FEWEST, tabulated
from .warp import NOTHING
from .warped import Located, Scale, Warped

UNIT = Support(0.0, 1.0, 1.0)


def locate(scale: Scale, x: AnyArray) -> Place | Located:
    return scale.locate(x) if isinstance(scale, Warped) else scale.place(x)


def _plain(scale: Scale) -> Support:
    assert isinstance(scale, Support)
    return scale


def log_prob(weights: AnyArray, scale: Scale, at: Place | Located) -> AnyArray:
    if isinstance(at, Place):
        return mapped(pointwise.log_prob, weights, _plain(scale), at)
    # Past k weights of zero the polynomial goes as t^k. So where t would underflow, it is taken
    # at a small t and continued by that law.
    xp, (t, u, below, above) = namespace(weights, at), at.place
    least, rest, steps = np.finfo(t.dtype).tiny ** 0.5, 0, []
    for side, near, log in ((weights, t, at.log_t), (weights[..., ::-1], u, at.log_u)):
        zeros = (side != 0).argmax(axis=-1).astype(t.dtype)
        deep = (zeros > 0) & (near < least)
        log = xp.where(log > NOTHING / 2, log, -np.inf)
        rest = rest + zeros * xp.where(deep, log - float(np.log(least)), 0)
        steps.append(xp.where(deep, least, near))
    place = Place(steps[0], steps[1], below, above)
    return mapped(pointwise.log_prob, weights, UNIT, place) + rest + at.log_slope


def prob(weights: AnyArray, scale: Scale, at: Place | Located) -> AnyArray:
    if isinstance(at, Place):
        return mapped(pointwise.prob, weights, _plain(scale), at)
    return mapped(pointwise.prob, weights, UNIT, at.place) * namespace(at).exp(at.log_slope)


def cdf(weights: AnyArray, scale: Scale, at: Place | Located) -> AnyArray:
    return mapped(pointwise.cdf, weights, UNIT, at if isinstance(at, Place) else at.place)


def survival(weights: AnyArray, scale: Scale, at: Place | Located) -> AnyArray:
    return mapped(pointwise.survival, weights, UNIT, at if isinstance(at, Place) else at.place)


def icdf(weights: AnyArray, scale: Scale, q: AnyArray) -> AnyArray:
    def finish(z: AnyArray) -> AnyArray:
        return scale.at(special(z).expit(z), special(z).expit(-z))

    solve = partial(mapped, pointwise.logit_quantile, weights, UNIT)
    is_one = weights.ndim == 1 and not any(map(np.ndim, jax.tree.leaves(scale)))
    if is_one and np.size(q) >= FEWEST and not in_jax(weights, scale, q):
        return tabulated(solve, finish, np.asarray(q))
    if isinstance(scale, Support):
        return mapped(pointwise.icdf, weights, scale, q)
    return finish(solve(q))


def inverse_survival(weights: AnyArray, scale: Scale, q: AnyArray) -> AnyArray:
    """By the mirror image, which keeps a tiny q that 1 - q would lose."""
    z = mapped(pointwise.logit_quantile, weights[..., ::-1], UNIT, q)
    return scale.at(special(z).expit(-z), special(z).expit(z))


def mean(weights: AnyArray, scale: Scale) -> AnyArray:
    if isinstance(scale, Support):
        return mapped(summaries.mean, weights, scale)
    rule = open_rule(weights, scale)
    return rule.average(rule.points)


def variance(weights: AnyArray, scale: Scale) -> AnyArray:
    if isinstance(scale, Support):
        return mapped(summaries.variance, weights, scale)
    xp, rule = namespace(weights, scale), open_rule(weights, scale)
    centre = rule.average(rule.points)
    exists = xp.isfinite(centre)
    squares = (rule.points - xp.where(exists, centre, 0)) ** 2
    return xp.where(exists, rule.average(squares), abs(centre))


def stddev(weights: AnyArray, scale: Scale) -> AnyArray:
    if isinstance(scale, Support):
        return mapped(summaries.stddev, weights, scale)
    return variance(weights, scale) ** 0.5


def moment(order: int, weights: AnyArray, scale: Scale, origin: Scalar = 0.0) -> AnyArray:
    """E (X - origin)^order."""
    if isinstance(scale, Support):
        moved = Support(scale.low - origin, scale.high - origin, scale.length)
        return mapped(summaries.moment(order), weights, moved)
    rule = open_rule(weights, scale)
    return rule.average((rule.points - origin) ** order)


def entropy(weights: AnyArray, scale: Scale) -> AnyArray:
    if isinstance(scale, Support):
        return mapped(summaries.entropy, weights, scale)
    xp, rule = namespace(weights, scale), open_rule(weights, scale)
    logs = log_prob(weights, scale, scale.locate(rule.points))
    return -(rule.masses * xp.where(xp.isfinite(logs), logs, 0)).sum(axis=0)


def mode(weights: AnyArray, scale: Scale) -> AnyArray:
    """Under a warp: the best point of a grid, of ever finer grids around it, and a Newton step."""
    if isinstance(scale, Support):
        return mapped(summaries.mode, weights, scale)
    xp = namespace(weights, scale)

    def height(x: AnyArray, weights: AnyArray, scale: Warped) -> AnyArray:
        return log_prob(weights, scale, scale.locate(x))

    fixed = partial(height, weights=constant(weights), scale=constant(scale))
    x = constant(open_rule(weights, scale).points)
    first, last = (
        xp.where(xp.isinf(end), near, end)[None]
        for end, near in zip(constant(scale.ends), (x[0], x[-1]), strict=True)
    )
    x = xp.concatenate([first, x, last])
    steps = np.linspace(0, 1, 129, dtype=x.dtype).reshape(-1, *[1] * (x.ndim - 1))
    for _ in range(4 if xp is np else 2):
        best = fixed(x).argmax(axis=0)[None]
        left, top, right = (
            xp.take_along_axis(x, (best + k).clip(0, len(x) - 1), 0) for k in (-1, 0, 1)
        )
        x = left * (1 - steps) + right * steps
    top = top[0]  # pyright: ignore
    if xp is not np:
        ones = xp.ones_like(top)

        def slope(function: Callable, x: AnyArray) -> AnyArray:
            return jax.jvp(function, (x,), (ones,))[1]

        curvature = slope(partial(slope, fixed), top)
        rise = slope(partial(height, weights=weights, scale=scale), top)
        step = rise / xp.where(curvature < 0, -curvature, np.inf)
        top = top + xp.where(step * step * abs(curvature) < 1e-3, step, 0)
    return xp.where(top <= scale.low, scale.low, xp.where(top >= scale.high, scale.high, top))


def open_rule(weights: AnyArray, scale: Warped) -> OpenRule:
    """The rule for expectations, with its nodes along a new first axis."""
    dimensions = max(weights.ndim - 1, *map(np.ndim, scale.ends), len(scale.warp.batch_shape))
    *nodes, span = open_nodes(weights.shape[-1], weights.dtype, isinstance(scale.warp, Foreign))
    xp = namespace(weights, scale)
    t, u, sizes, gauge = (xp.asarray(a).reshape(-1, *[1] * dimensions) for a in nodes)
    inside = xp.zeros(t.shape, bool)
    masses = sizes * mapped(pointwise.prob, weights, UNIT, Place(t, u, inside, inside))
    points, masses = xp.broadcast_arrays(scale.at(t, u), masses)
    return OpenRule(points, masses, gauge, span)
