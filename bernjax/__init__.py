"""Certified maximum-likelihood density estimation with Bernstein polynomials, in JAX."""

# ruff: noqa: F403, F405

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "Bernstein",
    "Censored",
    "Constraint",
    "Copula",
    "CopulaFit",
    "Discrete",
    "Estimate",
    "Fit",
    "FitWarning",
    "Grouped",
    "Head",
    "Inflated",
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
    "likelihood_ratio",
    "load",
    "null_proportion",
    "optimality_gap",
    "q_values",
    "series",
    "vitale",
]

if TYPE_CHECKING:
    from ._exports import *
else:
    # JAX is loaded at the first use of a name, so that the command can catch Ctrl-C before then.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'bernjax' has no attribute {name!r}")
        globals()[name] = vars(import_module("._exports", __name__))[name]
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__all__, *globals()})
