"""`ModelFit`: what `fit_model` returns."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._inference.covariance import Covariance
from bernjax._models.estimate import Estimate, check_request, estimate_of
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, T, is_traced, record
from bernjax._runtime.checks import one_of
from bernjax._runtime.programs import program
from bernjax._runtime.status import Status

from . import report
from .intervals import profile_estimate
from .likelihood import Likelihood, PyTree
from .solve import Solution

_matrix = program(Covariance.matrix)


@record
class ModelFit:
    """A fitted model of your own. A pytree; from `vmap` all that it gives has a leading axis.

    >>> def log_likelihood(p, x):
    ...     return bj.Bernstein.from_logits(p).log_prob(x)
    >>> fit = bj.fit_model(log_likelihood, np.zeros(2), [0.1, 0.1, 0.1, 0.9] * 25)
    >>> print(fit.standard_errors())  # logits can all be shifted, so the data determine none
    [inf inf]
    >>> fit.estimate(lambda p: bj.Bernstein.from_logits(p).mean())
    Estimate(value=0.395833, se=0.0180422, lower=0.360471, upper=0.431195)
    """

    _solution: Solution
    _likelihood: Likelihood
    _start: AnyArray

    @property
    def params(self) -> PyTree:
        """The estimates, shaped like `start`."""
        return self._likelihood.model.layout.unravel(self._solution.params)

    @property
    def log_likelihood(self) -> Scalar:
        """The weighted sum over the rows, without the penalty."""
        return self._solution.log_likelihood[()]

    @property
    def n(self) -> Scalar:
        """The number of rows, or the sum of their weights."""
        return self._solution.n[()]

    @property
    def status(self) -> Status | AnyArray:
        """Flags; an integer array in a batch or under a trace."""
        status = self._solution.status
        return status if is_traced(status) or status.ndim else Status(int(status))

    @property
    def converged(self) -> Flag:
        """Whether this is a local maximum, to within `tol`."""
        return self.status & Status.NOT_CONVERGED.value == 0

    def information(self) -> AnyArray:
        """Minus the Hessian of the penalised log-likelihood, in the order of `summary()`.

        That is the order of `jax.flatten_util.ravel_pytree`, which sorts the keys of a dict.
        """
        return self._solution.information.copy()

    def covariance(self) -> AnyArray:
        """That of the estimates. An undetermined one has inf, and NaN off the diagonal."""
        return self._for_each(lambda fit: _matrix(fit._solution.covariance))

    def standard_errors(self) -> PyTree:
        """Shaped like `params`; infinite for a parameter that the data do not determine."""
        return self._likelihood.model.layout.unravel(self._solution.standard_errors.copy())

    def estimate(
        self,
        fn: Callable[[PyTree], object],
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        method: str = "information",
    ) -> Estimate:
        """`fn(params)`, with its standard error and confidence interval.

        Args:
            fn: A smooth JAX function from the parameters to a number or an array.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
            method: "information" for the delta method, or "profile" for the values at which the
                profile likelihood has dropped by half the chi-squared quantile. That is slower,
                and better in a small sample or near a boundary.
        """
        check_request(fn, level, "the parameters, such as `lambda p: p['rate']`")
        one_of(method, ("information", "profile"), "method")

        def of_one(fit: ModelFit) -> Estimate:
            solution, likelihood = fit._solution, fit._likelihood
            if method == "profile":
                return profile_estimate(fn, solution, likelihood, fit._start, level, simultaneous)
            unravel, params = likelihood.model.layout.unravel, solution.params
            return estimate_of(fn, unravel, params, solution.covariance, level, simultaneous)

        return self._for_each(of_one)

    def summary(self) -> str:
        """A report to print: each parameter by its path, with its error and interval."""
        if is_traced(self) or self._solution.status.ndim:
            raise TypeError(
                "`summary` needs one concrete fit. Call it outside jit, vmap or grad, and take "
                "one of a batch with `jax.tree.map(lambda leaf: leaf[0], fits)`."
            )
        return report.summary(self._solution, self._likelihood, self._start)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The table of `summary()`, as columns for a data frame.

        Returns:
            The columns `name`, `value`, `standard_error`, `lower` and `upper`. A batch has a row
            for each parameter of each fit, and also the columns `sample` and `converged`.
        """
        if is_traced(self):
            raise TypeError("`to_dict` needs a concrete fit. Call it outside jit, vmap or grad.")
        names, status = self._likelihood.model.layout.names(), self._solution.status
        columns = report.estimates(self._solution).to_dict(names * status.size)
        if not status.ndim:
            return columns
        samples, converged = np.arange(status.size), np.repeat(np.ravel(self.converged), len(names))
        return {"sample": samples.repeat(len(names)), **columns, "converged": converged}

    def _for_each(self, method: Callable[[ModelFit], T]) -> T:
        for _ in range(self._solution.status.ndim):
            method = jax.vmap(method)
        return method(self)

    def __repr__(self) -> str:
        status = self._solution.status
        if not isinstance(status, np.ndarray | np.generic | jnp.ndarray) or is_traced(status):
            return "ModelFit(traced)"
        if status.ndim:
            return f"ModelFit(batch_shape={status.shape}, converged={np.sum(self.converged)})"
        return (
            f"ModelFit(parameters={len(self._solution.params)}, n={self.n:.12g}, "
            f"log_likelihood={self.log_likelihood:.6f}, converged={self.converged}, "
            f"status={Status(int(status)).name})"
        )
