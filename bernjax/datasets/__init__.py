"""Two small public data sets.

>>> bj.datasets.old_faithful().eruptions.shape, bj.datasets.golub_pvalues().shape
((272,), (3051,))
"""

from importlib.resources import files
from typing import NamedTuple

import numpy as np

__all__ = ["golub_pvalues", "old_faithful"]


class _OldFaithful(NamedTuple):
    eruptions: np.ndarray
    waiting: np.ndarray


def _columns(name: str) -> np.ndarray:
    lines = files(__name__).joinpath(name).read_text(encoding="utf-8").splitlines()
    return np.loadtxt(lines, delimiter=",", skiprows=1, ndmin=2).T.copy()


def old_faithful() -> _OldFaithful:
    """The length of 272 `eruptions` of the Old Faithful geyser, and the `waiting` time, in minutes.

    From Azzalini and Bowman (1990) and Härdle (1991), as in R's `datasets::faithful`.

    >>> eruptions, waiting = bj.datasets.old_faithful()
    >>> print(eruptions[0], waiting[0])
    3.6 79.0
    """
    return _OldFaithful(*_columns("faithful.csv"))


def golub_pvalues() -> np.ndarray:
    """Welch t-test p-values of 3,051 genes, comparing 27 ALL with 11 AML leukaemia samples.

    Computed from the expression data of Golub et al. (1999), as preprocessed in Bioconductor's
    `multtest` package (LGPL).

    >>> bj.datasets.golub_pvalues().shape
    (3051,)
    """
    return _columns("golub_pvalues.csv")[0]
