"""Two things from the paper that need no fit: a bound on the degree, and Vitale's estimator."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from bernjax._core.checks import real_vector, valid_degree
from bernjax._data.sample import Sample, prepare
from bernjax._distribution.bernstein import Bernstein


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
