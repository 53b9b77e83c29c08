"""Certified maximum-likelihood density estimation with Bernstein polynomials, in JAX."""

from . import datasets
from ._classical import degree_lower_bound, vitale
from ._constraint import Constraint
from ._data.censored import Censored, Grouped
from ._data.noisy import Noisy
from ._data.sketch import Sketch
from ._distribution import Bernstein, load
from ._fit import fit, fit_batch, optimality_gap
from ._pvalues import null_proportion, q_values
from ._result import Fit
from ._status import FitWarning, Status
from ._uncertainty.information import fisher_information
from ._uncertainty.intervals import Estimate

__version__ = "0.1.0"

__all__ = [
    "Bernstein",
    "Censored",
    "Constraint",
    "Estimate",
    "Fit",
    "FitWarning",
    "Grouped",
    "Noisy",
    "Sketch",
    "Status",
    "datasets",
    "degree_lower_bound",
    "fisher_information",
    "fit",
    "fit_batch",
    "load",
    "null_proportion",
    "optimality_gap",
    "q_values",
    "vitale",
]
