"""The covariance of the weights of one fit."""

from typing import Any, NamedTuple

from .._basis import elevate
from .._constraint import on_unit_scale
from .._distribution.dispatch import elevated
from .._fitting.options import Options
from .._fitting.outcome import Outcome
from .._host import is_traced
from .spread import Z95, spread


class Errors(NamedTuple):
    factor: Any  # factor.T @ factor is the covariance
    on_boundary: Any  # how many weights, or generators of a shape, are zero but could rise
    singular: Any


def weight_errors(outcome: Outcome, options: Options, degree: int) -> Errors:
    """The errors of the weights once they are elevated to `degree`."""
    sample, solution = outcome.sample, outcome.solution
    region = on_unit_scale(options.constraint, sample.low, sample.high)
    found = spread(sample.observations, region, solution)
    factor = found.full_factor()
    if not is_traced(factor):
        factor = elevated(factor[factor.any(axis=1)], degree)
    elif options.selects:
        factor = elevate(factor, solution.degree, degree, degree + 1)
    return Errors(factor, (found.rays.reach(Z95) > 0).sum(), found.singular)


def caution(on_boundary: Any, singular: Any) -> str:
    """What to tell the user about these errors. The arguments may have one entry for each row."""
    notes = []
    if on_boundary.any():
        notes.append(
            "Weights of zero lie on the boundary and can only rise, so their errors are one-sided."
        )
    if singular.any():
        notes.append(
            "The information matrix is singular: the data leave some combination of the weights "
            "open, and it has the largest possible variance. A lower degree may settle it."
        )
    return " ".join(notes)
