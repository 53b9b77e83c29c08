"""`fit_model`: the public function."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from bernjax._runtime.arrays import is_traced
from bernjax._runtime.checks import one_of, whole_number
from bernjax._runtime.status import warn

from .arguments import checked
from .report import warnings_of
from .result import ModelFit
from .solve import Settings, Solver, solve


def fit_model(
    log_likelihood: Callable[[Any, Any], Any],
    start: Any,
    data: Any,
    *,
    sample_weight: Any = None,
    sampling: str = "independent",
    clusters: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    solver: Solver = "newton",
    tol: float | None = None,
    max_steps: int | None = None,
) -> ModelFit:
    """Fit a model of your own by maximum likelihood, with errors from the information matrix.

    It runs under `jit`, `vmap` and `grad`. Concrete input is fitted in float64.

    Args:
        log_likelihood: A JAX function of `(params, data)` that returns a value for each row.
        start: Any pytree of real numbers. The log-likelihood must be finite there.
        data: An array, a pytree of arrays that share their first axis, or a data frame, which the
            function gets as a dict of its numeric columns.
        sample_weight: A count for each row, unless `sampling` says otherwise.
        sampling: "independent"; "weighted" for survey or importance weights, or with no weights
            for robust errors; or "chain" for rows that depend on those before them.
        clusters: A label for each row. Rows with one label may depend on each other.
        penalty: A function of `params` that is subtracted from the sum.
        solver: "newton", "bfgs" or an Optax optimiser. Newton's method takes the last steps.
        tol: The fit has converged when a Newton step promises to gain no more than this. By
            default it is 1e-8, or 1e-5 in float32.
        max_steps: By default 200 for Newton's method, and 5,000 for the others.

    >>> def log_likelihood(p, counts):
    ...     return jax.scipy.stats.poisson.logpmf(counts, p["rate"])
    >>> fit = bj.fit_model(log_likelihood, {"rate": 1.0}, [2, 6, 3, 5])
    >>> print(f"{fit.params['rate']:.3f} {fit.standard_errors()['rate']:.3f}")
    4.000 1.000
    """
    if not (hasattr(solver, "init") and hasattr(solver, "update")):
        if callable(solver):
            raise TypeError("solver must be an optimiser, such as `optax.adam(0.05)`: call it.")
        one_of(solver, ("newton", "bfgs"), "solver (other than an Optax optimiser)")
    if not (tol is None or (isinstance(tol, numbers.Real) and 0 < float(tol) < np.inf)):
        raise ValueError(f"tol must be a positive number, such as 1e-8, not {tol!r:.60}.")
    settings = Settings(solver, None if max_steps is None else whole_number(max_steps, "max_steps"))
    likelihood, vector = checked(
        log_likelihood, start, data, sample_weight, sampling, clusters, penalty
    )
    solution = solve(settings, likelihood, vector, tol)
    if not is_traced(solution) and solution.status:
        warn(" ".join(warnings_of(solution, likelihood, vector)))
    return ModelFit(solution, likelihood, vector)
