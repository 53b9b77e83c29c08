"""The covariance of estimates, from an information matrix that may be singular.

The sandwich covariance, for rows that are weighted, clustered, or steps of a chain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from bernjax._core.arrays import AnyArray, matmul

# A quantity is undetermined once flat directions, at the least variance that they can have, add
# this share to its variance. Rounding adds far less to a quantity that does not depend on them.
_FLAT_SHARE = 0.1


class Covariance(NamedTuple):
    """Independent directions in which p estimates vary, each one standard error long.

    Along a flat direction the data do not determine the parameters. Its length is a lower bound.
    """

    factor: Array  # (k, p): with no flat direction, the covariance is factor.T @ factor
    flat: Array  # (k,) flags

    def determined(self) -> Array:
        """The factor, with zeros in place of the flat directions."""
        return jnp.where(self.flat[:, None], 0, self.factor)

    def solve(self, vector: Array) -> Array:
        """A generalised inverse of the information, times `vector`."""
        factor = self.determined()
        return matmul(matmul(factor, vector), factor)

    def errors(self, slopes: Array) -> Array:
        """The standard errors of m quantities, from their (k, m) slopes along the directions."""
        # Squares of float32 slopes could overflow or vanish.
        size = jax.lax.stop_gradient(abs(slopes).max(axis=0, initial=0))
        squares = (slopes / jnp.where(size > 0, size, 1)) ** 2
        variance = jnp.where(self.flat[:, None], 0, squares).sum(axis=0)
        flat_variance = jnp.where(self.flat[:, None], squares, 0).sum(axis=0)
        is_determined = flat_variance <= _FLAT_SHARE * variance  # and so not NaN
        error = size * jnp.sqrt(jnp.where(variance > 0, variance, 1))
        return jnp.where(is_determined, error, jnp.inf)

    def standard_errors(self) -> Array:
        """Those of the parameters; infinite for one that is undetermined."""
        return self.errors(self.factor)

    def matrix(self) -> Array:
        """The (p, p) covariance. An undetermined parameter has inf, and NaN off the diagonal."""
        factor, unknown = self.determined(), jnp.isinf(self.standard_errors())
        filler = jnp.where(jnp.eye(len(unknown), dtype=bool), jnp.inf, jnp.nan)
        return jnp.where(unknown[:, None] | unknown[None, :], filler, matmul(factor.T, factor))


def rounding(dtype: DTypeLike) -> float:
    """The relative error of an information matrix: a long sum loses a quarter of its digits."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def principal_directions(information: Array) -> tuple[Array, Array]:
    """Rows F and signs s, for which F @ information @ F.T is diag(s), from least to greatest.

    A sign is 1 where the log-likelihood curves down, -1 where it curves up, and 0 where rounding
    hides its curvature. The matrix is first scaled to a unit diagonal, so units do not matter.
    """
    diagonal = abs(jnp.diagonal(information))
    scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    values, vectors = jnp.linalg.eigh(information / scales[:, None] / scales[None, :])
    least = rounding(values.dtype)
    signs = jnp.where(abs(values) > least, jnp.sign(values), 0)
    lengths = jax.lax.rsqrt(jnp.maximum(abs(values), least))
    return lengths[:, None] * vectors.T / scales[None, :], signs


def from_information(information: AnyArray) -> Covariance:
    """The inverse of a (p, p) information matrix. What does not curve down is flat."""
    factor, signs = _differentiable_directions(jnp.asarray(information))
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
    covariance: Covariance,
    scores: Array,
    weights: Array,
    *,
    chain: bool = False,
    clusters: Array | None = None,
    penalty: Array | None = None,
) -> Covariance:
    """I^-1 (V + P) I^-1, where V is the variance of the total score, estimated from the rows.

    Args:
        covariance: The inverse of the information I of the weighted, penalised log-likelihood.
        scores: (n, p): the gradient of each row's log-likelihood, without its weight.
        weights: (n,). A row of weight 0 is absent, whatever its score.
        chain: Whether the rows are the steps of a chain, in order.
        clusters: (n,) codes below n, from `cluster_codes`.
        penalty: The (p, p) Hessian P of a penalty, which then counts as a prior.
    """
    factor = covariance.determined()
    # Along the rows of the factor I is the identity, which leaves only the middle term.
    scores = matmul(jnp.where(weights[:, None] > 0, scores, 0), factor.T)
    middle = variance_of_total(scores, weights, chain=chain, clusters=clusters)
    if penalty is not None:
        middle = middle + matmul(matmul(factor, penalty), factor.T)
    varied = matmul(square_root(middle), factor)
    return Covariance(
        jnp.where(covariance.flat[:, None], covariance.factor, varied), covariance.flat
    )


