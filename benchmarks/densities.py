"""Test densities on bounded supports: the paper's eight, and eight others."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy import interpolate, stats


@dataclass(frozen=True)
class Density:
    """A mixture of SciPy distributions, given as (share, distribution) and cut to a support."""

    support: tuple[float, float]
    parts: tuple

    @cached_property
    def table(self):
        x = np.linspace(*self.support, 20_001)
        cdf = sum(share * part.cdf(x) for share, part in self.parts)
        return x, (cdf - cdf[0]) / (cdf[-1] - cdf[0]), cdf[-1] - cdf[0]

    def pdf(self, x):
        inner = np.clip(x, self.support[0] + 1e-12, self.support[1] - 1e-12)
        return sum(share * part.pdf(inner) for share, part in self.parts) / self.table[2]

    def cdf(self, x):
        return np.interp(x, *self.table[:2])

    def ppf(self, q):
        x, cdf, _ = self.table
        return np.interp(q, cdf, x)

    def mean(self):
        x, cdf, _ = self.table
        return x[-1] - np.trapezoid(cdf, x)

    def sample(self, rng, shape):
        return self.ppf(rng.random(shape))

    def grid(self):
        """The midpoints of 200 equal cells, on which errors are measured."""
        low, high = self.support
        return low + (high - low) * (np.arange(200) + 0.5) / 200

    def squared_errors(self, estimates):
        """Each estimate's mean squared error on the grid: its integrated error divided by b - a."""
        return np.mean((estimates - self.pdf(self.grid())) ** 2, axis=-1)


def _mix(support, *parts):
    return Density(support, parts)


def _mean_of_uniforms(low, length):
    """The density of the mean of four uniforms is a cubic B-spline."""
    spline = interpolate.BSpline.basis_element(np.linspace(low, low + length, 5))
    integral = spline.antiderivative()

    def scaled(function):
        return lambda x: function(np.clip(x, low, low + length)) * 4 / length

    return SimpleNamespace(pdf=scaled(spline), cdf=scaled(integral))


PAPER = {
    "U(0,1)": _mix((0, 1), (1, stats.uniform())),
    "B(5,7)": _mix((0, 1), (1, stats.beta(5, 7))),
    "B(2.5,10)": _mix((0, 1), (1, stats.beta(2.5, 10))),
    "G(2,2)": _mix((0, 4 + 5 * 8**0.5), (1, stats.gamma(2, scale=2))),
    "N(0,1)": _mix((-5, 5), (1, stats.norm())),
    "NM": _mix((-3.5, 3.5), (0.5, stats.norm(-1, 0.5)), (0.5, stats.norm(1, 0.3))),
    "NN(4)": _mix((0, 1), (1, _mean_of_uniforms(0, 1))),
    "NNM": _mix((0, 3), (0.5, _mean_of_uniforms(0, 1.5)), (0.5, _mean_of_uniforms(1, 2))),
}

OTHERS = {
    "exponential": _mix((0, 6), (1, stats.expon())),
    "lognormal": _mix((0, 8), (1, stats.lognorm(0.6))),
    "triangle": _mix((0, 1), (1, stats.triang(0.3))),
    "t(4)": _mix((-8, 8), (1, stats.t(4))),
    "Laplace": _mix((-5, 5), (1, stats.laplace())),
    "bathtub": _mix((0, 1), (0.6, stats.beta(1, 6)), (0.4, stats.beta(4, 1))),
    "three modes": _mix((0, 1), *((1 / 3, stats.norm(c, 0.07)) for c in (0.2, 0.5, 0.8))),
    "bump": _mix((0, 1), (0.75, stats.uniform()), (0.25, stats.norm(0.6, 0.05))),
}
