"""The formulas of a `Bernstein`, plain or warped.

Each function takes the weights and the scale, whose leading axes broadcast, and perhaps where to
evaluate. `BernsteinFormulas` holds them together with the formulas that all distributions share.
"""

import math
from functools import lru_cache, partial

import numpy as np

from bernjax._runtime.arrays import AnyArray, Scalar, constant, in_jax, namespace, record, special

from . import mixture, pointwise
from .basis import matmul
from .foreign import Foreign
from .formulas import Formulas
from .polynomial import log_basis
from .rules import OpenRule, Rule, closed_nodes, largest_logit, open_nodes
from .support import Place, Support
from .tabulated import FEWEST, tabulated
from .tails import log_sigmoid
from .warp import Warp
from .warped import Located, Scale, Warped


def locate(scale: Scale, x: AnyArray) -> Place | Located:
    return scale.locate(x) if isinstance(scale, Warped) else scale.place(x)


def log_prob(weights: AnyArray, scale: Scale, at: Place | Located) -> AnyArray:
    if isinstance(at, Located):
        return pointwise.log_prob(weights, at) + at.log_slope
    assert isinstance(scale, Support)
    return pointwise.log_prob(weights, at) - namespace(scale).log(scale.length)


def prob(weights: AnyArray, scale: Scale, at: Place | Located) -> AnyArray:
    if isinstance(at, Located):
        return pointwise.prob(weights, at.place) * namespace(at).exp(at.log_slope)
    assert isinstance(scale, Support)
    return pointwise.prob(weights, at) / scale.length


def cdf(weights: AnyArray, scale: Scale, at: Place | Located) -> AnyArray:
    return pointwise.cdf(weights, at if isinstance(at, Place) else at.place)


def survival(weights: AnyArray, scale: Scale, at: Place | Located) -> AnyArray:
    return pointwise.survival(weights, at if isinstance(at, Place) else at.place)


def quantile(weights: AnyArray, scale: Scale, logit: AnyArray) -> AnyArray:
    """Where log(cdf / survival) is the finite `logit`."""
    return _at_logit(scale, pointwise.logit_quantile(weights, logit))


@np.errstate(all="ignore")
def icdf(weights: AnyArray, scale: Scale, q: AnyArray) -> AnyArray:
    is_one = weights.ndim == 1 and not _batch_shape(weights, scale)
    if is_one and np.size(q) >= FEWEST and not in_jax(weights, scale, q):
        solve, finish = partial(pointwise.logit_quantile, weights), partial(_at_logit, scale)
        x = tabulated(solve, finish, np.asarray(q))
        if (unsolved := np.isnan(x)).any():
            x[unsolved] = _icdf(weights, scale, q[unsolved])
        return x
    return _icdf(weights, scale, q)


def inverse_survival(weights: AnyArray, scale: Scale, q: AnyArray) -> AnyArray:
    """Where the survival is q, which keeps a tiny q that 1 - q would lose."""
    xp, inner = namespace(weights, scale, q), (q > 0) & (q < 1)
    safe = xp.where(inner, q, 0.5)
    x = quantile(weights, scale, xp.log1p(-safe) - xp.log(safe))
    return xp.where(inner, x, xp.where(q == 0, scale.high, xp.where(q == 1, scale.low, np.nan)))


def mean(weights: AnyArray, scale: Scale) -> AnyArray:
    if isinstance(scale, Warped):
        return Formulas.mean(BernsteinFormulas(weights, scale))
    return scale.low * weights.sum(axis=-1) + scale.length * matmul(weights, _means(weights))


def variance(weights: AnyArray, scale: Scale) -> AnyArray:
    if isinstance(scale, Warped):
        return Formulas.variance(BernsteinFormulas(weights, scale))
    return scale.length**2 * _unit_variance(weights)


def stddev(weights: AnyArray, scale: Scale) -> AnyArray:
    if isinstance(scale, Warped):
        return variance(weights, scale) ** 0.5
    return scale.length * _unit_variance(weights) ** 0.5


def rule(weights: AnyArray, scale: Scale, short: bool = False) -> Rule | OpenRule:
    """The rule for expectations. Except on a mixture, its nodes are fixed on the unit scale."""
    if isinstance(scale, Warped) and isinstance(scale.warp, Warp) and scale.warp.components:
        return _mixture_rule(weights, scale, scale.warp, short)
    xp, width, dtype = namespace(weights, scale), weights.shape[-1], weights.dtype
    is_open = isinstance(scale, Warped)
    short = is_open and (short or isinstance(scale.warp, Foreign))
    t, u, table = _nodes(width, dtype, is_open, short)
    shape = (-1, *[1] * len(_batch_shape(weights, scale)))
    masses = xp.moveaxis(matmul(weights, table), -1, 0)
    masses = masses.reshape(len(t), *[1] * (len(shape) - weights.ndim), *weights.shape[:-1])
    points, masses = xp.broadcast_arrays(scale.at(t.reshape(shape), u.reshape(shape)), masses)
    points = points.astype(dtype)
    if is_open:
        return OpenRule(points, masses, *open_nodes(width, dtype, short)[3:])
    return Rule(points, masses)


