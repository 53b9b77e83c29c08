"""The likelihood of a copula: rows that are products, and equalities that keep the margins."""

from dataclasses import dataclass

import numpy as np

_BLOCK = 2**16  # entries that are built at a time: they fit a cache, and bound the memory


@dataclass(frozen=True)
class Products:
    """The density of each component at each of n observations, a matrix that is never built whole.

    Its rows are first[i] * second[k], in the order of (i, k), and then the `others`.
    """

    first: np.ndarray  # (degree + 1, n)
    second: np.ndarray  # (degree + 1, n)
    others: np.ndarray  # (parts, n)

    @property
    def width(self) -> int:
        return len(self.first)

    def mixed(self, shares: np.ndarray) -> np.ndarray:
        """shares @ rows: the density of a mixture at each observation."""
        weights = shares[: self.width**2].reshape(self.width, self.width)
        polynomial = np.einsum("ij,ij->j", weights @ self.second, self.first)
        return polynomial + shares[self.width**2 :] @ self.others

    def summed(self, factors: np.ndarray) -> np.ndarray:
        """rows @ factors: a sum over the observations for each component."""
        products = (self.first * factors) @ self.second.T
        return np.concatenate([products.ravel(), self.others @ factors])

    def rows(self, chosen: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """The rows at rising positions."""
        i, k = np.divmod(chosen[chosen < self.width**2], self.width)
        others = self.others[chosen[len(i) :] - self.width**2, columns]
        return np.concatenate([self.first[i, columns] * self.second[k, columns], others])

    def gram(self, chosen: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """R @ R.T, where R is the chosen rows times `scales`."""
        total, step = np.zeros((len(chosen), len(chosen))), max(_BLOCK // len(chosen), 512)
        for start in range(0, len(scales), step):
            columns = slice(start, start + step)
            scaled = self.rows(chosen, columns) * scales[columns]
            total += scaled @ scaled.T
        return total

    def equalities(self) -> np.ndarray:
        """G, for which G @ shares = 0 says that the margins are uniform.

        The rows of the weights have equal sums, and so have the columns. The `others` have uniform
        margins of their own.
        """
        contrasts = np.eye(self.width)[1:] - 1 / self.width
        lines = [contrasts.repeat(self.width, axis=1), np.tile(contrasts, self.width)]
        return np.pad(np.concatenate(lines), ((0, 0), (0, len(self.others))))
