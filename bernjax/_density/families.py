"""Warps with their parameters set from the rows: the named families, and the candidates.

A warp is a shape on an axis. Thin tails want a normal shape, and sharp edges a flat one. The axis
is the data's own, an asinh that draws in heavy tails, or a logarithm or logit at hard ends.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, matmul, varying
from bernjax._core.compression import merge_ties
from bernjax._data.rows import Rows
from bernjax._data.sampling import typical
from bernjax._distribution.scale import Support, Warped
from bernjax._distribution.warp import SHOULDERS, Shoulder, Warp
from bernjax._solve.newton import MAX_STEPS, default_tolerance, differentiable_maximum, maximise
from bernjax._solve.objective import Objective

# A flat top's shoulder is this many times as wide as the five outermost values are far apart, and
# starts 0.65 of its width inside the last. Held-out scores on real columns hardly depend on these.
_OUTERMOST, _SHOULDER, _INSET = 4, 1.7, 0.65
# What an asinh axis costs, in log-likelihood for each e-fold of its sharpness. Without it, a small
# sample gets a sharp turn at any two values that happen to be close.
_SHARPNESS_PENALTY = 2.0
# Censored or truncated rows may have no best warp. It stays within this many e-folds of its first
# scale, and this many scales of its first location.
_FURTHEST = np.array([4.0, 20.0])
# The knots lie this far from the axis's origin to the extreme values. Nearer ones cost likelihood
# in small samples, and further ones let the standard deviation run away.
_KNOT = 0.7
_OPEN = 1e8  # in scales: stands for an open end
_COMPASS = np.array(list(product((0, -1, 1), repeat=2)))  # staying put comes first, and wins a tie
_LENGTHS = 0.5 ** np.array([0, 0, 0, 0, 1, 1, 2, 2, 3, 4])


class Outline(NamedTuple):
    """Distinct, rising values, whose counts sum to the effective size. Padding repeats the last."""

    x: Array
    counts: Array
    given: Support
    noise: Array | None = None  # the variance of a measurement's error
    are_exact: bool = False

    @classmethod
    def of(cls, rows: Rows, given: Support) -> "Outline":
        """One value within the support for each of the `merged` rows."""
        x, upper, sigma, counts = jax.tree.map(jnp.asarray, rows)
        if rows.are_values:
            return cls(x.clip(*given.ends), counts, given, are_exact=True)
        noise = None if sigma is None else matmul(counts, sigma**2) / counts.sum()
        if upper is None:
            x = 2 * x.clip(*given.ends) - x
        else:
            x, counts = _within(x, upper, counts, given)
        counts = jnp.where(jnp.isnan(x), 0, counts)
        counts, x = map(jnp.asarray, merge_ties(counts, x.clip(*given.ends)))
        return cls(x, counts, given, noise)

    def extremes(self) -> tuple[Array, Array]:
        """Where the values start and end, and where the fifth from each end lies.

        Many equal values at an end stand for the cell that was rounded to them.
        """
        last = jnp.sum(self.counts > 0) - 1
        steps = np.c_[[0, 1, _OUTERMOST]] * np.array([1, -1])
        index = (np.array([0, 1]) * last + steps).clip(0, last)
        (outer, following, inner), counts = self.x[index], self.counts[index[0]]
        is_tied, gap = (counts > _OUTERMOST) & self.are_exact, following - outer
        outer -= is_tied * gap / 2
        return outer, jnp.where(is_tied, outer + gap * _OUTERMOST / counts.clip(min=1), inner)

    def quantiles(self, levels: AnyArray) -> Array:
        total = jnp.cumsum(self.counts)
        return _interpolated(
            levels.astype(total.dtype) * total[-1], total - self.counts / 2, self.x
        )


def _within(lower: Array, upper: Array, counts: Array, given: Support) -> tuple[Array, Array]:
    """Two values for each interval, at its quartiles. An open one is taken as two spreads long."""
    lower, upper = jnp.stack([lower, upper]).clip(*given.ends)
    middles = typical(lower, upper)
    counts = jnp.where(jnp.isnan(middles), 0, counts)
    middles, shares = jnp.nan_to_num(middles), counts / counts.sum()
    spread = 2 * matmul(shares, abs(middles - matmul(shares, middles)))
    lower = jnp.where(lower > -np.inf, lower, middles - 2 * spread)
    upper = jnp.where(upper < np.inf, upper, middles + 2 * spread)
    quarter = (upper - lower) / 4
    return jnp.concatenate([lower + quarter, upper - quarter]), jnp.tile(counts / 2, 2)


def named(rows: Rows, given: Support, family: Warp, is_cut: bool) -> Warp:
    """The family's location and scale, by maximum likelihood; from noisy rows, by moments."""
    warp = _by_moments(family, Outline.of(rows, given))
    if is_logistic := family.shoulder == "logistic":
        warp = replace(warp, scale=warp.scale * 3**0.5 / np.pi)
    has_formula = rows.upper is None and not (is_cut or is_logistic)
    return warp if has_formula or rows.noise is not None else _by_likelihood(warp, rows, given)


