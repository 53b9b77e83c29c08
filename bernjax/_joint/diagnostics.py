"""What may be wrong with a table, a copula or a joint fit, in words that name the columns.

The rows can fill a thinner region than the fit does, as when one column bounds another. Distances
between cdfs are blind to that, so two other questions are asked.

- Does a mixture of normals, fitted to some rows, give the rest a much higher likelihood?
- Does the fit put mass beyond a straight edge that the rows of two columns never cross?
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import ndtri

from bernjax._core.arrays import AnyArray
from bernjax._core.columns import Name, listing
from bernjax._core.compression import merge_ties
from bernjax._core.status import Status
from bernjax._data.intake import large_counts
from bernjax._data.table import Table, collinear
from bernjax._density.diagnostics import NEGLIGIBLE, Misfit
from bernjax._distribution import copula_formulas, vine
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.copula import MAX_COPULA_DEGREE
from bernjax._distribution.copula_formulas import Mixture
from bernjax._distribution.joint import Joint, log_density, quantiles
from bernjax._distribution.parametric import FARTHEST, Level
from bernjax._report.findings import Finding, Findings

from .cells import inside
from .pairs import Distinct, Pairs, as_cells
from .search import LADDER, Solved

_FEWEST_VALUES = 10
_MOST_COPIES = 10  # a value that is measured finely does not come up this often on average

_DOUBLINGS, _STEPS = 3, 8  # up to 8 components. The check needs a rough fit, not the maximum.
_RIDGE = 1e-12  # keeps a covariance invertible; columns have a variance of about 1
_FEWEST_ROWS, _MOST_ROWS = 50, 1500  # fewer show nothing, and more only cost time
_DRAWS, _NODES = 500, 100  # enough to name the columns, and to measure a share to within 0.5%
_BEYOND_HULL = 0.04  # on real tables, a smaller share is the tails rather than an edge
_RARE = 1.95  # over sqrt(n): Kolmogorov's distance for one uniform sample in 1,000
_LARGE_LOSS = 0.5  # nats a row: the rival makes each row 1.6 times as likely
_REMEDY = (
    "One column may bound another or nearly follow from others, or the rows may fall into groups. "
    "Replace such a column by a difference or a ratio that varies freely, or fit each group apart."
)


def of_table(table: Table, rows: Distinct) -> Findings:
    weights = table.counts[~rows.is_tied[:, rows.of_row].all(axis=0)]
    is_plain = table.intake.sampling == "independent" and table.weights_are_counts
    are_large = is_plain and 2 * len(weights) > len(table.counts) and weights.mean() > _MOST_COPIES
    return (
        Finding.said(Status.DEGENERATE, " ".join(_degenerate(table))),
        large_counts(are_large, weights.sum() / max(len(weights), 1)),
        *table.intake.findings(),
    )


def of_search(solved: Solved, candidates: tuple[int, ...] | None) -> Findings:
    degrees = candidates or LADDER
    short = f"The fit did not converge: the gap is {solved.gap:.2g}. Try a lower degree."
    at_edge = (
        f"Degree {solved.degree} is the highest candidate, so the dependence may be sharper than "
        f"the fit. `fit_copula` takes degrees up to {MAX_COPULA_DEGREE}."
    )
    return (
        Finding.said(Status.NOT_CONVERGED, short * (not solved.converged)),
        Finding.said(Status.AT_EDGE, at_edge * (len(degrees) > 1 and solved.degree == degrees[-1])),
    )


def _degenerate(table: Table) -> list[str]:
    names, n, messages, kept = table.names, len(table.counts), [], []
    ranks = np.array([np.unique(x, return_inverse=True)[1] for x in table.values])
    for name, rank in zip(names, ranks, strict=True):
        if (distinct := rank.max() + 1) < _FEWEST_VALUES and n >= 3 * distinct:
            messages.append(
                f"Column {name!r} has only {distinct} distinct values, so it is nearly discrete, "
                "and the data do not say what happens between them. Fit each of its groups apart."
            )
    for k, rank in enumerate(ranks):
        if twins := [names[j] for j in kept if n >= 8 and _in_step(ranks[j], rank)]:
            messages.append(_settled(f"The {listing([twins[0], names[k]])} repeat each other"))
        else:
            kept.append(k)
    if len(kept) > 2 and n >= len(kept) + 5:
        involved = [names[kept[k]] for k in collinear(table.values[kept], 1e-6, 3e-3)]
        if len(involved) > 2:
            what = f"One of the {listing(involved)} is a weighted sum of the others"
            messages.append(_settled(what))
    return messages


def _in_step(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two columns of ranks are equal, or each other's reverse."""
    return bool((first == second).all() or (first == second.max() - second).all())


def _settled(what: str) -> str:
    return f"{what}, so they have no joint density, and the fit only comes near. Leave one out."


