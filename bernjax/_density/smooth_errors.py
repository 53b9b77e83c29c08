"""The errors of the smooth fit, from the posterior of its coefficients.

The penalty is a prior, so the inverse of the penalised information is a posterior covariance. It
allows for the bias of smoothing as well as for the variance (Wahba, 1983; Nychka, 1988).

The derivatives are the solver's own, in closed form, so a concrete fit compiles nothing here.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, cast, in_jax, matmul, namespace
from bernjax._data.point_masses import as_cells
from bernjax._data.rows import Rows
from bernjax._data.sampling import Source
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.scale import Scale
from bernjax._errors.covariance import Covariance, from_information, from_scores
from bernjax._errors.intervals import Uncertainty
from bernjax._solve.penalty import Parameters, precisions

from . import smooth_model
from .binning import in_bins
from .derivatives import DensityQuantity
from .options import Options
from .outcome import Outcome, on_scale
from .smooth_model import END_TERMS, Model, Problem, Tables

# The end terms have at most this precision. They move the location and the spread, which are never
# known better than the data say, however well the warp alone happens to fit.
_END_PRECISION = 1.0
# In a fit of counts the first two cosines have at most this precision for each row. The warp has
# fitted the skew and the tails too, and the probability of a single number depends on those.
_SHAPE_PRECISION = 0.015


class Posterior(NamedTuple):
    """The normal approximation to the posterior of the coefficients, theta."""

    information: AnyArray  # about theta, with the penalty
    covariance: Covariance  # of theta
    changes: AnyArray  # (terms, degree + 1): the slopes of the Bernstein weights in theta
    effective_parameters: Scalar


def uncertainty(
    outcome: Outcome[Parameters], found: Posterior, model: Model
) -> Uncertainty[Bernstein]:
    """What `estimate` needs. The parameters are the series' coefficients, theta.

    The penalty and the warp are held fixed. The series' end terms stand in for the error of the
    warp's location and spread.
    """

    def build(theta: AnyArray) -> Bernstein:
        return on_scale(smooth_model.weights(model.tables(theta), theta), outcome.sample.support)

    quantity = partial(DensityQuantity, changes=found.changes)
    return Uncertainty(build, outcome.solution.theta, found.covariance, quantity=quantity)


@np.errstate(all="ignore")
def posterior(outcome: Outcome[Parameters], options: Options) -> Posterior:
    """The inverse of the penalised information, or for weighted or dependent rows a sandwich.

    With e the efficiency, the bins hold e times the counts, and so have the information e I. For
    independent rows the covariance is e (e I + P)^-1, so each row counts in full again. In the
    penalty P, the end terms' precision is cut to `_END_PRECISION`.
    """
    sample, (theta, smoothing) = outcome.sample, outcome.solution
    parts = sample.observations, sample.support, sample.design.efficiency, sample.source
    rows, scale, efficiency, source = cast(parts, theta.dtype) if in_jax(theta) else parts
    xp, tables = namespace(theta), options.model.tables(theta)

    rows = rows.merged()
    if are_counts := options.steps.discrete and isinstance(rows, Rows) and rows.are_values:
        rows = Rows.of(as_cells(*[rows.lower.round()] * 2), rows.counts)
        source = source and source._replace(data=as_cells(*source.limits))
    problem = in_bins(rows, scale, efficiency).binned.problem(tables)
    expansion = smooth_model.expand(problem, theta, exact=True)[1]
    # Whole numbers were fitted in the halves of their cells, but tell only what the cells do. That
    # likelihood is not quite at its maximum, so its Hessian might not be negative.
    observed = expansion.products if are_counts else expansion.information
    penalty = precisions(tables.frequency, smoothing)
    term, shape = np.arange(len(theta)), (_SHAPE_PRECISION * efficiency * rows.counts.sum())
    most = xp.where((term < END_TERMS + 2) & options.steps.discrete, shape, np.inf)
    penalty = xp.diag(penalty.clip(max=xp.where(term < END_TERMS, _END_PRECISION, most)))
    plain = from_information(observed + penalty)
    count = (matmul(plain.determined(), observed) * plain.factor).sum()

    covariance = plain._replace(factor=plain.factor * efficiency**0.5)
    if source is not None and (options.sampling != "independent" or source.groups):
        scores = smooth_model.scores(_unmerged(source, scale, tables), theta)
        dependence = source.dependence(options.sampling)
        covariance = from_scores(efficiency * scores.T, plain, dependence, penalty)
    return Posterior(
        observed + penalty, covariance, smooth_model.weight_slopes(tables, theta), count
    )


def _unmerged(source: Source, scale: Scale, tables: Tables) -> Problem:
    """For their scores the rows stay apart, and exact values are intervals of no length."""
    if not Rows.can_hold(source.data):
        observations = source.data._observe(scale, source.counts)[0]
        return in_bins(observations, scale, 1.0).binned.problem(tables)
    rows = Rows.of(source.data, source.counts).filled()
    apart = rows._replace(upper=rows.lower) if rows.are_values else rows
    return in_bins(apart, scale, 1.0).binned.problem(tables, rows.are_values)