def candidates(rows: Rows, given: Support, count: int, heaviest: Scalar) -> Warp:
    """A flat and a normal shape on each of the first `count` axes: plain, asinh and logarithmic.

    Between two hard ends, the first is the plain model. `heaviest` is as in a `Design`.
    """
    outline = Outline.of(rows, given)
    x, (low, high, length) = outline.x, given
    axes = [*_plain_and_asinh(outline, heaviest), Warp(low=low, high=high)][:count]
    # The logarithm stretches a hard end away, so no value's cell may reach it.
    least, most = outline.extremes()[0]
    is_inside = (least > low) & (most < high) & (jnp.isfinite(low) | jnp.isfinite(high))
    size = jnp.maximum(outline.counts.sum(), jnp.sum(rows.counts > 0)).clip(min=2)

    def shapes(axis: Warp) -> Warp:
        normal = _by_moments(axis, outline)
        # A new value lies further from the sample's mean than the sample's own values do.
        wider = normal.scale * (1 + 1.5 / size)
        return _stacked([_flat(axis, outline), replace(normal, scale=wider)], x.dtype)

    # Where the logarithm cannot be taken, the plain axis is tried twice.
    axes[2:] = [_choose(is_inside, axis, axes[0]) for axis in axes[2:]]
    warps = jax.vmap(shapes)(_with_knots(_stacked(axes, x.dtype), x))
    warps = jax.tree.map(jnp.ravel, warps)
    plain = uniform(jax.tree.map(lambda a: jnp.where(length < np.inf, a, 1), given))
    is_plain = (np.arange(2 * count) == 0) & (length < np.inf)
    if rows.upper is not None:
        warps = jax.vmap(lambda warp: _by_search(warp, rows, given))(warps)
    return _choose(is_plain, _with_knots(plain, x), warps)


def _with_knots(warp: Warp, x: Array) -> Warp:
    """Straight from near the extremes of `x`, on each side where it draws in an open tail."""
    has_low, has_high = warp.low > -np.inf, warp.high < np.inf
    is_curved = (warp.bend > 0) | has_low | has_high
    origin = jnp.where(has_low, warp.low, jnp.where(has_high, warp.high, warp.centre))
    first, last = (origin + _KNOT * (end - origin) for end in (x[0], x[-1]))
    first = jnp.where(is_curved & ~has_low, first, -np.inf)
    return replace(warp, knots=(first, jnp.where(is_curved & ~has_high, last, np.inf)))


def uniform(given: Support) -> Warp:
    """The plain model: its shoulders are cut off."""
    return Warp(scale=given.length, flat=given.length, centre=given.low + given.length / 2)


def _by_moments(axis: Warp, outline: Outline) -> Warp:
    """The mean and the standard deviation on this axis, less the noise."""
    (y, log_slope), shares = axis._axis(outline.x), outline.counts / outline.counts.sum()
    mean = y[0] + matmul(shares, y - y[0])
    variance = matmul(shares, (y - mean) ** 2)
    if outline.noise is not None:
        noise = outline.noise * jnp.exp(2 * matmul(shares, log_slope))
        variance = jnp.maximum(variance - noise, variance / 4)
    return replace(axis, loc=mean, scale=jnp.sqrt(variance))


