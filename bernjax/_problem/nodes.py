"""Many points as a few nodes with the same moments, over which a smooth function has their sum."""

import numpy as np

from bernjax._runtime.arrays import AnyArray, namespace


def gauss_rule(variance: AnyArray, third: AnyArray, varies: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The offsets from the mean, and the shares, of two nodes with these central moments."""
    xp = namespace(variance)
    spread = xp.sqrt(xp.where(varies, variance, 1))
    upper = xp.exp(xp.arcsinh(varies * third / spread**3 / 2))  # standardised: this and -1 / this
    share = varies / (1 + upper**2)
    return varies * spread * xp.stack([-1 / upper, upper]), xp.stack([1 - share, share])


def condensed(
    cells: np.ndarray, counts: AnyArray, first: AnyArray, second: AnyArray | None = None
) -> tuple[np.ndarray, ...]:
    """Counts and coordinates of nodes that stand for the points with equal `cells`.

    Two nodes keep three moments of `first`. With `second`, up to four keep the covariance too.
    """
    if np.any(cells[1:] < cells[:-1]):
        cells = np.unique(cells, return_inverse=True)[1]
    cells = (cells - cells.min()).astype(int)
    totals = np.bincount(cells, counts)
    shares = counts / totals[cells]

    def mean(values: AnyArray) -> np.ndarray:
        return np.bincount(cells, shares * values)

    middle = mean(first)
    offsets = first - middle[cells]
    variance = mean(squares := offsets * offsets)
    steps, parts = gauss_rule(variance, mean(squares * offsets), variance > 1e-24)
    columns = [totals * parts, (middle + steps).clip(first.min(), first.max())]
    if second is not None:
        level = mean(second)
        rest = second - level[cells]
        slope = mean(rest * offsets) / np.maximum(variance, 1e-24)
        left = mean((rest - slope[cells] * offsets) ** 2)
        sides, halves = gauss_rule(left, 0 * left, left > 1e-18)
        line = level + slope * steps + sides[:, None]
        columns = np.broadcast_arrays(columns[0] * halves[:, None], columns[1], line)
    return tuple(column.T[columns[0].T > 0] for column in columns)
