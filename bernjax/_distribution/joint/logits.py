"""A copula's log-density and conditional cdf from logits, with no underflow however far out."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb

from bernjax._distribution.roots import rising_root
from bernjax._distribution.tails import NOTHING
from bernjax._runtime.arrays import AnyArray, constant, in_jax, namespace
from bernjax._runtime.programs import program

from . import formulas
from .formulas import Mixture, times
from .levels import FARTHEST, Level, log_share, softplus


def log_density(copula: Mixture, u: Level, v: Level) -> AnyArray:
    return _with_parts(copula, _log_polynomial_density(copula.weights, u, v), u, v)


def log_prob(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    """The same at probabilities. It has the derivatives at the edges and at weights of 0 too."""
    xp, density = namespace(copula, u), formulas.prob(Mixture(copula.weights), u, v)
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
