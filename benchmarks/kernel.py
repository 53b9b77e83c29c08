"""A Gaussian kernel estimate with the bandwidth of Sheather and Jones (1991)."""

import numpy as np
from scipy import optimize, stats
from scipy.spatial.distance import pdist
from scipy.special import eval_hermitenorm


def sheather_jones(x):
    """Their solve-the-equation bandwidth, with the pilot constants that R's `bw.SJ` uses."""
    n, scale = len(x), min(np.std(x, ddof=1), stats.iqr(x) / 1.349)
    pairs, edges = np.histogram(pdist(x[:, None]), 2000)
    distances = np.r_[0, (edges[1:] + edges[:-1]) / 2]
    pairs = np.r_[n, 2 * pairs]

    def roughness(order, width):
        z = distances / width
        total = pairs @ (eval_hermitenorm(order, z) * np.exp(-(z**2) / 2)) / (2 * np.pi) ** 0.5
        return abs(total) / (n * (n - 1) * width ** (order + 1))

    second = roughness(4, 1.24 * scale * n ** (-1 / 7))
    pilot = 1.357 * (second / roughness(6, 1.23 * scale * n ** (-1 / 9))) ** (1 / 7)

    def equation(h):
        return (2 * np.pi**0.5 * n * roughness(4, pilot * h ** (5 / 7))) ** -0.2 - h

    upper = 1.144 * scale * n**-0.2
    lower = upper / 10
    while equation(lower) * equation(upper) > 0:
        lower, upper = lower / 1.2, upper * 1.2
    return optimize.brentq(equation, lower, upper)


def estimate(x, grid):
    h = sheather_jones(x)
    return np.exp(-(((grid[:, None] - x) / h) ** 2) / 2).mean(axis=1) / (h * (2 * np.pi) ** 0.5)
