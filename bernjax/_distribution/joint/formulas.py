"""The methods of a copula at points of the unit square, on NumPy's arrays or JAX's.

The density is sum_ik weights_ik beta_i(u) beta_k(v), mixed with any parametric parts. Leading axes
of the weights broadcast against the points. `logits.py` has the same for the far tails.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, roots_sh_legendre

from bernjax._distribution.basis import basis, matmul, sums_from_top
from bernjax._runtime.arrays import AnyArray, Scalar, namespace

from .levels import Level
from .parametric import Part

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
    return namespace(t).moveaxis(basis(width - 1, t, 1 - t, width), 0, -1).astype(t.dtype)


def beta_cdfs(width: int, t: AnyArray) -> AnyArray:
    cdfs = sums_from_top(basis(width, t, 1 - t)[1:])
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
