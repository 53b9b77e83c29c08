"""The one problem for a copula: rows that are products, and equalities that keep the margins."""

import numpy as np

from bernjax._runtime.arrays import AnyArray

from .region import Region


class Products:
    """Rows first[i] * second[k], in the order of (i, k), and then some `others`.

    It has what a solver asks of a concrete matrix, and never builds the matrix.
    """

    __array_ufunc__ = None  # so that `array @ products` comes here

    def __init__(self, first: AnyArray, second: AnyArray, others: np.ndarray) -> None:
        self.first, self.second, self.others = np.asarray(first), np.asarray(second), others
        self.size, self.dtype = len(first) * len(second), others.dtype

    def __len__(self) -> int:
        return self.size + len(self.others)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        products = (self.first * vector) @ self.second.T
        return np.concatenate([products.ravel(), self.others @ vector])

    def __rmatmul__(self, shares: np.ndarray) -> np.ndarray:
        weights = shares[: self.size].reshape(len(self.first), -1)
        polynomial = np.einsum("ij,ij->j", weights @ self.second, self.first)
        return polynomial + shares[self.size :] @ self.others

    def __getitem__(self, rising: np.ndarray) -> np.ndarray:
        i, k = np.divmod(rising[rising < self.size], len(self.second))
        others = self.others[rising[len(i) :] - self.size]
        return np.concatenate([self.first[i] * self.second[k], others])


def uniform_margins(degree: int, others: int) -> Region:
    """Equal sums of the rows and of the columns. The `others` have uniform margins of their own."""
    width = degree + 1
    contrasts = np.eye(width)[1:] - 1 / width
    lines = np.concatenate([contrasts.repeat(width, axis=1), np.tile(contrasts, width)])
    return Region(None, np.ones(width**2 + others, bool), np.pad(lines, ((0, 0), (0, others))))
