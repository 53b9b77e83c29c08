"""The methods of a copula, on NumPy's arrays or JAX's.

The density is sum_ik weights_ik beta_i(u) beta_k(v), mixed with any parametric parts. Leading axes
of the weights broadcast against the points, which lie in [0, 1].
"""

from functools import cache
from typing import NamedTuple, Self

import jax
import numpy as np
from scipy.special import expit, roots_sh_legendre

from bernjax._distribution.roots import rising_root
from bernjax._problem.basis import basis, log_basis, matmul, sums_from_top
from bernjax._runtime.arrays import AnyArray, Scalar, either, namespace, special

from .parametric import Part, inside


class Mixture(NamedTuple):
    weights: AnyArray  # (..., rows, columns), summing to 1
    parts: tuple[Part, ...] = ()

    @property
    def share(self) -> Scalar:
        """What the parts leave to the polynomial."""
        rest = 1 - sum(part.share for part in self.parts)
        return namespace(rest).where(rest < 0, 0, rest)

    def transposed(self) -> Self:
        return type(self)(self.weights.swapaxes(-1, -2), tuple(p.transposed() for p in self.parts))


def _densities(width: int, t: AnyArray) -> AnyArray:
    return namespace(t).moveaxis(basis(width, width - 1, t, 1 - t, width), 0, -1)


def _cdfs(width: int, t: AnyArray) -> AnyArray:
    return namespace(t).moveaxis(sums_from_top(basis(width + 1, width, t, 1 - t)[1:]), 0, -1)


def _slice(weights: AnyArray, first: AnyArray) -> AnyArray:
    """The weights of the second variable's components, given those of the first's."""
    return (
        matmul(first, weights) if weights.ndim == 2 else (first[..., None] * weights).sum(axis=-2)
    )


def _polynomial(copula: Mixture, first: AnyArray, second: AnyArray) -> AnyArray:
    return copula.share * (_slice(copula.weights, first) * second).sum(axis=-1)


def prob(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    xp, (rows, columns) = namespace(copula, u), copula.weights.shape[-2:]
    own = _polynomial(copula, _densities(rows, u), _densities(columns, v))
    return own + sum(part.share * xp.exp(part.terms(u, v)[0]) for part in copula.parts)


def _slope(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    """dC/du, which is P(V <= v | U = u)."""
    rows, columns = copula.weights.shape[-2:]
    own = _polynomial(copula, _densities(rows, u), _cdfs(columns, v))
    return own + sum(part.share * part.terms(u, v)[1] for part in copula.parts)


def log_prob(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    xp, density = namespace(copula, u), prob(copula, u, v)
    faint = density < np.finfo(density.dtype).tiny ** 0.75
    usual = xp.log(xp.where(faint, 1, density))

    def with_faint() -> AnyArray:
        exact = _by_logarithms(copula, xp.where(faint, u, 0.5), xp.where(faint, v, 0.5))
        return xp.where(faint, exact, usual)

    return either(faint.any(), with_faint, lambda: usual)


def _by_logarithms(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    """The same without underflow, at the price of a table for each point."""
    xp, (rows, columns) = namespace(copula, u), copula.weights.shape[-2:]

    def log(share: Scalar) -> AnyArray:
        return xp.where(share > 0, xp.log(xp.where(share > 0, share, 1)), -np.inf)

    first, second = (
        log_basis(width - 1, xp.arange(width), t[..., None], 1 - t[..., None], width)
        for width, t in ((rows, u), (columns, v))
    )
    table = first[..., None] + second[..., None, :] + log(rows * columns * copula.weights)
    total = special(table).logsumexp(table, axis=(-2, -1)) + log(copula.share)
    for part in copula.parts:
        total = xp.logaddexp(total, log(part.share) + part.terms(u, v)[0])
    return total


def cdf(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    xp, (rows, columns) = namespace(copula, u), copula.weights.shape[-2:]
    own = _polynomial(copula, _cdfs(rows, u), _cdfs(columns, v))
    total = own + sum(part.share * part.cdf(u, v) for part in copula.parts)
    return xp.where(total < 0, 0, xp.where(total > 1, 1, total))


def conditional_cdf(copula: Mixture, u: AnyArray, v: AnyArray) -> AnyArray:
    xp, value = namespace(copula, u), _slope(copula, u, v)
    value = xp.where((v == 1) | (value > 1), 1, xp.where((v == 0) | (value < 0), 0, value))
    return xp.where(xp.isnan(u), np.nan, value)


def conditional_icdf(copula: Mixture, u: AnyArray, q: AnyArray) -> AnyArray:
    """Solved for the logit of v."""
    xp, sigmoid = namespace(copula, u), special(copula, u).expit

    def excess(parameters: tuple, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        copula, u, q = parameters
        v = sigmoid(z)
        return _slope(copula, u, v) - q, prob(copula, u, v) * v * sigmoid(-z)

    level = inside(q) + 0 * u + 0 * copula.weights[..., 0, 0]
    reach = float(-np.log(np.finfo(level.dtype).eps))
    z = rising_root(excess, (copula, u, level), xp.log(level / (1 - level)), -reach, reach)
    return xp.where(xp.isnan(level), np.nan, xp.where(q == 0, 0, xp.where(q == 1, 1, sigmoid(z))))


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
    return jax.tree.map(lambda a: namespace(copula).asarray(a.reshape(shape), weights.dtype), rule)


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
