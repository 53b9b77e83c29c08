"""From the log-likelihood of each row to the covariance of the estimates.

For independent rows the covariance is the inverse of the information I, which is minus the Hessian
of the log-likelihood. Otherwise it is the sandwich

    I^-1 (V + P) I^-1,

where V is the variance of the total score and P the Hessian of any penalty, which counts as a
prior. V comes from the rows' scores: with the weights squared, summed within clusters, or along a
chain.

A covariance is kept as directions that are each one standard error long. Along those I is the
identity, so a row's score along them is its *influence*: how far it moves the estimate. A fit in
two stages adds to that what the row does through the first stage, and then takes the same sandwich.
"""

from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Scalar,
    constant,
    in_jax,
    jacobian,
    map_first_axis,
    matmul,
    namespace,
    record,
    segment_sum,
)
from bernjax._solve.objective import Objective
from bernjax._solve.quadratic import eigh, principal_directions

# A quantity is undetermined once flat directions, at the least variance that they can have, add
# this share to its variance. Rounding adds far less to a quantity that does not depend on them.
_FLAT_SHARE = 0.1
_ROWS_FOR_EACH_PARAMETER = 22, 32  # between these, the correction for leverage sets in


class Covariance(NamedTuple):
    """Independent directions in which p estimates vary, each one standard error long.

    Along a flat direction the data do not determine the parameters. Its length is a lower bound.
    """

    factor: AnyArray  # (k, p): with no flat direction, the covariance is factor.T @ factor
    flat: AnyArray  # (k,) flags

    @classmethod
    def of(cls, factor: AnyArray) -> "Covariance":
        """With no flat direction."""
        return cls(factor, np.zeros(len(factor), bool))

    def determined(self) -> Array:
        """The factor, with zeros in place of the flat directions."""
        return namespace(self).where(self.flat[:, None], 0, self.factor)

    def errors(self, slopes: AnyArray) -> Array:
        """The standard errors of m quantities, from their (k, m) slopes along the directions."""
        # Squares of float32 slopes could overflow or vanish.
        xp, size = namespace(self, slopes), constant(abs(slopes).max(axis=0, initial=0))
        squares = (slopes / xp.where(size > 0, size, 1)) ** 2
        variance = xp.where(self.flat[:, None], 0, squares).sum(axis=0)
        flat_variance = xp.where(self.flat[:, None], squares, 0).sum(axis=0)
        is_determined = flat_variance <= _FLAT_SHARE * variance  # and so not NaN
        error = size * xp.sqrt(xp.where(variance > 0, variance, 1))
        return xp.where(is_determined, error, np.inf)

    def standard_errors(self) -> Array:
        """Those of the parameters; infinite for one that is undetermined."""
        return self.errors(self.factor)

    def matrix(self) -> Array:
        """The (p, p) covariance. An undetermined parameter has inf, and NaN off the diagonal."""
        factor, unknown = self.determined(), jnp.isinf(self.standard_errors())
        filler = jnp.where(jnp.eye(len(unknown), dtype=bool), jnp.inf, jnp.nan)
        return jnp.where(unknown[:, None] | unknown[None, :], filler, matmul(factor.T, factor))


class Groups(NamedTuple):
    """Clusters, or the steps of a chain. All but `totals` have an entry for each row as drawn."""

    row: AnyArray  # which of the influences is that row's: alike rows may share one
    group: AnyArray
    weights: AnyArray
    totals: AnyArray  # of the weights, for each group


@record
class Dependence:
    """How the rows' counts would vary from one sample to another."""

    counts: AnyArray
    variances: AnyArray  # of each count, if there are no groups: c for c copies, w^2 for a weight
    groups: Groups | None = None
    is_chain: bool = field(default=False, metadata={"static": True})
    # Whether the number of rows or clusters is itself Poisson, so that their mean varies the total.
    is_poisson: bool = field(default=False, metadata={"static": True})


def information(
    log_likelihoods: Callable[[Array], Array], weights: AnyArray, params: AnyArray
) -> Array:
    """Minus the Hessian of the weighted sum of the rows' log-likelihoods, by autodiff."""
    gradient = Objective(log_likelihoods, jnp.asarray(weights)).gradient
    hessian = jacobian(gradient, jnp.asarray(params))
    return -(hessian + hessian.T) / 2