def _by_likelihood(warp: Warp, rows: Rows, given: Support) -> Warp:
    """A named family at its most likely scale and location."""
    dtype, shoulder = rows.counts.dtype, SHOULDERS[warp.shoulder]

    def objective(warp: Warp, rows: Rows, given: Support) -> Objective:
        upper = rows.lower if rows.upper is None else rows.upper
        ends = jnp.array(Warped.within(*given.ends, warp).ends, dtype)
        limits = jnp.c_[jnp.stack([rows.lower, upper]).clip(*ends), ends]  # the support comes last
        is_first, is_last = limits <= warp.low, limits >= warp.high
        y = (warp._axis(limits, ~(is_first | is_last))[0] - warp.loc) / warp.scale
        y = jnp.where(is_first, -_OPEN, jnp.where(is_last, _OPEN, y))

        def terms(shift: Array) -> Array:
            first, last = (y - shift[1]) * jnp.exp(-shift[0])
            logs = _log_chances(shoulder, first, last, shift[0])
            excess = jnp.maximum(abs(shift) - _FURTHEST.astype(dtype), 0)
            return logs[:-1] - logs[-1] - matmul(excess, excess)

        return Objective(terms, jnp.asarray(rows.counts))

    fixed = objective(*jax.lax.stop_gradient((warp, rows, given)))
    best = maximise(fixed, jnp.zeros(2, dtype), default_tolerance(dtype), MAX_STEPS).point
    shift = differentiable_maximum(
        objective(warp, rows, given).gradient, best.params, best.information
    )
    return warp._moved(jnp.pad(shift, (0, 2)))


def _log_chances(shoulder: Shoulder, first: Array, last: Array, log_scale: Array) -> Array:
    """Of standardised intervals, but for constants. A very short one counts by its density."""
    is_short = last - first < jnp.finfo(first.dtype).eps ** (1 / 3)
    density = shoulder.log_height(-abs(first + last) / 2) - log_scale
    # Mirrored so that most of it is below 0, where the cdf keeps its digits.
    z = jnp.where(first + last > 0, jnp.stack([-last, -first]), jnp.stack([first, last]))
    z = jnp.where(is_short, np.array([[-2], [-1]]), z)
    tails = shoulder.log_cdf(jnp.where(z < 0, z, -z))
    below, above = jnp.where(z < 0, tails, jnp.log1p(-jnp.exp(tails)))
    return jnp.where(is_short, density, above + jnp.log(-jnp.expm1(below - above)))


def _by_search(warp: Warp, rows: Rows, given: Support) -> Warp:
    """A candidate moved to suit intervals, by a compass search in two of its parameters.

    It need only be near the best, and derivatives would take ten times as long to compile.
    """
    dtype, ends = rows.counts.dtype, Warped.within(*given.ends, warp).ends
    first, last = jnp.stack(jax.tree.leaves((rows.lower, rows.upper))).clip(*ends)
    furthest = jnp.where(warp.flat > 0, _FURTHEST[0], _FURTHEST).astype(dtype)

    def log_likelihood(shift: Array) -> Array:
        terms = Warped(*ends, warp._moved(jnp.pad(shift, (0, 2)))).log_mass(first, last)
        return jnp.nan_to_num(jnp.where(rows.counts > 0, terms * rows.counts, 0).sum(), nan=-np.inf)

    def step(shift: Array, length: Array) -> tuple[Array, None]:
        trials = (shift + length * _COMPASS.astype(dtype)).clip(-furthest, furthest)
        return trials[jax.lax.stop_gradient(jax.vmap(log_likelihood)(trials)).argmax()], None

    start = varying(jnp.zeros(2, dtype), rows)
    shift, _ = jax.lax.scan(step, start, jnp.asarray(_LENGTHS, dtype))
    return warp._moved(jnp.pad(shift, (0, 2)))


def _flat(axis: Warp, outline: Outline) -> Warp:
    """Flat between the extremes, with shoulders as wide as the outermost values are far apart."""
    # A hard end that the axis does not stretch away, and that a shoulder would reach, ends the top.
    ends, x = jnp.stack(outline.given.ends), jnp.concatenate(outline.extremes())
    is_hard = jnp.isfinite(ends) & jnp.isinf(axis.low) & jnp.isinf(axis.high)
    least, most, inner_low, inner_high, low, high = axis._axis(
        jnp.concatenate([x, jnp.where(is_hard, ends, x[0])])
    )[0]
    widths, length = _SHOULDER * jnp.stack([inner_low - least, most - inner_high]), most - least
    # Where the axis is logarithmic, a shoulder wider than one e-fold would reach far past the data.
    e_fold = jnp.where(axis.bend > 0, 1 / jnp.where(axis.bend > 0, axis.bend, 1), 1)
    widest = jnp.where(jnp.isfinite(jnp.stack(axis.knots)), e_fold, np.inf).clip(max=length / 4)
    lower, upper = jnp.clip(widths, length / outline.counts.sum(), widest)
    first = jnp.where(is_hard[0] & (low > least - lower), low, least + _INSET * lower)
    last = jnp.where(is_hard[1] & (high < most + upper), high, most - _INSET * upper)
    return replace(
        axis, loc=(first + last) / 2, flat=(last - first) / 2, scale=lower, skew=upper / lower
    )


