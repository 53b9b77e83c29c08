"""What the public names of the package stand for."""

# ruff: noqa: F401

import bernjax.datasets as datasets

from ._core.status import FitWarning, Status
from ._data.kinds import Censored, Grouped
from ._data.noisy import Noisy
from ._data.sketch import Sketch
from ._density.classical import degree_lower_bound, fisher_information, vitale
from ._density.constraint import Constraint
from ._density.fit import fit, fit_batch, optimality_gap
from ._density.pvalues import null_proportion, q_values
from ._density.result import Fit
from ._distribution.bernstein import Bernstein
from ._distribution.copula import Copula
from ._distribution.head import Head
from ._distribution.series import series
from ._distribution.warp import Warp
from ._distribution.wrappers import Discrete, Inflated
from ._errors.ratio import likelihood_ratio
from ._joint.copula_fit import CopulaFit, fit_copula
from ._joint.joint_fit import JointFit, fit_joint
from ._loading import load
from ._model.fit import fit_model
from ._model.result import ModelFit
from ._regression.fit import fit_regression
from ._regression.result import Regression
from ._report.tables import Estimate

# Pickles and tracebacks name a class by this public path, which outlasts any change of layout.
for _export in [*globals().values()]:
    if isinstance(_export, type):
        _export.__module__ = "bernjax"