class Normals(NamedTuple):
    shares: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    covariances: np.ndarray  # (k, d, d)

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of each component's share times its density at (d, n) points: (k, n)."""
        factors = np.linalg.cholesky(self.covariances)
        z = np.linalg.inv(factors) @ (points - self.means[:, :, None])
        log_volumes = np.log(np.sqrt(2 * np.pi) * factors.diagonal(0, 1, 2)).sum(axis=1)
        return (np.log(self.shares) - log_volumes)[:, None] - (z * z).sum(axis=1) / 2

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        terms = self.log_terms(points)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def of_columns(self, columns: Sequence[int]) -> "Normals":
        covariances = self.covariances[:, columns][:, :, columns]
        return Normals(self.shares, self.means[:, columns], covariances)


def mixtures(points: np.ndarray) -> Iterator[Normals]:
    """Fits of 1, 2, 4 and 8 normals by EM. Each starts by cutting the last one's in two."""
    chances = np.ones((1, points.shape[1]))
    yield (fit := _maximum(points, chances))
    for _ in range(_DOUBLINGS):
        is_ahead = _cuts(fit, points, chances)
        chances = np.r_[chances * is_ahead, chances * ~is_ahead]
        for _ in range(_STEPS):
            fit = _maximum(points, chances)
            terms = fit.log_terms(points)
            chances = np.exp(terms - terms.max(axis=0))
            chances /= chances.sum(axis=0)
        yield fit


