"""A copula over cells: the likelihood of values that are known only to lie in intervals.

Cells have `centres` and `halves` of shape (2, n). A half-length of 0 is an exact value.
"""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np
from scipy.special import expit

from bernjax._core.arrays import AnyArray, namespace
from bernjax._distribution import copula_formulas
from bernjax._distribution.copula_formulas import Mixture
from bernjax._distribution.parametric import BLOCK, FAMILIES, Level, Part, with_partials

SHORTEST = 1e-7  # a shorter half-length counts as 0, since a difference over it has few digits
_GAUSS_NODES, _GAUSS_SIZES = 0.6**0.5 * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18
_ENDS = np.array([-1, 1])


class Kind(Enum):
    """How the mean over an interval is taken."""

    POINT = auto()
    NARROW = auto()  # by Gauss's rule
    WIDE = auto()  # as a difference of integrals, which is exact but slower


def kinds(centres: np.ndarray, halves: np.ndarray) -> dict[Kind, np.ndarray]:
    """Which intervals are of each kind. A copula changes faster the nearer it is to an edge."""
    is_point = halves < SHORTEST
    is_wide = halves > np.maximum(0.02 * np.minimum(centres, 1 - centres), 100 * SHORTEST)
    return {Kind.POINT: is_point, Kind.NARROW: ~is_point & ~is_wide, Kind.WIDE: is_wide}


# The nodes of each kind, in half-lengths from the centre.
_OFFSETS = {Kind.POINT: np.zeros(1), Kind.NARROW: _GAUSS_NODES, Kind.WIDE: _ENDS}


def _rule(kind: Kind, centres: np.ndarray, halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and their factors, of shape (nodes, n). For a wide interval they take its integral."""
    nodes = centres + _OFFSETS[kind][:, None] * halves
    if kind is Kind.WIDE:
        return nodes, _ENDS[:, None] / (2 * halves)
    return nodes, _GAUSS_SIZES[:, None] if kind is Kind.NARROW else np.ones((1, 1))


def mean_density(
    sides: tuple[Kind, Kind], centres: np.ndarray, halves: np.ndarray
) -> Callable[[Part], AnyArray]:
    """A function that gives any part's mean density over each cell. The parts share its nodes.

    The sides are both points, or else the second is taken as wide.
    """
    (u, first), (v, second) = map(_rule, sides, centres, halves)
    point, factors = (Level.of(u[:, None]), Level.of(v[None])), first[:, None] * second[None]

    def mean(part: Part) -> AnyArray:
        if sides[1] is Kind.POINT:
            values = np.exp(part.log_density(*point))
        elif sides[0] is Kind.WIDE:
            values = part.cdf(*point)
        else:
            values = part.conditional(*point).t
        return (factors * values).sum(axis=(0, 1))

    return mean


def mean_density_slopes(
    part: Part, sides: tuple[Kind, Kind], centres: np.ndarray, halves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives of `mean_density`: in tau, in the centres and in the halves.

    Autodiff gives those at the nodes, of which the mean is a weighted sum.
    """
    flips, family = np.array(part.flips)[:, None], FAMILIES[part.family]
    (u, first), (v, second) = map(_rule, sides, np.where(flips, 1 - centres, centres), halves)
    nodes, factors = np.broadcast_arrays(u[:, None], v[None]), first[:, None] * second[None]
    arguments = part.tau, part.skew, *(Level.of(t).logit for t in nodes)
    if sides[1] is Kind.POINT:
        log, *slopes = with_partials(family.log_density, *arguments)
        values = outer = np.exp(log)
    elif sides[0] is Kind.WIDE:
        (values, *slopes), outer = with_partials(family.cdf, *arguments), 1
    else:
        logit, *slopes = with_partials(family.conditional, *arguments)
        values, outer = expit(logit), expit(logit) * expit(-logit)

    to_tau, _, *to_logits = (factors * outer * slope for slope in slopes)
    to_nodes = np.array(to_logits) / (inside(np.array(nodes)) * inside(1 - np.array(nodes)))
    offsets = np.broadcast_arrays(_OFFSETS[sides[0]][:, None], _OFFSETS[sides[1]])
    to_centres = to_nodes.sum(axis=(1, 2))
    to_halves = np.einsum("aij,aijn->an", offsets, to_nodes)
    for axis in range(2):
        if sides[axis] is Kind.WIDE:  # its factors are 1 / length
            to_halves[axis] -= (factors * values).sum(axis=(0, 1)) / halves[axis]
    return to_tau.sum(axis=(0, 1)), np.where(flips, -to_centres, to_centres), to_halves


def mean_betas(width: int, centres: AnyArray, halves: AnyArray) -> AnyArray:
    """The mean of each of `width` beta densities over each interval, with shape (n, width)."""
    xp, is_point = namespace(centres), halves < SHORTEST
    lower, upper = (
        copula_formulas.beta_cdfs(width, (centres + k * halves).clip(0, 1)) for k in (-1, 1)
    )
    means = xp.maximum(upper - lower, 0) / xp.where(is_point, 1, 2 * halves)[:, None]
    return xp.where(is_point[:, None], copula_formulas.beta_densities(width, centres), means)


def conditional(copula: Mixture, given: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The interval that P(V <= v | U is in `given`) covers while v covers `own`.

    Each is a centre and a half-length, of shape (2, n). With this a vine takes discrete values
    (Panagiotelis, Czado and Joe, 2012).
    """
    ends = (own[0] + _ENDS[:, None] * own[1]).clip(0, 1) if own[1].any() else own[:1]
    found = np.empty_like(ends)
    for kind, rows in kinds(*given).items():
        formula = copula_formulas.cdf if kind is Kind.WIDE else copula_formulas.conditional_cdf
        for block in np.array_split(np.flatnonzero(rows), 1 + rows.sum() // BLOCK):
            if len(block):
                u, factors = _rule(kind, *given[:, block])
                values = formula(copula, u[:, None].clip(0, 1), ends[None, :, block])
                found[:, block] = (factors[:, None] * values).sum(axis=0)
    lower, upper = inside(found[0]), inside(found[-1])
    return np.stack([(lower + upper) / 2, np.maximum(upper - lower, 0) / 2])


def inside(t: np.ndarray) -> np.ndarray:
    """`t`, kept from the ends by as little as leaves 1 - t some digits."""
    return np.clip(t, 1e-13, 1 - 1e-13)