@record
class BernsteinFormulas(Formulas):
    weights: AnyArray
    scale: Scale

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return _batch_shape(self.weights, self.scale)

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        return self.scale.ends

    def locate(self, x: AnyArray) -> Place | Located:
        return locate(self.scale, x)

    def log_prob(self, at: Place | Located) -> AnyArray:
        return log_prob(self.weights, self.scale, at)

    def prob(self, at: Place | Located) -> AnyArray:
        return prob(self.weights, self.scale, at)

    def cdf(self, at: Place | Located) -> AnyArray:
        return cdf(self.weights, self.scale, at)

    def survival(self, at: Place | Located) -> AnyArray:
        return survival(self.weights, self.scale, at)

    def logit(self, at: Place | Located) -> AnyArray:
        return pointwise.logit(self.weights, at)

    def quantile(self, logit: AnyArray) -> AnyArray:
        return quantile(self.weights, self.scale, logit)

    def icdf(self, q: AnyArray) -> AnyArray:
        return icdf(self.weights, self.scale, q)

    def rule(self, short: bool = False) -> Rule | OpenRule:
        return rule(self.weights, self.scale, short)

    def mean(self) -> AnyArray:
        return mean(self.weights, self.scale)

    def variance(self) -> AnyArray:
        return variance(self.weights, self.scale)

    def stddev(self) -> AnyArray:
        return stddev(self.weights, self.scale)


def _batch_shape(weights: AnyArray, scale: Scale) -> tuple[int, ...]:
    own = scale.warp.batch_shape if isinstance(scale, Warped) else ()
    return np.broadcast_shapes(weights.shape[:-1], *map(np.shape, scale.ends), own)


def _at_logit(scale: Scale, z: AnyArray) -> AnyArray:
    """The point at which log(t / u) is z."""
    if isinstance(scale, Warped):
        return scale.at_logs(log_sigmoid(z), log_sigmoid(-z))
    return scale.at(special(z).expit(z), special(z).expit(-z))


def _icdf(weights: AnyArray, scale: Scale, q: AnyArray) -> AnyArray:
    """Solves cdf(x) = q. The weights are free coordinates, so the survival there is total - q."""
    xp, rest = namespace(weights, scale, q), pointwise.total(weights) - q
    inner = (q > 0) & (q < 1) & ~(rest <= 0)
    x = quantile(weights, scale, xp.log(xp.where(inner, q, 1)) - xp.log(xp.where(inner, rest, 1)))
    low, high = scale.ends
    if isinstance(scale, Support):  # these add nothing but the slope at an end, 1 / density
        heights = weights.shape[-1] * xp.where(weights > 0, weights, np.inf)
        low = low + scale.length * xp.where(q == 0, q, 0) / heights[..., 0]
        high = high + scale.length * xp.where(q == 1, q - 1, 0) / heights[..., -1]
    return xp.where(inner, x, xp.where(q == 0, low, xp.where((q > 0) & (q <= 1), high, np.nan)))


def _mixture_rule(weights: AnyArray, scale: Warped, warp: Warp, short: bool) -> OpenRule:
    """Worked out on the warp's axis, where nothing overflows, and then carried to the data's."""
    xp, shape = namespace(weights, scale), _batch_shape(weights, scale)
    low, high = (
        xp.where(is_cut, warp._axis(xp.asarray(end), is_cut)[0] - warp.loc, far)
        for end, is_cut, far in (
            (scale.low, scale.low > warp.low, -np.inf),
            (scale.high, scale.high < warp.high, np.inf),
        )
    )
    on_axis = type(scale)(low, high, Warp(shoulder="logistic", components=warp.components))
    reach = np.full(shape, largest_logit(weights.dtype, short), weights.dtype)
    first, last = _at_logit(on_axis, np.stack([-reach, reach]))
    count = max(1024, 32 * math.isqrt(weights.shape[-1])) // (2 if short else 1)
    y, lengths = mixture.nodes(warp.components, first, last, count)
    at = on_axis.locate(y)
    masses = lengths * xp.exp(log_prob(weights, on_axis, at))
    masses = masses * (weights.sum(axis=-1) / masses.sum(axis=0))
    # The limits only keep the gauge finite in a gap between components, and on an end that is cut.
    gauge = constant(xp.log(lengths) + at.log_slope - at.log_t - at.log_u)
    return OpenRule.of(warp._off_axis(warp.loc + y), masses, xp.exp(gauge.clip(-20, 3)))


def _means(weights: AnyArray) -> np.ndarray:
    """Those of the components, on the unit scale."""
    width = weights.shape[-1]
    return (np.arange(1, width + 1) / (width + 1)).astype(weights.dtype)


def _unit_variance(weights: AnyArray) -> AnyArray:
    """The variance within the components plus that between them, which cannot cancel."""
    means = _means(weights)
    within = means * (1 - means) / (len(means) + 2)
    return (weights * (within + (means - matmul(weights, means)[..., None]) ** 2)).sum(axis=-1)


@lru_cache(8)
def _nodes(width: int, dtype: np.dtype, is_open: bool, short: bool) -> tuple[np.ndarray, ...]:
    """t and u at the nodes of a rule, and the mass that each component gives to each node."""
    t, u, sizes = open_nodes(width, dtype, short)[:3] if is_open else closed_nodes(width)
    with np.errstate(all="ignore"):
        table = width * sizes * np.exp(log_basis(width - 1, t.astype(float), u.astype(float)))
        # Entries near underflow are left out, since a processor is slow to multiply those.
        table[table < np.finfo(dtype).tiny * 1e3] = 0
    return t.astype(dtype), u.astype(dtype), table.astype(dtype)