def _cuts(fit: Normals, points: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The side of each component that each point is on, along its most two-peaked principal axis.

    Kurtosis less the square of skewness is 3 for a normal, and 1 for two points.
    """
    variances, axes = np.linalg.eigh(fit.covariances)
    z = axes.swapaxes(1, 2) @ (points - fit.means[:, :, None]) / np.sqrt(variances)[:, :, None]
    shares = chances[:, None] / (chances.sum(axis=1)[:, None, None] + 1e-9)
    cubes = shares * z * z * z
    flatness = (cubes * z).sum(axis=2) - cubes.sum(axis=2) ** 2
    return z[np.arange(len(z)), flatness.argmin(axis=1)] > 0


def _maximum(points: np.ndarray, chances: np.ndarray) -> Normals:
    """From each point's chance of being in each component, of shape (k, n)."""
    sizes = chances.sum(axis=1) + 1e-9
    means = chances @ points.T / sizes[:, None]
    centred = points - means[:, :, None]
    scatter = (centred * chances[:, None]) @ centred.swapaxes(1, 2) / sizes[:, None, None]
    ridge = _RIDGE * (1 + scatter.trace(0, 1, 2))[:, None, None] * np.eye(len(points))
    return Normals(sizes / sizes.sum(), means, scatter + ridge)


def not_uniform(rows: Distinct, names: Sequence[Name]) -> list[str]:
    """For values that were passed as their own cdf."""
    messages = []
    for k, name in enumerate(names):
        counts, values = merge_ties(rows.counts, rows.values[k])
        _, value, share, *_ = Misfit.largest(counts, values)
        if abs(value - share) > max(NEGLIGIBLE, _RARE / rows.size**0.5):
            messages.append(
                f"Column {name!r} is not uniform: {share:.0%} of its values lie below "
                f"{value:.2f}. That passes for dependence. Pass ranks=True."
            )
    return messages


@np.errstate(all="ignore")
def of_copula(pairs: Pairs, densities: np.ndarray, names: Sequence[Name]) -> list[str]:
    """`densities` has the fit's mean density over each cell. The rival works on normal scores."""
    if pairs.size < _FEWEST_ROWS:
        return []
    # Under strong dependence many rows have equal ranks, and a normal would collapse onto those.
    halves = pairs.halves.clip(min=pairs.has_estimated_margins / (2 * pairs.size + 2))
    chosen, points = _spread(pairs.centres, halves, pairs.counts, pairs.size)
    scores = ndtri(inside(points))
    logs = np.log(densities[chosen] / (2 * np.pi)) - (scores**2).sum(axis=0) / 2
    loss, _ = _loss_to_rival(scores, logs)
    if loss <= _LARGE_LOSS:
        return []
    return [f"The copula misses the shape of the {listing(names)}: {_in_words(loss)}. {_REMEDY}"]


@np.errstate(all="ignore")
def of_joint(joint: Joint, rows: Distinct) -> list[str]:
    if rows.size < _FEWEST_ROWS:
        return []
    cells = [as_cells(*rows.value_cells(k, own.support)) for k, own in enumerate(joint.margins)]
    centres, halves = np.swapaxes(cells, 0, 1)
    _, points = _spread(centres, halves, rows.counts, rows.size)
    is_positive = points.min(axis=1)[:, None] > 0
    return (
        _shape_missed(joint, points, np.zeros_like(is_positive))
        or (is_positive.sum() > 1 and _shape_missed(joint, points, is_positive))
        or _edge_crossed(joint, points)
    )


def _shape_missed(joint: Joint, points: np.ndarray, is_logged: np.ndarray) -> list[str]:
    """The rival takes the logarithms of some columns, in which a product or a ratio is a plane."""

    def seen(x: AnyArray) -> np.ndarray:
        return np.where(is_logged, np.log(x.clip(min=1e-300)), x)

    centre = np.median(seen(points), axis=1, keepdims=True)
    scale = abs(seen(points) - centre).mean(axis=1, keepdims=True)
    logs = log_density(joint, *points) + (np.log(scale) + is_logged * seen(points)).sum(axis=0)
    loss, rival = _loss_to_rival(own := (seen(points) - centre) / scale, logs)
    if loss <= _LARGE_LOSS:
        return []
    draws = quantiles(joint, np.random.default_rng(0).random((len(points), _DRAWS))).T
    at_fault = _columns_at_fault(rival, own, (seen(draws) - centre) / scale)
    names = listing([joint.names[k] for k in at_fault])
    if len(at_fault) > 1:
        return [f"The fit misses the shape of the {names}: {_in_words(loss)}. {_REMEDY}"]
    return [
        f"The fit misses a sharp peak in {names}: {_in_words(loss)}. If many rows have one value "
        "there, fit them apart from the others."
    ]


def _edge_crossed(joint: Joint, points: np.ndarray) -> list[str]:
    """Among the pairs of the vine's first tree, which has the strongest links."""
    # Were the fit right, n rows would all miss a share of 15 / n with a chance of 3e-7.
    limit, messages = max(_BEYOND_HULL, 15 / points.shape[1]), []
    for (a, b, given), copula in zip(joint._vine.edges, joint._vine.copulas, strict=True):
        if copula and not given:
            share = _beyond_hull(joint.margins[a], joint.margins[b], copula, points[[a, b]])
            if share > limit:
                messages.append(
                    f"The rows of the {listing([joint.names[a], joint.names[b]])} stop at an edge, "
                    f"and {share:.0%} of the fit lies beyond it."
                )
    return messages and [*messages, _REMEDY]


def _in_words(loss: float) -> str:
    return f"a mixture of normals has a log-likelihood higher by {loss:.1f} for each row"


def _spread(
    centres: np.ndarray, halves: np.ndarray, counts: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Some cells in random order, taken in proportion to their counts, and a point within each."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(counts))
    totals = counts[order].cumsum() * min(size, _MOST_ROWS) / counts.sum()
    chosen = rng.permutation(order.repeat(np.diff(np.floor(totals + 0.5).astype(int), prepend=0)))
    offsets = rng.uniform(-1, 1, (len(centres), len(chosen)))
    return chosen, centres[:, chosen] + halves[:, chosen] * offsets


def _loss_to_rival(points: np.ndarray, logs: np.ndarray) -> tuple[float, Normals]:
    """What the best rival gains over the log-densities `logs` on rows that it has not seen.

    A tenth of the rival is the fit itself, so that a few stray rows do not sink it. The gain is
    lowered by its standard error.
    """
    cut = 2 * len(logs) // 3

    def gain(rival: Normals) -> float:
        ratios = (rival.log_prob(points[:, cut:]) - logs[cut:]).clip(max=20)
        gains = np.logaddexp(np.log(0.9) + ratios, np.log(0.1))
        return float(gains.mean() - gains.std() / np.sqrt(len(gains)))

    gains = [(gain(rival), rival) for rival in mixtures(points[:, :cut])]
    return max(gains, key=lambda pair: pair[0])


def _columns_at_fault(rival: Normals, points: np.ndarray, draws: np.ndarray) -> list[int]:
    """A few columns, in which the rival still tells the rows from the fit's draws."""

    def contrast(columns: list[int]) -> float:
        """The most by which a region of the rival's high density holds more rows than draws."""
        own = rival.of_columns(columns)
        real, drawn = (np.sort(own.log_prob(x[columns])) for x in (points, draws))
        return (drawn.searchsorted(real) / len(drawn) - np.arange(len(real)) / len(real)).max()

    kept = list(range(len(points)))
    enough = 2 / 3 * contrast(kept)
    for column in range(len(points)):
        if (rest := [k for k in kept if k != column]) and contrast(rest) >= enough:
            kept = rest
    return kept


def _beyond_hull(first: Bernstein, second: Bernstein, copula: Mixture, points: np.ndarray) -> float:
    """The most mass beyond one edge of the points' convex hull, by the midpoint rule in `first`.

    Mass outside a column's own range does not count: that is the concern of its margin.
    """
    low, span = points.min(axis=1), np.ptp(points, axis=1)
    try:
        hull = scipy.spatial.ConvexHull((points.T - low) / span)
    except scipy.spatial.QhullError:  # the points lie on a line
        return 0.0
    a, b, c = hull.equations.T[:, :, None]  # a x + b y + c <= 0
    u = Level.of((np.arange(_NODES) + 0.5) / _NODES)
    x = (first._formulas.quantile(u.logit) - low[0]) / span[0]
    on_edge = np.nan_to_num(-(a * x + c) / b).clip(0, 1)
    heights = low[1] + span[1] * np.r_[on_edge, [0 * x, 0 * x + 1]]
    v = Level(vine.observed(second, heights)[0].clip(-FARTHEST, FARTHEST))
    *below, least, most = copula_formulas.conditional(copula, u, v).t
    masses = np.where(b > 0, most - below, below - least)
    return float((masses * ((x >= 0) & (x <= 1))).mean(axis=1).max())
