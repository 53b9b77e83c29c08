"""The public doors: `fit`, `fit_batch` and `optimality_gap`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._constraint import Constraint
from ._data import rows as batch_rows
from ._data.sample import prepare
from ._data.support import given_ends
from ._distribution import Bernstein
from ._fitting import batch, doubts, jobs, stacking, traced
from ._fitting.certificate import certify, traced_gap
from ._fitting.options import Options, parse
from ._fitting.outcome import Outcome
from ._fitting.search import InfeasibleError, search
from ._host import is_traced
from ._progress import progress_bar
from ._result import Fit
from ._status import Status, warn


def fit(
    data: Any,
    support: Sequence[Any] | None = None,
    *,
    degree: int | Sequence[int] | None = None,
    criterion: str = "penalized",
    solver: str = "newton",
    polish: bool = True,
    sample_weight: Any = None,
    constraint: Constraint | None = None,
    init: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    nan_policy: str = "raise",
    progress: bool | None = None,
) -> Fit:
    """Estimate a density by maximum likelihood, and certify the maximum.

    Concrete data are fitted in float64. Under `jit`, `vmap` or `grad` the fit runs in the caller's
    precision, and `status` and `converged` carry what would have been an error or a warning.

    Args:
        data: Real numbers, or a `Grouped`, `Censored`, `Noisy` or `Sketch`.
        support: The ends (a, b). One that is None or infinite is chosen from the data.
        degree: A number fixes the degree, and a sequence lists the candidates. None searches from
            0 to at most 1,000, or to 127 under a trace.
        criterion: How to choose among the candidates: "penalized", "changepoint" (the paper's),
            "aic", "bic", or "average", which mixes them by their score.
        solver: "newton", "bfgs" or "em".
        polish: Whether "bfgs" and "em" finish with Newton steps.
        sample_weight: A count for each row: 3 is three copies, and 0 is no observation.
        constraint: What is known about the density.
        init: Where to start: "uniform", "binomial", "empirical", "moment", or weights.
        tol: The gap to reach: 1e-6 in float64 and 1e-3 in float32, or what rounding allows.
        max_steps: The most steps that `solver` takes at a degree, not counting the polish.
        nan_policy: "raise" or "omit".
        progress: Whether to show a bar. None shows one for long work that someone may be watching.

    >>> fit = bj.fit(bj.datasets.old_faithful().eruptions, support=(0, 7))
    >>> print(fit.converged, f"{fit.dist.mode():.1f}")
    True 4.5
    """
    options, start = parse(
        degree, criterion, solver, polish, constraint, init, tol, max_steps, nan_policy
    )
    if is_traced(data, support, sample_weight, start):
        return _fit_traced(data, support, sample_weight, start, options)
    sample = prepare(data, given_ends(support), sample_weight, nan_policy, options.top)
    with progress_bar(progress, None, " degrees") as bar:
        outcome, messages = jobs.run(search(sample, options, start), bar.update)
    if messages:
        warn(" ".join(messages))
    return Fit._from_outcome(outcome, options)


def _fit_traced(data: Any, support: Any, sample_weight: Any, start: Any, options: Options) -> Fit:
    sample, valid = traced.prepare(data, given_ends(support), sample_weight, options.nan_policy)
    outcome = traced.search(sample, valid, traced.region_for(sample, options), start, options)
    kept = outcome.sample._replace(low=sample.low, high=sample.high)  # in float64, if concrete
    return Fit._from_outcome(outcome._replace(sample=kept), options)


def fit_batch(
    data: Any,
    support: Sequence[Any] | None = None,
    *,
    degree: int | Sequence[int] | None = None,
    criterion: str = "penalized",
    solver: str = "newton",
    polish: bool = True,
    sample_weight: Any = None,
    constraint: Constraint | None = None,
    init: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    nan_policy: str = "raise",
    progress: bool | None = None,
) -> Fit:
    """`fit` for each row of a 2-D array, or each sample of a list, on all cores and devices.

    Every field of the result has a leading axis, and `fits[i]` is row i's `Fit`. A row that cannot
    be fitted is marked in `status` and has NaN results. One warning names all doubtful rows.

    The arguments are those of `fit`. `support` may also be a list with a pair for each row, or a
    tuple (lows, highs) whose ends have an entry for each row. `sample_weight` is laid out like
    `data`, or is one vector for all rows.

    >>> rng = np.random.default_rng(0)
    >>> fits = bj.fit_batch([rng.beta(2, 5, n) for n in (50, 80, 120)], (0, 1))
    >>> print(fits.n, fits.converged.all())
    [ 50  80 120] True
    """
    options, start = parse(
        degree, criterion, solver, polish, constraint, init, tol, max_steps, nan_policy
    )
    if is_traced(data, support, sample_weight, start):
        arrays, axes = batch_rows.traced_rows(data, support, sample_weight)
        return jax.vmap(partial(_fit_traced, start=start, options=options), axes)(*arrays)
    rows = batch_rows.concrete_rows(data, support, sample_weight)

    def work(index: int) -> jobs.Work:
        values, ends, weights = rows[index]
        sample = prepare(values, given_ends(ends), weights, nan_policy, options.top)
        return (yield from search(sample, options, start))

    def run(indices: range) -> list:
        with progress_bar(progress, len(indices), " samples") as bar:
            return batch.run_all(work, indices, bar.update)

    results = batch.across_processes(len(rows), (rows, repr(options)), run)
    like = next((result[0] for result in results if not isinstance(result, Exception)), None)

    def settled(result: Any) -> tuple[Outcome, list[str]]:
        if not isinstance(result, Exception):
            return result
        status = Status.INFEASIBLE if isinstance(result, InfeasibleError) else Status.INVALID_INPUT
        return stacking.failed(status, like, options), [str(result)]

    outcomes, messages = zip(*map(settled, results), strict=True)
    stacked = stacking.stack(list(outcomes))
    if stacked.status.any():
        warn(doubts.about_rows(stacked.status, messages))
    return Fit._from_outcome(stacked, options)


def optimality_gap(dist: Bernstein, data: Any, sample_weight: Any = None) -> Any:
    """The most by which any weights of the same degree and support could beat `dist` on `data`.

    The gap is in log-likelihood, and is zero only at the maximum. It is for the raw data, however
    many, and for the problem without constraints.

    >>> gap = bj.optimality_gap(bj.Bernstein([0.5, 0.5]), [0.1, 0.1, 0.1, 0.9])
    >>> print(f"{gap:.4f}")
    1.3459
    """
    if not isinstance(dist, Bernstein):
        raise TypeError(f"dist must be a Bernstein, such as `fit.dist`, not {type(dist).__name__}.")
    if dist.batch_shape:
        raise ValueError(
            f"dist is a batch of shape {dist.batch_shape}. Certify one distribution at a time, "
            "such as `fits[0].dist`, or use `jax.vmap`."
        )
    ends = given_ends(dist.support)
    if is_traced(dist, data, sample_weight):
        sample, valid = traced.prepare(data, ends, sample_weight, "raise")
        return jnp.where(valid, traced_gap(sample.observations, dist.weights), jnp.inf)
    weights = np.asarray(dist.weights, float)
    sample = prepare(data, ends, sample_weight, "raise", top=None)
    return np.float64(certify(sample.observations, weights / weights.sum())[1])
