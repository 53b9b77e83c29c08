"""The choice of degree, from the maximum log-likelihood at each candidate.

Log-likelihoods are relative to the uniform density's, so no choice depends on the data's units.
An infeasible degree has -inf.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, namespace
from bernjax._core.compiling import program

# A search goes on while doubling the degree gains this share of the penalty that it adds, since
# finer structure is then coming into view.
PROMISING = 0.75


@dataclass(frozen=True)
class Criterion:
    """The log-likelihood less a penalty. The highest score wins, and among equals the first."""

    name: str
    penalty: Callable[[np.ndarray, AnyArray], AnyArray] = field(repr=False)  # of degrees and log n
    label: str = "penalized score"
    averages: bool = False  # whether the candidates are mixed by the softmax of their scores

    inset: ClassVar[int] = 0  # how many candidates at each edge can never be chosen
    allows_for_rounding: ClassVar[bool] = True

    def penalties(self, degrees: np.ndarray, n: Scalar) -> AnyArray:
        """For a sample of effective size `n`."""
        xp = namespace(n)
        return self.penalty(degrees, xp.log(xp.maximum(n, 1)))

    def rank(
        self, degrees: np.ndarray, log_likelihood: AnyArray, penalties: AnyArray
    ) -> tuple[AnyArray, AnyArray | np.intp]:
        """Each candidate's score, and the index of the best."""
        scores = log_likelihood - penalties
        return scores, scores.argmax()

    def at_edges(self, degrees: np.ndarray, index: AnyArray | np.intp | int) -> tuple[Flag, Flag]:
        """Whether lower candidates, and whether higher ones, might have been chosen."""
        several, last = len(degrees) > 1, len(degrees) - 1 - self.inset
        return several & (index <= self.inset) & (degrees[0] > 0), several & (index >= last)


class ChangePoint(Criterion):
    """The paper's rule (Section 3.1). Its penalty only tells the search when to stop."""

    inset, allows_for_rounding = 1, False

    def rank(
        self, degrees: np.ndarray, log_likelihood: AnyArray, penalties: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        return _change_point(degrees, log_likelihood)


@program
def _change_point(degrees: AnyArray, log_likelihood: AnyArray) -> tuple[Array, Array]:
    """R(tau), which is -inf where the path does not rise on both sides, and the best index."""
    feasible = log_likelihood > -jnp.inf
    first, values = feasible.argmax(), jnp.where(feasible, log_likelihood, 0)
    runs = degrees - degrees[first], degrees[-1] - degrees
    rises = values - values[first], values[-1] - values
    noise = 1e-6 + 16 * jnp.finfo(values.dtype).eps * abs(values[-1])  # tol, and rounding
    defined = feasible & (rises[0] > noise) & (rises[1] > noise)

    def term(run: AnyArray, rise: AnyArray) -> AnyArray:
        return run * jnp.log(jnp.where(defined, rise, 1) / jnp.maximum(run, 1))

    ratio = term(runs[0] + runs[1], rises[0] + rises[1])
    scores = jnp.where(defined, ratio - term(runs[0], rises[0]) - term(runs[1], rises[1]), -jnp.inf)
    # With no change point, the first degree that is as good as any.
    plateau = log_likelihood >= log_likelihood.max() - 1e-6
    return scores, jnp.where(defined.any(), scores.argmax(), plateau.argmax())


def _penalized(degrees: np.ndarray, log_n: AnyArray) -> AnyArray:
    """Degree m resolves about sqrt(m) features, and each has its price.

    The logarithm guards the lowest degrees, where every weight is free and noise gains the most.
    A very small sample cannot afford that caution. The constants were chosen by simulation, on the
    sixteen densities of benchmarks/densities.py.
    """
    guard = (log_n - np.log(20)).clip(0, 2)
    return (1.2 + log_n / 10) * np.sqrt(degrees + 1) + guard * np.log(degrees + 1)


def _aic(degrees: np.ndarray, log_n: AnyArray) -> AnyArray:
    return degrees


def _bic(degrees: np.ndarray, log_n: AnyArray) -> AnyArray:
    return degrees * log_n / 2


def _averaging(degrees: np.ndarray, log_n: AnyArray) -> AnyArray:
    return _penalized(degrees, log_n) + np.log(degrees + 1)


CRITERIA = {
    "penalized": Criterion("penalized", _penalized),
    "aic": Criterion("aic", _aic, "AIC score"),
    "bic": Criterion("bic", _bic, "BIC score"),
    "average": Criterion("average", _averaging, averages=True),
    "changepoint": ChangePoint("changepoint", _penalized, "change-point ratio"),
}


@program
def mixing_shares(scores: AnyArray) -> Array:
    """The softmax of the scores, without the candidates that would hardly count."""
    shares = jnp.exp(scores - scores.max())
    shares = jnp.where(shares > 1e-9, shares, 0)
    return shares / shares.sum()


def higher_could_win(degrees: np.ndarray, values: np.ndarray, penalties: np.ndarray) -> bool:
    """Whether the last doubling of the degree holds the best score, or nearly paid for itself."""
    half = np.searchsorted(degrees, degrees[-1] // 2)
    if values[half] == -np.inf or np.argmax(values - penalties) > half:
        return True
    return bool(values[-1] - values[half] > PROMISING * (penalties[-1] - penalties[half]))
