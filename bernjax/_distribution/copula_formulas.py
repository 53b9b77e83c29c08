"""The formulas of a copula at points of the unit square, on NumPy's arrays or JAX's.

The density is sum_ik weights_ik beta_i(u) beta_k(v), mixed with any parametric parts. Leading axes
of the weights broadcast against the points.

A vine passes one copula's conditional cdf to the next, where a probability would underflow. So
`log_density`, `conditional` and `conditional_quantile` take and give logits.
"""

from functools import cache, partial, reduce
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb, expit, roots_sh_legendre

from bernjax._core.arrays import AnyArray, Scalar, constant, in_jax, matmul, namespace
from bernjax._core.basis import basis
from bernjax._core.compiling import program
from bernjax._solve.roots import rising_root

from .parametric import FARTHEST, Level, Part, log_share
from .tails import NOTHING, softplus

# What the parts leave may be rounding error, which in float32 is nearly this large. Far from the
# diagonal it would be the whole density.
LEAST_SHARE = 1e-6


class Mixture(NamedTuple):
    weights: AnyArray  # (..., rows, columns), summing to 1
    parts: tuple[Part, ...] = ()

    @property
    def share(self) -> Scalar:
        """What the parts leave to the polynomial."""
        xp = namespace(self)
        rest = xp.asarray(1 - sum(part.share for part in self.parts), self.weights.dtype)
        return xp.where(rest < LEAST_SHARE, 0, rest)

    def transposed(self) -> Self:
        return type(self)(self.weights.swapaxes(-1, -2), tuple(p.transposed() for p in self.parts))


def beta_densities(width: int, t: AnyArray) -> AnyArray:
    """The components of one variable, along a new last axis."""
    return namespace(t).moveaxis(width * basis(width, width - 1, t, 1 - t), 0, -1).astype(t.dtype)


def beta_cdfs(width: int, t: AnyArray) -> AnyArray:
    """Component i's cdf is the sum of b[m+1,k] over k > i."""
    cdfs = basis(width + 1, width, t, 1 - t)[:0:-1].cumsum(axis=0)[::-1]
    return namespace(t).moveaxis(cdfs, 0, -1).astype(t.dtype)


def times(vectors: AnyArray, matrices: AnyArray) -> AnyArray:
    """Each vector times its matrix: of shapes (..., i) and (..., i, k)."""
    if matrices.ndim == 2:
        return matmul(vectors, matrices)
    return (vectors[..., None] * matrices).sum(axis=-2)


def _polynomial(copula: Mixture, first: AnyArray, second: AnyArray) -> AnyArray:
    return copula.share * (times(first, copula.weights) * second).sum(axis=-1)


