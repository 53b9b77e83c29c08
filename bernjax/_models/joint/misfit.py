"""The check of a copula or a joint fit against its own rows.

A table can be thinner than the fit, as when one column bounds another or is nearly a sum of others.
Distances between cdfs are blind to that, so two other questions are asked. Each learns from some
rows and is judged on the rest.

- Does a mixture of normals give the rows a much higher likelihood than the fit does?
- Does the fit put mass beyond a straight edge that the rows of two columns never cross?
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.special import ndtri

from bernjax._data.pairs import Distinct, Pairs, as_cells
from bernjax._distribution.joint.cells import inside
from bernjax._distribution.joint.joint import Joint, log_density, quantiles
from bernjax._runtime.columns import Name, listing

from .rival import Normals, mixtures

_FEWEST_ROWS, _MOST_ROWS = 50, 1500  # fewer show nothing, and more only cost time
_DRAWS = 600  # they measure a share of 5% to within 1%
_NEGLIGIBLE = 0.03  # as a probability; the limit for one column too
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
    chosen, points = _spread(pairs.centres, pairs.halves, pairs.counts, pairs.size)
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
    draws = quantiles(joint, np.random.default_rng(0).random((len(points), _DRAWS))).T
    centre = np.median(points, axis=1, keepdims=True)
    scale = abs(points - centre).mean(axis=1, keepdims=True)
    logs = log_density(joint, *points) + np.log(scale).sum()
    points, draws = (points - centre) / scale, (draws - centre) / scale

    loss, rival = _loss_to_rival(points, logs)
    if loss > _LARGE_LOSS:
        names = [joint.names[k] for k in _columns_at_fault(rival, points, draws)]
        if len(names) == 1:
            return [
                f"The fit misses a sharp peak in column {names[0]!r}: {_in_words(loss)}. If many "
                "rows have one value there, fit them apart from the others."
            ]
        return [f"The fit misses the shape of the {listing(names)}: {_in_words(loss)}. {_REMEDY}"]
    shares = {
        pair: _beyond_edge(points[list(pair)], draws[list(pair)])
        for pair in combinations(range(len(points)), 2)
    }
    worst = max(shares, key=shares.__getitem__)
    if not shares[worst]:
        return []
    return [
        f"The rows of the {listing([joint.names[k] for k in worst])} stop at an edge, and "
        f"{shares[worst]:.0%} of the fit lies beyond it. {_REMEDY}"
    ]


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


def _beyond_edge(points: np.ndarray, draws: np.ndarray) -> float:
    """The most draws beyond one edge of the rows' convex hull, as a share; 0 if they are few.

    Draws beyond a column's own range do not count: they are the concern of its margin.
    """
    try:
        edges = ConvexHull(points.T).equations
    except QhullError:  # the rows lie on a line
        return 0.0
    in_range = ((points.min(axis=1) <= draws.T) & (points.max(axis=1) >= draws.T)).all(axis=1)
    share = ((edges[:, :2] @ draws + edges[:, 2:] > 0) & in_range).mean(axis=1).max()
    # Were the fit right, n rows would all miss a share of 15 / n with a chance of 3e-7.
    return float(share) if share > max(_NEGLIGIBLE, 15 / points.shape[1]) else 0.0