def variance_of_total(
    values: Array, weights: Array, *, chain: bool = False, clusters: Array | None = None
) -> Array:
    """The (k, k) covariance of sum_i weights[i] * values[i], for finite values of shape (n, k)."""
    mean = matmul(weights, values) / weights.sum()
    terms = weights[:, None] * (values - mean[None, :])
    if clusters is not None:
        terms = jax.ops.segment_sum(terms, clusters, len(terms))
        weights = jax.ops.segment_sum(weights, clusters, len(weights))
    count = jnp.sum(weights > 0, dtype=terms.dtype)
    if chain:
        return long_run_variance(terms, count)
    return matmul(terms.T, terms) * count / (count - 1)  # the mean took one degree of freedom


def long_run_variance(series: Array, count: Array) -> Array:
    """The covariance of the sum of a centred (n, k) series, of which `count` rows are not padding.

    Autocovariances count fully up to twice the longest autocorrelation time, where those of an
    autoregression have fallen to 2%, and fade out by four times it: a flat-top window.
    """
    size = len(series)
    length = _fft_length(size)
    time = jax.lax.stop_gradient(autocorrelation_time(series).max())
    time = jnp.minimum(time, count / 24)  # so that the window spans at most a quarter of the rows
    lags = jnp.arange(length, dtype=series.dtype)
    window = jnp.clip(2 - jnp.minimum(lags, length - lags) / (2 * time), 0, 1)
    spectrum = jnp.fft.rfft(series.T, length) * jnp.fft.rfft(window)[None, :]
    smoothed = jnp.fft.irfft(spectrum, length)[:, :size]
    # Centring lowered each autocovariance by the variance of the mean.
    return matmul(smoothed, series) / (1 - window.sum() / count)


def autocorrelation_time(series: Array) -> Array:
    """How many rows are worth one, for each column of a centred (n, k) series. At least 1.

    This is Geyer's estimate: autocorrelations are summed in pairs, while the pairs are positive.
    """
    size, width = series.shape
    power = abs(jnp.fft.rfft(series.T, _fft_length(size))) ** 2
    covariances = jnp.fft.irfft(power)[:, : size + size % 2]
    variances = covariances[:, :1]
    pairs = covariances.reshape(width, -1, 2).sum(axis=2) / jnp.where(variances > 0, variances, 1)
    first_negative = jnp.argmax(pairs <= 0, axis=1)
    initial = jnp.arange(pairs.shape[1])[None, :] < first_negative[:, None]
    return jnp.maximum(2 * jnp.where(initial, pairs, 0).sum(axis=1) - 1, 1)


def _fft_length(size: int) -> int:
    """A power of two that is long enough for no lag to wrap around."""
    return 1 << (2 * size - 1).bit_length()


@jax.custom_jvp
def square_root(matrix: Array) -> Array:
    """The symmetric root of a covariance. Negative eigenvalues, which are noise, count as 0."""
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :], vectors.T)


@square_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # R dR + dR R = dM, solved in the basis of eigenvectors, is finite where eigenvalues tie.
    root = square_root(*primals)
    values, vectors = jnp.linalg.eigh(root)
    sums = values[:, None] + values[None, :]
    sums = jnp.where(sums > jnp.finfo(sums.dtype).eps ** 0.5 * values[-1], sums, jnp.inf)
    change = matmul(matmul(vectors.T, tangents[0]), vectors) / sums
    return root, matmul(matmul(vectors, change), vectors.T)
