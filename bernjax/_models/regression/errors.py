"""The covariance of a regression's parameters: from the information, or a sandwich."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._distribution.links import LINKS
from bernjax._inference.covariance import Covariance, from_information, matmul
from bernjax._inference.sandwich import sandwich
from bernjax._runtime.arrays import AnyArray
from bernjax._runtime.programs import program

from .likelihood import Likelihood
from .rows import Dependence, Rows
from .search import Maximum

# Precisions of a normal prior on each entry of theta. The faint one, a standard deviation of 10,
# bounds the directions that the data leave open; the other holds an entry where it is.
_FAINT, _FIXED = 1e-2, 1e10


class ParameterErrors(NamedTuple):
    factor: AnyArray
    covariance: AnyArray  # factor.T @ factor
    standard_errors: AnyArray  # infinite for a parameter that the data do not determine


def errors(
    link: str, dependence: Dependence, rows: Rows, found: Maximum, fixes_zeros: bool
) -> ParameterErrors:
    """The inverse of the information if the rows are independent, and else a sandwich.

    The sandwich needs each row's score, the gradient of its log-likelihood. With clusters it sums
    the scores within each, and takes their variance between clusters. That is the sandwich's meat,
    and the inverse of the information its bread.

    With `fixes_zeros`, an entry of theta at its bound of 0 is taken as known. The refit behind
    intervals has many such entries, and freeing them makes intervals far wider than they need be.
    """
    is_theta = np.arange(len(found.params)) < len(found.params) - 2 - len(rows.design)
    is_held = (found.params == 0) & fixes_zeros
    prior = is_theta * (_FAINT + _FIXED * is_held)
    if dependence.is_dependent or dependence.is_weighted:
        return _from_sandwich(
            found.information, prior, _scores(link, rows, found), rows, dependence
        )
    return _from_information(found.information, prior)


@program
def _from_information(information: AnyArray, prior: AnyArray) -> ParameterErrors:
    return _errors_of(from_information(information + jnp.diag(prior).astype(information.dtype)))


@partial(program, static=1)
def _scores(link: str, rows: Rows, found: Maximum) -> Array:
    likelihood = Likelihood.at_degree(LINKS[link], rows, found.degree, found.params)
    return jax.jacfwd(likelihood.of_rows)(found.params)


@program
def _from_sandwich(
    information: AnyArray, prior: AnyArray, scores: Array, rows: Rows, dependence: Dependence
) -> ParameterErrors:
    penalty = jnp.diag(prior).astype(information.dtype)
    plain = from_information(information + penalty)
    weights, clusters = jax.tree.map(jnp.asarray, (rows.weights, dependence.clusters))
    robust = sandwich(
        plain, scores, weights, chain=dependence.is_chain, clusters=clusters, penalty=penalty
    )
    # Under a trace it is not known beforehand whether the weights are counts.
    is_model_based = rows.are_counts & (not dependence.is_dependent)
    return _errors_of(
        robust._replace(factor=jnp.where(is_model_based, plain.factor, robust.factor))
    )


def _errors_of(covariance: Covariance) -> ParameterErrors:
    factor = covariance.factor
    return ParameterErrors(factor, matmul(factor.T, factor), covariance.standard_errors())
