"""The constant matrices of the smooth model.

Everything is laid out on the arcsine scale a = (2 / pi) arcsin(sqrt(t)), on which all components
are equally wide. That scale is cut into equal bins, whose midpoints are the nodes. The model has a
logit at each node, and the Bernstein weights are interpolated between the nodes. So the cost of a
fit does not depend on the degree.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bernjax._distribution.basis import basis
from bernjax._runtime.arrays import AnyArray

# On real columns of 1,000 values, degree 255 loses 0.004 nats a row, and 2,000 gains only 0.001.
DEGREE = 1000
BINS = 128  # a bin is then a little narrower than a component's standard deviation
COSINES = 56  # faster ones are all but smoothed away by the components
END_TERMS = 2


class Tables(NamedTuple):
    design: AnyArray  # (terms, bins): the logits are offset + theta @ design
    offset: AnyArray  # (bins,): the logits of the uniform density
    frequency: AnyArray  # (terms,): how fast each term varies, which sets its penalty
    densities: AnyArray  # (bins, bins): the density of the components around node i, at node j
    centres: AnyArray  # (degree + 1,): where each component lies among the nodes, 0..bins - 1


def nodes(bins: int) -> np.ndarray:
    return (np.arange(bins) + 0.5) / bins


def from_arcsine(a: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * a) ** 2


def centres(degree: int, bins: int) -> np.ndarray:
    return bins * 2 / np.pi * np.arcsin(np.sqrt(nodes(degree + 1))) - 0.5


def interpolation(degree: int, bins: int) -> np.ndarray:
    """The (bins, degree + 1) matrix that interpolates linearly from nodes to components."""
    at = centres(degree, bins).clip(0, bins - 1)
    return np.maximum(1 - abs(at - np.arange(bins)[:, None]), 0)


@lru_cache(16)
def tables(degree: int, bins: int = BINS, cosines: int = COSINES, even: bool = False) -> Tables:
    """With `even`, the terms that are not symmetric about 1/2 are zero.

    Two end terms come before the cosines: log(t / (1 - t)) and log(t (1 - t)). They span the beta
    densities, whose ends no short series of cosines can follow.
    """
    a, k = nodes(bins), np.arange(1.0, cosines + 1)
    t = from_arcsine(a)
    log_t, log_u = np.log(t + 0.5 / DEGREE), np.log(1 - t + 0.5 / DEGREE)
    ends = np.array([log_t - log_u, log_t + log_u]) / np.sqrt(2)
    design = np.vstack([ends, np.sqrt(2) * np.cos(np.pi * np.outer(k, a))])
    if even:
        design[::2] = 0
    shares = interpolation(degree, bins)
    totals = shares.sum(axis=1) + 1e-30  # at a low degree, some nodes have no component
    densities = shares @ basis(degree, t, 1 - t, degree + 1) / totals[:, None]
    return Tables(
        design=design,
        offset=np.log(totals),
        frequency=np.concatenate([[2.0] * END_TERMS, k]),
        densities=np.where(densities < 1e-30, 0, densities),  # subnormal numbers are slow
        centres=centres(degree, bins),
    )
