"""The covariance of a regression's parameters: from the information, or a sandwich."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bernjax._distribution.links import LINKS
from bernjax._inference.covariance import from_information, matmul
from bernjax._inference.sandwich import sandwich
from bernjax._runtime.arrays import AnyArray, Flag
from bernjax._runtime.programs import program

from .likelihood import Likelihood
from .rows import Rows, Sampling

# Precisions of a normal prior on each entry of theta. The faint one, a standard deviation of 10,
# bounds the directions that the data leave open; the other holds an entry where it is.
_FAINT, _FIXED = 1e-2, 1e10


class Errors(NamedTuple):
    log_likelihood: AnyArray
    factor: AnyArray
    covariance: AnyArray  # factor.T @ factor
    standard_errors: AnyArray  # infinite for a parameter that the data do not determine


@partial(program, static=1)
def errors(
    link: str, sampling: Sampling, rows: Rows, degree: AnyArray, params: AnyArray, holds_zeros: Flag
) -> Errors:
    """The inverse of the information if the rows are independent, and else a sandwich.

    The sandwich needs each row's score, the gradient of its log-likelihood. With clusters it sums
    the scores within each, and takes their variance between clusters.
    """
    likelihood = Likelihood.at_degree(LINKS[link], rows, degree, params)
    value, _, information = likelihood.local(params)
    is_theta = jnp.arange(len(params)) < len(params) - 2 - len(rows.codes)
    precisions = jnp.where(is_theta, jnp.where(holds_zeros & (params == 0), _FIXED, _FAINT), 0)
    prior = jnp.diag(precisions.astype(params.dtype))
    covariance = from_information(information + prior)

    if sampling.is_dependent or sampling.is_weighted:
        scores = jax.jacfwd(likelihood.of_rows)(params)
        weights, clusters = jax.tree.map(jnp.asarray, (rows.weights, sampling.clusters))
        robust = sandwich(
            covariance, scores, weights, chain=sampling.is_chain, clusters=clusters, penalty=prior
        )
        needs_none = rows.are_counts & (not sampling.is_dependent)
        covariance = robust._replace(factor=jnp.where(needs_none, covariance.factor, robust.factor))
    factor = covariance.factor
    return Errors(value, factor, matmul(factor.T, factor), covariance.standard_errors())
