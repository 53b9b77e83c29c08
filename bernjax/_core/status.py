"""What may be wrong with a fit."""

import enum
import sys
import warnings
from pathlib import Path


class FitWarning(UserWarning):
    """A result may be wrong. The message gives the cause and a remedy.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = bj.fit([0.3] * 20, (0, 1))
    >>> caught[0].category is bj.FitWarning
    True
    """


class Status(enum.IntFlag):
    """The bits of `Fit.status`. Zero, `OK`, means that no check found a fault.

    In a batch or under a trace the status is an integer array: test it with `&`.

    >>> bj.fit([0.1, 0.1, 0.1, 0.9], (0, 1), degree=1).status
    <Status.OK: 0>
    """

    OK = 0
    NOT_CONVERGED = 1  # the gap is above `tol`, at the chosen degree or at another candidate
    AT_EDGE = 2  # the chosen degree is at an edge of the candidates
    SPIKE = 4  # many copies of one value, or a pile at an end of the support
    COARSE_ROUNDING = 8  # the values are rounded enough to distort the fit
    SMALL_WEIGHTS = 16  # the rows are worth fewer than five, or their weights sum to under two
    INVALID_INPUT = 32  # the data were refused, and the results are NaN
    INFEASIBLE = 64  # no candidate degree can meet the constraint, and the results are NaN
    HEAVY_TAIL = 128  # a few extreme rows decide the moments, or distort a fit with no warp
    NOT_INDEPENDENT = 256  # weights that are no counts, a likely or slow chain, or few clusters
    DEGENERATE = 512  # a column is nearly discrete or settled by others, or a mass is hidden
    MISFIT = 1024  # the fit misses its own data by more than chance explains


def warn(message: str) -> None:
    """Warn, in the name of the first caller outside this package."""
    package, frame, level = Path(__file__).parents[1], sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