def prob(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    xp, (rows, columns) = namespace(copula, u), copula.weights.shape[-2:]
    own = _polynomial(copula, beta_densities(rows, u), beta_densities(columns, v))
    point = Level.of(u), Level.of(v)
    return own + sum(part.share * xp.exp(part.log_density(*point)) for part in copula.parts)


def _slope(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    """dC/du, which is P(V <= v | U = u)."""
    rows, columns = copula.weights.shape[-2:]
    own = _polynomial(copula, beta_densities(rows, u), beta_cdfs(columns, v))
    point = Level.of(u), Level.of(v)
    return own + sum(part.share * part.conditional(*point).t for part in copula.parts)


def cdf(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    xp, (rows, columns) = namespace(copula, u), copula.weights.shape[-2:]
    own = _polynomial(copula, beta_cdfs(rows, u), beta_cdfs(columns, v))
    point = Level.of(u), Level.of(v)
    total = own + sum(part.share * part.cdf(*point) for part in copula.parts)
    return xp.where(total < 0, 0, xp.where(total > 1, 1, total))


def conditional_cdf(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    xp, value = namespace(copula, u), _slope(copula, u, v)
    value = xp.where((v == 1) | (value > 1), 1, xp.where((v == 0) | (value < 0), 0, value))
    return xp.where(xp.isnan(u), np.nan, value)


def kendall_tau(copula: Mixture) -> AnyArray:
    """1 - 4 times the integral of dC/du dC/dv."""
    u, v, sizes = _rule(copula)
    slopes = _slope(copula, u, v) * _slope(copula.transposed(), v, u)
    return 1 - 4 * (sizes * slopes).sum(axis=0)


def spearman_rho(copula: Mixture) -> AnyArray:
    """12 times the integral of C, less 3; by parts in u."""
    u, v, sizes = _rule(copula)
    return 12 * (sizes * (1 - u) * _slope(copula, u, v)).sum(axis=0) - 3


def _rule(copula: Mixture) -> tuple[AnyArray, ...]:
    """Nodes in the square and their sizes, along a new first axis."""
    weights, parts = copula
    rule = _along_diagonal(parts[0].falls) if parts else _exact(*weights.shape[-2:])
    shape = (-1, *[1] * (weights.ndim - 2))
    return tuple(a.reshape(shape).astype(weights.dtype) for a in rule)


@cache
def _exact(rows: int, columns: int) -> tuple[np.ndarray, ...]:
    (u, first), (v, second) = roots_sh_legendre(rows + 1), roots_sh_legendre(columns + 1)
    return (*np.meshgrid(u, v, indexing="ij"), np.outer(first, second))


@cache
def _along_diagonal(falls: bool) -> tuple[np.ndarray, ...]:
    """The trapezoid rule in the logits, with nodes that crowd the ridge of strong dependence."""
    a, first = np.linspace(-2.9, 2.9, 61, retstep=True)
    b, second = np.linspace(-7.5, 7.5, 121, retstep=True)
    along, across = 2 * np.sinh(a)[:, None], 0.02 * np.sinh(b)
    u, v = expit(along + across), expit((along - across) * (-1 if falls else 1))
    sizes = 0.08 * first * second * np.outer(np.cosh(a), np.cosh(b)) * u * (1 - u) * v * (1 - v)
    return u, v, sizes / sizes.sum()


def log_density(copula: Mixture, u: Level, v: Level) -> AnyArray:
    return _with_parts(copula, _log_polynomial_density(copula.weights, u, v), u, v)


def log_prob(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    """The same at probabilities. It has the derivatives at the edges and at weights of 0 too."""
    xp, density = namespace(copula, u), prob(Mixture(copula.weights), u, v)
    faint = density < np.finfo(density.dtype).tiny ** 0.75
    by_logits = _log_polynomial_density(copula.weights, *(Level.of(t, -NOTHING) for t in (u, v)))
    own = xp.where(faint, by_logits, xp.log(xp.where(faint, 1, density)))
    total = _with_parts(copula, own, Level.of(u), Level.of(v))
    return xp.where(total < NOTHING / 2, -np.inf, total)


def conditional(copula: Mixture, u: Level, v: Level) -> Level:
    """P(V <= v | U = u). Each of its tails is a sum of positive terms."""
    xp, weights = namespace(copula, u.logit, v.logit), copula.weights
    zeros = xp.zeros_like(weights[..., :1])
    rising = xp.concatenate([zeros, weights.cumsum(axis=-1)], axis=-1)
    falling = xp.concatenate([weights[..., ::-1].cumsum(axis=-1)[..., ::-1], zeros], axis=-1)
    below = [log_share(copula.share) + _log_polynomial(rising, u, v)]
    above = [log_share(copula.share) + _log_polynomial(falling, u, v)]
    for part in copula.parts:
        level = part.conditional(u, v)
        below.append(log_share(part.share) + level.log)
        above.append(log_share(part.share) + level.complement.log)
    logit = reduce(xp.logaddexp, below) - reduce(xp.logaddexp, above)
    return Level(xp.clip(logit, -FARTHEST, FARTHEST))


def conditional_quantile(copula: Mixture, u: Level, q: Level) -> Level:
    """The v at which `conditional` is q. It is solved for asinh of the logit, which is near linear.

    A vine has many copulas with parts of their own, and each would be a program to compile. So
    SciPy solves for one concrete copula.
    """
    xp = namespace(copula, u.logit, q.logit)
    given, target, _ = xp.broadcast_arrays(u.logit, q.logit, copula.weights[..., 0, 0])
    if in_jax(copula, given) or copula.weights.ndim > 2:
        return Level(_compiled_quantile(copula, given, target))
    from scipy.optimize.elementwise import find_root  # slow to import

    reach = _reach(given, target)
    found = find_root(
        partial(_excess, copula), (-reach, reach), args=(given, target), tolerances={"xatol": 1e-13}
    )
    return Level(np.sinh(found.x))


def conditional_icdf(copula: Mixture, u: AnyArray, q: AnyArray) -> AnyArray:
    """The same at probabilities."""
    xp, v = namespace(copula, u), conditional_quantile(copula, Level.of(u), Level.of(q)).t
    return xp.where(xp.isnan(u + q), np.nan, xp.where(q == 0, 0, xp.where(q == 1, 1, v)))


def _reach(given: AnyArray, target: AnyArray) -> AnyArray:
    """A bound on the root: its normal score is at most about the sum of these two."""
    return namespace(given).arcsinh(40 + 2 * (abs(given) + abs(target)))


def _excess(copula: Mixture, w: AnyArray, given: AnyArray, target: AnyArray) -> AnyArray:
    xp = namespace(w)
    return xp.arcsinh(conditional(copula, Level(given), Level(xp.sinh(w))).logit) - xp.arcsinh(
        target
    )


@program
def _compiled_quantile(copula: Mixture, given: Array, target: Array) -> Array:
    def with_slope(parameters: tuple[Mixture, Array, Array], w: Array) -> tuple[Array, Array]:
        copula, given, target = parameters
        return jax.jvp(lambda w: _excess(copula, w, given, target), (w,), (jnp.ones_like(w),))

    reach = jax.lax.stop_gradient(_reach(given, target))
    start = jax.lax.stop_gradient(jnp.arcsinh(target))
    return jnp.sinh(rising_root(with_slope, (copula, given, target), start, -reach, reach))


def _with_parts(copula: Mixture, polynomial: AnyArray, u: Level, v: Level) -> AnyArray:
    """The log-density of the mixture, given that of its polynomial."""
    logs = [log_share(part.share) + part.log_density(u, v) for part in copula.parts]
    return reduce(
        namespace(copula, polynomial).logaddexp, logs, log_share(copula.share) + polynomial
    )


def _log_polynomial_density(weights: AnyArray, u: Level, v: Level) -> AnyArray:
    return _log_polynomial(weights.shape[-1] * weights, u, v)


def _log_polynomial(coefficients: AnyArray, u: Level, v: Level) -> AnyArray:
    """log sum_ik coefficients_ik beta_i(u) b_k(v), for beta densities and the Bernstein basis."""
    on_arrays = _compiled_polynomial if in_jax(coefficients, u.logit, v.logit) else _from_logits
    return on_arrays(coefficients, u.logit, v.logit)


def _from_logits(coefficients: AnyArray, u_logit: AnyArray, v_logit: AnyArray) -> AnyArray:
    u, v = Level(u_logit), Level(v_logit)
    xp, (rows, _) = namespace(coefficients, u.logit, v.logit), coefficients.shape[-2:]
    is_low = v.logit < 0
    near = xp.where(is_low, v.logit, -v.logit)
    low, high = (_log_row_sums(side, near) for side in (coefficients, coefficients[..., ::-1]))
    sums = xp.where(is_low[..., None], low, high)

    i = np.arange(rows, dtype=coefficients.dtype)
    factors = np.log(rows * comb(rows - 1, np.arange(rows))).astype(i.dtype)
    terms = factors + i * u.log[..., None] + i[::-1] * u.complement.log[..., None] + sums
    top = constant(terms.max(axis=-1))
    return top + xp.log(xp.exp(terms - top[..., None]).sum(axis=-1))


_compiled_polynomial = program(_from_logits)


def _log_row_sums(coefficients: AnyArray, logit: AnyArray) -> AnyArray:
    """log sum_k coefficients_ik b_k(v) for each row i, where v is at most 1 / 2.

    With r = v / (1 - v), that is (1 - v)^m sum_k c_ik C(m, k) r^k. The power of a row's first
    positive term is taken out, and what is left cannot underflow.
    """
    xp, width = namespace(coefficients, logit), coefficients.shape[-1]
    k, dtype = np.arange(width), coefficients.dtype
    first = (coefficients > 0).argmax(axis=-1)
    scaled = coefficients * np.asarray(comb(width - 1, k), dtype)
    padded = xp.concatenate([scaled, xp.zeros_like(scaled)], axis=-1)
    shifted = xp.take_along_axis(padded, first[..., None] + k, axis=-1)
    sums = times(xp.exp(k.astype(dtype) * logit[..., None]), shifted.swapaxes(-1, -2))
    taken_out = first.astype(dtype) * logit[..., None] - (width - 1) * softplus(logit)[..., None]
    return taken_out + log_share(sums)
