"""A mixture of a few normals: the rival that a fit's check holds it against."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_DOUBLINGS, _STEPS = 3, 8  # up to 8 components. The check needs a rough fit, not the maximum.
_RIDGE = 1e-12  # keeps a covariance invertible; columns have a variance of about 1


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
