"""The smooth fit as one function of arrays: choose a warp, fit, and compare with the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from bernjax._core.arrays import Flag, Scalar, cast, matmul, padded
from bernjax._data.patterns import has_spike
from bernjax._data.rows import Rows
from bernjax._distribution.scale import Scale, Support, Warped

from . import families, smooth_model
from .binning import Binned, in_bins
from .diagnostics import Misfit
from .smooth_model import BINS, DEGREE, Parameters, Tables, from_arcsine, tables

# The pilot fit has fewer bins and terms. It chooses the warp, and starts the full fit.
_PILOT_DEGREE, _PILOT_BINS, _PILOT_COSINES, _PILOT_STEPS = 255, 64, 20, 8
MAX_STEPS = 100  # of Newton's method at the final smoothness, which usually takes two
_STEPS = 4  # of the smoothing parameters, after the pilot's
# How often an effective parameter counts. Without a warp, a lower figure raises the squared error
# of smooth densities. Under one, a higher figure blurs the edges that real columns have.
_INFLATION, _INFLATION_UNDER_A_WARP = 1.15, 0.9
# An asinh axis has a centre and a bend, which cost this times log(n). Without that, half of all
# normal samples would get its heavy tails. A small sample cannot rule them out, and pays less.
_ASINH_PENALTY = 0.25


class Plan(NamedTuple):
    """What the program is specialised to."""

    axes: int = 0  # how many of `families.candidates`' axes to try; 0 if the scale is given
    degree: int = DEGREE
    symmetric: bool = False
    tol: float | None = None
    max_steps: int = MAX_STEPS

    def tables(self, dtype: np.dtype) -> Tables:
        return cast(tables(self.degree, even=self.symmetric), dtype)


class Pilot(NamedTuple):
    scale: Scale
    binned: Binned
    parameters: Parameters
    score: Array  # the approximate leave-one-out log-likelihood


class Smoothed(NamedTuple):
    scale: Scale
    parameters: Parameters
    weights: Array
    log_likelihood: Array  # of the rows in their bins, without the penalty
    gap: Array  # what a Newton step promised, before the last one was taken
    converged: Array
    misfit: Misfit
    has_spike: Flag


def smooth_fit(plan: Plan, rows: Rows, scale: Scale, efficiency: Scalar) -> Smoothed:
    """Each row counts `efficiency` times. For a warp to be chosen, `scale` is the given support."""
    rows, full = rows.merged(), plan.tables(rows.counts.dtype)
    scale, binned, pilot, _ = pilot_fit(plan, rows, scale, efficiency)
    problem = binned.problem(full)
    initial = pilot._replace(theta=padded(pilot.theta, len(full.frequency)))
    parameters, _ = smooth_model.estimate_smoothing(problem, initial, _STEPS, _inflation(scale))
    tol = plan.tol or (1e-6 if rows.counts.dtype == np.float64 else 1e-3)
    theta, gap = smooth_model.maximise(problem, parameters, tol, plan.max_steps)
    misfit, spike = Misfit(), False
    if binned.positions is not None:
        counts = jnp.asarray(rows.counts)
        misfit = Misfit.largest(rows.lower, counts, _cdf(full, theta, binned.positions))
        spike = has_spike(counts * efficiency, jnp.sum(counts > 0), on_grid=False)
    return Smoothed(
        scale=scale,
        parameters=parameters._replace(theta=theta),
        weights=smooth_model.weights(full, theta),
        log_likelihood=binned.base + smooth_model.log_likelihood(problem, theta),
        gap=gap,
        converged=gap <= tol,
        misfit=misfit,
        has_spike=spike,
    )


def pilot_fit(plan: Plan, rows: Rows, scale: Scale, efficiency: Scalar) -> Pilot:
    """A coarse fit of `merged` rows under each candidate warp. The best held-out score wins."""
    coarse = tables(min(plan.degree, _PILOT_DEGREE), _PILOT_BINS, _PILOT_COSINES, plan.symmetric)
    coarse = cast(coarse, rows.counts.dtype)

    def on(scale: Scale) -> Pilot:
        binned = in_bins(rows, scale, efficiency)
        parameters, (value, leverage) = smooth_model.estimate_smoothing(
            binned.problem(coarse), smooth_model.start(coarse), _PILOT_STEPS, _inflation(scale)
        )
        # The leverages leave out that the warp and the smoothness were also fitted to these rows.
        return Pilot(scale, binned, parameters, binned.base + value - _INFLATION * leverage)

    if not plan.axes:
        return on(scale)
    effective = rows._replace(counts=rows.counts * efficiency)
    warps = families.candidates(effective, Support.between(*scale.ends), plan.axes)
    pilots = jax.vmap(lambda warp: on(Warped(*scale.ends, warp)))(warps)
    scores = pilots.score - _ASINH_PENALTY * jnp.log1p(effective.counts.sum()) * (warps.bend > 0)
    best = jnp.where(jnp.isfinite(scores), scores, -jnp.inf).argmax()
    return jax.tree.map(lambda entries: entries[best], pilots)


def _inflation(scale: Scale) -> float:
    return _INFLATION_UNDER_A_WARP if isinstance(scale, Warped) else _INFLATION


def _cdf(tables: Tables, theta: Array, positions: Array) -> Array:
    densities = matmul(smooth_model.masses(tables, theta), tables.densities)
    lengths = np.diff(from_arcsine(np.arange(BINS + 1) / BINS)).astype(theta.dtype)
    totals = jnp.cumsum(jnp.pad(densities * lengths, (1, 0)))
    return map_coordinates(totals / totals[-1], [positions], order=1, mode="nearest")
