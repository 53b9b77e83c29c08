"""The Bernstein density estimate as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ._data.ends import given_support
from ._models.density.constraint import Constraint
from ._models.density.fit import fit
from ._runtime.checks import whole_number
from ._runtime.status import warn

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bernjax.sklearn needs scikit-learn 1.6 or later, which could not be imported. Run "
        "`pip install -U scikit-learn`, or install bernjax with its `sklearn` extra."
    ) from error

__all__ = ["BernsteinDensity"]


class BernsteinDensity(DensityMixin, BaseEstimator):
    """The density of one column, with the methods of `sklearn.neighbors.KernelDensity`.

    The parameters are those of `bernjax.fit`. `X` has shape (n, 1), or is a plain vector.

    Unlike a kernel estimate, this density is zero outside its support. For cross-validation, give a
    `support` that holds all the data. Without one, each fold chooses its own, and a held-out value
    may lie beyond it. `score` then warns and leaves that value out, so that a search over `degree`
    still compares like with like. `score_samples` always gives such a value -inf.

    Attributes:
        degree_: The degree that was fixed or chosen.
        support_: The ends (a, b) that were given or chosen.
        result_: The `bernjax.Fit`, with its distribution, certificate, intervals and plots.

    >>> from bernjax.sklearn import BernsteinDensity
    >>> model = BernsteinDensity(support=(0, 1), degree=1).fit([[0.1], [0.1], [0.1], [0.9]])
    >>> np.exp(model.score_samples([[0.0], [1.0]])).round(3)
    array([1.625, 0.375])
    >>> model.sample(5, random_state=0).shape
    (5, 1)
    """

    def __init__(
        self,
        *,
        support: Sequence[Any] | None = None,
        degree: int | Sequence[int] | None = None,
        criterion: str = "penalized",
        constraint: Constraint | None = None,
    ) -> None:
        self.support = support
        self.degree = degree
        self.criterion = criterion
        self.constraint = constraint

    def fit(self, X: Any, y: object = None, sample_weight: Any = None) -> Self:
        """Fit the density. `y` is ignored, and a `sample_weight` of 3 counts as three copies."""
        self.result_ = fit(
            self._column(X, reset=True),
            self.support,
            degree=self.degree,
            criterion=self.criterion,
            constraint=self.constraint,
            sample_weight=sample_weight,
        )
        self.degree_, self.support_ = int(self.result_.degree), self.result_.dist.support
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-density of each row; -inf outside the support."""
        return self._frozen().logpdf(self._column(X))

    def score(self, X: Any, y: object = None) -> float:  # pyright: ignore
        """The total log-density, without any rows beyond an end that was chosen from the data."""
        frozen, values = self._frozen(), self._column(X)
        (low, high), given = self.support_, given_support(self.support)
        beyond = ((values < low) & np.isinf(given.low)) | ((values > high) & np.isinf(given.high))
        if beyond.any():
            effect = "The score is -inf." if beyond.all() else "The score leaves them out."
            warn(
                f"{beyond.sum()} of {len(values)} values lie outside the support ({low:.6g}, "
                f"{high:.6g}) that was chosen from the training data, where the density is 0. "
                f"{effect} Pass support=(a, b), wide enough for all the data."
            )
        return -np.inf if beyond.all() else float(frozen.logpdf(values[~beyond]).sum())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draws of shape (n_samples, 1). `random_state` is a seed, a `RandomState` or None."""
        shape = (whole_number(n_samples, "n_samples"), 1)
        return self._frozen().rvs(size=shape, random_state=check_random_state(random_state))

    def _frozen(self) -> Any:
        check_is_fitted(self, "result_")
        return self.result_.dist.to_scipy()

    def _column(self, X: Any, reset: bool = False) -> np.ndarray:
        shape = np.shape(X)
        if len(shape) == 2 and shape[1] > 1:
            raise ValueError(
                f"BernsteinDensity takes one column, but X has {shape[1]}. Pick one, as in "
                "X[:, [0]], or fit one estimator to each."
            )
        table: Any = np.asarray(X)[:, None] if len(shape) == 1 else X
        checked: Any = validate_data(self, table, reset=reset, dtype=[np.float64, np.float32])
        return checked[:, 0]
