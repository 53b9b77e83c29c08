"""What the paper gives that needs no fit: a bound on the degree, Vitale's estimator, and the
expected information.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from bernjax._core.arrays import AnyArray, is_traced, matmul
from bernjax._core.basis import scaled_basis
from bernjax._core.checks import real_vector, refuse, valid_degree
from bernjax._core.compiling import program
from bernjax._data.sample import Sample, prepare
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.polynomial import log_polynomial


def _exact(data: Any, support: Sequence[Any] | None) -> Sample:
    return prepare(real_vector(data, "data"), support)


def degree_lower_bound(data: Any, support: Sequence[Any] | None, jackknife: bool = False) -> int:
    """The lowest degree whose components are as narrow as the data (the paper's Section 3.2).

    On the unit scale it is max(1, ceil(rho - 3)), with rho = mean (1 - mean) / variance.
    `jackknife` removes most of rho's bias.

    >>> bj.degree_lower_bound(bj.datasets.old_faithful().eruptions, (0, 7))
    7
    """
    sample = _exact(data, support)
    (counts, t, _), n = jax.tree.leaves(sample.observations), sample.n
    if len(t) < 2 or (jackknife and len(t) == 2 and counts.min() == 1):
        raise ValueError(
            f"The bound divides by the variance, but the {n:.0f} values have none"
            f"{' once one is left out' * (len(t) > 1)}. Pass more distinct values."
        )
    mean = counts @ t / n
    squares = counts @ (t - mean) ** 2
    rho = mean * (1 - mean) * (n - 1) / squares
    if jackknife:
        means = mean - (t - mean) / (n - 1)
        rhos = means * (1 - means) * (n - 2) / (squares - (t - mean) ** 2 * n / (n - 1))
        rho = n * rho - (n - 1) / n * (counts @ rhos)
    return max(1, math.ceil(rho - 3 - 1e-9))


def vitale(data: Any, support: Sequence[Any] | None, degree: int) -> Bernstein:
    """Vitale's (1975) estimator: weight i is the share of the data in cell i of degree + 1.

    Cells are equal and hold their right ends. The first holds its left end too.

    >>> print(bj.vitale([0.1, 0.1, 0.1, 0.9], (0, 1), degree=1).weights)
    [0.75 0.25]
    """
    cells, sample = valid_degree(degree) + 1, _exact(data, support)
    counts, t, _ = jax.tree.leaves(sample.observations)
    # A value on an edge may have been rounded to just past it.
    cell = np.ceil(t * cells * (1 - 1e-14)).clip(1, cells).astype(int) - 1
    totals = np.bincount(cell, counts, cells)
    return Bernstein(totals / sample.n, sample.support.ends)


def fisher_information(dist: Bernstein, indices: Sequence[int] | None = None) -> AnyArray:
    """The expected information of one observation about the weights p_1..p_m.

    Entry (i, k) is the integral of (beta_i - beta_0)(beta_k - beta_0) / f, with beta_i for
    component i. It is inf where that diverges, as it can if f is zero at an end: with p_0 = 0,
    every entry does.

    Args:
        dist: The distribution, or a batch of them.
        indices: The subset of 1..m to keep, in this order. By default all.

    >>> print(bj.fisher_information(bj.Bernstein([0.5, 0.5])).round(6))
    [[1.333333]]
    """
    if not isinstance(dist, Bernstein):
        raise TypeError(f"dist must be a Bernstein, such as `fit.dist`, not {type(dist).__name__}.")
    kept = (
        np.arange(1.0, dist.degree + 1)
        if indices is None
        else real_vector(list(indices), "indices")
    )
    bad = ~np.isin(kept, np.arange(1, dist.degree + 1))
    remedy = "Weight 0 is fixed by the others, so it has no index."
    refuse(bad, kept, f"indices are not whole numbers in 1..{dist.degree}", remedy)
    weights = dist.weights if is_traced(dist.weights) else np.array(dist.weights, float)
    return _expected(weights, kept.astype(int))


@program
@partial(jnp.vectorize, signature="(w)->(k,k)", excluded={1})
def _expected(weights: Array, indices: Array) -> Array:
    # The tanh-sinh rule, whose nodes crowd the ends enough for a density that is tiny there.
    width, degree = len(weights), len(weights) - 1
    s, step = np.linspace(-4, 4, max(2048, 128 * math.isqrt(width)), retstep=True)
    t, u = expit(np.pi * np.sinh(s)), expit(-np.pi * np.sinh(s))
    log_size = np.log(step * np.pi * np.cosh(s) * t * u)
    t, u, log_size = (jnp.asarray(array, weights.dtype) for array in (t, u, log_size))
    log_density = log_polynomial(width * weights, t, u)
    log_scale = (log_density - log_size) / 2
    fixed = jax.lax.stop_gradient(log_scale)
    components = (
        width
        * scaled_basis(width, degree, t, u, fixed)
        * jnp.exp(jnp.where(jnp.isinf(fixed), 0, fixed - log_scale))
    )
    contrasts = components[indices] - components[0]
    zeros_at_top = jnp.argmax(weights[::-1] > 0)
    diverges = (weights[0] == 0) | (2 * degree - indices - indices[:, None] < zeros_at_top)
    return jnp.where(diverges, jnp.inf, matmul(contrasts, contrasts.T))
