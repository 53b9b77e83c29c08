"""Outcomes of different sizes as one with a leading axis, and back."""

from typing import Any

import jax
import numpy as np

from .._basis import elevate
from .._data.sample import Sample
from .._distribution.dispatch import elevated
from .._host import is_traced
from .._observations import Points
from .._status import Status
from .options import Options
from .outcome import Outcome, Path, Solution


def failed(status: Status, like: Outcome | None, options: Options) -> Outcome:
    """The outcome of a row that could not be fitted."""
    nan, degree = np.full(1, np.nan), (options.candidates or (0,))[0]
    kind = Points if like is None else type(like.sample.observations)
    observations = kind(*[np.zeros(1)] * len(kind._fields))
    weights = np.full(degree + 1, np.nan)
    return Outcome(
        sample=Sample(observations, np.nan, np.nan, np.nan, 0.0),
        solution=Solution(degree, weights, weights, 0),
        weights=weights,
        weights_degree=degree,
        log_likelihood=np.nan,
        gap=np.inf,
        converged=False,
        status=int(status),
        path=Path(np.array([degree]), nan, nan, nan),
        step=0.0,
    )


def _rows(leaves: Any, fill: float = 0) -> np.ndarray:
    if np.ndim(leaves[0]) == 0:
        return np.array(leaves)
    shape = (len(leaves), max(map(len, leaves)))
    table = np.full(shape, fill) if fill else np.zeros(shape)
    for row, leaf in zip(table, leaves, strict=True):
        row[: len(leaf)] = leaf
    return table


def stack(outcomes: list[Outcome]) -> Outcome:
    """A degree that a row's search did not reach has a log-likelihood of -inf and a gap of inf."""
    if len(kinds := {type(outcome.sample.observations) for outcome in outcomes}) > 1:
        raise TypeError(
            f"A batch holds one kind of data, but this one mixes {len(kinds)}. Fit each kind in a "
            "batch of its own; `Censored(x, x)` and `Noisy(x, 0)` are exact values."
        )
    degrees, values, gaps, scores = zip(*(outcome.path for outcome in outcomes), strict=True)
    degrees = np.tile(max(degrees, key=len), (len(outcomes), 1))
    path = Path(degrees, _rows(values, -np.inf), _rows(gaps, np.inf), _rows(scores, -np.inf))
    rest = [outcome._replace(path=None) for outcome in outcomes]
    return jax.tree.map(lambda *leaves: _rows(leaves), *rest)._replace(path=path)


def common_weights(outcome: Outcome, options: Options) -> Any:
    """The weights, elevated to the degree that their array has room for."""
    width = outcome.weights.shape[-1]
    if is_traced(outcome):
        selected = options.selects and not options.averages
        return (
            elevate(outcome.weights, outcome.weights_degree, width - 1, width)
            if selected
            else outcome.weights
        )
    weights = outcome.weights.copy()
    for degree in set(np.ravel(outcome.weights_degree)) - {width - 1}:
        rows = outcome.weights_degree == degree
        weights[rows] = elevated(weights[rows, : degree + 1], width - 1)
    return weights


def trimmed(outcome: Outcome) -> Outcome:
    """One concrete row of a batch or a trace, without its padding, in float64."""

    def widened(leaf: Any) -> Any:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": float, "i": int}.get(leaf.dtype.kind, bool))[()]

    outcome = jax.tree.map(widened, outcome)
    sample, solution, path = outcome.sample, outcome.solution, outcome.path
    present = sample.observations.counts > 0
    reached = (path.log_likelihood != -np.inf) | (path.gap != np.inf)
    return outcome._replace(
        sample=sample._replace(
            observations=jax.tree.map(lambda c: c[present], sample.observations)
        ),
        solution=solution._replace(weights=solution.weights[: solution.degree + 1]),
        weights=outcome.weights[: outcome.weights_degree + 1],
        path=Path(*(field[reached] for field in path)),
    )