def robust_covariance(
    log_likelihoods: Callable[[Array], Array],
    params: AnyArray,
    plain: Covariance,
    dependence: Dependence | None,
    penalty: AnyArray | None = None,
) -> Covariance:
    """The sandwich for a fit in one stage, from scores by autodiff.

    Args:
        log_likelihoods: From the (p,) parameters to a value for each row, without its weight.
        params: The estimates.
        plain: `from_information` of the weighted log-likelihood there, with the penalty.
        dependence: None if the rows are independent copies, for which `plain` is right.
        penalty: Its (p, p) Hessian.
    """
    if dependence is None:
        return plain
    scores = Objective(log_likelihoods, jnp.asarray(dependence.counts)).scores(jnp.asarray(params))
    return from_scores(scores, plain, dependence, penalty)


def from_scores(
    scores: AnyArray, plain: Covariance, dependence: Dependence, penalty: AnyArray | None
) -> Covariance:
    """The same from the (rows, p) scores themselves."""
    factor = plain.determined()
    prior = 0.0 if penalty is None else matmul(matmul(factor, penalty), factor.T)
    return sandwich(plain, matmul(scores, factor.T), dependence, prior)


def with_leverage(scores: Array, plain: Covariance, counts: AnyArray) -> Covariance:
    """`plain`, plus what the jackknife adds to the sandwich. The rows are independent copies.

    A flexible model bends towards each row, and so hides some of that row's influence u. Left out,
    the row would move the estimates about 1 + |u|^2 times as far. The correction fades out where
    few rows decide each parameter, as the bins of a histogram do, since it would be mostly noise.
    """
    influences = matmul(scores, plain.determined().T)
    leverages = jnp.where(counts != 0, (influences**2).sum(axis=1), 0)
    few, many = _ROWS_FOR_EACH_PARAMETER
    rows = counts.sum() / jnp.maximum(matmul(counts, leverages), 1)
    excess = ((rows - few) / (many - few)).clip(0, 1) * leverages * (2 + leverages)
    uncentred = Dependence(counts, counts * excess, is_poisson=True)
    return sandwich(plain, influences, uncentred, jnp.eye(len(plain.flat), dtype=scores.dtype))


def from_information(information: AnyArray) -> Covariance:
    """The inverse of a (p, p) information matrix. What does not curve down is flat."""
    directions = _differentiable_directions if in_jax(information) else principal_directions
    factor, signs = directions(information)
    return Covariance(factor, signs <= 0)


_differentiable_directions = jax.custom_jvp(principal_directions)


@_differentiable_directions.defjvp
def _directions_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Eigenvectors have no derivative where eigenvalues tie. Only F.T @ F matters, and
    # dF = -(F dI F.T) F / 2 gives that the derivative of an inverse.
    factor, signs = _differentiable_directions(*primals)
    curved = jnp.where(signs[:, None] > 0, factor, 0)
    change = matmul(matmul(curved, tangents[0]), curved.T)
    return (factor, signs), (-matmul(change, curved) / 2, jnp.zeros_like(signs))


def sandwich(
    covariance: Covariance, influences: AnyArray, dependence: Dependence, prior: Scalar = 0.0
) -> Covariance:
    """The covariance of estimates that each row moves by its count times its influence.

    Args:
        covariance: Its k directions are those of the influences. Flat ones stay as they are.
        influences: (rows, k). That of a row whose count is 0 may be anything.
        dependence: How the counts vary.
        prior: (k, k): a further variance, which the rows do not show.
    """
    variance = variance_of_total(influences, dependence) + prior
    root = (_differentiable_root if in_jax(variance) else _square_root)(variance)
    varied = matmul(root, covariance.determined()).astype(covariance.factor.dtype)
    return covariance._replace(
        factor=namespace(varied).where(covariance.flat[:, None], covariance.factor, varied)
    )


