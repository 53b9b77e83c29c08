"""Rows that depend on each other: clusters, and stretches of a chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._inference.covariance import matmul
from bernjax._inference.sandwich import variance_of_total
from bernjax._runtime.arrays import AnyArray, bucket, is_traced, padded
from bernjax._runtime.programs import program

from .thinning import Source, typical

# More are merged, which leaves a variance unbiased and adds about 1% of noise to an error.
MOST_GROUPS = 2**13


class Groups(NamedTuple):
    """For each of the user's rows: the row of the `Source` that stands for it, and its group."""

    row: AnyArray
    group: AnyArray
    counts: AnyArray
    totals: AnyArray  # of the counts, for each group

    def with_padding(self) -> "Groups":
        """Concrete groups at one of a few sizes, so that programs are shared."""
        return jax.tree.map(lambda column: padded(column, bucket(len(column), 256)), self)


def variance_of_scores(
    scores: Array, source: Source, groups: Groups | None, is_chain: bool = False
) -> Array:
    """The (k, k) covariance of the total score, from the centred (rows, k) scores of `source`."""
    if groups is None:
        return matmul(scores.T * source.variances, scores)
    row, group, totals = groups.row.astype(int), groups.group.astype(int), groups.totals

    def means(column: Array) -> Array:
        sums = jax.ops.segment_sum(groups.counts * column[row], group, len(totals))
        return sums / jnp.where(totals > 0, totals, 1)

    # One column at a time, since there may be millions of rows.
    return variance_of_total(jax.lax.map(means, scores.T).T, jnp.asarray(totals), chain=is_chain)


def cluster_efficiency(source: Source, groups: Groups) -> Array:
    """The effective sample size over the sum of the counts: 1 over the design effect."""
    if not is_traced(source, groups):
        source, groups = source.with_padding(), groups.with_padding()
    return _cluster_efficiency(source, groups)[()]


@program
def _cluster_efficiency(source: Source, groups: Groups) -> Array:
    # It is measured on cosines of the ranks, which show what a density can depend on.
    source, groups = jax.lax.stop_gradient((source, groups))
    counts, n = jnp.asarray(source.counts), source.counts.sum()
    values = jnp.where(counts > 0, typical(*source.limits), jnp.inf)
    rising, own = jax.lax.sort((values, counts), num_keys=1)
    ranks = own.cumsum()[jnp.searchsorted(rising, values, "right") - 1] / n
    waves = jnp.cos(np.pi * ranks[:, None] * jnp.arange(1, 5, dtype=ranks.dtype))
    waves -= matmul(counts, waves) / n
    ratio = matmul(counts, waves**2).sum() / variance_of_scores(waves, source, groups).trace()
    return jnp.fmax(ratio, jnp.sum(groups.totals > 0) / n)  # a cluster is worth at least one row
