"""Very many quantiles of one concrete distribution, by interpolation in a table of exact ones.

The logit of t is a smooth function of the logit of q, and almost a straight line in both tails.
Where the table's own differences show that it is not smooth enough, it gives no answer.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bernjax._runtime.arrays import AnyArray

FEWEST = 2**13  # for which a table pays
_REACH, _NODES, _CHUNK = 12.0, 4096, 2**15
# From six neighbouring values to the coefficients of their polynomial on the middle cell.
_FIT = np.linalg.inv(np.vander(np.arange(-2.0, 4)))


def tabulated(
    solve: Callable[[np.ndarray], AnyArray], finish: Callable[[np.ndarray], AnyArray], q: np.ndarray
) -> np.ndarray:
    """`finish(solve(logit of q))`, where `solve` gives the logit of t; NaN beyond the table."""
    grid, step = np.linspace(-_REACH, _REACH, _NODES, retstep=True)
    table = np.asarray(solve(grid))
    windows = sliding_window_view(table, 6)
    coefficients = np.full((6, _NODES), np.nan)
    coefficients[:, 2:-3] = _FIT @ (windows - windows[:, 2:3]).T
    coefficients[-1, 2:-3] = windows[:, 2]
    # The error is about 1 / 200 of the sixth difference.
    rough = ~(abs(np.diff(table, 6)) < 2e-11)
    coefficients[-1, np.convolve(rough, np.ones(7)) > 0] = np.nan

    flat, result = q.ravel(), np.empty(q.size)
    for first in range(0, q.size, _CHUNK):
        part = flat[first : first + _CHUNK]
        position = np.fmin(np.fmax((np.log(part / (1 - part)) + _REACH) / step, 0), _NODES - 1)
        cell = position.astype(int)
        position -= cell
        z = coefficients[0].take(cell)
        for row in coefficients[1:]:
            z *= position
            z += row.take(cell)
        result[first : first + _CHUNK] = finish(z)
    return result.reshape(q.shape)
