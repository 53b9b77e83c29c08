"""The Bernstein density estimate as a scikit-learn estimator."""

import numbers
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from . import Constraint, Fit, JointFit, fit, fit_joint
from ._core.checks import check_counts, real_array, real_vector, same_length, whole_number
from ._core.columns import has_names, named_columns
from ._core.compiling import float64
from ._core.status import warn
from ._distribution.scale import given_support
from ._distribution.wrappers import innermost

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


# The log-density that `score` gives a row beyond an end that was chosen: the least there is.
_BEYOND = float(np.log(np.finfo(float).tiny))
_FOR_ONE_COLUMN = ("degree", "criterion", "constraint", "smooth", "discrete", "point_masses")


class BernsteinDensity(DensityMixin, BaseEstimator):
    """A density estimate with the methods of `sklearn.neighbors.KernelDensity`.

    For one column, or a plain vector, the parameters are those of `bernjax.fit`. Several columns
    go to `bernjax.fit_joint`, which takes `support` and `warp`; there a warp of None is "auto".

    Without a warp, the exact fit of one column is zero outside its support. So for cross-validation
    pass `smooth=True`, `warp="auto"`, or a `support` that holds all the data. A held-out value
    beyond an end that a fold chose gets -inf from `score_samples`. `score` warns and counts it as
    -708, so that a search over `degree` still compares like with like.

    Attributes:
        degree_: The degree that was fixed or chosen; for several columns, that of each margin.
        support_: The ends (a, b) that were given or chosen; for several columns, those of each.
        result_: What `fit` or `fit_joint` returned, with its distribution, certificate and plots.

    >>> from bernjax.sklearn import BernsteinDensity
    >>> model = BernsteinDensity(support=(0, 1), degree=1).fit([[0.1], [0.1], [0.1], [0.9]])
    >>> np.exp(model.score_samples([[0.0], [1.0]])).round(3)
    array([1.625, 0.375])
    >>> model.sample(5, random_state=0).shape
    (5, 1)
    """

    # For estimators that were pickled without them.
    warp: Any = None
    smooth: bool = False
    discrete: bool = False
    point_masses: Any = ()

    def __init__(
        self,
        *,
        support: Sequence[Any] | None = None,
        degree: int | Sequence[int] | None = None,
        criterion: str = "penalized",
        constraint: Constraint | None = None,
        warp: Any = None,
        smooth: bool = False,
        discrete: bool = False,
        point_masses: Any = (),
    ) -> None:
        self.support = support
        self.degree = degree
        self.criterion = criterion
        self.constraint = constraint
        self.warp = warp
        self.smooth = smooth
        self.discrete = discrete
        self.point_masses = point_masses

    def fit(self, X: Any, y: object = None, sample_weight: Any = None) -> Self:
        """Fit the density. `y` is ignored, and a `sample_weight` of 3 counts as three copies."""
        for name in ("result_", "degree_", "support_"):  # a fit that fails leaves none behind
            vars(self).pop(name, None)
        table = self._table(X, reset=True)
        weights = _weights(sample_weight, len(table))
        if table.shape[1] == 1:
            options = {name: getattr(self, name) for name in (*_FOR_ONE_COLUMN, "warp")}
            result = fit(table[:, 0], self.support, sample_weight=weights, **options)
            self.degree_, self.support_ = int(result.degree), result.dist.support
        else:
            result = self._joint(table, weights)
            self.degree_ = tuple(margin.degree for margin in result.dist.margins)
            self.support_ = tuple(margin.support for margin in result.dist.margins)
        self.result_ = result
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-density of each row, or its log-probability; -inf outside the support."""
        check_is_fitted(self)
        return self._log_densities(self._table(X))

    def score(self, X: Any, y: object = None, sample_weight: Any = None) -> float:  # pyright: ignore
        """The total log-density, with each row counted `sample_weight` times."""
        check_is_fitted(self)
        table = self._table(X)
        logs, weights = self._log_densities(table), _weights(sample_weight, len(table))
        counts = np.ones(len(table)) if weights is None else real_vector(weights, "sample weights")
        same_length(X=table, sample_weight=counts)
        check_counts(counts, "sample weights")
        values, logs, counts = table[counts > 0, 0], logs[counts > 0], counts[counts > 0]
        if isinstance(self.result_, Fit) and self.warp is None and not self.smooth:
            logs = _floored(logs, values, innermost(self.result_.dist).support, self.support)
        return float((counts * logs).sum())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draws of shape (n_samples, columns), from a seed, a `RandomState` or None."""
        check_is_fitted(self)
        size, rng = whole_number(n_samples, "n_samples"), check_random_state(random_state)
        if isinstance(self.result_, Fit):
            return self.result_.dist.to_scipy().rvs(size=(size, 1), random_state=rng)
        with float64():
            return np.array(self.result_.dist.sample(jax.random.key(rng.randint(2**31 - 1)), size))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _joint(self, table: np.ndarray, weights: Any) -> JointFit:
        default = BernsteinDensity()
        pairs = ((getattr(self, name), getattr(default, name)) for name in _FOR_ONE_COLUMN)
        if not all(np.array_equal(*pair) for pair in pairs):
            raise ValueError(
                f"{', '.join(_FOR_ONE_COLUMN[:-1])} and point_masses are for one column, but X has "
                f"{table.shape[1]}. Leave them out, or pick a column, as in X[:, [0]]."
            )
        if len(table) < 2:
            raise ValueError("X has 1 sample, and several columns need at least 2.")
        names = getattr(self, "feature_names_in_", range(table.shape[1]))
        columns = dict(zip(names, table.T, strict=True))
        return fit_joint(columns, self.support, warp=self.warp or "auto", sample_weight=weights)

    def _log_densities(self, table: np.ndarray) -> np.ndarray:
        with float64():
            points = table[:, 0] if isinstance(self.result_, Fit) else table
            return np.array(self.result_.dist.log_prob(points), float)

    def _table(self, X: Any, reset: bool = False) -> np.ndarray:
        """scikit-learn's checks, after ours: it would read dates as numbers, and ignore a mask."""
        dtypes = np.ravel(getattr(X, "dtypes", getattr(X, "dtype", [])))
        kinds = {getattr(dtype, "kind", "") for dtype in dtypes}
        if kinds & {"m", "M"} or isinstance(X, np.ma.MaskedArray | list | tuple):
            columns = named_columns(X, "X") if has_names(X) else {}
            for name, column in columns.items():
                real_array(column, f"column {name!r}")
            X = X if columns else real_array(X, "X")
        if len(getattr(X, "shape", ())) == 1 and (reset or self.n_features_in_ == 1):  # pyright: ignore
            X = real_array(X, "X")[:, None]
        return validate_data(self, X, reset=reset, dtype=[np.float64, np.float32])  # pyright: ignore


def _floored(logs: np.ndarray, values: np.ndarray, ends: tuple, support: Any) -> np.ndarray:
    """The log-densities, with a finite one for values beyond an end that the fit chose."""
    (low, high), given = ends, given_support(support)
    below, above = (values < low) & np.isinf(given.low), (values > high) & np.isinf(given.high)
    if not (beyond := (below | above) & (logs == -np.inf)).any():
        return logs
    effect = "is -inf" if beyond.all() else f"charges each {_BEYOND:.0f}"
    warn(
        f"{beyond.sum()} of {len(values)} values lie outside the support ({low:.6g}, {high:.6g}) "
        f"that was chosen from the training data, where the density is 0. The score {effect}. "
        'Pass support=(a, b), wide enough for all the data, or warp="auto".'
    )
    return logs if beyond.all() else np.where(beyond, _BEYOND, logs)


def _weights(given: Any, rows: int) -> Any:
    return np.full(rows, given) if isinstance(given, numbers.Real) else given
