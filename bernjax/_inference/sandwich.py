"""The sandwich covariance, for rows that are weighted, clustered, or steps of a chain."""

import jax
import jax.numpy as jnp
from jax import Array

from .covariance import Covariance, matmul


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