def _plain_and_asinh(outline: Outline, heaviest: Scalar) -> tuple[Warp, Warp]:
    """The axes x - median, and asinh((x - c) / s) on which the values are most nearly normal.

    The search is on a grid, and then on a finer one around its best point. The likelihood is
    unbounded as s shrinks onto a value, so s stays above the gaps around c, and above the span
    of as much weight as the `heaviest` row has.
    """
    dtype, edges = outline.x.dtype, np.sin(np.linspace(0, np.pi / 2, 33)) ** 2
    levels = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1]), (edges[1:] + edges[:-1]) / 2
    sides = (levels[0] + np.c_[[-1, 1]] * heaviest).ravel()
    quantiles = outline.quantiles(jnp.concatenate([np.r_[0.25, 0.5, 0.75, *levels], sides]))
    lower, median, upper = quantiles[:3]
    spread = jnp.where(upper > lower, upper - lower, outline.x[-1] - outline.x[0])
    # The 32 groups of ranks, which are finer in the tails, stand for the values.
    cuts = np.cumsum([len(levels[k]) for k in (0, 1, 0)])
    inside, x, below, above = jnp.split((quantiles[3:] - median) / spread, cuts)
    shares, outside = np.diff(edges).astype(dtype), np.array([1 / 64, 1 / 4, 4], dtype)
    # So do the two extreme values, which in a large sample the groups would miss.
    last = (outline.counts > 0).sum() - 1
    own = (outline.counts[np.array([0, 1]) * last] / outline.counts.sum()).clip(max=shares[0])
    x, shares = jnp.r_[x, inside[0], inside[-1]], jnp.r_[shares, own] / (1 + own.sum())
    centres = jnp.concatenate([inside[0] - outside[::-1], inside, inside[-1] + outside])
    gaps = jnp.diff(outline.x) / spread
    middles, last_gap = (
        (outline.x[:-1] - median) / spread + gaps / 2,
        gaps[last - 1],
    )
    # The finer grid has three steps for each of the coarse one's.
    spans = jnp.pad((above - below) / 2, len(outside), "edge")
    thirds = (1 - abs(np.arange(3 * len(centres) - 2) / 3 - np.c_[: len(centres)])).clip(min=0)
    c, spans = matmul(jnp.stack([centres, spans]), thirds.astype(dtype))
    is_among = (middles[0] - 3 * gaps[0] <= c) & (c <= middles[-1] + 3 * last_gap)
    least = jnp.maximum(spans, _interpolated(c, middles, gaps) * is_among)
    sizes = jnp.maximum(np.exp(np.arange(-6, 3.1, 0.5, dtype=dtype)), least[:, None])

    def best(rows: AnyArray, columns: AnyArray) -> tuple[Array, Array]:
        values, at, s = jax.lax.stop_gradient((x, c[rows], sizes[rows[:, None], columns]))
        z = (values - at[:, None, None]) / s[..., None]
        root = jnp.sqrt(1 + z * z)
        y = jnp.sign(z) * jnp.log(abs(z) + root)
        variance = matmul((y - matmul(y, shares)[..., None]) ** 2, shares)
        values = -jnp.log(variance * s * s) / 2 - matmul(jnp.log(root), shares)
        values -= _SHARPNESS_PENALTY * jnp.log1p(1 / s) / outline.counts.sum()
        i, j = jnp.divmod(values.argmax(), len(columns))
        return jnp.asarray(rows)[i], jnp.asarray(columns)[j]

    coarse = best(*(np.arange(0, length, 3) for length in sizes.shape))
    i, j = best(
        *(
            (k + np.arange(-2, 3)).clip(0, length - 1)
            for k, length in zip(coarse, sizes.shape, strict=True)
        )
    )
    c, s = c[i], sizes[i, j]
    return Warp(centre=median), Warp(centre=median + spread * c, bend=1 / (spread * s))


def _interpolated(at: AnyArray, x: Array, y: Array) -> Array:
    """`jnp.interp` for a few points, without the loop that it would compile."""
    right = jnp.searchsorted(x, at, "right", method="compare_all").clip(1, len(x) - 1)
    length = x[right] - x[right - 1]
    share = ((at - x[right - 1]) / jnp.where(length > 0, length, 1)).clip(0, 1)
    return y[right - 1] + share * (y[right] - y[right - 1])


def _choose(flag: Array, if_true: Warp, if_false: Warp) -> Warp:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def _stacked(warps: list[Warp], dtype: np.dtype) -> Warp:
    return jax.tree.map(lambda *leaves: jnp.stack([jnp.asarray(a, dtype) for a in leaves]), *warps)
