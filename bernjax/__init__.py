"""Certified maximum-likelihood density estimation with Bernstein polynomials, in JAX."""

from . import datasets
from ._data.censored import Censored, Grouped
from ._data.noisy import Noisy
from ._data.sketch import Sketch
from ._distribution.bernstein import Bernstein
from ._distribution.head import Head
from ._distribution.joint.copula import Copula
from ._distribution.warp import Warp
from ._models.density.classical import degree_lower_bound, vitale
from ._models.density.constraint import Constraint
from ._models.density.fit import fit, fit_batch, optimality_gap
from ._models.density.pvalues import null_proportion, q_values
from ._models.density.result import Fit
from ._models.density.uncertainty.information import fisher_information
from ._models.estimate import Estimate
from ._models.joint.pair import CopulaFit, fit_copula
from ._models.joint.table import JointFit, fit_joint
from ._models.loading import load
from ._models.model.fit import fit_model
from ._models.model.result import ModelFit
from ._models.regression.fit import fit_regression
from ._models.regression.result import Regression
from ._runtime.status import FitWarning, Status

__version__ = "0.1.0"

__all__ = [
    "Bernstein",
    "Censored",
    "Constraint",
    "Copula",
    "CopulaFit",
    "Estimate",
    "Fit",
    "FitWarning",
    "Grouped",
    "Head",
    "JointFit",
    "ModelFit",
    "Noisy",
    "Regression",
    "Sketch",
    "Status",
    "Warp",
    "datasets",
    "degree_lower_bound",
    "fisher_information",
    "fit",
    "fit_batch",
    "fit_copula",
    "fit_joint",
    "fit_model",
    "fit_regression",
    "load",
    "null_proportion",
    "optimality_gap",
    "q_values",
    "vitale",
]

# Pickles and tracebacks name a class by this public path, which outlasts any change of layout.
for _export in map(globals().get, __all__):
    if isinstance(_export, type):
        _export.__module__ = __name__
