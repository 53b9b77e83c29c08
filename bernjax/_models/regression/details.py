"""What a fitted regression knows besides its parameters. It keeps none of the rows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._data.covariates import Term
from bernjax._data.responses import Responses
from bernjax._distribution.baseline import Baseline
from bernjax._inference.covariance import Covariance
from bernjax._runtime.arrays import AnyArray, Scalar
from bernjax._runtime.programs import program

from .diagnostics import Diagnostics
from .rows import Rows

KINDS = ("exact", "right-censored", "left-censored", "in an interval")
SIZES = ("n", *KINDS, "entered late", "at an end", "effective", "left out", "clusters")


class Description(NamedTuple):
    """What a refit to new rows shares. It is static, so it holds no number from the data."""

    link: str
    terms: tuple[Term, ...]
    response: str
    sampling: str
    is_selected: bool  # whether the degree was chosen
    saved_warnings: str = ""  # those of a model from a file, which has no diagnostics


class Wider(NamedTuple):
    """The fit behind intervals: theta, b, a and beta, and a root of their covariance."""

    parameters: AnyArray
    factor: AnyArray  # the covariance is factor.T @ factor

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.factor, np.zeros(len(self.factor), bool))  # pyright: ignore


class Details(NamedTuple):
    """All are floats, so that `jax.grad` accepts a model that holds them."""

    centres: AnyArray  # the average row of the design matrix
    sizes: dict[str, Scalar]  # for each of `SIZES`
    log_likelihood: Scalar
    status: Scalar
    covariance: AnyArray  # of the coefficients
    standard_errors: AnyArray
    wider: Wider
    step: Scalar  # the width of the intervals that tied responses were taken as; or 0
    follow_up: Scalar  # the last z that was seen, if some rows are right-censored; else inf
    diagnostics: Diagnostics | None


class Parts(NamedTuple):
    """The fields of one concrete `Regression`, for what reports or saves it."""

    coefficients: AnyArray
    baseline: Baseline
    details: Details
    description: Description


@program
def count_rows(
    data: Responses, rows: Rows, low: Scalar, high: Scalar
) -> tuple[dict[str, Array], Array]:
    """All of `SIZES` but the clusters, and the end of follow-up."""
    weights, exact = jnp.asarray(data.weights), data.lower == data.upper
    right = ~exact & (rows.upper == jnp.inf)
    left = ~exact & ~right & (rows.lower == -jnp.inf)
    kinds = dict(zip(KINDS, (exact, right, left, ~(exact | right | left)), strict=True)) | {
        "n": True,
        "entered late": rows.entry is not None and rows.entry > -jnp.inf,
        "at an end": exact & ((data.lower == low) | (data.lower == high)),
    }
    sizes = {name: jnp.where(flags, weights, 0).sum() for name, flags in kinds.items()}
    sizes["effective"] = jnp.where(rows.are_counts, 0, rows.weights.sum())
    sizes["left out"] = jnp.asarray(data.left_out, weights.dtype)
    limits = jnp.stack([rows.lower, rows.upper])
    last = limits.max(where=limits < jnp.inf, initial=-jnp.inf)
    return sizes, jnp.where(sizes["right-censored"] > 0, last, jnp.inf)
