"""The warps that a fit can choose, each with its parameters set from the values.

A warp is a shape on an axis. Thin tails want a normal shape, and sharp edges a flat one. The axis
is the data's own, an asinh that draws in heavy tails, or a logarithm or logit at hard ends.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bernjax._data.thinning import quantiles, rank_starts
from bernjax._distribution.support import Support
from bernjax._distribution.warp import Warp
from bernjax._problem.nodes import in_runs


class Family(NamedTuple):
    warp: Warp
    charge: float  # in log-likelihood: for what was estimated, and for how often it misleads


class Outline(NamedTuple):
    """Distinct, rising values with their counts, which sum to the effective size."""

    x: np.ndarray
    counts: np.ndarray
    given: Support
    noise: float = 0.0  # the variance of a measurement's error

    def quantiles(self, *levels: float) -> np.ndarray:
        # Off the round levels, where the last bit of a sum of counts would pick the value.
        return np.asarray(quantiles(self.x, self.counts, np.array(levels) * (1 - 1e-9)))

    @property
    def spread(self) -> float:
        lower, upper = self.quantiles(0.25, 0.75)
        return upper - lower or np.ptp(self.x)


def families(outline: Outline) -> list[Family]:
    """The candidates of `warp="auto"`, simplest first."""
    x, (low, high, length), median = outline.x, outline.given, outline.quantiles(0.5)[0]
    axes = [Warp(centre=median)]
    if x[0] > low and x[-1] < high and (low > -np.inf or high < np.inf):
        axes.append(Warp(low=low, high=high))
    found = [Family(normal(axis, outline), 6) for axis in axes]
    found += [Family(flat(axis, outline), 3) for axis in axes]
    if len(x) >= 15:
        bent = _bent(outline)
        found += [Family(flat(bent, outline), 3), Family(normal(bent, outline), 9.5)]
    if length == np.inf:
        return found
    # Between two hard ends the plain model is hard to beat, and the best of many rivals flatters.
    return [Family(uniform(outline.given), 0), *(Family(w, charge + 9) for w, charge in found)]


def uniform(given: Support) -> Warp:
    """The plain model: its shoulders are cut off."""
    return Warp(scale=given.length, flat=given.length, centre=given.low + given.length / 2)


def normal(axis: Warp, outline: Outline) -> Warp:
    (y, log_slope), shares = axis._axis(outline.x), outline.counts / outline.counts.sum()
    mean = shares @ y
    variance = shares @ (y - mean) ** 2
    variance = max(variance - outline.noise * np.exp(2 * shares @ log_slope), variance / 4)
    return replace(axis, loc=float(mean), scale=float(variance**0.5))


def flat(axis: Warp, outline: Outline) -> Warp:
    """Flat between the extremes, with shoulders as wide as the outermost values are far apart."""
    y, n = axis._axis(outline.x)[0], outline.counts.sum()
    k, length = min(6, len(y) - 1), y[-1] - y[0]
    margins = 1.3 * np.array([y[k] - y[0], y[-1] - y[-1 - k]])
    lower, upper = margins.clip(min(length / n, length / 4), length / 4)
    first, last = y[0] + 0.8 * lower, y[-1] - 0.8 * upper
    # At a hard end that is within the shoulder's reach, the top runs up to it.
    if axis.support == (-np.inf, np.inf):
        low, high = (
            axis._axis(np.array(end))[0] if np.isfinite(end) else end for end in outline.given.ends
        )
        first, last = low if low > y[0] - lower else first, high if high < y[-1] + upper else last
    return replace(
        axis,
        loc=float(first + last) / 2,
        flat=float(last - first) / 2,
        scale=float(lower),
        skew=float(upper / lower),
    )


def _bent(outline: Outline) -> Warp:
    """The axis asinh((x - c) / s) on which the values are most like a normal sample.

    The likelihood is unbounded as s shrinks onto a value, so s stays above the gaps around c.
    """
    median, spread = outline.quantiles(0.5)[0], outline.spread
    x, counts = (outline.x - median) / spread, outline.counts
    if len(x) > 256:
        counts, x = in_runs(x, counts, rank_starts(len(x), 96))
    shares, outside = counts / counts.sum(), np.array([1 / 64, 1 / 4, 4])
    inside = (outline.quantiles(0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1) - median) / spread
    knots = np.r_[inside[0] - outside[::-1], inside, inside[-1] + outside]
    gaps = (outline.x[1:] + outline.x[:-1] - 2 * median) / 2 / spread, np.diff(outline.x) / spread

    places, logs, step = np.arange(len(knots)), np.arange(-6, 3.1, 1.5), 1.0
    for _ in range(3):  # a grid, and finer ones around its best point
        c = np.interp(places, np.arange(len(knots)), knots)[:, None]
        s = np.maximum(np.exp(logs), np.interp(c, *gaps, left=0, right=0))
        z = (x - c[..., None]) / s[..., None]
        root = np.sqrt(1 + z * z)
        y = np.sign(z) * np.log(abs(z) + root)
        variance = y**2 @ shares - (y @ shares) ** 2
        value = -np.log(variance * s * s) / 2 - np.log(root) @ shares
        i, j = np.unravel_index(value.round(9).argmax(), value.shape)
        around = (step := step / 3) * np.arange(-2, 3)
        places, logs = places[i] + around, (logs[j] + 1.5 * around).clip(-6, 3)
    return Warp(centre=float(median + spread * c[i, 0]), bend=float(1 / (spread * s[i, j])))  # pyright: ignore
