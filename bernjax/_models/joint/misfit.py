"""The check of a copula or a joint fit against its own rows.

A table can be thinner than the fit, as when one column bounds another or is nearly a sum of others.
Distances between cdfs are blind to that, so two other questions are asked.

- Does a mixture of normals, fitted to some rows, give the rest a much higher likelihood?
- Does the fit put mass beyond a straight edge that the rows of two columns never cross?
"""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy.special import ndtri

from bernjax._data.pairs import Distinct, Pairs, as_cells
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.joint import logits, margins
from bernjax._distribution.joint.cells import inside
from bernjax._distribution.joint.formulas import Mixture
from bernjax._distribution.joint.joint import Joint, log_density, quantiles
from bernjax._distribution.joint.levels import FARTHEST, Level
from bernjax._runtime.columns import Name, listing

from .rival import Normals, mixtures

_FEWEST_ROWS, _MOST_ROWS = 50, 1500  # fewer show nothing, and more only cost time
_DRAWS, _NODES = 500, 100  # enough to name the columns, and to measure a share to within 0.5%
_NEGLIGIBLE = 0.03  # as a probability; the limit for one column too
_BEYOND_HULL = 0.04  # on real tables, a smaller share is the tails rather than an edge
_RARE = 1.95  # over sqrt(n): Kolmogorov's distance for one uniform sample in 1,000
_LARGE_LOSS = 0.5  # nats a row: the rival makes each row 1.6 times as likely

_REMEDY = (
    "One column may bound another or nearly follow from others, or the rows may fall into groups. "
    "Replace such a column by a difference or a ratio that varies freely, or fit each group apart."
)


def not_uniform(rows: Distinct, names: Sequence[Name]) -> list[str]:
    """For values that were passed as their own cdf."""
    messages = []
    for k, name in enumerate(names):
        index = np.unique(rows.values[k], return_inverse=True)[1]
        steps = np.r_[0, np.bincount(index, rows.counts).cumsum()] / rows.counts.sum()
        nearest = rows.values[k].clip(steps[index], steps[index + 1])
        misses = abs(rows.values[k] - nearest)
        if misses.max() > max(_NEGLIGIBLE, _RARE / rows.size**0.5):
            row = misses.argmax()
            messages.append(
                f"Column {name!r} is not uniform: {nearest[row]:.0%} of its values lie below "
                f"{rows.values[k, row]:.2f}. That passes for dependence. Pass ranks=True."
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
    return _shape_missed(joint, points) or _edge_crossed(joint, points)


def _shape_missed(joint: Joint, points: np.ndarray) -> list[str]:
    centre = np.median(points, axis=1, keepdims=True)
    scale = abs(points - centre).mean(axis=1, keepdims=True)
    logs = log_density(joint, *points) + np.log(scale).sum()
    loss, rival = _loss_to_rival((points - centre) / scale, logs)
    if loss <= _LARGE_LOSS:
        return []
    draws = quantiles(joint, np.random.default_rng(0).random((len(points), _DRAWS))).T
    at_fault = _columns_at_fault(rival, (points - centre) / scale, (draws - centre) / scale)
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
    v = Level(margins.observed(second, heights)[0].clip(-FARTHEST, FARTHEST))
    *below, least, most = logits.conditional(copula, u, v).t
    masses = np.where(b > 0, most - below, below - least)
    return float((masses * ((x >= 0) & (x <= 1))).mean(axis=1).max())