def variance_of_total(values: AnyArray, dependence: Dependence) -> Array:
    """The (k, k) covariance of the sum of the (rows, k) values, each times its count."""
    centred, groups = _centred(values, dependence), dependence.groups
    if groups is None:
        return matmul(centred.T * dependence.variances[None, :], centred)
    row, group = groups.row.astype(int), groups.group.astype(int)

    def totals(column: AnyArray) -> Array:
        return segment_sum(groups.weights * column[row], group, len(groups.totals))

    # A column at a time, as there may be millions of rows.
    terms = map_first_axis(totals, centred.T, groups).T
    count = (groups.totals != 0).sum(dtype=terms.dtype)
    if dependence.is_chain:
        return _long_run_variance(terms, count)
    return matmul(terms.T, terms) * count / (count - (not dependence.is_poisson))  # less the mean's


def design_effect(features: AnyArray, dependence: Dependence) -> Array:
    """How many counts are worth one independent row, for the means of (rows, k) features."""
    if_independent = matmul(dependence.counts, _centred(features, dependence) ** 2).sum()
    return variance_of_total(features, dependence).trace() / if_independent


def _centred(values: AnyArray, dependence: Dependence) -> AnyArray:
    counts = dependence.counts
    values = namespace(values, counts).where(counts[:, None] != 0, values, 0)
    return (
        values if dependence.is_poisson else values - matmul(counts, values)[None, :] / counts.sum()
    )


def _long_run_variance(series: Array, count: Array) -> Array:
    """The covariance of the sum of a centred (n, k) series, of which `count` rows are not padding.

    Autocovariances count fully up to twice the longest autocorrelation time, where those of an
    autoregression have fallen to 2%, and fade out by four times it: a flat-top window.
    """
    xp, size = namespace(series), len(series)
    length = _fft_length(size)
    time = constant(autocorrelation_time(series).max())
    time = xp.minimum(time, count / 24)  # so that the window spans at most a quarter of the rows
    lags = xp.arange(length, dtype=series.dtype)
    window = xp.clip(2 - xp.minimum(lags, length - lags) / (2 * time), 0, 1)
    spectrum = xp.fft.rfft(series.T, length) * xp.fft.rfft(window)[None, :]
    smoothed = xp.fft.irfft(spectrum, length)[:, :size]
    # Centring lowered each autocovariance by the variance of the mean.
    return matmul(smoothed, series) / (1 - window.sum() / count)


def autocorrelation_time(series: AnyArray) -> Array:
    """How many rows are worth one, for each column of a centred (n, k) series. At least 1.

    This is Geyer's estimate: autocorrelations are summed in pairs, while the pairs are positive.
    """
    xp, (size, width) = namespace(series), series.shape
    power = abs(xp.fft.rfft(series.T, _fft_length(size))) ** 2
    covariances = xp.fft.irfft(power)[:, : size + size % 2]
    variances = covariances[:, :1]
    pairs = covariances.reshape(width, -1, 2).sum(axis=2) / xp.where(variances > 0, variances, 1)
    first_negative = xp.argmax(pairs <= 0, axis=1)
    initial = xp.arange(pairs.shape[1])[None, :] < first_negative[:, None]
    return xp.maximum(2 * xp.where(initial, pairs, 0).sum(axis=1) - 1, 1)


def _fft_length(size: int) -> int:
    """A power of two that is long enough for no lag to wrap around."""
    return 1 << (2 * size - 1).bit_length()


def _square_root(matrix: AnyArray) -> Array:
    """The symmetric root of a covariance. Negative eigenvalues, which are noise, count as 0."""
    values, vectors = eigh(matrix)
    return matmul(vectors * values.clip(min=0)[None, :] ** 0.5, vectors.T)


_differentiable_root = jax.custom_jvp(_square_root)


@_differentiable_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # R dR + dR R = dM, solved in the basis of eigenvectors, is finite where eigenvalues tie.
    root = _differentiable_root(*primals)
    values, vectors = eigh(root)
    sums = values[:, None] + values[None, :]
    sums = jnp.where(sums > jnp.finfo(sums.dtype).eps ** 0.5 * values[-1], sums, jnp.inf)
    change = matmul(matmul(vectors.T, tangents[0]), vectors) / sums
    return root, matmul(matmul(vectors, change), vectors.T)
