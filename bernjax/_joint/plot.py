"""Contours over the data: for a copula, for a pair, and for every pair of a table."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from bernjax._core.columns import Name
from bernjax._data.table import Table
from bernjax._distribution import copula_formulas, vine
from bernjax._distribution.copula import Copula
from bernjax._distribution.copula_formulas import Mixture
from bernjax._distribution.joint import Joint
from bernjax._distribution.parametric import Level
from bernjax._report.plots import DATA, DATA_FILL, FIT, finish, load_pyplot, one_axes

from .pairs import Pairs
from .search import search

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MASSES = np.array([0.95, 0.8, 0.5, 0.2])
_TITLE = "Contours that hold 20%, 50%, 80% and 95% of the fit"
_MOST_DOTS, _DRAWS = 2000, 3000


@np.errstate(all="ignore")
def of_copula(copula: Copula, pairs: Pairs, names: tuple[Name, ...], ax: Axes | None) -> Figure:
    ax, grid = one_axes(ax, (5.6, 5.4)), (np.arange(160) + 0.5) / 160
    jitter = pairs.halves * np.random.default_rng(0).uniform(-1, 1, pairs.centres.shape)
    density = np.asarray(copula_formulas.prob(copula._mixture, grid, grid[:, None]))
    _contours(ax, pairs.centres + jitter, pairs.counts, grid, grid, density)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    across, up = (f"{_named(name)}, on the uniform scale" for name in names)
    finish(ax, _TITLE, across, up)
    return ax.figure.figure


@np.errstate(all="ignore")
def of_table(joint: Joint, rows: Table, chosen: list[int]) -> Figure:
    size, extremes, grids, seen = len(chosen), joint._data_extremes, {}, {}
    for k in chosen:
        margin, x = joint.margins[k], rows.values[k]
        least, lower, upper, most = margin._formulas.icdf(np.array([1e-3, 0.25, 0.75, 0.999]))
        reach = 5 * (upper - lower)  # a heavy tail is left out
        first = max(min(least, x.min()), lower - reach)
        last = min(max(most, x.max()), upper + reach)
        room = (last - first) / 25
        first, last = np.clip([first - room, last + room], *margin.support)
        grids[k] = np.linspace(first, last, 130)[1:-1]
        seen[k] = vine.observed(margin, grids[k])

    def panel(ax: Axes, a: int, b: int, copula: Mixture) -> None:
        (u, first), (v, second) = seen[a], seen[b]
        u, v = vine.level(u, extremes[a]), vine.level(v[:, None], extremes[b])
        density = np.exp(copula_formulas.log_density(copula, u, v) + first + second[:, None])
        _contours(ax, rows.values[[a, b]], rows.counts, grids[a], grids[b], density)
        ax.set(xlim=grids[a][[0, -1]], ylim=grids[b][[0, -1]])

    copulas, labels = _pair_copulas(joint, chosen), [_named(joint.names[k]) for k in chosen]
    if size == 2:
        panel(ax := one_axes(None), chosen[0], chosen[1], copulas[0, 1])
        finish(ax, _TITLE, labels[0], labels[1])
        return ax.figure.figure
    figure, axes = load_pyplot().subplots(
        size, size, figsize=(1 + 1.9 * size,) * 2, sharex="col", layout="constrained"
    )
    for i, j in np.ndindex(size, size):
        ax, k = axes[i, j], chosen[j]
        if i < j:
            ax.remove()
            continue
        if i == j:
            edges = np.linspace(grids[k][0], grids[k][-1], 25)
            heights, _ = np.histogram(rows.values[k], edges, weights=rows.counts)
            ax.stairs(
                heights / rows.counts.sum() / np.diff(edges), edges, fill=True, color=DATA_FILL
            )
            ax.plot(grids[k], np.exp(seen[k][1]), color=FIT)
            ax.set(yticks=[])
        else:
            panel(ax, k, chosen[i], copulas[j, i])
            ax.tick_params(labelleft=j == 0)
        finish(ax, "", labels[j] * (i == size - 1), labels[i] * (j == 0))
    figure.suptitle(_TITLE)
    return figure


def _pair_copulas(joint: Joint, chosen: list[int]) -> dict[tuple[int, int], Mixture]:
    """The vine holds those of its first tree. The others are fitted to draws from it."""
    vine, found, draws = joint._vine, {}, None
    own = {
        e[:2]: c or Mixture(np.ones((1, 1)))
        for e, c in zip(vine.edges, vine.copulas, strict=True)
        if not e.given
    }
    own |= {(b, a): copula.transposed() for (a, b), copula in own.items()}
    for (i, a), (j, b) in combinations(enumerate(chosen), 2):
        if (a, b) not in own:
            levels = np.random.default_rng(0).random((len(joint.names), _DRAWS))
            draws = draws or vine.draw(vine.order(), {}, dict(enumerate(map(Level.of, levels))))[0]
            centres = np.stack([draws[a].t, draws[b].t])
            pairs = Pairs(centres, 0 * centres, np.ones(_DRAWS), 1.0, np.arange(_DRAWS))
            own[a, b] = search(pairs, None).mixture()
        found[i, j] = own[a, b]
    return found


def _contours(
    ax: Axes,
    points: np.ndarray,
    counts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    density: np.ndarray,
) -> None:
    shown = np.random.default_rng(0).permutation(len(counts))[:_MOST_DOTS]
    ax.scatter(
        *points[:, shown],
        s=7 * (counts[shown] / counts.mean()).clip(max=8),
        color=DATA,
        alpha=0.5,
        lw=0,
    )
    falling = np.sort(density, axis=None)[::-1]
    masses = falling.cumsum() * (x[1] - x[0]) * (y[1] - y[0])
    levels = np.unique(falling[masses.searchsorted(_MASSES * min(masses[-1], 1))])
    if np.ptp(density) > 1e-9 * density.max():
        ax.contour(x, y, density, levels, colors=FIT, linewidths=np.linspace(0.7, 1.8, len(levels)))


def _named(name: Name) -> str:
    return name if isinstance(name, str) else f"column {name}"
